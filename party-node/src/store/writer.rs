//! Receiving a share of unknown length.

use std::sync::Arc;

use bytes::Bytes;
use staircase_proto::limits::{KEY_SHARE_LEN, MAX_NODES};

use super::blocks::{BLOCK_LEN, BlockId, DATA_LEN, Framer};
use super::place::{Garbage, Medium, Place, ShareId};
use super::record::Share;
use super::shares::{self, OpenFile};
use super::state::Store;
use crate::error::Error;

/// Bytes gathered before a write. It is above the default inline limit, so that a share which
/// outgrows that limit has not touched sled yet.
const WRITE_LEN: u64 = 128 << 10;

/// Bytes written between syncs, which keeps the last sync short whatever the share's size.
const SYNC_LEN: u64 = 64 << 20;

/// A share that no record owns yet. Dropping it queues all that it wrote to be erased.
pub(crate) struct ShareWriter {
    store: Arc<Store>,
    place: Place,
    steps: Vec<Framer>,
    slots: Vec<u32>,
    /// Bytes of all steps that have arrived.
    received: u64,
    /// What `received` was at the last write.
    written: u64,
    /// What `written` was at the last sync.
    synced: u64,
}

impl Store {
    pub(crate) fn writer(self: &Arc<Self>) -> ShareWriter {
        ShareWriter {
            store: self.clone(),
            place: Place {
                id: ShareId::new(self.now_ms(), self.host.random_bytes()),
                medium: Medium::Sled,
            },
            steps: Vec::new(),
            slots: Vec::new(),
            received: 0,
            written: 0,
            synced: 0,
        }
    }
}

impl ShareWriter {
    /// Appends to each step.
    pub(crate) fn append(&mut self, steps: &[Bytes]) -> Result<(), Error> {
        if steps.is_empty() {
            return Ok(());
        }
        // The first message says how many steps there are.
        if self.steps.is_empty() && steps.len() < MAX_NODES {
            self.steps = (0..steps.len()).map(|step| Framer::new(self.place.id, step)).collect();
        }
        if steps.len() != self.steps.len() {
            return Err(Error::StepCount);
        }
        let len: u64 = steps.iter().map(|bytes| bytes.len() as u64).sum();
        self.store.admit(len)?;
        let inline_limit = self.store.config.inline_limit;
        if self.place.medium == Medium::Sled && !inline_limit.allows(self.received + len) {
            self.move_to_files()?;
        }
        for (framer, bytes) in self.steps.iter_mut().zip(steps) {
            framer.push(bytes);
        }
        self.received += len;
        if self.received - self.written >= WRITE_LEN {
            self.write()?;
        }
        if self.written - self.synced >= SYNC_LEN {
            self.sync_files()?;
        }
        Ok(())
    }

    /// For a share that has outgrown the inline limit.
    fn move_to_files(&mut self) -> Result<(), Error> {
        if self.written == 0 {
            self.place.medium = Medium::Files;
            return Ok(());
        }
        self.write()?;
        let steps = 0..self.steps.len();
        let in_sled = Garbage { place: self.place, steps: steps.clone(), slots: Vec::new() };
        // If the copy fails, dropping the writer erases the files. The blocks go in either case.
        self.place.medium = Medium::Files;
        let copied = steps.into_iter().try_for_each(|step| self.copy_to_file(step));
        self.store.collector.discard(in_sled);
        copied
    }

    fn copy_to_file(&self, step: usize) -> Result<(), Error> {
        let whole_blocks = self.steps[step].data_len() / DATA_LEN as u64;
        for index in 0..whole_blocks {
            let id = BlockId { share: self.place.id, step, index };
            let mut block = [0; BLOCK_LEN];
            shares::read(
                &*self.store.disk,
                Medium::Sled,
                id,
                &mut block,
                &mut OpenFile::default(),
            )?;
            self.store.shares.write(Medium::Files, id, &block)?;
        }
        Ok(())
    }

    /// Writes the complete blocks of every step.
    fn write(&mut self) -> Result<(), Error> {
        for framer in &mut self.steps {
            framer
                .drain(|first, blocks| self.store.shares.write(self.place.medium, first, blocks))?;
        }
        self.written = self.received;
        Ok(())
    }

    /// Blocks in sled need no sync of their own: they come before their record in its log.
    fn sync_files(&mut self) -> Result<(), Error> {
        for (step, framer) in self.steps.iter().enumerate() {
            if self.place.medium == Medium::Files && framer.has_written() {
                self.store.shares.sync_file(self.place.id, step)?;
            }
        }
        self.synced = self.written;
        Ok(())
    }

    /// Makes the share and its key shares durable, and describes them. `None` if it has no steps.
    pub(super) fn finish(
        &mut self,
        step_lengths: Vec<u64>,
        key_shares: &[Bytes],
    ) -> Result<Option<Share>, Error> {
        if !self.steps.iter().map(Framer::data_len).eq(step_lengths.iter().copied()) {
            return Err(Error::StepLengths);
        }
        if key_shares.len() != self.steps.len()
            || key_shares.iter().any(|k| k.len() != KEY_SHARE_LEN)
        {
            return Err(Error::KeyShares);
        }
        if self.steps.is_empty() {
            return Ok(None);
        }
        for framer in &mut self.steps {
            framer.finish();
        }
        self.write()?;
        self.sync_files()?;
        if self.place.medium == Medium::Files {
            self.store.shares.sync_folder()?;
        }
        for _ in key_shares {
            self.slots.push(self.store.slots.allocate()?);
        }
        self.store.slots.write(self.place.id, &self.slots, key_shares)?;
        Ok(Some(Share::new(self.place, step_lengths, self.slots.clone())))
    }

    /// Call this when a record takes the share over.
    pub(super) fn disown(&mut self) {
        self.steps.clear();
    }
}

impl Drop for ShareWriter {
    fn drop(&mut self) {
        if !self.steps.is_empty() {
            let steps = 0..self.steps.len();
            let slots = std::mem::take(&mut self.slots);
            self.store.collector.discard(Garbage { place: self.place, steps, slots });
        }
    }
}
