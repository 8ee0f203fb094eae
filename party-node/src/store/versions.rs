//! Reading and writing the records of one name, under that name's lock.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering;

use staircase_proto::Name;
use staircase_proto::v1::Version;

use super::group_sync::Ticket;
use super::record::{self, Record};
use super::state::Store;
use crate::disk::Table;
use crate::error::Error;

/// The records of one name, while its lock is held.
pub(super) struct Versions<'a> {
    store: &'a Store,
    name: &'a Name,
    /// The last change made under the lock.
    ticket: &'a mut Ticket,
}

impl Store {
    /// Runs `work` under the name's lock, then waits until all that it saw or wrote is on disk.
    ///
    /// What it only saw counts too: a repeated commit writes nothing, yet its answer must not
    /// overtake the sync of the first. The wait is outside the lock, so that changes to one name
    /// share their syncs.
    pub(super) fn with_name<T>(
        &self,
        name: &Name,
        work: impl FnOnce(&mut Versions<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (result, ticket) = self.with_name_unsynced(name, work);
        self.db.sync(ticket)?;
        result
    }

    /// Runs `work` under the name's lock. The ticket covers all that it saw or wrote.
    pub(super) fn with_name_unsynced<T>(
        &self,
        name: &Name,
        work: impl FnOnce(&mut Versions<'_>) -> T,
    ) -> (T, Ticket) {
        // This hasher has fixed keys, so the host's seed alone decides which names share a lock.
        let mut hasher = DefaultHasher::new();
        (self.lock_seed, name).hash(&mut hasher);
        let mut ticket = self.name_locks[hasher.finish() as usize % self.name_locks.len()].lock();
        let result = work(&mut Versions { store: self, name, ticket: &mut ticket });
        (result, *ticket)
    }
}

impl Versions<'_> {
    pub(super) fn get(&self, version: Version) -> Result<Option<Record>, Error> {
        let key = record::key(self.name, version);
        match self.store.disk.get(Table::Records, &key)? {
            Some(value) => Record::decode(&key, &value),
            None => Ok(None),
        }
    }

    /// The versions before `end`, or all of them.
    pub(super) fn newest_first(
        &self,
        end: Option<Version>,
    ) -> impl Iterator<Item = Result<Record, Error>> {
        let entries = self.store.disk.scan(Table::Records, record::keys_of(self.name, end));
        record::decode_all(entries.rev())
    }

    /// The latest committed version.
    pub(super) fn current(&self) -> Result<Option<Record>, Error> {
        for record in self.newest_first(None) {
            let record = record?;
            if record.state.committed {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    pub(super) fn put(&mut self, record: &Record) -> Result<(), Error> {
        self.store.make_room()?;
        let key = record::key(self.name, record.version());
        *self.ticket = self.store.db.put(Table::Records, &key, &record.encode(&key))?;
        if record.state.committed {
            self.store.activity.forget(record);
        }
        self.store.mark_is_stale.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Removes a record that is not a current object, and queues what it owned to be erased.
    pub(super) fn remove(&mut self, record: Record) -> Result<(), Error> {
        self.store.make_room()?;
        let key = record::key(self.name, record.version());
        *self.ticket = self.store.db.remove(Table::Records, &key)?;
        self.store.health.count_bytes(record.share_len(), 0);
        self.store.activity.forget(&record);
        if let Some(share) = record.state.share {
            self.store.health.forget_damage(&share);
            self.store.collector.discard(share.into_garbage());
        }
        Ok(())
    }

    /// Removes every version before `version`, committed or not.
    pub(super) fn remove_before(&mut self, version: Version) -> Result<(), Error> {
        let earlier: Vec<_> = self.newest_first(Some(version)).collect::<Result<_, _>>()?;
        for record in earlier {
            self.remove(record)?;
        }
        Ok(())
    }
}
