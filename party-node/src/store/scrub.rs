//! The node's own slow walk over its shares, to find rot before a read does.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::Name;
use staircase_proto::limits::NEWEST_LEVEL;

use super::reader::ShareReader;
use super::state::Store;
use crate::disk::Table;
use crate::error::Error;

/// In the meta table: when the last pass ended (8 bytes), then the last name of the one under way.
const KEY: &[u8] = b"scrub";

/// What opening a share counts as against the rate, since small ones cost seeks and not bytes.
const SHARE_COST: u64 = 64 << 10;

/// The place is saved after this much work, so that a restart loses little of a pass.
const SAVE_EVERY: u64 = 256 << 20;

pub(crate) struct Scrubber {
    store: Arc<Store>,
    /// When the last pass ended.
    finished_ms: u64,
    /// The last name that was begun; empty between passes.
    after: String,
    reader: Option<ShareReader>,
    /// The work done since the place was saved.
    unsaved: u64,
}

impl Scrubber {
    pub(crate) fn new(store: Arc<Store>) -> Result<Self, Error> {
        let saved = store.disk.get(Table::Meta, KEY)?;
        let (finished, after) =
            saved.as_deref().and_then(<[u8]>::split_first_chunk).unwrap_or((&[0; 8], &[]));
        let finished_ms = u64::from_be_bytes(*finished);
        let after = String::from_utf8_lossy(after).into_owned();
        Ok(Self { store, finished_ms, after, reader: None, unsaved: 0 })
    }

    /// Does a little work, and says how long to rest.
    pub(crate) fn step(&mut self) -> Result<Duration, Error> {
        let rate = self.store.config.scrub_rate;
        let interval = self.store.config.scrub_interval;
        let rested = Duration::from_millis(self.store.now_ms().abs_diff(self.finished_ms));
        if self.after.is_empty() && rested < interval {
            return Ok(interval - rested);
        }
        // The reader notes damage by itself, and any other error means that the share has gone.
        let cost = match self.reader.as_mut().map(ShareReader::next_chunk) {
            Some(Ok(Some(chunk))) => chunk.len() as u64,
            _ => self.next_share().map(|()| SHARE_COST)?,
        };
        self.unsaved += cost;
        Ok(Duration::from_secs_f64(cost as f64 / rate.max(1) as f64))
    }

    fn next_share(&mut self) -> Result<(), Error> {
        self.reader = None;
        let next = self.store.records_after("", &self.after).next().transpose()?;
        let Some(record) = next else {
            // The pass is over.
            self.finished_ms = self.store.now_ms();
            self.after.clear();
            return self.save_place();
        };
        if self.unsaved >= SAVE_EVERY {
            self.save_place()?;
        }
        let name = record.manifest.name();
        self.after = name.as_str().to_owned();
        self.reader = self.open(name);
        Ok(())
    }

    /// It needs no sync: a place that is lost only makes the node check some shares again.
    fn save_place(&mut self) -> Result<(), Error> {
        self.store.make_room()?;
        let place = [&self.finished_ms.to_be_bytes(), self.after.as_bytes()].concat();
        self.store.db.put(Table::Meta, KEY, &place)?;
        self.unsaved = 0;
        Ok(())
    }

    /// `None` if the name has no current share that can be read.
    fn open(&self, name: &Name) -> Option<ShareReader> {
        let current = self.store.with_name(name, |versions| versions.current()).ok()??;
        self.store
            .check(name, current.manifest.version(), current.state.threshold, NEWEST_LEVEL)
            .ok()
    }
}
