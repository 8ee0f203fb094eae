//! Streaming shares to several nodes at once, at the pace of a quorum of them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use staircase_codec::sealed::KeyShare;
use staircase_proto::NodeNumber;
use staircase_proto::internal::{Ceiling, Receipt};
use staircase_proto::v1::{StageFinish, StageRequest};
use tokio::sync::mpsc;
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::pace::Pace;
use crate::stall::Duty;
use crate::{Cluster, CommitKind, Error, Link, Manifest, NodeFailure, Round, Tally};

/// Batches that wait for each node. A node that falls further behind holds up the write, and is
/// dropped if it goes on doing so.
const QUEUE: usize = 2;

/// How long a quorum may take over one batch, or over its last sync.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// More batches than queues and socket buffers hold. A node that takes so many has shown its speed.
const TELLING_BATCHES: usize = 12;

/// The stream to one node. Dropping it gives the node up, and the node discards what it got.
struct Feed {
    /// `None` once the call has stopped taking messages. It is left to bring in the node's error.
    queue: Option<mpsc::Sender<StageRequest>>,
    alive: Arc<DropGuard>,
    /// Whether the node has held a batch up for longer than a prompt one may.
    was_late: bool,
}

/// Streams of share bytes to several nodes. A repair stages on only some, so a stream is known by
/// its place among `links`, and not by its node's number.
pub struct Staging {
    cluster: Arc<Cluster>,
    quorum: usize,
    links: Vec<Arc<Link>>,
    /// The stream to each of those nodes, until it is given up.
    feeds: Vec<Option<Feed>>,
    /// Each node replies with the threshold of the name's current version.
    round: Round<StageReply>,
    pace: Pace,
    last_sent: Instant,
    batches: usize,
    /// The nodes that were dropped at once, since they had stalled on earlier writes.
    not_waited_for: Vec<NodeNumber>,
}

/// The nodes that a write went on without, and that may yet get their shares onto their disks.
pub(crate) struct Stragglers {
    round: Round<StageReply>,
    _feeds: Vec<Option<Feed>>,
}

/// What ends a share: its manifest, and a key share and a length for each step.
pub fn share_end(manifest: &Manifest, key_shares: &[KeyShare]) -> StageFinish {
    let length = |step| Some(manifest.layout()?.step_len(step));
    StageFinish {
        manifest: Some(manifest.to_message()),
        step_lengths: (0..key_shares.len()).filter_map(length).collect(),
        key_shares: key_shares.iter().cloned().map(Bytes::from_owner).collect(),
        replace: false,
    }
}

/// Ends after the last message, although the queue stays open.
fn until_finish(queue: mpsc::Receiver<StageRequest>) -> BoxStream<'static, StageRequest> {
    let next = |queue: Option<mpsc::Receiver<StageRequest>>| async {
        let mut queue = queue?;
        let message = queue.recv().await?;
        let more = message.finish.is_none().then_some(queue);
        Some((message, more))
    };
    stream::unfold(Some(queue), next).boxed()
}

/// What a node says once it has a whole share.
pub struct StageReply {
    pub(crate) receipt: Receipt,
    /// The threshold of the version that is current on the node, or 0.
    pub(crate) current_threshold: usize,
}

async fn stage(
    link: &Link,
    queue: mpsc::Receiver<StageRequest>,
    ceiling: Option<Ceiling>,
) -> Result<StageReply, NodeFailure> {
    link.identify().await?;
    let mut node = link.node();
    let mut request = tonic::Request::new(until_finish(queue));
    if let Some(ceiling) = ceiling {
        ceiling.attach(&mut request);
    }
    let call: BoxFuture<'_, _> = Box::pin(node.stage(request));
    let reply = link.heard(call.await)?;
    let current_threshold = reply.get_ref().current_threshold as usize;
    Ok(StageReply { receipt: Receipt::of(&reply), current_threshold })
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
        let round = Round::start(&links, |link| {
            let ceiling = ceilings.get(link.number.index()).copied();
            let (queue, messages) = mpsc::channel(QUEUE);
            let alive = CancellationToken::new();
            let guard = Arc::new(alive.clone().drop_guard());
            feeds.push(Some(Feed { queue: Some(queue), alive: guard, was_late: false }));
            async move {
                let staged = alive.run_until_cancelled(stage(&link, messages, ceiling)).await;
                staged.unwrap_or_else(|| Err(link.silent()))
            }
        });
        let pace = Pace::new(feeds.len(), cluster.busy_patience());
        Self {
            cluster: cluster.clone(),
            quorum,
            links,
            feeds,
            round,
            pace,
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

    /// Queues one message for each node. It fails if fewer than a quorum take theirs.
    pub async fn send(&mut self, messages: Vec<StageRequest>) -> Result<(), Error> {
        let accepted = self.offer(messages).await;
        self.last_sent = Instant::now();
        self.batches += 1;
        if self.batches == TELLING_BATCHES {
            self.pace.lift_limits();
        }
        let mut lost = 0;
        for (place, _) in accepted.iter().enumerate().filter(|(_, accepted)| !**accepted) {
            self.stop_feeding(place);
            lost += 1;
        }
        let have = accepted.len() - lost;
        if have >= self.quorum {
            return Ok(());
        }
        let failures = self.collect_failures(lost).await;
        Err(Error::TooFewNodes { needed: self.quorum, have, failures })
    }

    /// A share with a gap is of no use, so a node that misses one message gets no more.
    fn stop_feeding(&mut self, place: usize) {
        let feed = &mut self.feeds[place];
        let queue = feed.as_mut().and_then(|feed| feed.queue.take());
        // A call that has closed its queue is ending by itself, and will say why.
        if queue.is_some_and(|queue| !queue.is_closed()) {
            *feed = None;
        }
    }

    /// Waits a while for the calls of the `lost` nodes to end, so that an error can give causes.
    async fn collect_failures(&mut self, lost: usize) -> Vec<NodeFailure> {
        let round = &mut self.round;
        let ended = async { while round.tally.failures.len() < lost && round.advance().await {} };
        let _ = timeout(self.cluster.busy_patience(), ended).await;
        self.round.tally.failures.clone()
    }

    /// Says, for each stream, whether it took its message in time.
    async fn offer(&mut self, messages: Vec<StageRequest>) -> Vec<bool> {
        let started = Instant::now();
        let mut accepted = vec![false; self.feeds.len()];
        let mut waiting = Vec::new();
        let mut offers = FuturesUnordered::new();
        for (place, (feed, message)) in self.feeds.iter().zip(messages).enumerate() {
            if let Some(queue) = feed.as_ref().and_then(|feed| feed.queue.clone()) {
                waiting.push(place);
                offers.push(async move { (place, queue.send(message).await.is_ok()) });
            }
        }

        // The write cannot go on without a quorum, so that is waited for longest.
        let mut have = 0;
        while have < self.quorum {
            let next = timeout_at(started + STALL_TIMEOUT, offers.next()).await;
            let Ok(Some((place, taken))) = next else { break };
            waiting.retain(|&other| other != place);
            accepted[place] = taken;
            have += usize::from(taken);
        }
        let quorum_at = Instant::now();
        self.pace.quorum_took(quorum_at - started, started - self.last_sent);

        // A node that has room already holds nobody up, and is charged nothing.
        while let Some(Some((place, taken))) = offers.next().now_or_never() {
            waiting.retain(|&other| other != place);
            accepted[place] = taken;
        }
        if have < self.quorum {
            return accepted;
        }

        // The rest are waited for until each has gone silent, or has used up its allowance.
        while !waiting.is_empty() {
            let give_up = |&place: &usize| {
                let silent = self.links[place].clone().until_silent(self.pace.slack());
                timeout_at(quorum_at + self.pace.allowance(place), silent)
            };
            let (place, taken) = tokio::select! {
                biased;
                Some(offered) = offers.next() => offered,
                _ = join_all(waiting.iter().map(give_up)) => break,
            };
            waiting.retain(|&other| other != place);
            accepted[place] = taken;
            let late = quorum_at.elapsed();
            self.pace.charge(place, late);
            let link = &self.links[place];
            if let Some(feed) = &mut self.feeds[place]
                && late > self.pace.slack() + link.patience()
            {
                feed.was_late = true;
                link.held_up(Duty::Receive, quorum_at + self.pace.slack());
            }
        }
        for place in waiting {
            let link = &self.links[place];
            if link.is_stalling(Duty::Receive) {
                self.not_waited_for.push(link.number);
            } else if quorum_at.elapsed() >= self.pace.allowance(place) {
                // It may have spent its patience a little on each batch, which nothing has counted.
                link.used_up(Duty::Receive);
            }
        }
        accepted
    }

    /// Sends each node its last message, and waits for a quorum to have their shares on disk.
    async fn end_streams(&mut self, last: Vec<StageRequest>) -> Result<bool, Elapsed> {
        // If too few take it, the tally says so too.
        let _ = self.send(last).await;
        for (link, feed) in self.links.iter().zip(&self.feeds) {
            let kept_up = feed.as_ref().is_some_and(|feed| feed.queue.is_some() && !feed.was_late);
            if kept_up && self.batches >= TELLING_BATCHES {
                link.kept_up(Duty::Receive);
            }
        }
        self.round.restart_clock();
        timeout(STALL_TIMEOUT, self.round.reach(self.quorum)).await
    }

    /// Sends each node its last message, and waits for them to have their shares on disk. Each
    /// replies with the threshold of the name's current version.
    pub async fn finish(mut self, last: Vec<StageRequest>) -> Tally<StageReply> {
        if self.end_streams(last).await.is_ok() {
            self.round.linger_while_alive(self.cluster.busy_patience()).await;
        }
        self.round.end()
    }

    /// The same for a write, which goes on without the nodes that are stalling.
    pub(crate) async fn finish_write(
        mut self,
        last: Vec<StageRequest>,
    ) -> (Tally<StageReply>, Stragglers) {
        if self.end_streams(last).await.is_ok() {
            self.round.linger_on_credit(Duty::Store, self.cluster.config.read_patience).await;
            // A node that kept nothing may not count, so that a stalling one is needed after all.
            let kept = self.round.tally.nodes_where(|reply| reply.receipt == Receipt::Kept);
            if kept.len() < self.quorum && self.round.tally.successes.len() >= self.quorum {
                self.round.linger_while_alive(self.cluster.busy_patience()).await;
            }
        }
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
        (tally, Stragglers { round, _feeds: feeds })
    }
}

impl Stragglers {
    /// For a write that is `short` of its quorum of commits: waits for that many of these nodes to
    /// have their shares, and commits on them. Gives what came of those commits.
    pub(crate) async fn commit(
        mut self,
        cluster: &Cluster,
        manifest: &Manifest,
        short: usize,
    ) -> Tally<Receipt> {
        let _ = timeout(STALL_TIMEOUT, self.round.reach(short)).await;
        let holders = cluster.links_to(self.round.tally.nodes());
        let round =
            Round::start(&holders, |link| link.commit(manifest.clone(), CommitKind::ByWriter));
        wait_for_disks(cluster, round, short).await
    }
}

/// Waits for commits or abandons, which end in a sync: for a quorum, whichever nodes that takes, and
/// then for the rest while they are alive and not stalling.
pub(crate) async fn wait_for_disks<T: Send + 'static>(
    cluster: &Cluster,
    mut round: Round<T>,
    quorum: usize,
) -> Tally<T> {
    if timeout(STALL_TIMEOUT, round.reach(quorum)).await.is_ok() {
        round.linger_on_credit(Duty::Commit, cluster.config.read_patience).await;
    }
    round.end()
}
