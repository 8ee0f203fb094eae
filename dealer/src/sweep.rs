//! Clearing up after writers that died, and after nodes that missed a commit.
//!
//! A node cannot tell by itself whether a version that it has staged is committed elsewhere, and
//! never asks another node. So a dealer looks at all of them.

use std::time::Duration;

use staircase_client::cluster::{
    Cluster, Current, Depth, Held, Manifest, Pages, Round, Survey, Verdict,
};
use staircase_client::{Error, Role};

use crate::Dealer;

/// What a sweep did.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SweepReport {
    /// Names whose current version, threshold or deletion was passed on to nodes that had missed it.
    pub spread: u64,
    /// Versions that were staged, never committed, and are now erased.
    pub erased: u64,
}

impl Dealer {
    /// Tells stale nodes of the commits, deletes and threshold changes that they missed, so that they
    /// erase what they should. If every node is up, it also erases versions that have been staged
    /// for longer than `abandon_after` and are committed nowhere.
    ///
    /// Clocks decide only when to try: a writer that is still alive then fails, and loses nothing
    /// that was acknowledged.
    #[tracing::instrument(skip_all)]
    pub async fn sweep(&self, abandon_after: Duration) -> Result<SweepReport, Error> {
        let cluster = self.client.cluster();
        cluster.require(Role::Admin)?;
        let mut pages = Pages::new(cluster, "", "", Depth::Thorough);
        let mut report = SweepReport::default();
        while let Some(page) = pages.next().await? {
            for survey in page {
                let current = match &survey.verdict {
                    Verdict::Current(current) => {
                        report.spread += u64::from(spread(cluster, &survey, current).await);
                        Some(current.manifest.version())
                    }
                    Verdict::Absent => None,
                    Verdict::Unsure => continue,
                };
                for manifest in abandoned(&survey, cluster.quorums.n, abandon_after) {
                    if Some(manifest.version()) > current && erase(cluster, manifest).await {
                        report.erased += 1;
                    }
                }
            }
        }
        Ok(report)
    }
}

/// Brings the nodes that answered up to date, and says whether any needed it.
async fn spread(cluster: &Cluster, survey: &Survey, current: &Current) -> bool {
    let (answers, Current { manifest, threshold }) = (&survey.tally.successes, current);
    let stale = answers.iter().any(|(_, answer)| answer.head() < Some(manifest.version()));
    if stale && let Err(error) = cluster.settle(survey).await {
        tracing::warn!(name = %survey.name, %error, "cannot spread a commit");
    }
    let held =
        || answers.iter().filter_map(|(node, answer)| Some((*node, answer.holding(manifest)?)));
    let long: Vec<_> =
        held().filter(|(_, held)| held.threshold < *threshold).map(|(node, _)| node).collect();
    // With shares lost since the change began, the steps that it missed may be all that still reads.
    let readable = held().filter(|(_, held)| held.staged && held.threshold <= *threshold).count()
        >= *threshold;
    if long.is_empty() || !readable {
        return stale;
    }
    Round::start(&cluster.links_to(long), |link| link.truncate(manifest.clone(), *threshold))
        .all()
        .await;
    true
}

/// The staged versions that are old on every node that has them, if all nodes answered.
fn abandoned(survey: &Survey, n: usize, after: Duration) -> Vec<&Manifest> {
    let answers = &survey.tally.successes;
    let mut staged: Vec<&Held> = answers.iter().flat_map(|(_, answer)| &answer.staged).collect();
    staged.sort_by_key(|held| (held.manifest.version(), held.age));
    staged.dedup_by_key(|held| held.manifest.version());
    staged.retain(|youngest| youngest.age >= after && answers.len() == n);
    staged.into_iter().map(|held| &held.manifest).collect()
}

/// First every node must promise to refuse the version's commit. One that has committed it says so
/// instead, and then the version stays for a reader to finish.
async fn erase(cluster: &Cluster, manifest: &Manifest) -> bool {
    for erase in [false, true] {
        let round = Round::start(&cluster.links, |link| link.abandon(manifest.clone(), erase));
        if !round.all().await.failures.is_empty() {
            return false;
        }
    }
    tracing::info!(name = %manifest.name(), version = %manifest.version(), "erased an abandoned write");
    true
}
