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
    feeds: Vec<Option<Feed>>,
    /// `None` for a write so small that it is not worth waiting for a lost node.
    grace: Option<Grace>,
}

impl Stragglers {
    pub(super) fn new(
        round: Round<StageReply>,
        feeds: Vec<Option<Feed>>,
        grace: Option<Grace>,
    ) -> Self {
        Self { round, feeds, grace }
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
        for feed in self.feeds.iter().flatten() {
            if feed.absent.is_zero() && commits.reply(feed.link.number).is_some() {
                feed.link.kept_up(Duty::Return);
            }
        }

        let mut retry = Retry::begin();
        let since = Instant::now();
        let first_lost = cluster.links_to(lost_nodes(&commits));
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
            let is_patient = retry.next(self.patience(cluster, &lost, short)).await;
            let is_stale = asked_at.elapsed() > FRESH;
            // With a quorum in hand, asking all again could only lose it.
            if !is_patient || (is_stale && short == 0) {
                break;
            }
            if is_stale {
                asked_at = Instant::now();
                commits = commit(cluster, holders, manifest, quorum).await;
            } else {
                let again = commit(cluster, &lost, manifest, short).await;
                commits.failures.retain(|failure| !failure.is_lost_connection());
                commits.failures.extend(again.failures);
                commits.successes.extend(again.successes);
            }
        }
        first_lost.iter().for_each(|link| link.held_up(Duty::Return, since));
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

    /// For a write whose `commits` are short of its `quorum`: waits for enough of these nodes to have
    /// their shares, and commits on them. Gives those that kept the version.
    ///
    /// That may take longer than [`FRESH`], so the earlier commits are asked for again, and any that
    /// fails now is taken out of `commits`.
    pub(crate) async fn commit_late(
        mut self,
        cluster: &Cluster,
        manifest: &Manifest,
        commits: &mut Tally<Receipt>,
        quorum: usize,
    ) -> Vec<NodeNumber> {
        let short = quorum - commits.successes.len();
        let _ = timeout(STALL_TIMEOUT, self.round.reach(short)).await;
        let late = self.round.tally.nodes();
        if late.is_empty() {
            return late;
        }
        let links = cluster.links_to(commits.nodes().into_iter().chain(late.iter().copied()));
        let again = commit(cluster, &links, manifest, quorum).await;
        commits.successes.retain(|(node, _)| again.reply(*node).is_some());
        let is_late = |node| late.iter().any(|late| late.get() == node);
        commits.failures.extend(again.failures.iter().filter(|it| !is_late(it.node())).cloned());
        late.into_iter().filter(|node| again.reply(*node) == Some(&Receipt::Kept)).collect()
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
