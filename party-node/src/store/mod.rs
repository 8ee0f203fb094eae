//! The data folder. Every method blocks, and whatever one reports as done is on disk.
//!
//! A record in sled describes each version, and owns that version's share bytes and key slots.
//! Those are synced before the record that owns them is written, and erased only after the record
//! that gave them up is synced. So a crash can leave things that no record owns, which the next
//! start erases, but never a record without its things.

mod blocks;
mod change;
mod collect;
mod db;
mod group_sync;
mod health;
#[cfg(feature = "simulation")]
pub(crate) mod inspect;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
pub(crate) mod mark;
#[cfg(test)]
mod properties;
mod query;
mod reader;
mod record;
mod recover;
mod scrub;
mod shares;
mod slots;
pub(crate) mod space;
mod writer;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use staircase_net::Pool;
use staircase_net::host::Host;
use staircase_proto::Name;
use staircase_proto::v1::Version;
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};

use crate::disk::{Disk, Table};
use crate::{Error, NodeConfig};
pub(crate) use change::Committer;
use collect::Collector;
use db::Db;
use group_sync::Ticket;
use health::Health;
pub(crate) use query::Unsynced;
pub(crate) use reader::{Opened, ReadCost, ShareReader};
use record::Record;
pub(crate) use scrub::Scrubber;
use shares::Shares;
use slots::Slots;

/// Names share this many locks; enough that unrelated calls rarely meet.
const LOCKS: usize = 1024;

/// The key of the counter floor in the meta table.
const FLOOR: &[u8] = b"floor";

pub(crate) struct Store {
    config: NodeConfig,
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    db: Arc<Db>,
    shares: Shares,
    /// For large reads.
    buffers: Pool<Vec<u8>>,
    slots: Slots,
    collector: Collector,
    health: Health,
    /// The highest counter of a forgotten tombstone.
    floor: Mutex<u64>,
    /// Whether a record has changed since the mark was last advanced.
    unmarked: AtomicBool,
    /// Each lock holds the ticket of the last change that was made under it.
    locks: Vec<Mutex<Ticket>>,
    lock_seed: u64,
    // Fields drop in order: waiters wake after the disk has closed.
    closed: DropGuard,
}

/// The records of one name, while its lock is held.
struct Versions<'a> {
    store: &'a Store,
    name: &'a Name,
    ticket: &'a mut Ticket,
}

impl Store {
    pub(crate) fn open(
        config: NodeConfig,
        disk: Arc<dyn Disk>,
        host: Arc<dyn Host>,
    ) -> Result<Self, Error> {
        let db = Arc::new(Db::new(disk.clone()));
        if mark::Marks::read(&*disk)?.show_lost_records() {
            tracing::error!(
                "the database is damaged, and has lost its latest records; a repair will restore them"
            );
        }
        let shares = Shares::new(disk.clone(), db.clone());
        let slots = Slots::open(disk.clone())?;
        let floor = disk
            .get(Table::Meta, FLOOR)?
            .and_then(|bytes| Some(u64::from_be_bytes(*bytes.first_chunk()?)));
        let store = Self {
            config,
            lock_seed: host.random_u64(),
            host,
            disk,
            db,
            shares,
            buffers: Pool::new(8),
            slots,
            collector: Collector::default(),
            health: Health::default(),
            unmarked: AtomicBool::new(true),
            floor: Mutex::new(floor.unwrap_or(0)),
            locks: (0..LOCKS).map(|_| Mutex::default()).collect(),
            closed: CancellationToken::new().drop_guard(),
        };
        store.recover()?;
        Ok(store)
    }

    pub(crate) fn config(&self) -> &NodeConfig {
        &self.config
    }

    pub(crate) fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    fn now_ms(&self) -> u64 {
        self.host
            .now()
            .duration_since(std::time::UNIX_EPOCH)
            .map_or(0, |since| since.as_millis() as u64)
    }

    fn make_room(&self) -> Result<(), Error> {
        space::make_room(self.disk.volume())
    }

    fn admit(&self, len: u64) -> Result<(), Error> {
        space::admit(self.disk.volume(), len, self.config.reserve)
    }

    /// Completes when the store has been dropped, and its folder is free.
    pub(crate) fn closed(&self) -> WaitForCancellationFutureOwned {
        self.closed.token().clone().cancelled_owned()
    }

    /// Runs `work` under the name's lock, then waits until all that it saw or wrote is on disk.
    /// The wait is outside the lock, so that changes to one name share their syncs too.
    fn with_name<T>(
        &self,
        name: &Name,
        work: impl FnOnce(&mut Versions<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (result, ticket) = self.with_name_unsynced(name, work);
        self.db.sync(ticket)?;
        result
    }

    fn with_name_unsynced<T>(
        &self,
        name: &Name,
        work: impl FnOnce(&mut Versions<'_>) -> T,
    ) -> (T, Ticket) {
        let mut hasher = DefaultHasher::new();
        (self.lock_seed, name).hash(&mut hasher);
        let mut ticket = self.locks[hasher.finish() as usize % LOCKS].lock();
        (work(&mut Versions { store: self, name, ticket: &mut ticket }), *ticket)
    }
}

impl Versions<'_> {
    fn get(&self, version: Version) -> Result<Option<Record>, Error> {
        let key = record::key(self.name, version);
        match self.store.disk.get(Table::Records, &key)? {
            Some(value) => Record::decode(&key, &value),
            None => Ok(None),
        }
    }

    /// The versions before `end`, or all of them.
    fn newest_first(&self, end: Option<Version>) -> impl Iterator<Item = Result<Record, Error>> {
        let entries = self.store.disk.scan(Table::Records, record::keys_of(self.name, end)).rev();
        entries.filter_map(|entry| entry.and_then(|(k, v)| Record::decode(&k, &v)).transpose())
    }

    /// The latest committed version.
    fn current(&self) -> Result<Option<Record>, Error> {
        self.newest_first(None).find(|r| !r.as_ref().is_ok_and(|r| !r.state.committed)).transpose()
    }

    fn put(&mut self, record: &Record) -> Result<(), Error> {
        self.store.make_room()?;
        let key = record::key(self.name, record.manifest.version());
        *self.ticket = self.store.db.put(Table::Records, &key, &record.encode(&key))?;
        self.store.unmarked.store(true, Ordering::Relaxed);

        Ok(())
    }

    /// Removes a record that is not a current object, and queues what it owned to be erased.
    fn remove(&mut self, record: Record) -> Result<(), Error> {
        self.store.make_room()?;
        let key = record::key(self.name, record.manifest.version());
        *self.ticket = self.store.db.remove(Table::Records, &key)?;
        self.store.health.count_bytes(record.share_len(), 0);
        self.store.health.clear(self.name, record.manifest.version());
        if let Some(mut share) = record.state.share {
            self.store.collector.discard(share.split_off(0));
        }
        Ok(())
    }

    fn remove_before(&mut self, version: Version) -> Result<(), Error> {
        let older: Vec<_> = self.newest_first(Some(version)).collect::<Result<_, _>>()?;
        older.into_iter().try_for_each(|record| self.remove(record))
    }
}
