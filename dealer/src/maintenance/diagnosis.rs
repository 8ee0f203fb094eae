//! What the nodes' records show to be wrong with a name, and what may be done about it. Nothing
//! here does I/O.

use std::time::Duration;

use staircase_cluster::{Answer, Current, Error, Found, Held, Manifest, Survey, Verdict};
use staircase_proto::NodeNumber;

use super::report::Problem;

/// What is wrong on each node, as far as its answer shows.
pub(super) fn problems(survey: &Survey) -> Vec<(NodeNumber, Problem)> {
    let problem = |answer: &Answer| match &survey.verdict {
        Verdict::Unsure => None,
        Verdict::Absent => {
            let claims_an_object = answer.committed.is_some() && answer.tombstone().is_none();
            claims_an_object.then_some(Problem::Invented)
        }
        Verdict::Current(current) => problem_with(answer, current),
    };
    let answers = survey.tally.successes.iter();
    answers.filter_map(|(node, answer)| Some((*node, problem(answer)?))).collect()
}

fn problem_with(answer: &Answer, current: &Current) -> Option<Problem> {
    let version = current.manifest.version();
    let deleted = current.manifest.is_tombstone();
    if answer.head() > Some(version) {
        // A tombstone that the others have dropped is a leftover, and no lie.
        let leftover = deleted && answer.tombstone().is_some();
        return (!leftover).then_some(Problem::Invented);
    }
    let held = answer.holding(&current.manifest);
    if held.is_none() && answer.head() == Some(version) {
        return Some(Problem::Damaged("has a wrong manifest".into()));
    }
    if deleted {
        // A node that has nothing of a deleted name is not damaged, though it may get the tombstone.
        return answer.has_before(version).then_some(Problem::MissedDelete);
    }
    match held {
        Some(held) if held.damaged => Some(Problem::Damaged("found its own share damaged".into())),
        // A higher threshold than the others' is a change under way, and never damage.
        Some(held) if held.staged => {
            (held.threshold < current.threshold).then_some(Problem::MissedTruncation)
        }
        _ => Some(Problem::Missing),
    }
}

/// Names an unfinished threshold change, if that is why a pass over the shares failed.
///
/// A threshold change that reached z nodes or fewer can leave too few whole shares for the old
/// threshold. The object still reads from more nodes. A repair must not finish the change, since z
/// liars could then raise any threshold, so the error asks the admin to.
pub(super) fn explain(error: Error, survey: &Survey, found: &Found) -> Error {
    let vouched = found.info.threshold;
    let (whole, cut): (Vec<_>, Vec<_>) =
        found.holders().into_iter().partition(|&node| found.threshold_on(node) == vouched);
    // If the nodes that are down could make up the number, their absence is the cause to name.
    let too_few_are_whole = whole.len() + survey.tally.failures.len() < vouched;
    match (error, cut.iter().map(|&node| found.threshold_on(node)).max()) {
        (Error::TooFewNodes { .. }, Some(threshold)) if too_few_are_whole => {
            let nodes = cut.into_iter().map(NodeNumber::get).collect();
            Error::UnfinishedChange { name: found.info.name.clone(), threshold, nodes }
        }
        (error, _) => error,
    }
}

/// The nodes that have `current` only staged, or that lack the tombstone that it is.
pub(super) fn needing_commit(survey: &Survey, current: &Current) -> Vec<NodeNumber> {
    let version = current.manifest.version();
    // A tombstone must stay on a quorum while nodes are replaced, or in the end too few would vouch
    // for it. But one that is being forgotten is not handed back to the members that have done so.
    let is_kept = keeps_a_tombstone(survey);
    survey.tally.nodes_where(|answer| {
        let has_it = answer.holding(&current.manifest).is_some();
        let needs_tombstone = answer.has_before(version) || answer.is_joining() || is_kept;
        answer.head() < Some(version)
            && (has_it || current.manifest.is_tombstone() && needs_tombstone)
    })
}

/// Whether any node still refuses to forget its tombstone of the name.
fn keeps_a_tombstone(survey: &Survey) -> bool {
    let answers = survey.tally.successes.iter();
    answers.filter_map(|(_, answer)| answer.tombstone()).any(|tombstone| tombstone.is_kept)
}

/// A version that is staged, and whose writer seems to have died.
pub(super) struct AbandonedWrite {
    pub(super) manifest: Manifest,
    pub(super) holders: Vec<NodeNumber>,
}

/// The staged versions later than the current one that no holder has seen any work on for `grace`,
/// earliest first. A node counts a staged version's age from its writer's last sign of life.
pub(super) fn abandoned_writes(survey: &Survey, grace: Duration) -> Vec<AbandonedWrite> {
    let mut staged: Vec<(NodeNumber, &Held)> = Vec::new();
    for (node, answer) in &survey.tally.successes {
        staged.extend(answer.staged.iter().map(|held| (*node, held)));
    }
    staged.retain(|(_, held)| Some(held.manifest.version()) > survey.version());
    // A claim to have committed it may be too weak to read by, since liars can hide their copies.
    // It is still reason enough to erase no share.
    let is_claimed =
        |version| survey.tally.successes.iter().any(|(_, answer)| answer.head() == Some(version));
    staged.retain(|(_, held)| held.manifest.is_tombstone() || !is_claimed(held.manifest.version()));
    staged.sort_by_key(|(_, held)| held.manifest.version());
    staged
        .chunk_by(|(_, a), (_, b)| a.manifest.version() == b.manifest.version())
        .filter(|copies| copies.iter().all(|(_, held)| held.age >= grace))
        .map(|copies| AbandonedWrite {
            manifest: copies[0].1.manifest.clone(),
            holders: copies.iter().map(|(node, _)| *node).collect(),
        })
        .collect()
}

/// The tombstones that their nodes may forget, given the answers of all n nodes.
///
/// No quorum will do here. A delete may have missed n − q nodes, and if the others forgot it, what
/// those still hold would be all that is left of the name.
pub(super) fn spent_tombstones(survey: &Survey, grace: Duration) -> Vec<(NodeNumber, Manifest)> {
    let answers = &survey.tally.successes;
    // By then, no message that was sent before the delete is still on its way. And the nodes forget
    // together, since a tombstone that only the newest of them had would look like a lie.
    let is_old = |held: &Held| held.age >= grace && !held.is_kept;
    let nothing_to_hide = answers.iter().all(|(_, answer)| {
        let blank_or_deleted = answer.committed.is_none() || answer.tombstone().is_some_and(is_old);
        blank_or_deleted && answer.staged.is_empty()
    });
    let object_exists =
        matches!(&survey.verdict, Verdict::Current(current) if !current.manifest.is_tombstone());

    let mut spent = Vec::new();
    for (node, answer) in answers {
        let Some(tombstone) = answer.tombstone().filter(|held| is_old(held)) else { continue };
        // The others had dropped it before a slow write came, and it keeps that write off this node.
        let above_the_object = object_exists && answer.head() > survey.version();
        if nothing_to_hide || above_the_object {
            spent.push((*node, tombstone.manifest.clone()));
        }
    }
    spent
}
