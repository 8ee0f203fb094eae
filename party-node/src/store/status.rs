//! What a store reports about itself.

use prometheus_client::metrics::counter::Counter;
use staircase_proto::v1::StatusResponse;

use super::state::Store;
use crate::error::Error;

impl Store {
    /// Whether a sync has failed, after which the node takes no writes.
    pub(crate) fn has_failed(&self) -> bool {
        self.db.has_failed() || self.slots.has_failed() || self.shares.has_failed()
    }

    pub(crate) fn damage_found(&self) -> Counter {
        self.health.damage_found.clone()
    }

    /// The fields of the node's status that are about its data.
    pub(crate) fn status(&self) -> Result<StatusResponse, Error> {
        let membership = *self.membership.lock();
        Ok(StatusResponse {
            objects: self.health.objects(),
            bytes: self.health.bytes(),
            free_bytes: self.disk.volume().free_bytes()?,
            read_only: self.has_failed() || self.admit(0).is_err(),
            damaged: self.health.damaged_shares(),
            joining_id: membership.joining_id,
            standing: membership.standing.into(),
            ..Default::default()
        })
    }
}
