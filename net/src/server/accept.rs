//! From a socket to connections whose callers are known.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};

use futures_util::Stream;
use staircase_proto::internal::TlsParts;
use staircase_proto::v1::Reason;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, Peer};
use super::{Caller, Policy};
use crate::listen::ACCEPT_RETRY;
use crate::tls;
use crate::transport::{CONNECT_TIMEOUT, WRITE_BUFFER};

/// Connections that are in their handshake, or are open only to be told why they were refused.
/// When there are more, the oldest is cut, so strangers cannot keep callers out by sitting still.
const MAX_GUESTS: usize = 256;

/// The stream ends, and the socket closes, as soon as draining starts.
pub(super) fn incoming(
    socket: TcpListener,
    policy: Arc<Policy>,
    cut: CancellationToken,
    drain: CancellationToken,
) -> impl Stream<Item = io::Result<Connection>> {
    let (sender, mut connections) = mpsc::channel(MAX_GUESTS);
    let accepting =
        tokio::spawn(drain.run_until_cancelled_owned(accept(socket, policy, cut, sender)));
    let mut accepting = Some(accepting);
    futures_util::stream::poll_fn(move |cx| {
        if accepting.as_mut().is_none_or(|task| std::pin::Pin::new(task).poll(cx).is_ready()) {
            accepting = None;
            return std::task::Poll::Ready(None);
        }
        connections.poll_recv(cx).map(|connection| connection.map(Ok))
    })
}

async fn accept(
    socket: TcpListener,
    policy: Arc<Policy>,
    cut: CancellationToken,
    out: mpsc::Sender<Connection>,
) {
    let seats = Arc::new(Semaphore::new(policy.limits.connections as usize));
    // A guest's task holds its token for as long as it is a guest.
    let mut guests = VecDeque::<Weak<CancellationToken>>::new();
    loop {
        let stream = match socket.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        guests.retain(|guest| guest.strong_count() > 0);
        if guests.len() >= MAX_GUESTS {
            guests
                .pop_front()
                .and_then(|oldest| oldest.upgrade())
                .inspect(|oldest| oldest.cancel());
        }
        let guest = Arc::new(cut.child_token());
        guests.push_back(Arc::downgrade(&guest));
        tokio::spawn(host(stream, guest, policy.clone(), seats.clone(), out.clone()));
    }
}

/// Looks after one connection for its whole life.
async fn host(
    stream: TcpStream,
    guest: Arc<CancellationToken>,
    policy: Arc<Policy>,
    seats: Arc<Semaphore>,
    out: mpsc::Sender<Connection>,
) {
    let (cut, from) = (CancellationToken::clone(&guest), stream.peer_addr().ok());
    let _cut_at_the_end = cut.clone().drop_guard();
    let admit = async {
        let (stream, caller) = handshake(stream, &policy).await?;
        let seat = seats.try_acquire_owned().map_err(|_| {
            let limit = policy.limits.connections;
            Reason::Busy.status(format!("the server is at its limit of {limit} connections"))
        });
        let (caller, seat) = match (caller, seat) {
            (Ok(caller), Ok(seat)) => (Ok(caller), Some(seat)),
            (Err(refusal), _) | (_, Err(refusal)) => (Err(refusal), None),
        };
        if let Err(refusal) = &caller {
            tracing::warn!(?from, reason = refusal.message(), "refused a connection");
        }
        let peer = Arc::new(Peer::new(caller));
        let _ = out.send(Connection::new(stream, peer.clone(), cut.clone())).await;
        match seat {
            Some(seat) => Ok::<_, io::Error>((peer, seat)),
            // It stays a guest, so that its calls can be told why.
            None => std::future::pending().await,
        }
    };
    let admitted = cut.run_until_cancelled(tokio::time::timeout(CONNECT_TIMEOUT, admit)).await;
    drop(guest);
    match admitted {
        Some(Ok(Ok((peer, _seat)))) => {
            cut.run_until_cancelled(peer.until_idle(policy.idle())).await;
            tracing::debug!(?from, "a connection ended");
        }
        Some(Ok(Err(error))) => tracing::debug!(?from, %error, "a handshake failed"),
        _ => {}
    }
}

async fn handshake(
    stream: TcpStream,
    policy: &Policy,
) -> io::Result<(super::connection::Stream, Result<Caller, tonic::Status>)> {
    stream.set_nodelay(true)?;
    let Some(own) = TlsParts::of(&policy.security) else {
        return Ok((Either::Right(stream), Ok(Caller(None))));
    };
    let mut stream = match tokio_rustls::TlsAcceptor::from(own.server.clone())
        .accept(stream)
        .into_fallible()
        .await
    {
        Ok(stream) => stream,
        Err((error, mut stream)) => {
            // Closing with bytes unread would reset the connection, and lose the alert that says why.
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
            return Err(error);
        }
    };
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER));
    let peer = tls::peer_of(stream.get_ref().1)
        .and_then(|peer| tls::check(&own, &peer, &policy.cluster, None).map(|()| peer));
    let caller = peer
        .map(|peer| Caller(Some(Arc::new(peer))))
        .map_err(|error| Reason::Unauthenticated.status(error));
    Ok((Either::Left(Box::new(stream)), caller))
}
