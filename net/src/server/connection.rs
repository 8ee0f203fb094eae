//! One accepted connection, and whether its peer is making use of it.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_util::either::Either;
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};
use tonic::Status;
use tonic::transport::server::Connected;

use super::caller::Caller;

/// A socket, with TLS or without.
pub(super) type Stream = Either<Box<tokio_rustls::server::TlsStream<TcpStream>>, TcpStream>;

/// The other end of a connection.
pub(super) struct Peer {
    /// Who it is, or why all its calls are refused.
    pub(super) caller: Result<Caller, Status>,
    activity: Mutex<Activity>,
}

struct Activity {
    next_call: u64,
    /// Each call under way, and since when its reply has waited for the peer to take more of it.
    calls: HashMap<u64, Option<Instant>>,
    last_call_ended: Instant,
}

/// Whose turn it is to move a reply along.
pub(super) enum Side {
    /// It has to make more of the reply.
    Server,
    /// It has to take what was sent.
    Peer,
}

/// A call counts as under way on its connection until this is dropped.
pub(super) struct Call {
    peer: Arc<Peer>,
    id: u64,
}

impl Peer {
    pub(super) fn new(caller: Result<Caller, Status>) -> Self {
        let activity =
            Activity { next_call: 0, calls: HashMap::new(), last_call_ended: Instant::now() };
        Self { caller, activity: Mutex::new(activity) }
    }

    pub(super) fn start_call(self: &Arc<Self>) -> Call {
        let mut activity = self.activity.lock();
        activity.next_call += 1;
        let id = activity.next_call;
        activity.calls.insert(id, None);
        Call { peer: self.clone(), id }
    }

    /// Completes when the peer has made no call for `limit`, or left a reply untaken for that long.
    /// A reply that nobody polls cannot time itself out, so its whole connection has to go.
    pub(super) async fn until_idle(&self, limit: Duration) {
        loop {
            let since = self.activity.lock().idle_since();
            let deadline = since.unwrap_or_else(Instant::now) + limit;
            if deadline <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    }
}

impl Activity {
    /// Since when the peer has kept the server waiting. `None` if all its calls wait for the server.
    fn idle_since(&self) -> Option<Instant> {
        if self.calls.is_empty() {
            return Some(self.last_call_ended);
        }
        self.calls.values().flatten().copied().min()
    }
}

impl Call {
    /// Only time spent waiting for the peer counts as idle.
    pub(super) fn waits_for(&self, side: Side) {
        let since = match side {
            Side::Server => None,
            Side::Peer => Some(Instant::now()),
        };
        self.peer.activity.lock().calls.insert(self.id, since);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut activity = self.peer.activity.lock();
        activity.calls.remove(&self.id);
        activity.last_call_ended = Instant::now();
    }
}

/// A connection that can be cut from outside; tonic alone would wait for its peer for ever.
pub(super) struct Connection {
    stream: Stream,
    peer: Arc<Peer>,
    cut: Pin<Box<WaitForCancellationFutureOwned>>,
    _closed: DropGuard,
}

impl Connection {
    /// Cancelling `cut` cuts the connection, and closing the connection cancels `cut`.
    pub(super) fn new(stream: Stream, peer: Arc<Peer>, cut: CancellationToken) -> Self {
        Self {
            stream,
            peer,
            cut: Box::pin(cut.clone().cancelled_owned()),
            _closed: cut.drop_guard(),
        }
    }

    /// The stream, or an error once the connection is cut. A cut wakes whoever asked.
    fn live(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut Stream>> {
        match self.cut.as_mut().poll(cx) {
            Poll::Ready(()) => Err(io::ErrorKind::ConnectionAborted.into()),
            Poll::Pending => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.live(cx)?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.live(cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.live(cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.live(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.live(cx)?.poll_shutdown(cx)
    }
}
