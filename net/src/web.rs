//! Serving HTTP/1.1: metrics, the status page and the S3 gateway.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::{Address, ListenError};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::interim::{Interim, WithInterim};
use crate::listen::{ACCEPT_RETRY, bind};
use crate::live::Live;
use crate::wire::Socket;

/// Bytes of a request that must arrive in each idle period, so that a trickle cannot hold a
/// connection for ever.
const LEAST_PER_PERIOD: usize = 4 << 10;

/// How a [`WebServer`] takes connections.
#[derive(Clone)]
pub struct WebPolicy {
    /// Where its certificate comes from. Without one, it speaks plain HTTP.
    pub tls: Option<Live>,
    /// Further connections wait to be accepted.
    pub connections: usize,
    /// How long a connection may move no bytes in the middle of a request.
    pub idle: Duration,
}

/// A running HTTP server. Dropping it cuts its connections.
pub struct WebServer {
    address: Address,
    /// Cancelled to take no new requests, and let those under way finish.
    drain: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl WebServer {
    /// Binds `address`, and answers each request with `handler` in the background.
    pub async fn start<F, B>(
        address: &Address,
        policy: WebPolicy,
        handler: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
    ) -> Result<Self, ListenError>
    where
        F: Future<Output = Response<B>> + Send + 'static,
        B: http_body::Body<Data: Send, Error: Into<tower::BoxError>> + Send + 'static,
    {
        let (socket, address) = bind(address).await?;
        let drain = CancellationToken::new();
        let max_connections = policy.connections;
        let serve = {
            let drain = drain.clone();
            move |stream| serve_connection(stream, policy.clone(), handler.clone(), drain.clone())
        };
        let accepting = accept(socket, max_connections, serve, drain.clone());
        let task = AbortOnDropHandle::new(tokio::spawn(accepting));
        Ok(Self { address, drain, task })
    }

    /// The address that it listens on, with the port that was picked if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Refuses new requests, gives those under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(mut self, deadline: Duration) {
        self.drain.cancel();
        if timeout(deadline, &mut self.task).await.is_err() {
            self.task.abort();
            let _ = self.task.await;
        }
    }
}

/// Gives each connection to `serve` until draining starts, and then waits for them all to end.
async fn accept<F: Future<Output = io::Result<()>> + Send + 'static>(
    socket: TcpListener,
    max_connections: usize,
    serve: impl Fn(TcpStream) -> F,
    drain: CancellationToken,
) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = drain.cancelled() => break,
            Some(ended) = connections.join_next() => if let Ok(Err(error)) = ended {
                tracing::debug!(%error, "an HTTP connection failed");
            },
            accepted = socket.accept(), if connections.len() < max_connections => match accepted {
                Ok((stream, _)) => drop(connections.spawn(serve(stream))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }
    drop(socket);
    while connections.join_next().await.is_some() {}
}

async fn serve_connection<F, B>(
    stream: TcpStream,
    policy: WebPolicy,
    handler: impl Fn(Request<Incoming>) -> F,
    drain: CancellationToken,
) -> io::Result<()>
where
    F: Future<Output = Response<B>>,
    B: http_body::Body<Error: Into<tower::BoxError>> + 'static,
{
    let socket = Socket::new(stream, None)?;
    socket.probe_when_quiet();
    let meter = socket.meter();
    let stream = IdleTimeout::new(socket, policy.idle);
    let stream = match policy.tls.and_then(|live| live.get().https.clone()) {
        Some(https) => {
            let handshake = tokio_rustls::TlsAcceptor::from(https.config).accept(stream);
            Either::Left(meter.handshake(handshake).await??)
        }
        None => Either::Right(stream),
    };
    let interim = Interim::default();
    let stream = WithInterim::new(stream, interim.clone());
    let service = hyper::service::service_fn(move |mut request| {
        interim.offer_to(&mut request);
        let response = handler(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let ended = match drain.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    ended.map_err(io::Error::other)
}

/// A socket that fails once it has been waited on, with next to nothing moving, for too long.
struct IdleTimeout {
    stream: Socket,
    idle: Duration,
    deadline: Pin<Box<Sleep>>,
    /// Bytes that must still arrive before a read puts the deadline off.
    owed: usize,
}

impl IdleTimeout {
    fn new(stream: Socket, idle: Duration) -> Self {
        Self { stream, idle, deadline: Box::pin(tokio::time::sleep(idle)), owed: 0 }
    }

    fn poll_deadline<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        self.deadline.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn put_deadline_off(&mut self) {
        self.deadline.as_mut().reset(Instant::now() + self.idle);
    }
}

impl AsyncRead for IdleTimeout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if Pin::new(&mut self.stream).poll_read(cx, buf)?.is_pending() {
            return self.poll_deadline(cx);
        }
        self.owed = self.owed.saturating_sub(buf.filled().len() - before);
        if self.owed == 0 {
            self.put_deadline_off();
            self.owed = LEAST_PER_PERIOD;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for IdleTimeout {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs) else {
            return self.poll_deadline(cx);
        };
        // A socket takes more only once the peer has taken kilobytes, so writes need no floor.
        self.put_deadline_off();
        // The next request gets a whole period.
        self.owed = 0;
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
