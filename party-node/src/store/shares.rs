//! Where blocks are kept: in sled, or in one file for each step of a share.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;

use super::blocks::{BLOCK_LEN, BlockId};
use super::db::Db;
use super::group_sync::GroupSync;
use super::place::{Medium, Place, ShareId};
use crate::disk::{Disk, OpenShareFile, Table};
use crate::error::Error;

pub(super) struct Shares {
    db: Arc<Db>,
    disk: Arc<dyn Disk>,
    folder_syncs: GroupSync,
}

/// The file that a reader used last. Keeping it open keeps the kernel's read-ahead going.
#[derive(Default)]
pub(super) struct OpenFile(Option<(usize, Box<dyn OpenShareFile>)>);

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
    let file = match open.0.take() {
        Some((step, file)) if step == first.step => file,
        _ => disk.open_share_file(first.share.file(first.step)).map_err(unreadable)?,
    };
    let (_, file) = open.0.insert((first.step, file));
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

    /// Removes whatever is stored of `steps`.
    pub(super) fn remove(&self, place: Place, steps: Range<usize>) -> Result<(), Error> {
        if place.medium == Medium::Files {
            for step in steps {
                self.disk.remove_share_file(place.id.file(step))?;
            }
            return Ok(());
        }
        let start = Included(step_key(place.id, steps.start));
        let end = Excluded(step_key(place.id, steps.end));
        for entry in self.disk.scan(Table::Blocks, (start, end)) {
            let (key, _) = entry?;
            self.db.remove(Table::Blocks, &key)?;
        }
        Ok(())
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
