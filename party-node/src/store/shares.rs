//! Where blocks are kept: in sled, or in one file for each step of a share.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use super::blocks::{BLOCK_LEN, BlockId};
use super::db::Db;
use super::group_sync::GroupSync;
use super::place::{Medium, Place, ShareId};
use crate::disk::{Disk, OpenShareFile, ShareFile, Table};
use crate::error::Error;

/// sled rewrites pages as their blocks are removed, so it frees this many times less at once.
const SLED_COST: u64 = 16;

pub(super) struct Shares {
    db: Arc<Db>,
    disk: Arc<dyn Disk>,
    folder_syncs: GroupSync,
}

/// The file that a reader used last. Keeping it open keeps the kernel's read-ahead going.
#[derive(Default)]
pub(super) struct OpenFile(Option<(ShareFile, Box<dyn OpenShareFile>)>);

fn step_key(share: ShareId, step: usize) -> Vec<u8> {
    BlockId { share, step, index: 0 }.to_bytes().into()
}

/// Fills `blocks` with the stored bytes of consecutive blocks, unchecked.
pub(super) fn read(
    disk: &dyn Disk,
    medium: Medium,
    first: BlockId,
    blocks: &mut [u8],
    open: &mut OpenFile,
) -> Result<(), Error> {
    if medium == Medium::Sled {
        for (i, block) in blocks.chunks_mut(BLOCK_LEN).enumerate() {
            let stored = disk.get(Table::Blocks, &first.plus(i).to_bytes())?;
            let whole = stored.filter(|stored| stored.len() == block.len());
            block.copy_from_slice(&whole.ok_or(Error::Damaged("share"))?);
        }
        return Ok(());
    }
    let unreadable = |error| Error::unreadable("share", error);
    let wanted = first.share.file(first.step);
    let file = match open.0.take() {
        Some((name, file)) if name == wanted => file,
        _ => disk.open_share_file(wanted).map_err(unreadable)?,
    };
    let (_, file) = open.0.insert((wanted, file));
    file.read_exact_at(first.index * BLOCK_LEN as u64, blocks).map_err(unreadable)
}

impl Shares {
    pub(super) fn new(disk: Arc<dyn Disk>, db: Arc<Db>) -> Self {
        Self { disk, db, folder_syncs: GroupSync::default() }
    }

    /// Stores consecutive blocks.
    pub(super) fn write(&self, medium: Medium, first: BlockId, blocks: &[u8]) -> Result<(), Error> {
        if medium == Medium::Sled {
            for (i, block) in blocks.chunks(BLOCK_LEN).enumerate() {
                self.db.put(Table::Blocks, &first.plus(i).to_bytes(), block)?;
            }
            return Ok(());
        }
        let offset = first.index * BLOCK_LEN as u64;
        Ok(self.disk.write_share_file(first.share.file(first.step), offset, blocks)?)
    }

    /// Makes the contents of a step's file durable.
    pub(super) fn sync_file(&self, share: ShareId, step: usize) -> Result<(), Error> {
        Ok(self.disk.sync_share_file(share.file(step))?)
    }

    /// Makes the creation and removal of files durable.
    pub(super) fn sync_folder(&self) -> Result<(), Error> {
        self.folder_syncs.sync(self.folder_syncs.ticket(), || Ok(self.disk.sync_share_folder()?))
    }

    pub(super) fn has_failed(&self) -> bool {
        self.folder_syncs.has_failed()
    }

    /// Removes a step if it is small. Says whether it is gone, and takes a bounded time either way.
    pub(super) fn remove_if_small(
        &self,
        place: Place,
        step: usize,
        limit: u64,
    ) -> Result<bool, Error> {
        if place.medium == Medium::Sled {
            return self.remove_blocks(place.id, step, limit);
        }
        let file = place.id.file(step);
        if self.disk.share_file_len(file).is_ok_and(|len| len > limit) {
            return Ok(false);
        }
        self.disk.remove_share_file(file)?;
        Ok(true)
    }

    /// Frees up to `limit` bytes of a step. Says whether it is gone.
    pub(super) fn free_some(&self, place: Place, step: usize, limit: u64) -> Result<bool, Error> {
        if self.remove_if_small(place, step, limit)? {
            return Ok(true);
        }
        if place.medium == Medium::Sled {
            return Ok(false);
        }
        let file = place.id.file(step);
        let shorten = || {
            let len = self.disk.share_file_len(file)?;
            self.disk.shorten_share_file(file, len.saturating_sub(limit))?;
            // Otherwise the file system would gather many cuts in one commit of its journal.
            self.disk.sync_share_file(file)
        };
        if shorten().is_ok() {
            return Ok(false);
        }
        self.disk.remove_share_file(file)?;
        Ok(true)
    }

    /// Removes the first blocks of a step, and says whether those were all.
    fn remove_blocks(&self, share: ShareId, step: usize, limit: u64) -> Result<bool, Error> {
        let most = (limit / SLED_COST).div_ceil(BLOCK_LEN as u64) as usize;
        let keys = (Included(step_key(share, step)), Excluded(step_key(share, step + 1)));
        let mut blocks = self.disk.scan(Table::Blocks, keys);
        for entry in blocks.by_ref().take(most) {
            let (key, _) = entry?;
            self.db.remove(Table::Blocks, &key)?;
        }
        Ok(blocks.next().is_none())
    }

    /// Calls `visit` with every step that is stored, in either medium.
    pub(super) fn for_each_step(&self, mut visit: impl FnMut(Place, usize)) -> Result<(), Error> {
        self.disk.list_share_files(&mut |file| {
            visit(Place { id: ShareId(file.share), medium: Medium::Files }, file.step);
        })?;
        // The blocks of a step are adjacent, and only the first of them is reported.
        let mut last = None;
        for entry in self.disk.walk(Table::Blocks, (Unbounded, Unbounded)) {
            let (key, _) = entry?;
            let Some((id, &[step @ 0..=254, ..])) = key.split_first_chunk() else {
                return Err(Error::Damaged("database"));
            };
            let id = ShareId(u128::from_be_bytes(*id));
            if last.replace((id, step)) != Some((id, step)) {
                visit(Place { id, medium: Medium::Sled }, step.into());
            }
        }
        Ok(())
    }
}
