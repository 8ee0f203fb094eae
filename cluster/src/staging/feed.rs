//! A write's hold on one node, and how long it waits for that node when a quorum is ready to go on.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::grace::{Absence, Grace};
use super::outbox::{Outbox, Phase, State};
use crate::Link;
use crate::stall::Duty;

/// How long a node that the quorum needs may make no progress with its share, or take over its last
/// sync. One that is lost has the outage patience instead.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// The same while other bytes move on its link, which the share's may be queued behind.
const QUEUED_TIMEOUT: Duration = Duration::from_secs(900);

/// About as many batches as are on their way to a node after the last has left its outbox.
const BUFFERED_BATCHES: u64 = 3;

/// The share on its way to one node. Dropping it gives the node up, and the node discards what it got.
pub(super) struct Feed {
    pub(super) link: Arc<Link>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) alive: Arc<DropGuard>,
    /// Whether the node has held a batch up for longer than a prompt one may.
    pub(super) was_late: bool,
    /// How long the write has waited for the node while it was lost or silent.
    pub(super) absent: Duration,
}

/// What a node that is behind the quorum may cost.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// How long it may be merely slow.
    pub(super) allowance: Duration,
    /// How much longer than usual it may be silent, since a question queues behind the batches.
    pub(super) slack: Duration,
    pub(super) grace: Grace,
    /// The longest single absence.
    pub(super) outage_patience: Duration,
}

/// What came of waiting for a node.
pub(super) struct Wait {
    pub(super) has_caught_up: bool,
    /// The part of the wait in which it was neither lost nor silent.
    pub(super) late: Duration,
}

impl Feed {
    pub(super) fn new(link: Arc<Link>, outbox: Arc<Outbox>, given_up: CancellationToken) -> Self {
        let alive = Arc::new(given_up.drop_guard());
        Self { link, outbox, alive, was_late: false, absent: Duration::ZERO }
    }

    pub(super) fn is(&self, test: impl FnOnce(&State) -> bool) -> bool {
        test(&self.outbox.state())
    }

    pub(super) fn phase(&self) -> Phase {
        self.outbox.state().phase
    }

    /// Whether a node that has been waited for `since` then has run out of time. One that is lost ends
    /// by itself.
    pub(super) fn is_stalled(&self, since: Instant) -> bool {
        let is_link_busy = self.link.last_moved().is_some_and(|at| at.elapsed() < STALL_TIMEOUT);
        let limit = if is_link_busy { QUEUED_TIMEOUT } else { STALL_TIMEOUT };
        self.is(|it| it.phase == Phase::Sending && it.moved_at.max(since).elapsed() >= limit)
    }

    /// Completes when the outbox passes `test`.
    pub(super) fn until<F>(
        &self,
        changed: &Arc<Notify>,
        test: F,
    ) -> impl Future<Output = ()> + use<F>
    where
        F: Fn(&State) -> bool,
    {
        let outbox = self.outbox.clone();
        let changed = changed.clone();
        async move {
            loop {
                let change = changed.notified();
                if test(&outbox.state()) {
                    return;
                }
                change.await;
            }
        }
    }

    /// Waits for the node to have room for the next batch.
    pub(super) async fn wait_for_room(&mut self, changed: &Arc<Notify>, terms: Terms) -> Wait {
        let _awaited = self.link.awaited();
        let mut late = Duration::ZERO;
        loop {
            if self.is(State::has_room) {
                return Wait { has_caught_up: true, late };
            }
            let is_back = match self.phase() {
                Phase::Failed => false,
                Phase::Lost => self.wait_for_return(changed, Absence::Lost, terms).await,
                Phase::Sending | Phase::Stored => {
                    let since = Instant::now();
                    let news =
                        self.until(changed, |it| it.has_room() || it.phase != Phase::Sending);
                    let silent = self.link.clone().until_silent(terms.slack);
                    let deadline = since + terms.allowance.saturating_sub(late);
                    let silence = tokio::select! {
                        biased;
                        () = news => None,
                        silence = timeout_at(deadline, silent) => Some(silence),
                    };
                    late += since.elapsed();
                    match silence {
                        None => true,
                        Some(Ok(())) => self.wait_for_return(changed, Absence::Silent, terms).await,
                        Some(Err(_too_slow)) => false,
                    }
                }
            };
            if !is_back {
                return Wait { has_caught_up: false, late };
            }
        }
    }

    /// Gives the node time to take the rest of its share at the pace that it was allowed so far, and its
    /// grace if it is lost. `false` if it stays lost. Its last sync is waited for afterwards.
    pub(super) async fn wait_for_last_bytes(
        &mut self,
        changed: &Arc<Notify>,
        terms: Terms,
    ) -> bool {
        let batches = self.outbox.state().unsent_batches() + BUFFERED_BATCHES;
        let time = terms.slack.saturating_mul(batches.try_into().unwrap_or(u32::MAX));
        let is_sending = self.phase() == Phase::Sending && terms.grace.batches > 1;
        if is_sending && !self.link.is_stalling(Duty::Store) {
            let _awaited = self.link.awaited();
            tokio::select! {
                biased;
                () = self.until(changed, |state| state.phase != Phase::Sending) => {}
                _ = timeout(time, self.link.clone().until_silent(terms.slack)) => {}
            }
        }
        self.phase() != Phase::Lost || self.wait_for_return(changed, Absence::Lost, terms).await
    }

    /// Waits for a change in a node that is absent, for as long as it has grace. Says whether one came.
    async fn wait_for_return(
        &mut self,
        changed: &Arc<Notify>,
        absence: Absence,
        terms: Terms,
    ) -> bool {
        let since = Instant::now();
        // This write's own waits have come out of the credit, and are taken off below.
        let credit = self.link.credit(Duty::Return) + self.absent;
        let left = terms.grace.for_node(absence, credit).saturating_sub(self.absent);
        let change = self.until(changed, |state| match absence {
            Absence::Lost => state.phase != Phase::Lost,
            Absence::Silent => state.phase != Phase::Sending || state.moved_at > since,
        });
        let has_changed = timeout_at(since + left.min(terms.outage_patience), change).await.is_ok();
        self.absent += since.elapsed();
        self.link.held_up(Duty::Return, since);
        has_changed
    }
}
