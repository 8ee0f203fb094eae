//! What nodes record of their cluster, as it travels and as it is stored.

use crate::limits::{FIRST_LEVEL, MAX_NODES, NEWEST_LEVEL};
use crate::v1::ClusterRecord;

impl ClusterRecord {
    /// The record that the nodes of a new cluster start with.
    pub fn of_new_cluster(n: usize, k: usize, z: usize) -> Self {
        Self { n: n as u32, k: k as u32, z: z as u32, revision: 1, level: NEWEST_LEVEL }
    }

    /// Whether it has a scheme that can exist, and a level. The level may be a newer release's.
    pub fn is_valid(&self) -> bool {
        let threshold_fits = self.k.checked_add(self.z).is_some_and(|t| t <= self.n);
        let is_scheme = self.k >= 1 && self.z >= 1 && threshold_fits;
        is_scheme && self.n as usize <= MAX_NODES && self.level >= FIRST_LEVEL
    }
}
