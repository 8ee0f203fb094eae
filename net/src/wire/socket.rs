//! A TCP stream that records what moves on it, and keeps to a limit on its rate.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::kernel;
use super::limit::{Limiter, Turns};
use super::meter::{Meter, Written};

pub(crate) struct Socket {
    /// Shared with the meter, which asks the kernel about it.
    stream: Arc<Mutex<TcpStream>>,
    meter: Arc<Meter>,
    next_write: Written,
    read_turns: Option<Turns>,
    write_turns: Option<Turns>,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream, limiter: Option<Limiter>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let stream = Arc::new(Mutex::new(stream));
        let meter = Arc::new(Meter::new(&stream));
        kernel::limit_unsent(&stream.lock(), meter.piece_len());
        Ok(Self {
            stream,
            meter,
            next_write: Written::AtOnce,
            read_turns: limiter.clone().map(Turns::new),
            write_turns: limiter.map(Turns::new),
        })
    }

    /// For a protocol that has no pings: has the kernel find out whether the peer is still there.
    pub(crate) fn probe_when_quiet(&self) {
        kernel::probe_when_quiet(&self.stream.lock());
    }

    pub(crate) fn meter(&self) -> Arc<Meter> {
        self.meter.clone()
    }

    fn poll_write_in_turn(
        &mut self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Some(turns) = &mut self.write_turns else {
            return Pin::new(&mut *self.stream.lock()).poll_write_vectored(cx, bufs);
        };
        let mut room = ready!(turns.poll_turn(cx));
        let mut allowed = Vec::new();
        for buf in bufs {
            let len = buf.len().min(room);
            allowed.push(IoSlice::new(&buf[..len]));
            room -= len;
        }
        Pin::new(&mut *self.stream.lock()).poll_write_vectored(cx, &allowed)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The last chance to learn how much was sent.
        self.meter.sample(|_| ());
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, meter, read_turns, .. } = &mut *self;
        let before = buf.filled().len();
        match read_turns {
            None => ready!(Pin::new(&mut *stream.lock()).poll_read(cx, buf))?,
            Some(turns) => {
                let room = ready!(turns.poll_turn(cx)).min(buf.remaining());
                let mut part = ReadBuf::new(buf.initialize_unfilled_to(room));
                ready!(Pin::new(&mut *stream.lock()).poll_read(cx, &mut part))?;
                let len = part.filled().len();
                buf.advance(len);
            }
        }
        let len = buf.filled().len() - before;
        let now = Instant::now();
        let mut counts = meter.counts.lock();
        counts.read(len, now);
        if let Some(until) = read_turns.as_mut().and_then(|turns| turns.moved(len, now)) {
            counts.limited(len, until);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(len) = self.poll_write_in_turn(cx, bufs)? else {
            self.next_write = Written::AfterWaiting;
            return Poll::Pending;
        };
        let Self { stream, meter, next_write, write_turns, .. } = &mut *self;
        let now = Instant::now();
        let mut counts = meter.counts.lock();
        let new_piece_len = counts.wrote(len, std::mem::replace(next_write, Written::AtOnce), now);
        if let Some(until) = write_turns.as_mut().and_then(|turns| turns.moved(len, now)) {
            counts.limited(len, until);
        }
        drop(counts);
        if let Some(piece_len) = new_piece_len {
            kernel::limit_unsent(&stream.lock(), piece_len);
        }
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.lock()).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.lock()).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;
    use std::time::Duration;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn reads_and_writes_of_all_sockets_share_one_limit() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (far, _) = listener.accept().await.unwrap();
        let started = Instant::now();
        let limiter = Limiter::new(NonZeroU64::new(400_000).unwrap());
        let mut writer = Socket::new(near, Some(limiter.clone())).unwrap();
        let mut reader = Socket::new(far, Some(limiter)).unwrap();

        let sent: Vec<u8> = (0..100_000_u32).map(|i| (i % 251) as u8).collect();
        let mut received = vec![0; sent.len()];
        tokio::try_join!(writer.write_all(&sent), reader.read_exact(&mut received)).unwrap();
        assert!(received == sent);
        // Each byte counts twice, which makes half a second. The last turns are paid for afterwards.
        assert!(started.elapsed() >= Duration::from_millis(400), "{:?}", started.elapsed());
    }
}
