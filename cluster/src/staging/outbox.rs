//! Where a write leaves one node's share for the task that sends it, and sees how that is going.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use parking_lot::{Mutex, MutexGuard};
use staircase_proto::v1::StageRequest;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::backlog::Backlog;
use super::window::Window;

/// The share bytes in a message on a slow link. A break loses the message that it cuts, so this much
/// must get through between two breaks.
pub(crate) const SLICE_LEN: u64 = 64 << 10;

/// A message holds what the link carries in this time, if that is more. Large ones cost less.
const SLICE_TIME: Duration = Duration::from_millis(50);

/// Buffers take about this much at once, which says nothing of the link's rate.
const BUFFERED_LEN: u64 = 1 << 20;

/// Less than this is no progress, so that a node cannot draw a write out a byte at a time.
pub(super) const LEAST_PROGRESS: u64 = 16 << 10;

/// Batches that wait for each node. A node that falls further behind holds up the write, and is
/// dropped if it goes on doing so.
const QUEUE: u64 = 2;

/// A long write lets the queue grow to this, by one for each [`BATCHES_PER_GROWTH`]. The rates of TCP
/// streams rise and fall in turn, and with a short queue the slowest leaves the others idle.
const LONG_QUEUE: u64 = 6;
const BATCHES_PER_GROWTH: u64 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// A stream is open, or the first is being opened.
    Sending,
    /// The stream broke, and the node is being looked for.
    Lost,
    /// The node has the whole share on disk.
    Stored,
    /// The node will not get its share.
    Failed,
}

pub(super) struct Outbox {
    state: Mutex<State>,
    /// Wakes the stream.
    filled: Notify,
    /// Wakes the task that asks for checkpoints.
    pub(super) window_is_filling: Notify,
    /// Wakes the write. Its outboxes share this.
    changed: Arc<Notify>,
    slice_len: u64,
}

pub(super) struct State {
    pub(super) backlog: Backlog,
    pub(super) phase: Phase,
    /// When the share last made progress.
    pub(super) moved_at: Instant,
    /// Whether a connection has ever carried a stream.
    pub(super) was_reached: bool,
    is_small: bool,
    /// The most bytes that have been sent, and that the node has called safe.
    most_sent: u64,
    most_safe: u64,
    window: Window,
    /// Which stream may take messages. A broken one can linger.
    stream: u64,
}

impl State {
    /// Whether the node is keeping up with the write.
    pub(super) fn has_room(&self) -> bool {
        match self.phase {
            Phase::Sending => self.unsent_batches() <= self.queue_len(),
            Phase::Stored => true,
            Phase::Lost => !self.is_needed(),
            Phase::Failed => false,
        }
    }

    pub(super) fn unsent_batches(&self) -> u64 {
        self.backlog.unsent().div_ceil(self.backlog.largest_batch().max(1))
    }

    fn queue_len(&self) -> u64 {
        let batches = self.backlog.len() / self.backlog.largest_batch().max(1);
        LONG_QUEUE.min(QUEUE + batches / BATCHES_PER_GROWTH)
    }

    /// Whether there is something new to send, or the share has ended. Until then a lost node is
    /// neither looked for nor waited for.
    fn is_needed(&self) -> bool {
        self.backlog.unsent() > 0 || self.backlog.finish().is_some()
    }

    /// Whether the node is waiting for the write.
    pub(super) fn is_idle(&self) -> bool {
        self.has_room() && self.backlog.unsent() == 0
    }

    /// Whether so much is held that a first checkpoint cannot wait.
    pub(super) fn is_window_filling(&self) -> bool {
        self.backlog.held_after_sending() > self.window.most() * 5 / 8
    }

    /// A count that rises as the share gets further. Sending the same bytes again does not raise it.
    pub(super) fn progress(&self) -> u64 {
        self.most_sent + self.most_safe
    }

    fn trim(&mut self) {
        self.backlog.limit(self.window.len());
        self.window.note_held(self.backlog.held_after_sending());
    }
}

impl Outbox {
    pub(super) fn new(window: Window, slice_len: u64, changed: Arc<Notify>) -> Self {
        let state = State {
            backlog: Backlog::default(),
            phase: Phase::Sending,
            moved_at: Instant::now(),
            was_reached: false,
            is_small: false,
            most_sent: 0,
            most_safe: 0,
            window,
            stream: 0,
        };
        Self {
            state: Mutex::new(state),
            filled: Notify::new(),
            window_is_filling: Notify::new(),
            changed,
            slice_len,
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn push(&self, message: StageRequest) {
        let is_last = message.finish.is_some();
        let mut state = self.state();
        if state.phase != Phase::Failed {
            state.backlog.push(message);
        }
        state.is_small = is_last && state.backlog.len() <= self.slice_len;
        self.filled.notify_waiters();
    }

    /// Whether the whole share fits one message, so that it is not worth waiting for a lost node.
    pub(super) fn is_small(&self) -> bool {
        self.state().is_small
    }

    /// Completes once a lost node is needed again.
    pub(super) async fn until_needed(&self) {
        loop {
            let filled = self.filled.notified();
            if self.state().is_needed() {
                return;
            }
            filled.await;
        }
    }

    /// Ends the present stream.
    pub(super) fn enter(&self, phase: Phase) {
        let mut state = self.state();
        state.phase = phase;
        state.stream += 1;
        state.moved_at = Instant::now();
        if matches!(phase, Phase::Stored | Phase::Failed) {
            state.backlog = Backlog::default();
            state.trim();
        }
        self.filled.notify_waiters();
        self.changed.notify_waiters();
    }

    /// The node has everything before `safe` on disk.
    pub(super) fn release(&self, safe: &[u64]) {
        let mut state = self.state();
        state.backlog.release(safe);
        state.trim();
        let claimed = safe.iter().copied().fold(0, u64::saturating_add).min(state.most_sent);
        if claimed >= state.most_safe + LEAST_PROGRESS {
            state.most_safe = claimed;
            state.moved_at = Instant::now();
            self.changed.notify_waiters();
        }
    }

    /// The messages from the backlog's cursor to the finish.
    pub(super) fn messages(self: &Arc<Self>) -> BoxStream<'static, StageRequest> {
        let stream = Messages { outbox: self.clone(), number: self.state().stream, began: None };
        stream::unfold(stream, async |mut stream| Some((stream.next().await?, stream))).boxed()
    }
}

struct Messages {
    outbox: Arc<Outbox>,
    number: u64,
    /// When the first message was taken, and what had been sent before it.
    began: Option<(Instant, u64)>,
}

impl Messages {
    async fn next(&mut self) -> Option<StageRequest> {
        let outbox = self.outbox.clone();
        loop {
            let filled = outbox.filled.notified();
            {
                let mut state = outbox.state();
                if state.stream != self.number || state.backlog.has_sent_finish() {
                    return None;
                }
                state.was_reached = true;
                let len = self.slice_len(state.backlog.sent());
                if let Some(message) = state.backlog.next_message(len) {
                    self.began.get_or_insert((Instant::now(), state.backlog.sent()));
                    state.moved_at = Instant::now();
                    state.most_sent = state.most_sent.max(state.backlog.sent());
                    state.trim();
                    if state.is_window_filling() {
                        outbox.window_is_filling.notify_one();
                    }
                    outbox.changed.notify_waiters();
                    return Some(message);
                }
            }
            filled.await;
        }
    }

    fn slice_len(&self, sent: u64) -> u64 {
        let Some((began, sent_before)) = self.began else { return self.outbox.slice_len };
        let carried = (sent - sent_before).saturating_sub(BUFFERED_LEN);
        let slices = began.elapsed().div_duration_f64(SLICE_TIME).max(1.0);
        self.outbox.slice_len.max((carried as f64 / slices) as u64)
    }
}
