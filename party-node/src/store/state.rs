//! The parts of a store.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::UNIX_EPOCH;

use parking_lot::{Mutex, RwLock};
use staircase_net::Pool;
use staircase_net::host::Host;
use staircase_proto::v1::ClusterRecord;
use tokio_util::sync::{DropGuard, WaitForCancellationFutureOwned};

use super::activity::Activity;
use super::collector::Collector;
use super::db::Db;
use super::group_sync::Ticket;
use super::health::Health;
use super::membership::Membership;
use super::references::References;
use super::shares::Shares;
use super::slots::Slots;
use super::space;
use super::uploads::Uploads;
use crate::config::NodeConfig;
use crate::disk::Disk;
use crate::error::Error;

/// The key of the counter floor in the meta table.
pub(super) const FLOOR_KEY: &[u8] = b"floor";

pub(crate) struct Store {
    pub(super) config: NodeConfig,
    /// A copy of what is on disk.
    pub(super) cluster_record: RwLock<Option<ClusterRecord>>,
    pub(super) host: Arc<dyn Host>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) db: Arc<Db>,
    pub(super) shares: Shares,
    pub(super) read_buffers: Pool<Vec<u8>>,
    pub(super) slots: Slots,
    pub(super) collector: Collector,
    pub(super) uploads: Uploads,
    pub(super) references: References,
    pub(super) activity: Activity,
    pub(super) health: Health,
    /// The highest counter of a forgotten tombstone.
    pub(super) floor: Mutex<u64>,
    /// Changed only once the disk has the new value.
    pub(super) membership: Mutex<Membership>,
    /// Whether a record has changed since the mark was last advanced.
    pub(super) mark_is_stale: AtomicBool,
    /// The locks that names share. Each holds the ticket of the last change made under it.
    pub(super) name_locks: Vec<Mutex<Ticket>>,
    /// Random, so that a caller cannot choose names that all wait for one lock.
    pub(super) lock_seed: u64,
    // Fields drop in order: waiters wake after the disk has closed.
    pub(super) closed: DropGuard,
}

impl Store {
    pub(crate) fn config(&self) -> &NodeConfig {
        &self.config
    }

    pub(crate) fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    /// Completes when the store has been dropped, and its folder is free.
    pub(crate) fn closed(&self) -> WaitForCancellationFutureOwned {
        self.closed.token().clone().cancelled_owned()
    }

    /// Milliseconds since 1970, by this node's clock.
    pub(super) fn now_ms(&self) -> u64 {
        let since_1970 = self.host.now().duration_since(UNIX_EPOCH).unwrap_or_default();
        since_1970.as_millis() as u64
    }

    /// Call this before writing to the database. Fails if there is no room to be had.
    pub(super) fn make_room(&self) -> Result<(), Error> {
        space::make_room(self.disk.volume())
    }

    /// Refuses `len` bytes of a new share if they would eat into the reserve.
    pub(super) fn admit(&self, len: u64) -> Result<(), Error> {
        space::admit(self.disk.volume(), len, self.config.reserve)
    }
}
