//! A connection that can be cut from outside; tonic alone would wait for its peer for ever.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A stream whose reads and writes fail once it is cut, which ends every call on it.
pub(crate) struct Cuttable<S, T = ()> {
    stream: S,
    /// `None` once it has completed.
    cut: Option<BoxFuture<'static, io::Error>>,
    /// What the owner keeps for as long as the connection is open.
    pub(crate) attached: T,
}

impl<S: Unpin, T> Cuttable<S, T> {
    /// The stream is cut when `cut` completes, with the error that it gives.
    pub(crate) fn new(
        stream: S,
        cut: impl Future<Output = io::Error> + Send + 'static,
        attached: T,
    ) -> Self {
        Self { stream, cut: Some(Box::pin(cut)), attached }
    }

    /// The stream, or an error once it is cut. A cut wakes whoever asked.
    fn uncut(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut S>> {
        let cut = self.cut.as_mut().ok_or(io::ErrorKind::ConnectionAborted)?;
        if let Poll::Ready(cause) = cut.as_mut().poll(cx) {
            self.cut = None;
            return Err(cause);
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl<S: AsyncRead + Unpin, T: Unpin> AsyncRead for Cuttable<S, T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.uncut(cx)?.poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin, T: Unpin> AsyncWrite for Cuttable<S, T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.uncut(cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.uncut(cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.uncut(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.uncut(cx)?.poll_shutdown(cx)
    }
}
