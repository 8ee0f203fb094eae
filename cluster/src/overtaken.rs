//! Counting the nodes that acknowledge a write, but keep a later version in its place.
//!
//! Mostly another write has overtaken ours. Ours then counts as made just before that one, and
//! nothing is lost. But the later version may be one that too few nodes have for any reader to take
//! it: a tombstone that the others have dropped, or what a restored node remembers. Then such a node
//! has simply missed the write.

use staircase_proto::internal::Receipt;
use staircase_proto::{NodeNumber, v1};

use crate::counter::MAX_LEAP;
use crate::staging::wait_for_disks;
use crate::{Cluster, CommitKind, Depth, Manifest, NodeFailure, Round, Tally};

/// While writers race, one set of answers may not show who has overtaken whom.
const ATTEMPTS: usize = 3;

impl Cluster {
    /// Whether a later version may stand in for `ours` on the `overtaken` nodes, which were asked to
    /// commit it.
    pub(crate) async fn has_stand_in(&self, ours: &Manifest, overtaken: &[NodeNumber]) -> bool {
        // One of so many nodes is honest, so there is a real later write.
        overtaken.len() > self.quorums.z || self.later_version(ours).await.is_some()
    }

    /// Commits a version later than `ours` on a quorum, if there is one, and says whether it did.
    /// No later read can then return what came before ours, so ours need not be committed at all.
    pub(crate) async fn commit_stand_in(&self, ours: &Manifest, quorum: usize) -> bool {
        let Some(later) = self.later_version(ours).await else { return false };
        let round =
            Round::start(&self.links, |link| link.commit(later.clone(), CommitKind::WriteBack));
        wait_for_disks(self, round, quorum).await.successes.len() >= quorum
    }

    /// A version later than `ours` that more than z nodes vouch for.
    async fn later_version(&self, ours: &Manifest) -> Option<Manifest> {
        // A write that raced with ours has a counter near ours. One far above may have been there
        // before, on nodes that our lookup did not believe. Then it cannot have replaced ours.
        let highest = ours.version().counter.saturating_add(MAX_LEAP - 1);
        let stands_in = |other: v1::Version| other > ours.version() && other.counter <= highest;
        for _ in 0..ATTEMPTS {
            let survey = self.survey(ours.name(), Depth::Thorough).await.ok()?;
            let latest = self.quorums.latest_credible(&survey.tally.successes);
            if let Some(later) = latest.filter(|latest| stands_in(latest.manifest.version())) {
                return Some(later.manifest);
            }
        }
        None
    }
}

impl<T> Tally<T> {
    /// The nodes whose `receipt` says that they have a later version.
    pub(crate) fn overtaken(&self, receipt: impl Fn(&T) -> Receipt) -> Vec<NodeNumber> {
        self.nodes_where(|reply| receipt(reply) == Receipt::Overtaken)
    }

    /// Counts the `overtaken` nodes as failures after all.
    pub(crate) fn count_as_missed(&mut self, overtaken: &[NodeNumber]) {
        let cause = "kept nothing, since it has a later version that too few other nodes know of";
        self.successes.retain(|(node, _)| !overtaken.contains(node));
        self.failures.extend(overtaken.iter().map(|&node| NodeFailure::new(node, cause)));
    }
}
