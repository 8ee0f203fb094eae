//! Writing to the disk's database, with group commit.

use std::sync::Arc;

use super::group_sync::{GroupSync, Ticket};
use crate::disk::{Disk, Table};
use crate::error::Error;

/// Every write to the database goes through here, and gets a ticket by which to wait for its sync.
/// Reads need no ticket, and go straight to the disk.
pub(super) struct Db {
    disk: Arc<dyn Disk>,
    group: GroupSync,
}

impl Db {
    pub(super) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, group: GroupSync::default() }
    }

    pub(super) fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<Ticket, Error> {
        self.disk.put(table, key, value)?;
        Ok(self.group.ticket())
    }

    pub(super) fn remove(&self, table: Table, key: &[u8]) -> Result<Ticket, Error> {
        self.disk.remove(table, key)?;
        Ok(self.group.ticket())
    }

    /// Makes the ticket's write, and all before it, durable.
    pub(super) fn sync(&self, ticket: Ticket) -> Result<(), Error> {
        self.group.sync(ticket, || self.disk.sync_database())
    }

    /// Makes every write so far durable.
    pub(super) fn sync_all(&self) -> Result<(), Error> {
        self.sync(self.group.ticket())
    }

    pub(super) fn is_synced(&self, ticket: Ticket) -> bool {
        self.group.is_synced(ticket)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.group.has_failed()
    }
}
