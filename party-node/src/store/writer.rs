//! Receiving a share of unknown length.

use std::sync::Arc;

use bytes::Bytes;
use staircase_proto::limits::{KEY_SHARE_LEN, MAX_NODES};

use super::blocks::{BLOCK_LEN, BlockId, DATA_LEN, Framer};
use super::checkpoint::{Checkpoint, UploadKey};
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
    share: PartialShare,
    slots: Vec<u32>,
}

/// What has arrived of a share. Unlike a writer, it does not keep the store open, and dropping it
/// erases nothing.
pub(super) struct PartialShare {
    place: Place,
    steps: Vec<Framer>,
    /// Bytes of all steps that have arrived.
    received: u64,
    /// What `received` was at the last write.
    written: u64,
    /// What `written` was at the last sync.
    synced: u64,
    /// The upload whose checkpoint owns the blocks, if one does.
    pub(super) checkpointed_as: Option<UploadKey>,
}

impl PartialShare {
    /// A share that has these steps so far, all written.
    pub(super) fn new(place: Place, steps: Vec<Framer>) -> Self {
        let received = steps.iter().map(Framer::data_len).sum();
        Self { place, steps, received, written: received, synced: received, checkpointed_as: None }
    }

    /// The bytes of each step. Empty until the first message.
    pub(super) fn step_lengths(&self) -> Vec<u64> {
        self.steps.iter().map(Framer::data_len).collect()
    }

    /// The blocks that have been written, synced or not.
    pub(super) fn written_blocks(&self) -> Checkpoint {
        let blocks = self.steps.iter().map(Framer::blocks_written).collect();
        Checkpoint { place: self.place, blocks }
    }

    /// For a share whose next bytes may be a long time coming.
    pub(super) fn shrink(&mut self) {
        self.steps.iter_mut().for_each(Framer::shrink);
    }
}

impl Store {
    pub(crate) fn writer(self: &Arc<Self>) -> ShareWriter {
        self.writer_of(self.empty_share())
    }

    pub(super) fn empty_share(&self) -> PartialShare {
        let id = ShareId::new(self.now_ms(), self.host.random_bytes());
        PartialShare::new(Place { id, medium: Medium::Sled }, Vec::new())
    }

    pub(super) fn writer_of(self: &Arc<Self>, share: PartialShare) -> ShareWriter {
        ShareWriter { store: self.clone(), share, slots: Vec::new() }
    }
}

impl ShareWriter {
    /// Appends to each step.
    pub(crate) fn append(&mut self, steps: &[Bytes]) -> Result<(), Error> {
        if steps.is_empty() {
            return Ok(());
        }
        // The first message says how many steps there are.
        if self.share.steps.is_empty() && steps.len() < MAX_NODES {
            self.share.steps =
                (0..steps.len()).map(|step| Framer::new(self.share.place.id, step)).collect();
        }
        if steps.len() != self.share.steps.len() {
            return Err(Error::StepCount);
        }
        let len: u64 = steps.iter().map(|bytes| bytes.len() as u64).sum();
        self.store.admit(len)?;
        let inline_limit = self.store.config.inline_limit;
        if self.share.place.medium == Medium::Sled
            && !inline_limit.allows(self.share.received + len)
        {
            self.move_to_files()?;
        }
        for (framer, bytes) in self.share.steps.iter_mut().zip(steps) {
            framer.push(bytes);
        }
        self.share.received += len;
        if self.share.received - self.share.written >= WRITE_LEN {
            self.write()?;
        }
        if self.share.written - self.share.synced >= SYNC_LEN {
            self.sync_files()?;
        }
        Ok(())
    }

    /// For a share that has outgrown the inline limit.
    fn move_to_files(&mut self) -> Result<(), Error> {
        if self.share.written == 0 {
            self.share.place.medium = Medium::Files;
            return Ok(());
        }
        self.write()?;
        let steps = 0..self.share.steps.len();
        let in_sled = Garbage { place: self.share.place, steps: steps.clone(), slots: Vec::new() };
        // If the copy fails, dropping the writer erases the files. The blocks go in either case.
        self.share.place.medium = Medium::Files;
        let copied = steps.into_iter().try_for_each(|step| self.copy_to_file(step));
        let moved = copied.and_then(|()| self.move_checkpoint());
        self.store.collector.discard(in_sled);
        moved
    }

    /// What a checkpoint has promised must stay on disk when its blocks in sled are erased.
    fn move_checkpoint(&self) -> Result<(), Error> {
        let Some(key) = &self.share.checkpointed_as else { return Ok(()) };
        self.store.move_checkpoint(key, &self.share.written_blocks())
    }

    fn copy_to_file(&self, step: usize) -> Result<(), Error> {
        let whole_blocks = self.share.steps[step].data_len() / DATA_LEN as u64;
        for index in 0..whole_blocks {
            let id = BlockId { share: self.share.place.id, step, index };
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
    pub(super) fn write(&mut self) -> Result<(), Error> {
        for framer in &mut self.share.steps {
            framer.drain(|first, blocks| {
                self.store.shares.write(self.share.place.medium, first, blocks)
            })?;
        }
        self.share.written = self.share.received;
        Ok(())
    }

    fn sync_files(&mut self) -> Result<(), Error> {
        self.store.sync_blocks(&self.share.written_blocks())?;
        self.share.synced = self.share.written;
        Ok(())
    }

    /// Makes the share and its key shares durable, and describes them. `None` if it has no steps.
    pub(super) fn finish(
        &mut self,
        step_lengths: Vec<u64>,
        key_shares: &[Bytes],
    ) -> Result<Option<Share>, Error> {
        if self.share.step_lengths() != step_lengths {
            return Err(Error::StepLengths);
        }
        if key_shares.len() != self.share.steps.len()
            || key_shares.iter().any(|k| k.len() != KEY_SHARE_LEN)
        {
            return Err(Error::KeyShares);
        }
        if self.share.steps.is_empty() {
            return Ok(None);
        }
        for framer in &mut self.share.steps {
            framer.finish();
        }
        self.write()?;
        self.sync_files()?;
        if self.share.place.medium == Medium::Files {
            self.store.shares.sync_folder()?;
        }
        for _ in key_shares {
            self.slots.push(self.store.slots.allocate()?);
        }
        self.store.slots.write(self.share.place.id, &self.slots, key_shares)?;
        Ok(Some(Share::new(self.share.place, step_lengths, self.slots.clone())))
    }

    /// Sets the share aside, without erasing it.
    pub(super) fn pause(mut self) -> PartialShare {
        let nothing = PartialShare::new(self.share.place, Vec::new());
        std::mem::replace(&mut self.share, nothing)
    }

    /// Call this when a record takes the share over.
    pub(super) fn disown(&mut self) {
        self.share.steps.clear();
    }
}

impl Drop for ShareWriter {
    fn drop(&mut self) {
        if !self.share.steps.is_empty() {
            let steps = 0..self.share.steps.len();
            let slots = std::mem::take(&mut self.slots);
            self.store.collector.discard(Garbage { place: self.share.place, steps, slots });
        }
    }
}
