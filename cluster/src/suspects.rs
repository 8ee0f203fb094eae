//! Which nodes' answers disagree with the version that was decided on.

use staircase_proto::NodeNumber;
use staircase_proto::v1::Reason;

use crate::{Answer, Current, NodeFailure, Survey};

impl Survey {
    /// The nodes that claim a later version than `current`.
    pub(crate) fn ahead_of(&self, current: &Current) -> Vec<NodeNumber> {
        self.tally.nodes_where(|answer| answer.head() > Some(current.manifest.version()))
    }

    /// A node that is behind may only have missed a write; nothing tells that from a lie. One that
    /// is ahead may have seen a write first, so it is named only if it is `still_ahead` from before.
    pub(crate) fn suspects(
        &self,
        current: &Current,
        still_ahead: &[NodeNumber],
    ) -> Vec<NodeFailure> {
        let version = Some(current.manifest.version());
        let judge = |(node, answer): &(NodeNumber, Answer)| {
            let cause = match answer.holding(&current.manifest) {
                Some(held) if held.threshold > current.threshold => {
                    "reports a higher threshold than the others"
                }
                Some(_) => return None,
                None if answer.head() < version => "reports an older version, or none",
                None if answer.head() == version => "reports a wrong manifest",
                None if still_ahead.contains(node) => "reports a version that no writer made",
                None => return None,
            };
            Some(NodeFailure::new(*node, cause))
        };
        let malformed =
            self.tally.failures.iter().filter(|failure| failure.reason == Some(Reason::Damaged));
        self.tally.successes.iter().filter_map(judge).chain(malformed.cloned()).collect()
    }
}
