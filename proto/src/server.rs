//! Running gRPC services on a socket, and stopping them within a deadline.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};
use tonic::service::Routes;
use tonic::transport::server::Connected;

use crate::{Address, transport};

/// Calls that a client may cancel before we have looked at them. A node that resumes after a
/// freeze finds many, and the default of 20 would make it hang up.
const MAX_EARLY_RESETS: usize = 4096;

/// The pause after a failed accept, which usually means that file descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A bound socket.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: Address,
}

/// An address could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: Address,
    cause: io::Error,
}

/// A running server. Dropping it cuts its connections.
#[derive(Debug)]
pub struct Server {
    address: Address,
    task: JoinHandle<()>,
    drain: CancellationToken,
    cut: DropGuard,
}

impl Listener {
    /// Binds `address`.
    pub async fn bind(address: &Address) -> Result<Self, ListenError> {
        let failed = |cause| ListenError { address: *address, cause };
        let socket = TcpListener::bind(address.socket()).await.map_err(failed)?;
        let address = address.with_port(socket.local_addr().map_err(failed)?.port());
        Ok(Self { socket, address })
    }

    /// Serves `routes` in the background.
    pub fn serve(self, routes: Routes) -> Server {
        let cut = CancellationToken::new();
        let drain = cut.child_token();
        // The stream ends, and so closes the socket, as soon as draining starts.
        let state = (self.socket, cut.clone(), drain.clone());
        let incoming = futures_util::stream::unfold(state, |(socket, cut, drain)| async {
            let stream = drain.run_until_cancelled(accept(&socket)).await?;
            let connection = Connection { stream, cut: Box::pin(cut.clone().cancelled_owned()) };
            Some((Ok::<_, io::Error>(connection), (socket, cut, drain)))
        });
        let serving = tonic::transport::Server::builder()
            .initial_stream_window_size(transport::STREAM_WINDOW)
            .initial_connection_window_size(transport::CONNECTION_WINDOW)
            .max_frame_size(transport::FRAME_LEN)
            .http2_keepalive_interval(Some(transport::PING_INTERVAL))
            .http2_keepalive_timeout(Some(transport::PING_TIMEOUT))
            .http2_max_pending_accept_reset_streams(Some(MAX_EARLY_RESETS))
            .add_routes(routes)
            .serve_with_incoming_shutdown(incoming, std::future::pending());
        let task = tokio::spawn(async {
            if let Err(error) = serving.await {
                tracing::error!(%error, "the server failed");
            }
        });
        Server { address: self.address, task, drain, cut: cut.drop_guard() }
    }
}

async fn accept(socket: &TcpListener) -> TcpStream {
    loop {
        match socket.accept().await {
            Ok((stream, _)) => {
                // This fails only on a connection that is dead already.
                let _ = stream.set_nodelay(true);
                return stream;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

impl Server {
    /// The address that it listens on, with the port that was picked if 0 was asked for.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Refuses new calls, gives those under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(mut self, deadline: Duration) {
        self.drain.cancel();
        if tokio::time::timeout(deadline, &mut self.task).await.is_err() {
            drop(self.cut);
            let _ = self.task.await;
        }
    }
}

/// A connection that can be cut from outside; tonic alone would wait for its peer for ever.
struct Connection {
    stream: TcpStream,
    cut: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Connection {
    fn live(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        match self.cut.as_mut().poll(cx) {
            Poll::Ready(()) => Err(io::ErrorKind::ConnectionAborted.into()),
            Poll::Pending => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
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
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
