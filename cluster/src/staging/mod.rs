//! Streaming shares to several nodes at once, at the pace of a quorum of them.
//!
//! This file decides which nodes a write waits for: a quorum for as long as it makes progress, and
//! the others for as long as `pace` and `grace` allow. Each share goes into an `outbox`, from which
//! a `delivery` takes it to its node, and resumes if the stream breaks.

mod backlog;
mod commits;
mod delivery;
mod feed;
mod grace;
mod outbox;
mod pace;
mod retry;
mod window;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use staircase_codec::sealed::KeyShare;
use staircase_proto::NodeNumber;
use staircase_proto::internal::{Ceiling, Receipt, UploadId};
use staircase_proto::v1::{StageFinish, StageRequest};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::stall::Duty;
use crate::{Cluster, Error, Link, Manifest, NodeFailure, Round, Tally};
pub(crate) use commits::{Stragglers, wait_for_disks};
use delivery::Delivery;
pub use delivery::StageReply;
use feed::{Feed, Terms};
use grace::Grace;
pub(crate) use outbox::SLICE_LEN;
use outbox::{Outbox, Phase, State};
use pace::Pace;
pub(crate) use window::Windows;

/// A node that has made no progress for this long, while others wait, is shown as awaited.
const NOTICE: Duration = Duration::from_secs(1);

/// More batches than queues and socket buffers hold. A node that takes so many has shown its speed.
const TELLING_BATCHES: usize = 12;

/// Streams of share bytes to several nodes. A repair stages on only some, so a stream is known by
/// its place among the nodes that it was started with, and not by its node's number.
pub struct Staging {
    cluster: Arc<Cluster>,
    quorum: usize,
    /// One for each of those nodes, until it is given up.
    feeds: Vec<Option<Feed>>,
    /// Tells of a change in any outbox.
    changed: Arc<Notify>,
    /// Each node replies with the threshold of the name's current version.
    round: Round<StageReply>,
    pace: Pace,
    started: Instant,
    /// How long absent nodes have held the write up, while it had a quorum.
    waited_for_absent: Duration,
    last_sent: Instant,
    batches: usize,
    /// The nodes that were dropped at once, since they had stalled on earlier writes.
    not_waited_for: Vec<NodeNumber>,
}

/// What ends a share: its manifest, and a key share and a length for each step.
pub fn share_end(manifest: &Manifest, key_shares: &[KeyShare]) -> StageFinish {
    let length = |step| manifest.step_len(step);
    StageFinish {
        manifest: Some(manifest.to_message()),
        step_lengths: (0..key_shares.len()).filter_map(length).collect(),
        key_shares: key_shares.iter().cloned().map(Bytes::from_owner).collect(),
        ..StageFinish::default()
    }
}

impl Staging {
    /// Opens a stream to each of `links`, of which `quorum` must keep up.
    pub fn start(cluster: &Arc<Cluster>, links: Vec<Arc<Link>>, quorum: usize) -> Self {
        Self::open(cluster, links, quorum, &[])
    }

    fn open(
        cluster: &Arc<Cluster>,
        links: Vec<Arc<Link>>,
        quorum: usize,
        ceilings: &[Ceiling],
    ) -> Self {
        let mut feeds = Vec::new();
        let changed = Arc::new(Notify::new());
        let round = Round::start(&links, |link| {
            let window = cluster.windows.open(cluster.quorums.n);
            let outbox = Arc::new(Outbox::new(window, cluster.slice_len, changed.clone()));
            let given_up = CancellationToken::new();
            feeds.push(Some(Feed::new(link.clone(), outbox.clone(), given_up.clone())));
            let delivery = Delivery {
                id: UploadId(cluster.host.random_bytes()),
                ceiling: ceilings.get(link.number.index()).copied(),
                outage_patience: cluster.config.outage_patience,
                link,
                outbox,
            };
            delivery.run(given_up)
        });
        Self {
            cluster: cluster.clone(),
            quorum,
            pace: Pace::new(feeds.len(), cluster.busy_patience()),
            feeds,
            changed,
            round,
            started: Instant::now(),
            waited_for_absent: Duration::ZERO,
            last_sent: Instant::now(),
            batches: 0,
            not_waited_for: Vec::new(),
        }
    }

    /// Opens a write's stream to every node. Each has only the patience that earlier writes have left
    /// it. A repair does not do this, since the slow node is the very one that it is for.
    ///
    /// `ceilings` has one for each node, or none.
    pub(crate) fn start_write(cluster: &Arc<Cluster>, quorum: usize, ceilings: &[Ceiling]) -> Self {
        let mut staging = Self::open(cluster, cluster.links.clone(), quorum, ceilings);
        for (place, link) in cluster.links.iter().enumerate() {
            // A node that has recovered needs a little, or the first hiccup would drop it again.
            let credit = link.credit(Duty::Receive).max(cluster.config.read_patience);
            staging.pace.limit(place, credit);
        }
        staging
    }

    /// Queues one message for each node. It fails if fewer than a quorum keep up.
    pub async fn send(&mut self, messages: Vec<StageRequest>) -> Result<(), Error> {
        for (feed, message) in self.feeds.iter().zip(messages) {
            if let Some(feed) = feed {
                feed.outbox.push(message);
            }
        }
        self.batches += 1;
        self.wait_for_room().await;
        self.last_sent = Instant::now();
        if self.batches == TELLING_BATCHES {
            self.pace.lift_limits();
        }
        let have = self.feeds().filter(|feed| feed.phase() != Phase::Failed).count();
        if have >= self.quorum {
            return Ok(());
        }
        let failures = self.collect_failures(self.feeds.len() - have).await;
        Err(Error::TooFewNodes { needed: self.quorum, have, failures })
    }

    fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().flatten()
    }

    /// Waits a while for the calls of the `lost` nodes to end, so that an error can give causes.
    async fn collect_failures(&mut self, lost: usize) -> Vec<NodeFailure> {
        let round = &mut self.round;
        let ended = async { while round.tally.failures.len() < lost && round.advance().await {} };
        let _ = timeout(self.cluster.busy_patience(), ended).await;
        self.round.tally.failures.clone()
    }

    /// Waits until every node has room for the next batch, or has been given up.
    async fn wait_for_room(&mut self) {
        let started = Instant::now();
        // The write cannot go on without a quorum, so that is waited for longest. And the others hold
        // nothing up while the quorum has bytes to send. On a shared link they take turns with it.
        let has_quorum = self.wait_for_quorum(State::has_room, |_| false).await;
        if !has_quorum {
            for feed in &mut self.feeds {
                feed.take_if(|feed| !feed.is(State::has_room) && feed.is_stalled(started));
            }
            return;
        }
        self.wait_for_quorum(State::is_idle, |state| state.has_room()).await;
        self.pace.quorum_took(started.elapsed(), started - self.last_sent);
        self.wait_for_the_rest().await;
    }

    /// Waits until a quorum of nodes `is_ready`, or until every node that is left `will_do`. `false` as
    /// soon as too many have failed or stalled.
    async fn wait_for_quorum(
        &self,
        is_ready: fn(&State) -> bool,
        will_do: fn(&State) -> bool,
    ) -> bool {
        let since = Instant::now();
        let mut awaited = Vec::new();
        loop {
            let change = self.changed.notified();
            let left: Vec<_> = self.feeds().filter(|feed| feed.phase() != Phase::Failed).collect();
            let (ready, behind): (Vec<&Feed>, Vec<_>) = left.iter().partition(|it| it.is(is_ready));
            if ready.len() >= self.quorum
                || (!left.is_empty() && left.iter().all(|it| it.is(will_do)))
            {
                return true;
            }
            let moving = behind.iter().filter(|feed| !feed.is_stalled(since));
            if ready.len() + moving.count() < self.quorum {
                return false;
            }
            // While all are busy, it is the link that is waited for, and no node.
            let some_wait = ready.iter().any(|feed| feed.is(State::is_idle));
            let is_named =
                |feed: &&Feed| some_wait && !feed.is(|it| it.moved_at.elapsed() < NOTICE);
            let named: Vec<_> = behind.into_iter().filter(is_named).collect();
            if named.len() != awaited.len() {
                awaited = named.iter().map(|feed| feed.link.awaited()).collect();
            }
            let _ = timeout(NOTICE, change).await;
        }
    }

    /// Waits for the nodes that are behind a quorum, and gives up those that take too long.
    async fn wait_for_the_rest(&mut self) {
        let quorum_at = Instant::now();
        let slack = self.pace.slack();
        let mut waits = Vec::new();
        let terms: Vec<_> = (0..self.feeds.len()).map(|place| self.terms(place)).collect();
        for (place, feed) in self.feeds.iter_mut().enumerate() {
            let Some(feed) = feed.as_mut() else { continue };
            if !feed.is(|state| state.has_room() || state.phase == Phase::Failed) {
                let wait = feed.wait_for_room(&self.changed, terms[place]);
                waits.push(wait.map(move |wait| (place, wait)));
            }
        }
        let waits = join_all(waits).await;
        let Some(latest) = waits.iter().map(|(_, wait)| wait.late).max() else { return };
        self.waited_for_absent += quorum_at.elapsed().saturating_sub(latest);

        for (place, wait) in waits {
            let Some(feed) = &mut self.feeds[place] else { continue };
            let link = &feed.link;
            if wait.has_caught_up {
                self.pace.charge(place, wait.late);
                if wait.late > slack + link.patience() {
                    feed.was_late = true;
                    link.held_up(Duty::Receive, Instant::now() - (wait.late - slack));
                }
                continue;
            }
            if feed.phase() == Phase::Sending {
                if link.is_stalling(Duty::Receive) {
                    self.not_waited_for.push(link.number);
                } else if wait.late >= terms[place].allowance {
                    // It may have spent its patience a little on each batch, which nothing has counted.
                    link.used_up(Duty::Receive);
                }
            }
            // A share with a gap is of no use, so the node gets no more.
            self.feeds[place] = None;
        }
    }

    fn terms(&self, place: usize) -> Terms {
        Terms {
            allowance: self.pace.allowance(place),
            slack: self.pace.slack(),
            grace: self.grace(),
            outage_patience: self.cluster.config.outage_patience,
        }
    }

    fn grace(&self) -> Grace {
        Grace {
            write_patience: self.cluster.config.write_patience,
            batches: self.batches,
            at_work: self.started.elapsed().saturating_sub(self.waited_for_absent),
        }
    }

    /// Completes once a node has its whole share, or never will. One for each node, in order.
    pub(crate) fn arrivals(&self) -> Vec<BoxFuture<'static, ()>> {
        let has_ended = |state: &State| matches!(state.phase, Phase::Stored | Phase::Failed);
        let arrival = |feed: &Option<Feed>| match feed {
            Some(feed) => feed.until(&self.changed, has_ended).boxed(),
            None => async {}.boxed(),
        };
        self.feeds.iter().map(arrival).collect()
    }

    /// Sends each node its last message, and waits for a quorum to have their shares on disk. Says
    /// whether the others are worth waiting for.
    async fn end_streams(&mut self, last: Vec<StageRequest>) -> bool {
        // If too few take it, the tally says so too.
        let _ = self.send(last).await;
        for feed in self.feeds() {
            let kept_up = feed.phase() != Phase::Failed && !feed.was_late;
            if kept_up && self.batches >= TELLING_BATCHES {
                feed.link.kept_up(Duty::Receive);
            }
        }
        self.round.restart_clock();
        let since = Instant::now();
        if !self.wait_for_quorum(|state| state.phase == Phase::Stored, |_| false).await {
            return !self.feeds().any(|feed| feed.is_stalled(since));
        }
        self.round.reach(self.quorum).await;
        self.wait_for_last_bytes().await;
        true
    }

    /// Waits for the nodes that are still being sent their shares, on the same terms as in mid-stream.
    async fn wait_for_last_bytes(&mut self) {
        let terms: Vec<_> = (0..self.feeds.len()).map(|place| self.terms(place)).collect();
        let changed = &self.changed;
        let mut waits = Vec::new();
        for (slot, terms) in self.feeds.iter_mut().zip(terms) {
            waits.push(async move {
                let Some(feed) = slot else { return };
                if !feed.wait_for_last_bytes(changed, terms).await {
                    *slot = None;
                }
            });
        }
        join_all(waits).await;
    }

    /// Sends each node its last message, and waits for them to have their shares on disk. Each
    /// replies with the threshold of the name's current version.
    pub async fn finish(mut self, last: Vec<StageRequest>) -> Tally<StageReply> {
        if self.end_streams(last).await {
            self.round.linger_while_alive(self.cluster.busy_patience()).await;
        }
        self.round.end()
    }

    /// The same for a write, which goes on without the nodes that are stalling.
    pub(crate) async fn finish_write(
        mut self,
        last: Vec<StageRequest>,
    ) -> (Tally<StageReply>, Stragglers) {
        if self.end_streams(last).await {
            self.round.linger_on_credit(Duty::Store, self.cluster.config.read_patience).await;
            // A node that kept nothing may not count, so that a stalling one is needed after all.
            let kept = self.round.tally.nodes_where(|reply| reply.receipt == Receipt::Kept);
            if kept.len() < self.quorum && self.round.tally.successes.len() >= self.quorum {
                self.round.linger_while_alive(self.cluster.busy_patience()).await;
            }
        }
        let is_small = self.batches == 1 && self.feeds().all(|feed| feed.outbox.is_small());
        let grace = (!is_small).then(|| self.grace());
        let Self { cluster, mut round, feeds, not_waited_for, .. } = self;
        for node in round.pending() {
            // Its call may outlive the write for as long as a prompt node takes, to show that it is one.
            let alive = feeds[node.index()].as_ref().map(|feed| feed.alive.clone());
            let patience = cluster.config.write_patience;
            tokio::spawn(async move {
                tokio::time::sleep(patience).await;
                drop(alive);
            });
        }
        let mut tally = round.take_tally();
        for failure in &mut tally.failures {
            if let Some(&node) = not_waited_for.iter().find(|node| node.get() == failure.node()) {
                *failure = cluster.link(node).not_waited_for();
            }
        }
        (tally, Stragglers::new(round, feeds, grace))
    }
}
