//! What has moved on one socket, and which of it counts as progress.
//!
//! Two things must not count. The kernel of a frozen process goes on acknowledging our questions.
//! And a peer whose disk hangs goes on answering small calls. So *progress* is only:
//!
//! - bytes that arrive in bulk;
//! - bytes that leave after they had to wait for the link, or that were ahead of a question.
//!
//! A frozen peer can make the second kind only until its buffer is full.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::limits::IDLE_TIMEOUT;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::kernel::{self, TcpState};
use super::piece::PieceLen;
use crate::transport::{CONNECT_TIMEOUT, PING_INTERVAL};

/// Less than the smallest full packet, and more than a ping or a small reply.
const BULK_LEN: u64 = 512;

/// A longer round trip than this is taken for a sign of a full queue.
const LONG_ROUND_TRIP: Duration = Duration::from_millis(200);

/// On a full link TCP loses packets, and waits twice as long each time before it sends one again.
/// This many round trips cover three losses in a row.
const ROUND_TRIPS_OF_GRACE: u32 = 8;

/// A short queue loses so many packets that one connection can starve for this long.
const GRACE_FOR_LOST_BYTES: Duration = Duration::from_secs(15);

/// With [`IDLE_TIMEOUT`], this keeps a dead connection from lasting a minute.
const MAX_GRACE: Duration = Duration::from_secs(25);

/// The longest pause before a lost packet is sent again, unless the round trip calls for more. Without
/// a limit, a connection that loses a few in a row to its neighbours falls silent for a minute. The
/// kernel gives up after about thirteen such pauses, which must outlast [`IDLE_TIMEOUT`].
const MAX_BACKOFF: Duration = Duration::from_secs(3);

/// The record of one socket. It may outlive the socket.
pub(crate) struct Meter {
    stream: Weak<Mutex<TcpStream>>,
    pub(super) counts: Mutex<Counts>,
}

/// Nothing here does I/O, and time is an argument.
pub(super) struct Counts {
    pub(super) received: u64,
    written: u64,
    /// The part of `written` that has reached the peer.
    pub(super) sent: u64,
    /// Until this many bytes are sent, each one is progress.
    awaited: u64,
    /// The bytes that were progress, and when the last of them moved.
    pub(super) progress: u64,
    pub(super) progress_at: Option<Instant>,
    /// When the last of those that we read did.
    pub(super) arrived_at: Option<Instant>,
    /// When anything last arrived.
    heard_at: Instant,
    /// Until when our own limit on the rate holds a transfer back.
    limited_until: Option<Instant>,
    /// The same for any bytes, even those of a small call.
    paused_until: Option<Instant>,
    tcp: TcpState,
    piece: PieceLen,
}

/// Whether a write had to wait, for the link or for the limit on the rate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Written {
    AtOnce,
    AfterWaiting,
}

impl Counts {
    fn new(now: Instant) -> Self {
        Self {
            received: 0,
            written: 0,
            sent: 0,
            awaited: 0,
            progress: 0,
            progress_at: None,
            arrived_at: None,
            heard_at: now,
            limited_until: None,
            paused_until: None,
            tcp: TcpState::default(),
            piece: PieceLen::new(now),
        }
    }

    pub(super) fn read(&mut self, len: usize, now: Instant) {
        self.received += len as u64;
        self.heard_at = now;
        if len as u64 >= BULK_LEN {
            self.progress += len as u64;
            self.progress_at = Some(now);
            self.arrived_at = Some(now);
        }
    }

    /// Gives the new length of a piece, if that has changed.
    pub(super) fn wrote(&mut self, len: usize, how: Written, now: Instant) -> Option<usize> {
        self.written += len as u64;
        // The bytes that follow a wait go at once, but they are part of the same queue.
        let is_queued = how == Written::AfterWaiting || self.sent < self.awaited;
        if is_queued && len as u64 >= BULK_LEN {
            self.progress += len as u64;
        }
        if how == Written::AfterWaiting && len as u64 >= BULK_LEN {
            self.awaited = self.written;
            self.progress_at = Some(now);
        }
        self.piece.wrote(len, now)
    }

    /// After `len` bytes, our own limit allows no more until `until`. That is not the peer's fault.
    pub(super) fn limited(&mut self, len: usize, until: Instant) {
        self.paused_until = self.paused_until.max(Some(until));
        if len as u64 >= BULK_LEN {
            self.limited_until = self.limited_until.max(Some(until));
        }
    }

    /// A question is about to be written, which cannot arrive before what is ahead of it.
    pub(super) fn asked(&mut self) {
        if self.written - self.sent >= BULK_LEN {
            self.awaited = self.written;
        }
    }

    fn update(&mut self, tcp: Option<TcpState>, now: Instant) {
        self.progress_at = self.progress_at.max(self.limited_until.map(|until| until.min(now)));
        let Some(tcp) = tcp else {
            self.sent = self.written;
            self.tcp = TcpState::default();
            return;
        };
        // The kernel counts the opening and the closing of a connection as a byte each.
        let sent = tcp.acknowledged.min(self.written);
        if sent > self.sent && self.sent < self.awaited {
            self.progress_at = self.progress_at.max(now.checked_sub(tcp.since_acknowledged));
        }
        self.sent = self.sent.max(sent);
        self.heard_at = now.checked_sub(tcp.since_received).unwrap_or(now).max(self.heard_at);
        self.tcp = tcp;
    }

    /// How long a pause the link itself may cause. It is zero for a frozen peer on a clear link.
    fn grace(&self) -> Duration {
        if self.tcp.is_peer_full {
            return Duration::ZERO;
        }
        let queueing = self.tcp.round_trip.saturating_sub(LONG_ROUND_TRIP);
        let may_be_lost = self.tcp.has_bytes_in_flight && self.sent < self.awaited;
        let for_losses = if may_be_lost { GRACE_FOR_LOST_BYTES } else { Duration::ZERO };
        (ROUND_TRIPS_OF_GRACE * queueing + for_losses).min(MAX_GRACE)
    }

    /// Until when a transfer, or our own limit, explains why the peer has not answered.
    pub(super) fn busy_until(&self) -> Option<Instant> {
        self.progress_at.map(|at| at + self.grace()).max(self.paused_until)
    }

    /// When the peer last gave any sign of life.
    pub(super) fn alive_at(&self) -> Instant {
        self.progress_at.map_or(self.heard_at, |at| at.max(self.heard_at))
    }

    fn dead_at(&self, limit: Duration) -> Instant {
        self.alive_at() + limit.max(IDLE_TIMEOUT + self.grace())
    }
}

impl Meter {
    pub(super) fn new(stream: &Arc<Mutex<TcpStream>>) -> Self {
        kernel::limit_backoff(&stream.lock(), MAX_BACKOFF);
        Self { stream: Arc::downgrade(stream), counts: Mutex::new(Counts::new(Instant::now())) }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.stream.strong_count() == 0
    }

    /// Brings the counts up to date with the kernel, and gives them to `look`.
    pub(super) fn sample<T>(&self, look: impl FnOnce(&mut Counts) -> T) -> T {
        let tcp = self.stream.upgrade().map(|stream| kernel::state(&stream.lock()));
        let mut counts = self.counts.lock();
        match tcp {
            Some(tcp) => counts.update(tcp, Instant::now()),
            // The link can no longer excuse a socket that is closed.
            None => counts.tcp = TcpState::default(),
        }
        look(&mut counts)
    }

    /// How many bytes to write at a time.
    pub(crate) fn piece_len(&self) -> usize {
        self.counts.lock().piece.get()
    }

    /// Completes once the peer has given no sign of life for `limit`, or for longer if the link
    /// explains that. Both ends ping a quiet connection, so a peer that is alive always gives one.
    pub(crate) async fn until_dead(&self, limit: Duration) -> io::Error {
        loop {
            let now = Instant::now();
            let dead_at = self.sample(|counts| counts.dead_at(limit));
            if dead_at <= now {
                let seconds = limit.as_secs();
                let cause = format!("nothing moved on it for {seconds} seconds");
                return io::Error::new(io::ErrorKind::TimedOut, cause);
            }
            self.limit_backoff();
            // The round trip may change meanwhile, and the grace with it.
            tokio::time::sleep_until(dead_at.min(now + PING_INTERVAL)).await;
        }
    }

    fn limit_backoff(&self) {
        let pause = MAX_BACKOFF.max(3 * self.counts.lock().tcp.round_trip);
        if let Some(stream) = self.stream.upgrade() {
            kernel::limit_backoff(&stream.lock(), pause);
        }
    }

    /// Runs a handshake, for [`CONNECT_TIMEOUT`] and as much longer as a full link explains.
    pub(crate) async fn handshake<T>(&self, handshake: impl Future<Output = T>) -> io::Result<T> {
        let too_long = async {
            tokio::time::sleep(CONNECT_TIMEOUT).await;
            let grace = self.sample(|counts| {
                counts.asked();
                counts.grace()
            });
            tokio::time::sleep(grace).await;
        };
        tokio::select! {
            biased;
            done = handshake => Ok(done),
            () = too_long => Err(io::Error::new(io::ErrorKind::TimedOut, "the handshake timed out")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn acknowledged(acknowledged: u64) -> TcpState {
        TcpState { acknowledged, since_received: 1000 * SECOND, ..TcpState::default() }
    }

    #[test]
    fn questions_that_a_frozen_peers_kernel_acknowledges_are_no_sign_of_life() {
        let start = Instant::now();
        let mut counts = Counts::new(start);
        for second in 1..=100 {
            let now = start + second * SECOND;
            counts.asked();
            counts.wrote(100, Written::AtOnce, now);
            let tcp = TcpState { since_received: now - start, ..acknowledged(counts.written) };
            counts.update(Some(tcp), now);
        }
        assert_eq!(counts.sent, 10_000);
        assert_eq!(counts.busy_until(), None);
        assert_eq!(counts.dead_at(IDLE_TIMEOUT), start + IDLE_TIMEOUT);
    }

    #[test]
    fn bytes_ahead_of_a_question_are_progress_until_it_has_arrived() {
        let start = Instant::now();
        let mut counts = Counts::new(start);
        counts.wrote(100_000, Written::AtOnce, start);
        counts.asked();
        counts.wrote(100, Written::AtOnce, start);
        for (second, sent, progress) in
            [(1, 50_000, 1), (2, 50_000, 1), (3, 100_000, 3), (4, 100_100, 3)]
        {
            counts.update(Some(acknowledged(sent)), start + second * SECOND);
            assert_eq!(counts.busy_until(), Some(start + progress * SECOND));
        }
    }

    #[test]
    fn a_full_link_earns_a_bounded_grace_and_a_full_peer_none() {
        let start = Instant::now();
        let mut counts = Counts::new(start);
        counts.wrote(100_000, Written::AfterWaiting, start);
        let full_link =
            TcpState { round_trip: 60 * SECOND, has_bytes_in_flight: true, ..acknowledged(0) };
        counts.update(Some(full_link), start);
        assert_eq!(counts.busy_until(), Some(start + MAX_GRACE));
        assert!(counts.dead_at(IDLE_TIMEOUT) < start + 60 * SECOND);
        counts.update(Some(TcpState { is_peer_full: true, ..full_link }), start);
        assert_eq!(counts.busy_until(), Some(start));
    }

    #[test]
    fn time_spent_on_our_own_limit_is_not_held_against_the_peer() {
        let start = Instant::now();
        let mut counts = Counts::new(start);
        counts.read(4096, start);
        counts.limited(4096, start + 5 * SECOND);
        for (second, progress) in [(3, 3), (9, 5)] {
            counts.update(Some(acknowledged(0)), start + second * SECOND);
            assert_eq!(counts.progress_at, Some(start + progress * SECOND));
        }
        // The pause after a small call excuses a late answer too, but is no progress.
        counts.limited(100, start + 10 * SECOND);
        counts.update(Some(acknowledged(0)), start + 20 * SECOND);
        assert_eq!(counts.busy_until(), Some(start + 10 * SECOND));
        assert_eq!(counts.progress_at, Some(start + 5 * SECOND));
    }
}
