//! The cluster record: the scheme and the level that each node keeps.
//!
//! Quorums come from a caller's own config, and never from a node. So a config with a slip in it
//! would write objects that are less secret, or less safe, than their readers believe. The record
//! lets a caller notice that before it writes.
//!
//! This file has the rules, and does no I/O. `change` talks to the nodes.

mod change;

use std::fmt;

use staircase_codec::Scheme;
use staircase_proto::v1;

use crate::{Error, Quorums};
pub use change::ClusterRecordPlan;

/// What a node records of its cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterRecord {
    /// The number of nodes.
    pub n: usize,
    /// Any k + z nodes recover an object.
    pub k: usize,
    /// This many nodes learn nothing, and may lie.
    pub z: usize,
    /// Which formats the cluster may write. Level 1 is what release 0.1.0 reads.
    pub level: u32,
    /// Rises each time that an admin records a scheme.
    revision: u64,
}

impl ClusterRecord {
    /// `None` if there is no message, or it is malformed.
    pub(crate) fn from_wire(message: Option<v1::ClusterRecord>) -> Option<Self> {
        let v1::ClusterRecord { n, k, z, revision, level } =
            message.filter(v1::ClusterRecord::is_valid)?;
        Some(Self { n: n as usize, k: k as usize, z: z as usize, level, revision })
    }

    fn new(scheme: &Scheme, revision: u64, level: u32) -> Self {
        Self { n: scheme.n(), k: scheme.k(), z: scheme.z(), level, revision }
    }

    /// Whether `scheme` has this n, k and z.
    pub fn describes(&self, scheme: &Scheme) -> bool {
        (self.n, self.k, self.z) == (scheme.n(), scheme.k(), scheme.z())
    }

    /// Whether the two differ in their levels at most.
    fn is_same_revision(&self, other: &Self) -> bool {
        *self == Self { level: self.level, ..*other }
    }

    /// Whether a caller with `scheme` in its config keeps what the cluster promises.
    ///
    /// With another n, it leaves a node out or counts on one that is not there. With a lower z, it
    /// believes and erases on the word of nodes that may all lie. With a smaller write quorum, it
    /// acknowledges what more nodes may deny than readers allow for. With a lower threshold, fewer
    /// nodes can read its objects than their owners believe.
    pub(crate) fn admits(&self, scheme: &Scheme) -> bool {
        let quorum = crate::quorum::write_quorum(self.n, self.k + self.z);
        scheme.n() == self.n
            && scheme.z() >= self.z
            && scheme.threshold() >= self.k + self.z
            && Quorums::new(scheme).write >= quorum
    }

    /// The latest scheme that more than z of `records` have, at the highest level that more than z
    /// have reached. An honest node has each, so z liars can neither make one up nor raise the level.
    pub(crate) fn vouched(quorums: &Quorums, records: &[Self]) -> Option<Self> {
        let holders =
            |record: &Self| records.iter().filter(|other| other.is_same_revision(record)).count();
        let believed = records.iter().filter(|record| holders(record) > quorums.z);
        let latest = believed.max_by_key(|record| record.revision)?;
        let level = quorums.vouched(records.iter().map(|record| record.level))?;
        Some(Self { level, ..*latest })
    }

    /// What a repair should give a node that has `own`, if this record is vouched for and the node
    /// is behind it. A scheme that is as late, or later, is from a change that was cut off. Only its
    /// admin knows which was meant.
    fn update_for(&self, own: Option<Self>) -> Option<Self> {
        let Some(own) = own else { return Some(*self) };
        let scheme = if own.revision < self.revision { *self } else { own };
        let updated = Self { level: self.level.max(own.level), ..scheme };
        (updated != own).then_some(updated)
    }
}

/// Fails if the nodes' `records` show that a caller with `scheme` in its config must not write.
pub(crate) fn check(scheme: &Scheme, records: &[ClusterRecord]) -> Result<(), Error> {
    match ClusterRecord::vouched(&Quorums::new(scheme), records) {
        Some(recorded) if !recorded.admits(scheme) => {
            Err(Error::OtherScheme { config: scheme.clone(), recorded })
        }
        _ => Ok(()),
    }
}

impl fmt::Display for ClusterRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n = {}, k = {}, z = {}, at level {}", self.n, self.k, self.z, self.level)
    }
}

impl From<ClusterRecord> for v1::ClusterRecord {
    fn from(ClusterRecord { n, k, z, level, revision }: ClusterRecord) -> Self {
        Self { n: n as u32, k: k as u32, z: z as u32, revision, level }
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    const FIRST: ClusterRecord = ClusterRecord { n: 6, k: 2, z: 2, level: 1, revision: 1 };
    const LATER: ClusterRecord = ClusterRecord { n: 6, k: 1, z: 3, level: 1, revision: 2 };

    fn vouched(records: &[ClusterRecord]) -> Option<ClusterRecord> {
        ClusterRecord::vouched(&Quorums::new(&Scheme::default()), records)
    }

    #[test]
    fn z_nodes_can_neither_change_the_scheme_nor_raise_the_level() {
        let lie = ClusterRecord { level: 9, revision: u64::MAX, ..LATER };
        assert_eq!(vouched(&[lie, lie]), None);
        assert_eq!(vouched(&[lie, lie, FIRST, FIRST, FIRST]), Some(FIRST));
        assert_eq!(vouched(&[LATER, LATER, LATER, FIRST, FIRST, FIRST]), Some(LATER));
    }

    #[test]
    fn a_config_is_admitted_unless_it_weakens_a_promise() {
        let admits = |record: ClusterRecord, n, k, z| record.admits(&Scheme::new(n, k, z).unwrap());
        assert!(admits(FIRST, 6, 2, 2) && admits(FIRST, 6, 1, 3) && admits(FIRST, 6, 3, 2));
        assert!(!admits(FIRST, 5, 2, 2) && !admits(FIRST, 7, 2, 2) && !admits(FIRST, 6, 3, 1));
        // Writes need all six nodes at k = 3, and only five at k = 2.
        assert!(!admits(FIRST, 6, 1, 2));
        assert!(!admits(ClusterRecord { k: 3, ..FIRST }, 6, 2, 2));
    }

    #[test]
    fn a_repair_moves_a_node_only_forwards() {
        let upgraded = |record| ClusterRecord { level: 2, ..record };
        assert_eq!(LATER.update_for(None), Some(LATER));
        assert_eq!(LATER.update_for(Some(upgraded(FIRST))), Some(upgraded(LATER)));
        assert_eq!(FIRST.update_for(Some(LATER)), None);
        assert_eq!(upgraded(FIRST).update_for(Some(LATER)), Some(upgraded(LATER)));
    }
}
