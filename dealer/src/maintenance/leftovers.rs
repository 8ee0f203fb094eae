//! Erasing abandoned writes and tombstones. Either is safe only with every node's word.
//!
//! A node cannot tell by itself whether a version that it has staged is committed elsewhere, or
//! whether another node still has what a tombstone hides.

use staircase_cluster::{Abandonment, Cluster, Held, Round, Survey};
use staircase_proto::NodeNumber;

use super::{ObjectReport, Problem, RepairOptions};

pub(super) async fn tend(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    if survey.tally.successes.len() == cluster.quorums.n {
        abandoned_writes(cluster, survey, options, report).await;
        tombstones(cluster, survey, options, report).await;
    }
}

/// First every node must promise to refuse the version's commit. One that has committed it says so
/// instead, and then the version stays. A writer that is still alive fails, and loses nothing that
/// was acknowledged.
async fn abandoned_writes(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    let answers = &survey.tally.successes;
    let mut staged: Vec<(NodeNumber, &Held)> =
        answers.iter().flat_map(|(node, a)| a.staged.iter().map(|held| (*node, held))).collect();
    staged.retain(|(_, held)| Some(held.manifest.version()) > survey.version());
    staged.sort_by_key(|(_, held)| held.manifest.version());
    for holders in staged.chunk_by(|a, b| a.1.manifest.version() == b.1.manifest.version()) {
        if holders.iter().any(|(_, held)| held.age < options.grace) {
            continue;
        }
        // What z nodes or fewer say may be a lie about a live write, so it counts for them alone.
        let few = cluster.links_to(holders.iter().map(|(node, _)| *node));
        let rounds = if few.len() > cluster.quorums.z {
            vec![(&cluster.links, Abandonment::RefuseCommit), (&cluster.links, Abandonment::Erase)]
        } else {
            vec![(&few, Abandonment::Erase)]
        };
        let mut fixed = !options.dry_run;
        for (links, erase) in rounds {
            let round =
                || Round::start(links, |link| link.abandon(holders[0].1.manifest.clone(), erase));
            fixed = fixed && round().all(cluster.busy_patience()).await.failures.is_empty();
        }
        let finding = |&(node, _): &(NodeNumber, _)| super::Finding {
            node: node.get(),
            problem: Problem::AbandonedWrite,
            fixed,
        };
        report.findings.extend(holders.iter().map(finding));
        if !fixed && !options.dry_run {
            return;
        }
    }
}

/// A tombstone can go when no node has anything left for it to hide. So can one that is later than
/// the current version: the others dropped it before a slow write came.
async fn tombstones(
    cluster: &Cluster,
    survey: &Survey,
    options: &RepairOptions,
    report: &mut ObjectReport,
) {
    let answers = &survey.tally.successes;
    let nothing_else = answers.iter().all(|(_, a)| {
        a.staged.is_empty()
            && (a.committed.is_none()
                || a.tombstone().is_some_and(|held| held.age >= options.grace))
    });
    let is_tombstone = |problem: &Problem| *problem == Problem::Tombstone;
    let spent = |node: NodeNumber| {
        let answer = survey.tally.reply(node)?;
        let old = answer.tombstone().filter(|held| held.age >= options.grace)?;
        (nothing_else || (report.exists && answer.head() > survey.version()))
            .then(|| old.manifest.clone())
    };
    let spent: Vec<_> =
        NodeNumber::all(cluster.quorums.n).filter_map(|node| Some((node, spent(node)?))).collect();
    spent.iter().for_each(|(node, _)| report.add_finding(*node, Problem::Tombstone));
    if !options.dry_run {
        let forget = |(node, manifest): (NodeNumber, _)| async move {
            cluster.link(node).forget(manifest).await.map(|()| node)
        };
        let done = futures_util::future::join_all(spent.into_iter().map(forget)).await;
        report.mark_fixed(&done.into_iter().flatten().collect::<Vec<_>>(), is_tombstone);
    }
}
