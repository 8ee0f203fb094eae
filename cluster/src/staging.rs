//! One version on its way to all nodes: staged on a quorum, then committed.

use std::sync::Arc;
use std::time::Duration;

use crate::{Cluster, Error, Link, Manifest, NodeFailure, Round, Tally};
use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};

use staircase_codec::sealed::KeyShare;
use staircase_proto::v1::{StageFinish, StageRequest};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::pace::Pace;

/// Batches that wait for each node. A node that falls further behind holds up the write, and is
/// dropped if it goes on doing so.
const QUEUE: usize = 2;

/// How long a quorum may take over one batch, or over its last sync.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// The stream to one node. Dropping it gives the node up, and the node discards what it got.
struct Feed {
    /// `None` once the call has stopped taking messages. It is left to bring in the node's error.
    queue: Option<mpsc::Sender<StageRequest>>,
    _alive: DropGuard,
}

/// Streams of share bytes to several nodes.
pub struct Staging {
    cluster: Arc<Cluster>,
    quorum: usize,
    links: Vec<Arc<Link>>,
    /// The stream to each of those nodes, until it is given up.
    feeds: Vec<Option<Feed>>,
    /// Each node replies with the threshold of the name's current version.
    round: Round<u32>,
    /// The write fails if the name's threshold has come to be above this.
    ceiling: usize,
    pace: Pace,
    last_sent: Instant,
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

async fn stage(link: &Link, queue: mpsc::Receiver<StageRequest>) -> Result<u32, NodeFailure> {
    link.identify().await?;
    let mut node = link.node();
    let call: BoxFuture<'_, _> = Box::pin(node.stage(until_finish(queue)));
    Ok(link.heard(call.await)?.get_ref().current_threshold)
}

impl Staging {
    /// Opens a stream to each of `links`, of which `quorum` must keep up.
    pub fn start(cluster: &Arc<Cluster>, links: Vec<Arc<Link>>, quorum: usize) -> Self {
        let mut feeds = Vec::new();
        let round = Round::start(&links, |link| {
            let ((queue, messages), alive) = (mpsc::channel(QUEUE), CancellationToken::new());
            feeds.push(Some(Feed { queue: Some(queue), _alive: alive.clone().drop_guard() }));
            async move {
                let staged = alive.run_until_cancelled(stage(&link, messages)).await;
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
            ceiling: usize::MAX,
            pace,
            last_sent: Instant::now(),
        }
    }

    /// Makes the write fail rather than undo a change that raises the name's threshold above
    /// `threshold` meanwhile.
    pub(crate) fn keep_threshold(&mut self, threshold: usize) {
        self.ceiling = threshold;
    }

    /// Queues one message for each node.
    pub async fn send(&mut self, messages: Vec<StageRequest>) -> Result<(), Error> {
        let took = self.offer(messages).await;
        for (feed, _) in self.feeds.iter_mut().zip(&took).filter(|(_, took)| !**took) {
            let queue = feed.as_mut().and_then(|feed| feed.queue.take());
            feed.take_if(|_| queue.is_some_and(|queue| !queue.is_closed()));
        }
        self.last_sent = Instant::now();
        let have = took.iter().filter(|&&took| took).count();
        if have >= self.quorum {
            return Ok(());
        }
        let errors = async {
            while self.round.tally.failures.len() < took.len() - have && self.round.advance().await
            {
            }
        };
        let _ = timeout(self.cluster.busy_patience(), errors).await;

        Err(Error::TooFewNodes {
            needed: self.quorum,
            have,
            failures: self.round.tally.failures.clone(),
        })
    }

    /// Says which nodes took their message in time.
    async fn offer(&mut self, messages: Vec<StageRequest>) -> Vec<bool> {
        let (started, mut took) = (Instant::now(), vec![false; self.feeds.len()]);
        let offer = |(node, (feed, message)): (usize, (&Option<Feed>, StageRequest))| {
            let queue = feed.as_ref()?.queue.clone()?;
            Some((node, async move { (node, queue.send(message).await.is_ok()) }))
        };
        let (mut waiting, mut offers): (Vec<_>, FuturesUnordered<_>) =
            self.feeds.iter().zip(messages).enumerate().filter_map(offer).unzip();
        let mut have = 0;
        while have < self.quorum {
            let Ok(Some((node, accepted))) =
                timeout_at(started + STALL_TIMEOUT, offers.next()).await
            else {
                break;
            };
            waiting.retain(|&other| other != node);
            (took[node], have) = (accepted, have + usize::from(accepted));
        }
        let quorum_at = Instant::now();
        self.pace.quorum_took(quorum_at - started, started - self.last_sent);
        while let Some(Some((node, accepted))) = offers.next().now_or_never() {
            waiting.retain(|&other| other != node);
            took[node] = accepted;
        }
        if have < self.quorum {
            waiting.clear();
        }
        while !waiting.is_empty() {
            let give_up = |&node: &usize| {
                let silent = self.links[node].clone().until_silent(self.pace.slack());
                timeout_at(quorum_at + self.pace.allowance(node), silent)
            };
            let (node, accepted) = tokio::select! {
                biased;
                Some(offered) = offers.next() => offered,
                _ = join_all(waiting.iter().map(give_up)) => break,
            };
            waiting.retain(|&other| other != node);
            took[node] = accepted;
            self.pace.charge(node, quorum_at.elapsed());
        }
        took
    }

    /// Sends each node its last message, and waits for the replies.
    pub async fn stage(mut self, last: Vec<StageRequest>) -> Tally<u32> {
        // If too few take it, the tally says so too.
        let _ = self.send(last).await;
        self.round.restart_clock();
        finish(&self.cluster, self.round, self.quorum).await
    }

    /// Stages a new version on a quorum, or on no node at all.
    pub(crate) async fn stage_on_quorum(
        self,
        last: Vec<StageRequest>,
        manifest: Manifest,
    ) -> Result<Staged, Error> {
        let (cluster, quorum, ceiling) = (self.cluster.clone(), self.quorum, self.ceiling);
        let staged = Staged { tally: self.stage(last).await, cluster, quorum, manifest };
        let current = staged
            .cluster
            .quorums
            .vouched(staged.tally.successes.iter().map(|(_, now)| *now as usize));
        let error = if staged.tally.successes.len() < quorum {
            staged.tally.too_few(quorum)
        } else if current > Some(ceiling) {
            Error::RaisedMeanwhile(staged.manifest.name().clone())
        } else {
            return Ok(staged);
        };
        staged.abandon().await;
        Err(error)
    }
}

/// A version that a quorum has on disk, and that no node has committed.
pub(crate) struct Staged {
    cluster: Arc<Cluster>,
    quorum: usize,
    pub(crate) manifest: Manifest,
    pub(crate) tally: Tally<u32>,
}

impl Staged {
    /// No commit was sent, so no node has this version committed or ever will.
    pub(crate) async fn abandon(self) {
        let links = self.cluster.links_to(self.tally.nodes());
        finish(
            &self.cluster,
            Round::start(&links, |link| link.abandon(self.manifest.clone(), true)),
            0,
        )
        .await;
    }

    /// Returns the nodes that the write missed. Once it is polled, every node gets the commit even
    /// if the caller goes away.
    pub(crate) async fn commit(self) -> Result<Vec<NodeFailure>, Error> {
        let Self { cluster, quorum, manifest, tally } = self;
        let round = Round::start(&cluster.links_to(tally.nodes()), |link| {
            link.commit(manifest.clone(), false)
        });
        let Tally { successes, mut failures } = finish(&cluster, round, quorum).await;
        failures.extend(tally.failures);
        failures.sort_by_key(NodeFailure::node);
        if successes.len() < quorum {
            return Err(Error::Unconfirmed { needed: quorum, have: successes.len(), failures });
        }
        for failure in &failures {
            tracing::info!(%failure, "the write missed a node");
        }
        Ok(failures)
    }
}

/// Waits for a quorum, and then for the other nodes while they are not lagging.
async fn finish<T: Send + 'static>(
    cluster: &Cluster,
    mut round: Round<T>,
    quorum: usize,
) -> Tally<T> {
    if timeout(STALL_TIMEOUT, round.reach(quorum)).await.is_ok() {
        round.linger_while_alive(cluster.busy_patience()).await;
    }
    round.end()
}
