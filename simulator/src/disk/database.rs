//! The database. Like sled it is a log, so a crash loses only the latest writes.

use std::collections::BTreeMap;
use std::collections::btree_map::Range;
use std::ops::Bound::{Excluded, Included};

use rand::{Rng, RngExt};
use staircase_party_node::simulation::{KeyRange, Stored, Table};

use super::files::View;
use super::search::Needle;

#[derive(Clone, Default)]
pub(super) struct Database {
    written: Tables,
    synced: Tables,
    /// The writes that turn `synced` into `written`, oldest first.
    unsynced: Vec<Write>,
    /// Every key and value that was ever put, end to end.
    history: Vec<u8>,
}

type Tables = [BTreeMap<Vec<u8>, Stored>; 3];

#[derive(Clone)]
struct Write {
    table: Table,
    key: Vec<u8>,
    /// `None` removes the key.
    value: Option<Stored>,
}

impl Write {
    fn apply(self, tables: &mut Tables) {
        let table = &mut tables[self.table as usize];
        match self.value {
            Some(value) => table.insert(self.key, value),
            None => table.remove(&self.key),
        };
    }
}

impl Database {
    fn table(&self, view: View, table: Table) -> &BTreeMap<Vec<u8>, Stored> {
        match view {
            View::Written => &self.written[table as usize],
            View::Synced => &self.synced[table as usize],
        }
    }

    pub(super) fn get(&self, view: View, table: Table, key: &[u8]) -> Option<Stored> {
        self.table(view, table).get(key).cloned()
    }

    pub(super) fn range(
        &self,
        view: View,
        table: Table,
        keys: &KeyRange,
    ) -> Range<'_, Vec<u8>, Stored> {
        // A `BTreeMap` panics at some empty ranges, where sled gives nothing.
        let is_empty = match keys {
            (Included(start), Included(end)) => start > end,
            (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
            _ => false,
        };
        if is_empty {
            return Range::default();
        }
        self.table(view, table).range::<Vec<u8>, _>((keys.0.as_ref(), keys.1.as_ref()))
    }

    pub(super) fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.history.extend_from_slice(key);
        self.history.extend_from_slice(value);
        self.write(Write { table, key: key.to_vec(), value: Some(value.into()) });
    }

    pub(super) fn remove(&mut self, table: Table, key: &[u8]) {
        self.write(Write { table, key: key.to_vec(), value: None });
    }

    fn write(&mut self, write: Write) {
        write.clone().apply(&mut self.written);
        self.unsynced.push(write);
    }

    pub(super) fn sync(&mut self) {
        for write in self.unsynced.drain(..) {
            write.apply(&mut self.synced);
        }
    }

    pub(super) fn crash(&mut self, rng: &mut impl Rng) {
        // Losing everything is what most often shows up a missing sync.
        let loses_all: bool = rng.random();
        let kept = if loses_all { 0 } else { rng.random_range(0..=self.unsynced.len()) };
        self.unsynced.truncate(kept);
        self.sync();
        self.written.clone_from(&self.synced);
    }

    pub(super) fn may_hold(&self, needle: &Needle<'_>) -> bool {
        needle.is_in(&self.history)
    }
}
