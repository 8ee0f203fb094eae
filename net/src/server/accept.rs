//! From a socket to connections whose callers are known.
//!
//! A connection is *unadmitted* while it is in its handshake, and also if it is kept open only so
//! that its calls can be told why it was refused. Those have a limit of their own, so strangers
//! cannot use up the connections that are meant for callers.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use staircase_proto::internal::TlsParts;
use staircase_proto::v1::Reason;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::admission::Quota;
use super::caller::Caller;
use super::connection::{self, Connection, Peer, Stream};
use super::policy::Policy;
use crate::listen::ACCEPT_RETRY;
use crate::live::Settings;
use crate::tls::{self, End};
use crate::transport::WRITE_BUFFER;
use crate::wire::{Socket, Traffic};

/// When there are more, the oldest is cut, so strangers cannot keep callers out by sitting still.
const MAX_UNADMITTED: usize = 256;

/// How long a caller may give no sign of life. It is longer than a caller waits, since a server cannot
/// see that an upload is losing its packets, and loses little by waiting.
const MAX_SILENCE: Duration = Duration::from_secs(55);

/// The connections for tonic to serve. They end, and the socket closes, as soon as draining starts.
pub(super) fn incoming(
    socket: TcpListener,
    policy: Arc<Policy>,
    cut: CancellationToken,
    drain: CancellationToken,
) -> impl futures_util::Stream<Item = io::Result<Connection>> {
    let (sender, mut connections) = mpsc::channel(MAX_UNADMITTED);
    let accepting =
        tokio::spawn(drain.run_until_cancelled_owned(accept(socket, policy, cut, sender)));
    let mut accepting = Some(accepting);
    futures_util::stream::poll_fn(move |cx| {
        // The task owns the socket, so the port is free once it has ended.
        if accepting.as_mut().is_none_or(|task| Pin::new(task).poll(cx).is_ready()) {
            accepting = None;
            return Poll::Ready(None);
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
    let quota = Quota::new(policy.limits.connections, "connections");
    // The tokens that cut them, oldest first. Each one's task drops its `Arc` when it is admitted.
    let mut unadmitted = VecDeque::<Weak<CancellationToken>>::new();
    loop {
        let stream = match socket.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        unadmitted.retain(|token| token.strong_count() > 0);
        if unadmitted.len() >= MAX_UNADMITTED
            && let Some(oldest) = unadmitted.pop_front().and_then(|token| token.upgrade())
        {
            oldest.cancel();
        }
        let token = Arc::new(cut.child_token());
        unadmitted.push_back(Arc::downgrade(&token));
        tokio::spawn(supervise(stream, token, policy.clone(), quota.clone(), out.clone()));
    }
}

/// Takes one connection through its handshake, passes it to `out`, and cuts it once it is idle or
/// dead, or its caller is no longer accepted.
async fn supervise(
    stream: TcpStream,
    while_unadmitted: Arc<CancellationToken>,
    policy: Arc<Policy>,
    quota: Quota,
    out: mpsc::Sender<Connection>,
) {
    let from = stream.peer_addr().ok();
    let Ok(stream) = Socket::new(stream, None) else { return };
    let meter = stream.meter();
    let traffic = Traffic::default();
    traffic.add(meter.clone());
    let cut = CancellationToken::clone(&while_unadmitted);
    let _cut_at_the_end = cut.clone().drop_guard();
    let settings = policy.live.get();
    let admit = async {
        let (stream, caller) = handshake(stream, &settings).await?;
        let chain = match &stream {
            Either::Left(tls) => tls.get_ref().1.peer_certificates().unwrap_or_default().to_vec(),
            Either::Right(_) => Vec::new(),
        };
        let (caller, permit) = match caller.and_then(|caller| Ok((caller, quota.take()?))) {
            Ok((caller, permit)) => (Ok(caller), Some(permit)),
            Err(refusal) => {
                tracing::warn!(?from, reason = refusal.message(), "refused a connection");
                (Err(refusal), None)
            }
        };
        let peer = Arc::new(Peer::new(caller, traffic));
        // If the server has stopped, this drops the connection, and so cuts it.
        let _ = out.send(connection::open(stream, peer.clone(), cut.clone())).await;
        match permit {
            Some(permit) => Ok::<_, io::Error>((peer, chain, permit)),
            // It stays open until the timeout, so that its calls can be told why they are refused.
            None => std::future::pending().await,
        }
    };
    let admitted = cut.run_until_cancelled(meter.handshake(admit)).await;
    drop(while_unadmitted);

    // Cut or timed out.
    let Some(Ok(admitted)) = admitted else { return };
    match admitted {
        Ok((peer, chain, _permit)) => {
            tokio::select! {
                () = cut.cancelled() => {}
                () = peer.until_idle(policy.idle()) => {}
                cause = meter.until_dead(MAX_SILENCE) => tracing::debug!(?from, %cause, "cut a connection"),
                reason = policy.live.clone().until_refused(settings, &chain, End::Caller) => {
                    tracing::warn!(?from, %reason, "cut a connection");
                }
            }
            tracing::debug!(?from, "a connection ended");
        }
        Err(error) => tracing::debug!(?from, %error, "a handshake failed"),
    }
}

/// Gives the stream, and who is calling or why that caller is refused. It fails only if there is no
/// stream left on which to say so.
async fn handshake(
    stream: Socket,
    settings: &Settings,
) -> io::Result<(Stream, Result<Caller, Status>)> {
    let Some(own) = TlsParts::of(&settings.security) else {
        return Ok((Either::Right(stream), Ok(Caller::unauthenticated())));
    };
    let acceptor = tokio_rustls::TlsAcceptor::from(own.server.clone());
    let mut stream = match acceptor.accept(stream).into_fallible().await {
        Ok(stream) => stream,
        Err((error, mut stream)) => {
            // Closing with bytes unread would reset the connection, and lose the alert that says why.
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
            return Err(error);
        }
    };
    let (_, session) = stream.get_mut();
    session.set_buffer_limit(Some(WRITE_BUFFER));
    let caller = tls::peer_of(session).and_then(|certificate| {
        tls::check(&own, &certificate, &settings.cluster, None)?;
        Ok(Caller::new(certificate))
    });
    let caller = caller.map_err(|error| Reason::Unauthenticated.status(error));
    Ok((Either::Left(Box::new(stream)), caller))
}
