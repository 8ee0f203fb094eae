//! Writing back: a reader commits the version that it found on the nodes that are behind.
//!
//! A writer may die with its commit on one node only. A reader that meets that node returns the new
//! version, and a later reader that misses it would return the old one. So the first reader
//! finishes the commit before it returns.
//!
//! A commit makes a node erase the version before. If restored nodes have left the new version too
//! few shares, the old one may be all that can still be read. So nothing is written back then.

use std::sync::Arc;

use staircase_proto::internal::Receipt;
use staircase_proto::{NodeNumber, Role};

use crate::quorum::Answers;
use crate::{
    Cluster, CommitKind, Current, Error, Link, Manifest, NodeFailure, Quorums, Round, Survey,
    Verdict,
};

/// Whom a write-back asks, and how long it waits. Each count is of nodes that have the version
/// committed, those that had it already included.
struct Plan {
    /// The nodes that are behind, and then those that were not heard.
    targets: Vec<NodeNumber>,
    /// How many answered that they are behind, and can be moved.
    behind: usize,
    /// How many have this version, or a later one, committed already.
    done: usize,
    /// With fewer, the read fails.
    needed: usize,
    /// This many are waited for as long as a write would wait.
    wanted: usize,
}

impl Quorums {
    /// Whether enough shares of `current` are seen for nodes that have one to erase what came before.
    ///
    /// Any quorum has t shares of a committed version, unless nodes forget or lie. So this never
    /// keeps a read that is promised to be linearizable from writing back.
    pub(crate) fn may_replace_earlier(&self, answers: &Answers, current: &Current) -> bool {
        let seen = shares(answers, current);
        // A threshold above t may take shares from nodes that were not heard.
        let may_be_readable = seen + (self.n - answers.len()) >= current.threshold;
        current.manifest.is_tombstone()
            || (seen >= current.threshold.min(self.t) && may_be_readable)
    }
}

fn shares(answers: &Answers, current: &Current) -> usize {
    answers.iter().filter(|(_, answer)| answer.share(&current.manifest).is_some()).count()
}

impl Plan {
    /// `None` if there is nothing to do. `role` is the caller's highest, of reader and writer.
    fn new(quorums: &Quorums, survey: &Survey, current: &Current, role: Role) -> Option<Self> {
        let answers = &survey.tally.successes;
        if !quorums.may_replace_earlier(answers, current) {
            return None;
        }
        // A tombstone's threshold is 0.
        let is_readable = shares(answers, current) >= current.threshold;
        let may_move_any = role == Role::Writer && is_readable;

        let version = Some(current.manifest.version());
        let mut done = 0;
        let mut targets = Vec::new();
        for (node, answer) in answers {
            // A reader can commit only where the version is staged. The writer's quorum meets any
            // other in t nodes, so that is enough.
            let movable = may_move_any || answer.holding(&current.manifest).is_some();
            if answer.head() >= version {
                done += 1;
            } else if movable {
                targets.push(*node);
            }
        }
        let behind = targets.len();
        // Two minorities need not meet, so the next reader might hear none of the nodes that we did.
        let short_of_majority = done < quorums.majority() && !survey.unheard.is_empty();
        if behind == 0 && !short_of_majority {
            return None;
        }
        targets.extend(&survey.unheard);

        // Any t nodes meet any later quorum (t + q > n), which then sees the proof. With q, as many
        // as acknowledge a write, at most n − q honest nodes are left to deny the version. Neither
        // is asked of more nodes than can be moved: without a quorum up, a read promises only the
        // newest acknowledged version.
        let reachable = done + behind;
        let needed = quorums.t.min(reachable);
        let wanted = quorums.write.min(reachable).max(quorums.majority());
        Some(Self { targets, behind, done, needed, wanted })
    }
}

impl Cluster {
    /// Makes a survey's verdict final, so that no later quorum can see an earlier version. Gives
    /// the current version, which may be a tombstone.
    pub(crate) async fn write_back(&self, survey: &Survey) -> Result<Option<Current>, Error> {
        let current = match &survey.verdict {
            Verdict::Current(current) => current,
            Verdict::Absent => return Ok(None),
            Verdict::Unsure => return Err(self.unsure(survey)),
        };
        let role = if self.config.security.has(Role::Writer) { Role::Writer } else { Role::Reader };
        let Some(plan) = Plan::new(&self.quorums, survey, current, role) else {
            return Ok(Some(current.clone()));
        };
        let Plan { targets, behind, done, needed, wanted } = plan;
        let stale: Vec<_> = targets[..behind].iter().map(|node| node.get()).collect();
        tracing::debug!(name = %survey.name, behind = ?stale, "spreading a commit");

        let links = self.links_to(targets);
        let mut round = Round::start(&links, |link| commit_on(link, current.manifest.clone()));
        if !round.reach(needed.saturating_sub(done)).await {
            let tally = round.end();
            let have = done + tally.successes.len();
            return Err(Error::TooFewNodes { needed, have, failures: tally.failures });
        }
        round.linger(wanted.saturating_sub(done), self.config.write_patience).await;
        // A process that exits next would cut the other calls short.
        round.linger(behind, self.config.read_patience).await;
        Ok(Some(current.clone()))
    }
}

/// A commit can be repeated, so one that lost its connection gets a second chance on a new one.
async fn commit_on(link: Arc<Link>, manifest: Manifest) -> Result<Receipt, NodeFailure> {
    match link.clone().commit(manifest.clone(), CommitKind::WriteBack).await {
        Err(failure) if failure.is_lost_connection() => {
            link.commit(manifest, CommitKind::WriteBack).await
        }
        reply => reply,
    }
}
