//! Where blocks are kept: in sled, or in one file for each step of a share.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use staircase_net::start_writeback;

use super::blocks::{BLOCK_LEN, BlockId};
use super::db::{Db, Table};
use super::group_sync::GroupSync;
use crate::Error;

/// Has nothing of the object's name, so that a name never becomes a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ShareId(pub(super) u128);

impl ShareId {
    /// The time, and then 80 random bits, which alone keep ids apart. New blocks then meet in the
    /// same few pages of sled; spread over all pages, each write would load and rewrite one.
    pub(super) fn new() -> Self {
        Self(u128::from(super::record::now_ms()) << 80 | rand::random::<u128>() >> 48)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Medium {
    Sled,
    Files,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) id: ShareId,
    pub(super) medium: Medium,
}

pub(super) struct Shares {
    db: Arc<Db>,
    path: PathBuf,
    folder: File,
    group: GroupSync,
}

/// The file that a reader used last. Keeping it open keeps the kernel's read-ahead going.
#[derive(Default)]
pub(super) struct OpenFile(Option<(usize, File)>);

fn missing_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn step_key(share: ShareId, step: usize) -> Vec<u8> {
    BlockId { share, step, index: 0 }.to_bytes().into()
}

impl Shares {
    pub(super) fn open(path: &Path, db: Arc<Db>) -> Result<Self, Error> {
        fs::create_dir_all(path)?;
        let folder = File::open(path)?;
        Ok(Self { db, path: path.to_owned(), folder, group: GroupSync::default() })
    }

    fn file(&self, share: ShareId, step: usize) -> PathBuf {
        self.path.join(format!("{:032x}.{}", share.0, step + 1))
    }

    /// Stores consecutive blocks.
    pub(super) fn write(&self, medium: Medium, first: BlockId, blocks: &[u8]) -> Result<(), Error> {
        if medium == Medium::Sled {
            for (i, block) in blocks.chunks(BLOCK_LEN).enumerate() {
                self.db.put(Table::Blocks, &first.plus(i).to_bytes(), block)?;
            }
            return Ok(());
        }
        // A share can have 254 steps, so no file is kept open between writes.
        let mut options = OpenOptions::new();
        options.write(true).create_new(first.index == 0).mode(0o600);
        let file = options.open(self.file(first.share, first.step))?;
        let start = first.index * BLOCK_LEN as u64;
        file.write_all_at(blocks, start)?;
        start_writeback(&file, start, blocks.len());
        Ok(())
    }

    /// Fills `blocks` with the stored bytes of consecutive blocks, unchecked.
    pub(super) fn read(
        &self,
        medium: Medium,
        first: BlockId,
        blocks: &mut [u8],
        open: &mut OpenFile,
    ) -> Result<(), Error> {
        if medium == Medium::Sled {
            for (i, block) in blocks.chunks_mut(BLOCK_LEN).enumerate() {
                let stored = self.db.get(Table::Blocks, &first.plus(i).to_bytes())?;
                let whole = stored.filter(|stored| stored.len() == block.len());
                block.copy_from_slice(&whole.ok_or(Error::Damaged("share"))?);
            }
            return Ok(());
        }
        let unreadable = |error| Error::unreadable("share", error);
        let file = match open.0.take() {
            Some((step, file)) if step == first.step => file,
            _ => File::open(self.file(first.share, first.step)).map_err(unreadable)?,
        };
        let (_, file) = open.0.insert((first.step, file));
        file.read_exact_at(blocks, first.index * BLOCK_LEN as u64).map_err(|error| {
            match error.kind() {
                io::ErrorKind::UnexpectedEof => Error::Damaged("share"),
                _ => unreadable(error),
            }
        })
    }

    /// Makes the contents of a step's file durable.
    pub(super) fn sync_file(&self, share: ShareId, step: usize) -> Result<(), Error> {
        Ok(File::open(self.file(share, step))?.sync_data()?)
    }

    /// Makes the creation and removal of files durable.
    pub(super) fn sync_folder(&self) -> Result<(), Error> {
        self.group.sync(self.group.ticket(), || Ok(self.folder.sync_all()?))
    }

    pub(super) fn has_failed(&self) -> bool {
        self.group.has_failed()
    }

    /// Removes whatever is stored of `steps`.
    pub(super) fn remove(&self, place: Place, steps: Range<usize>) -> Result<(), Error> {
        if place.medium == Medium::Files {
            for step in steps {
                missing_is_none(fs::remove_file(self.file(place.id, step)))?;
            }
            return Ok(());
        }
        let keys = step_key(place.id, steps.start)..step_key(place.id, steps.end);
        for entry in self.db.scan(Table::Blocks, keys) {
            self.db.remove(Table::Blocks, &entry?.0)?;
        }
        Ok(())
    }

    /// Calls `visit` with every step that is stored, in either medium.
    pub(super) fn for_each_step(&self, mut visit: impl FnMut(Place, usize)) -> Result<(), Error> {
        for entry in fs::read_dir(&self.path)? {
            let parse = |name: &str| {
                let (id, step) = name.split_once('.')?;
                let step = step.parse::<u8>().ok()?.checked_sub(1)?;
                Some((ShareId(u128::from_str_radix(id, 16).ok()?), step))
            };
            if let Some((id, step)) = entry?.file_name().to_str().and_then(parse) {
                visit(Place { id, medium: Medium::Files }, step.into());
            }
        }
        let mut last = None;
        for entry in self.db.walk(Table::Blocks, ..) {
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
