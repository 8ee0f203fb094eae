//! One upload: a share that is on its way, and that outlasts the streams which bring it.
//!
//! A node may not notice for a while that a stream has broken, so several can belong to one upload
//! at once. Each says where its bytes go, and what the upload has already is skipped. They all come
//! from one writer, and carry the same bytes.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::checkpoint::{Checkpoint, UploadKey};
use super::place::Medium;
use super::state::Store;
use super::writer::{PartialShare, ShareWriter};
use crate::error::Error;

pub(super) struct Upload {
    key: UploadKey,
    state: Mutex<State>,
    /// Held by a checkpoint and by the finish. A disk reports a failed write to one sync only, so a
    /// finish that ran beside a checkpoint could succeed with blocks missing.
    syncing: Mutex<()>,
}

enum State {
    /// The start found its checkpoint, and nobody has asked for it since.
    Found(Checkpoint),
    Receiving(PartialShare),
    /// It was finished, refused or discarded.
    Over,
}

impl Upload {
    pub(super) fn new(key: UploadKey, share: PartialShare) -> Self {
        Self { key, state: Mutex::new(State::Receiving(share)), syncing: Mutex::default() }
    }

    pub(super) fn found(key: UploadKey, checkpoint: Checkpoint) -> Self {
        Self { key, state: Mutex::new(State::Found(checkpoint)), syncing: Mutex::default() }
    }

    /// Runs `work` on the share. If that fails, the upload is over, and its share is erased.
    fn with_share<T>(
        &self,
        store: &Arc<Store>,
        state: &mut State,
        work: impl FnOnce(PartialShare) -> Result<(Option<PartialShare>, T), Error>,
    ) -> Result<T, Error> {
        let share = match std::mem::replace(state, State::Over) {
            State::Found(checkpoint) => self.recover(store, &checkpoint)?,
            State::Receiving(share) => share,
            State::Over => return Err(Error::NoUpload),
        };
        let has_checkpoint = share.checkpointed_as.is_some();
        match work(share) {
            Ok((Some(share), result)) => {
                *state = State::Receiving(share);
                Ok(result)
            }
            ended => {
                if has_checkpoint {
                    store.remove_checkpoint(&self.key);
                }
                ended.map(|(_, result)| result)
            }
        }
    }

    fn recover(&self, store: &Store, checkpoint: &Checkpoint) -> Result<PartialShare, Error> {
        let steps = store.steps_after(checkpoint).inspect_err(|_| {
            store.remove_checkpoint(&self.key);
            store.collector.discard(checkpoint.garbage());
        })?;
        let mut share = PartialShare::new(checkpoint.place, steps);
        share.checkpointed_as = Some(self.key.clone());
        Ok(share)
    }

    /// Adds `steps`, which begin at `offsets`.
    pub(super) fn append(
        &self,
        store: &Arc<Store>,
        offsets: &[u64],
        steps: &[Bytes],
    ) -> Result<(), Error> {
        self.with_share(store, &mut self.state.lock(), |share| {
            let new_bytes = beyond(&share.step_lengths(), offsets, steps);
            let mut writer = store.writer_of(share);
            writer.append(&new_bytes?)?;
            Ok((Some(writer.pause()), ()))
        })
    }

    /// Makes the whole blocks durable, and gives the bytes of each step that they hold.
    pub(super) fn checkpoint(&self, store: &Arc<Store>) -> Result<Vec<u64>, Error> {
        let _syncing = self.syncing.lock();
        let checkpoint = self.with_share(store, &mut self.state.lock(), |share| {
            let mut writer = store.writer_of(share);
            writer.write()?;
            let share = writer.pause();
            let written = share.written_blocks();
            Ok((Some(share), written))
        })?;
        if checkpoint.blocks.is_empty() {
            return Ok(Vec::new());
        }

        // The stream goes on meanwhile.
        let mut synced = store.sync_blocks(&checkpoint);
        if checkpoint.place.medium == Medium::Files {
            synced = synced.and_then(|()| store.shares.sync_folder());
        }
        let mut state = self.state.lock();
        if let Err(error) = synced.and_then(|()| self.note(store, &mut state, &checkpoint)) {
            self.erase(store, state);
            return Err(error);
        }
        drop(state);
        store.db.sync_all()?;
        Ok(checkpoint.step_lengths())
    }

    fn note(&self, store: &Store, state: &mut State, synced: &Checkpoint) -> Result<(), Error> {
        let State::Receiving(share) = state else { return Err(Error::NoUpload) };
        share.checkpointed_as = Some(self.key.clone());
        let now = share.written_blocks();
        if now.place == synced.place {
            return store.write_checkpoint(&self.key, synced);
        }
        store.move_checkpoint(&self.key, &now)
    }

    /// Ends the upload, and hands its share to `stage`.
    ///
    /// The checkpoint is removed after that, so no crash finds the share with neither it nor a record.
    /// And whoever hears that the upload is over will find the record, if it got one.
    pub(super) fn finish<T>(
        &self,
        store: &Arc<Store>,
        stage: impl FnOnce(ShareWriter) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _syncing = self.syncing.lock();
        let work = |share| Ok((None, stage(store.writer_of(share))?));
        self.with_share(store, &mut self.state.lock(), work)
    }

    /// Ends the upload, and queues its share to be erased.
    pub(super) fn discard(&self, store: &Store) {
        self.erase(store, self.state.lock());
    }

    fn erase(&self, store: &Store, mut state: MutexGuard<'_, State>) {
        let (written, has_checkpoint) = match std::mem::replace(&mut *state, State::Over) {
            State::Found(checkpoint) => (checkpoint, true),
            State::Receiving(share) => (share.written_blocks(), share.checkpointed_as.is_some()),
            State::Over => return,
        };
        if has_checkpoint {
            store.remove_checkpoint(&self.key);
        }
        if !written.blocks.is_empty() {
            store.collector.discard(written.garbage());
        }
    }

    /// Call this when a stream has ended. Says whether the upload is known to be over. It never waits.
    pub(super) fn rest(&self) -> bool {
        let Some(mut state) = self.state.try_lock() else { return false };
        if let State::Receiving(share) = &mut *state {
            share.shrink();
        }
        matches!(*state, State::Over)
    }
}

/// The part of `steps`, which begin at `offsets`, that lies beyond what a share `has` of each.
fn beyond(has: &[u64], offsets: &[u64], steps: &[Bytes]) -> Result<Vec<Bytes>, Error> {
    let mut new_bytes = Vec::new();
    for (step, bytes) in steps.iter().enumerate() {
        let of_step = |lengths: &[u64]| lengths.get(step).copied().unwrap_or(0);
        let known = of_step(has).checked_sub(of_step(offsets)).ok_or(Error::UploadGap)?;
        new_bytes.push(bytes.slice(known.min(bytes.len() as u64) as usize..));
    }
    Ok(new_bytes)
}
