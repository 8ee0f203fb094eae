//! Erasing abandoned writes and tombstones. Either is safe only with every node's word.
//!
//! A node cannot tell by itself whether a version that it has staged is committed elsewhere, or
//! whether another node still has what a tombstone hides.

use std::sync::Arc;

use futures_util::future::join_all;
use staircase_cluster::{Abandonment, Cluster, Link, Manifest, Round, Survey};
use staircase_proto::NodeNumber;

use super::diagnosis::{self, AbandonedWrite};
use super::{Finding, ObjectReport, Problem, RepairOptions};

/// Reports the leftovers of one name and, unless this is a dry run, erases them.
pub(super) async fn erase(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    // A joining node cannot give its word: the disk that it had may yet come back.
    let members = survey.tally.nodes_where(|answer| !answer.is_joining());
    if members.len() == cluster.quorums.n {
        erase_abandoned_writes(cluster, survey, options, report).await;
        forget_tombstones(cluster, survey, options, report).await;
    }
}

async fn erase_abandoned_writes(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    for write in diagnosis::abandoned_writes(survey, options.grace) {
        let fixed = !options.dry_run && erase_write(cluster, &write).await;
        for node in &write.holders {
            let problem = Problem::AbandonedWrite;
            report.findings.push(Finding { node: node.get(), problem, fixed });
        }
        // A node is down or has committed the version, so the survey is out of date.
        if !fixed && !options.dry_run {
            return;
        }
    }
}

/// Says whether the write is gone from every node that had it.
async fn erase_write(
    cluster: &Cluster,
    AbandonedWrite { manifest, holders }: &AbandonedWrite,
) -> bool {
    if holders.len() <= cluster.quorums.z {
        // What z nodes or fewer say may be a lie about a live write, so it counts for them alone.
        // If it is true, no quorum has staged the version (q > z), and none can have committed it.
        // Nor will one, since the rest of its shares would have arrived within the grace.
        let links = cluster.links_to(holders.iter().copied());
        return abandon_on_all(cluster, &links, manifest, Abandonment::Erase).await;
    }
    // First every node must promise to refuse the writer's commit. A quorum would not do, since one
    // commit anywhere is enough for a reader to write the version back. A node that has committed it
    // says so instead, and then the version stays. A writer that is still alive fails, and loses
    // nothing that was acknowledged. A node without the share has nowhere to record its promise,
    // so here too the grace must outlast the share's delay.
    abandon_on_all(cluster, &cluster.links, manifest, Abandonment::RefuseCommit).await
        && abandon_on_all(cluster, &cluster.links, manifest, Abandonment::Erase).await
}

/// Says whether every one of `links` agreed.
async fn abandon_on_all(
    cluster: &Cluster,
    links: &[Arc<Link>],
    manifest: &Manifest,
    how: Abandonment,
) -> bool {
    let round = Round::start(links, |link| link.abandon(manifest.clone(), how));
    round.all(cluster.busy_patience()).await.failures.is_empty()
}

async fn forget_tombstones(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    let spent = diagnosis::spent_tombstones(survey, options.grace);
    for (node, _) in &spent {
        report.add_finding(*node, Problem::Tombstone);
    }
    if options.dry_run {
        return;
    }
    let forget = |(node, tombstone): (NodeNumber, Manifest)| async move {
        cluster.link(node).forget(tombstone).await.map(|()| node)
    };
    let results = join_all(spent.into_iter().map(forget)).await;
    let forgotten: Vec<_> = results.into_iter().flatten().collect();
    report.mark_fixed(&forgotten, |problem| *problem == Problem::Tombstone);
}
