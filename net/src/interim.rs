//! Keeping an HTTP client from timing out while its request waits, with an interim response.
//!
//! Clients give a server up after a minute or so in which their socket has been silent. One that
//! sends `Expect: 100-continue` has shown that it understands a `100 Continue`, which hyper cannot be
//! asked to send at will. So this begins one beneath hyper, and adds a byte to it now and then. It
//! ends just before whatever hyper next writes.
//!
//! One slow response is better than many whole ones. Some clients take only five. And botocore sends
//! no body until the response has ended, whereas it times out if it sends one that is not read.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use http::{Request, Version, header};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const START: &[u8] = b"HTTP/1.1 100 Continue\r\nx-staircase-waiting: .";
const MORE: &[u8] = b".";
const END: &[u8] = b"\r\n\r\n";

/// An extension of each request whose client understands interim responses.
#[derive(Clone, Default)]
pub struct Interim(Arc<Mutex<bool>>);

impl Interim {
    /// Sends the client a sign of life. Call it from the request's handler, before that returns: hyper
    /// flushes the socket each time that it has polled a handler.
    pub fn show_life(&self) {
        *self.0.lock() = true;
    }

    fn take_request(&self) -> bool {
        std::mem::take(&mut *self.0.lock())
    }

    pub(crate) fn offer_to<B>(&self, request: &mut Request<B>) {
        let expectation = request.headers().get(header::EXPECT);
        if request.version() == Version::HTTP_11
            && expectation.is_some_and(|text| text.as_bytes().eq_ignore_ascii_case(b"100-continue"))
        {
            request.extensions_mut().insert(self.clone());
        }
    }
}

/// A socket that puts interim responses between the messages that hyper writes to it.
pub(crate) struct WithInterim<S> {
    stream: S,
    interim: Interim,
    /// Whether a response has been begun, and not ended.
    is_open: bool,
    unsent: BytesMut,
}

impl<S: AsyncWrite + Unpin> WithInterim<S> {
    pub(crate) fn new(stream: S, interim: Interim) -> Self {
        Self { stream, interim, is_open: false, unsent: BytesMut::new() }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WithInterim<S> {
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
        // These bytes are a sign of life too, and one that followed them could land in a body.
        self.interim.take_request();
        if std::mem::take(&mut self.is_open) {
            self.unsent.extend_from_slice(END);
        }
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes only when it has written all that it has. If a handler is running then, the
    /// connection is between two messages.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.interim.take_request() && self.unsent.is_empty() {
            let was_open = std::mem::replace(&mut self.is_open, true);
            self.unsent.extend_from_slice(if was_open { MORE } else { START });
        }
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WithInterim<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;
    use http::Response;
    use http_body_util::{BodyExt, Full};
    use hyper::body::Incoming;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;
    use tokio::sync::Semaphore;

    use super::*;
    use crate::web::{WebPolicy, WebServer};

    async fn expect(client: &mut TcpStream, text: &[u8]) {
        let mut bytes = vec![0; text.len()];
        let read = tokio::time::timeout(Duration::from_secs(20), client.read_exact(&mut bytes));
        read.await.unwrap().unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes), String::from_utf8_lossy(text));
    }

    #[tokio::test]
    async fn signs_of_life_make_whole_responses_and_go_only_to_clients_that_expect_them() {
        // The handler takes one step for each permit.
        static STEPS: Semaphore = Semaphore::const_new(0);
        let handler = |request: Request<Incoming>| async {
            let Some(interim) = request.extensions().get::<Interim>().cloned() else {
                return Response::new(Full::new(Bytes::new()));
            };
            let pause = async || {
                interim.show_life();
                STEPS.acquire().await.unwrap().forget();
            };
            pause().await;
            pause().await;
            let body = request.into_body().collect().await.unwrap().to_bytes();
            pause().await;
            // Too late to be sent.
            interim.show_life();
            Response::new(Full::new(body))
        };
        let policy = WebPolicy { tls: None, connections: 4, idle: Duration::from_secs(60) };
        let address = "127.0.0.1:0".parse().unwrap();
        let server = WebServer::start(&address, policy, handler).await.unwrap();
        let connect = || TcpStream::connect(server.address().to_string());

        let mut client = connect().await.unwrap();
        let head = "PUT / HTTP/1.1\r\nconnection: close\r\ncontent-length: 4\r\n";
        client.write_all(format!("{head}expect: 100-continue\r\n\r\n").as_bytes()).await.unwrap();
        expect(&mut client, START).await;
        STEPS.add_permits(1);
        expect(&mut client, b".").await;
        STEPS.add_permits(1);
        expect(&mut client, b"\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n").await;
        client.write_all(b"body").await.unwrap();
        expect(&mut client, START).await;
        STEPS.add_permits(1);
        expect(&mut client, b"\r\n\r\nHTTP/1.1 200 OK\r\n").await;
        let mut rest = String::new();
        client.read_to_string(&mut rest).await.unwrap();
        assert!(rest.ends_with("\r\n\r\nbody"), "{rest}");

        let mut plain = connect().await.unwrap();
        plain.write_all(format!("{head}\r\nbody").as_bytes()).await.unwrap();
        expect(&mut plain, b"HTTP/1.1 200 OK\r\n").await;
    }
}
