//! Committing a write on the nodes that have staged it, whose connections may break in between.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::NodeNumber;
use staircase_proto::internal::Receipt;
use tokio::time::{Instant, timeout};

use super::StageReply;
use super::feed::{Feed, STALL_TIMEOUT};
use super::grace::{Absence, Grace};
use super::retry::Retry;
use crate::stall::Duty;
use crate::{Cluster, CommitKind, Link, Manifest, Round, Tally};

/// A commit that was confirmed longer ago than this is asked for again before more are counted with
/// it. Its node may have been replaced since, and a repair that fills a node allows only so long for
/// writes that still count on what the node has forgotten.
const FRESH: Duration = Duration::from_secs(15);

/// What is left of a write's staging: the nodes that it went on without, and that may yet get their
/// shares onto their disks.
pub(crate) struct Stragglers {
    round: Round<StageReply>,
    _feeds: Vec<Option<Feed>>,
    /// `None` for a write so small that it is not worth waiting for a lost node.
    grace: Option<Grace>,
}

impl Stragglers {
    pub(super) fn new(
        round: Round<StageReply>,
        feeds: Vec<Option<Feed>>,
        grace: Option<Grace>,
    ) -> Self {
        Self { round, _feeds: feeds, grace }
    }

    /// Commits on `holders`, which have staged the version. A node whose connection breaks still has
    /// its share, so it is waited for as it would have been in mid-stream.
    pub(crate) async fn commit_on(
        &self,
        cluster: &Cluster,
        holders: &[Arc<Link>],
        manifest: &Manifest,
        quorum: usize,
    ) -> Tally<Receipt> {
        let mut asked_at = Instant::now();
        let mut commits = commit(cluster, holders, manifest, quorum).await;
        let mut retry = Retry::begin();
        let since = Instant::now();
        let mut awaited = Vec::new();
        loop {
            let lost = cluster.links_to(lost_nodes(&commits));
            let short = quorum.saturating_sub(commits.successes.len());
            if lost.is_empty() || lost.len() < short {
                break;
            }
            if awaited.len() != lost.len() {
                awaited = lost.iter().map(|link| link.awaited()).collect();
            }
            if !retry.next(self.patience(cluster, &lost, short)).await {
                lost.iter().for_each(|link| link.held_up(Duty::Return, since));
                break;
            }
            if asked_at.elapsed() > FRESH {
                // With a quorum in hand, asking again could only lose it.
                if short == 0 {
                    break;
                }
                asked_at = Instant::now();
                commits = commit(cluster, holders, manifest, quorum).await;
            } else {
                let again = commit(cluster, &lost, manifest, short).await;
                commits.failures.retain(|failure| !failure.is_lost_connection());
                commits.failures.extend(again.failures);
                commits.successes.extend(again.successes);
            }
        }
        commits
    }

    /// How long to wait for the `lost` nodes, when the quorum is `short` of so many.
    fn patience(&self, cluster: &Cluster, lost: &[Arc<Link>], short: usize) -> Duration {
        let Some(grace) = self.grace else { return Duration::ZERO };
        if short > 0 {
            return cluster.config.outage_patience;
        }
        let graces =
            lost.iter().map(|link| grace.for_node(Absence::Lost, link.credit(Duty::Return)));
        graces.max().unwrap_or_default().min(cluster.config.outage_patience)
    }

    /// For a write that is `short` of its quorum of commits: waits for that many of these nodes to
    /// have their shares, and commits on them. Gives what came of those commits.
    pub(crate) async fn commit(
        mut self,
        cluster: &Cluster,
        manifest: &Manifest,
        short: usize,
    ) -> Tally<Receipt> {
        let _ = timeout(STALL_TIMEOUT, self.round.reach(short)).await;
        commit(cluster, &cluster.links_to(self.round.tally.nodes()), manifest, short).await
    }
}

fn lost_nodes(commits: &Tally<Receipt>) -> impl Iterator<Item = NodeNumber> {
    let lost = commits.failures.iter().filter(|failure| failure.is_lost_connection());
    lost.filter_map(|failure| NodeNumber::new(failure.node()))
}

async fn commit(
    cluster: &Cluster,
    links: &[Arc<Link>],
    manifest: &Manifest,
    quorum: usize,
) -> Tally<Receipt> {
    let round = Round::start(links, |link| link.commit(manifest.clone(), CommitKind::ByWriter));
    wait_for_disks(cluster, round, quorum).await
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
