//! Where the bytes of a share's step are.
//!
//! An *extent* is a run of those bytes that is stored in one place. An ordinary step is one extent.
//! A step of a linked share is its index and then each of its parts, which stay where they were
//! staged. Its *table* lists them, in a file of checksummed blocks as any step's is. So the record
//! stays small, and a read finds its extent without going through all of them.

use std::ops::Range;

use super::blocks::{self, BLOCK_LEN, BlockId, DATA_LEN, Framer};
use super::place::{Medium, Place, ShareId};
use super::record::Share;
use super::shares::{self, OpenFile, Shares};
use crate::disk::Disk;
use crate::error::Error;
use staircase_proto::limits::MAX_PARTS;

/// An extent in a table: its share's id (16), whether that is in files (1), and where in the linked
/// step it starts (8) and ends (8). A block holds a whole number of these.
const ROW_LEN: usize = 33;

const _: () = assert!(DATA_LEN.is_multiple_of(ROW_LEN));

/// The whole of one step of the share at `place`.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Extent {
    pub(super) place: Place,
    /// Which bytes of the step it holds.
    pub(super) bytes: Range<u64>,
}

impl Extent {
    pub(super) fn len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn to_row(&self) -> Vec<u8> {
        let id = self.place.id.0.to_be_bytes();
        let in_files = u8::from(self.place.medium == Medium::Files);
        [&id[..], &[in_files], &self.bytes.start.to_be_bytes(), &self.bytes.end.to_be_bytes()]
            .concat()
    }

    fn from_row(row: &[u8]) -> Option<Self> {
        let (id, rest) = row.split_first_chunk()?;
        let (&in_files, rest) = rest.split_first()?;
        let (start, end) = rest.split_first_chunk()?;
        let bytes = u64::from_be_bytes(*start)..u64::from_be_bytes(end.try_into().ok()?);
        let medium = if in_files == 0 { Medium::Sled } else { Medium::Files };
        let place = Place { id: ShareId(u128::from_be_bytes(*id)), medium };
        (bytes.start <= bytes.end).then_some(Self { place, bytes })
    }
}

/// The table of one step.
struct Table<'a> {
    disk: &'a dyn Disk,
    first: BlockId,
    stored_len: usize,
    file: OpenFile,
}

impl<'a> Table<'a> {
    fn open(disk: &'a dyn Disk, id: ShareId, step: usize) -> Result<Self, Error> {
        let stored_len = disk
            .share_file_len(id.file(step))
            .map_err(|error| Error::unreadable("share", error))?;
        let longest = blocks::framed_len(u64::from(MAX_PARTS + 1) * ROW_LEN as u64);
        if stored_len > longest {
            return Err(Error::Damaged("share"));
        }
        let first = BlockId { share: id, step, index: 0 };
        Ok(Self { disk, first, stored_len: stored_len as usize, file: OpenFile::default() })
    }

    fn blocks(&self) -> Range<usize> {
        0..self.stored_len.div_ceil(BLOCK_LEN)
    }

    fn read(&mut self, blocks: Range<usize>) -> Result<Vec<Extent>, Error> {
        let first = self.first.plus(blocks.start);
        let end = self.stored_len.min(blocks.end * BLOCK_LEN);
        let mut rows = vec![0; end - blocks.start * BLOCK_LEN];
        shares::read(self.disk, Medium::Files, first, &mut rows, &mut self.file)?;
        blocks::unframe(first, &mut rows)?;
        let extents: Option<Vec<_>> = rows.chunks(ROW_LEN).map(Extent::from_row).collect();
        extents.ok_or(Error::Damaged("share"))
    }

    /// A binary search, by blocks.
    fn find(&mut self, offset: u64) -> Result<Extent, Error> {
        let mut candidates = self.blocks();
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            let extents = self.read(middle..middle + 1)?;
            match extents.into_iter().find(|extent| offset < extent.bytes.end) {
                Some(extent) if extent.bytes.start <= offset => return Ok(extent),
                Some(_) => candidates.end = middle,
                None => candidates.start = middle + 1,
            }
        }
        Err(Error::Damaged("share"))
    }
}

/// Writes and syncs the table of one step. The caller syncs the folder.
pub(super) fn write_table(
    shares: &Shares,
    id: ShareId,
    step: usize,
    extents: &[Extent],
) -> Result<(), Error> {
    let mut framer = Framer::new(id, step);
    for extent in extents {
        framer.push(&extent.to_row());
    }
    framer.finish();
    framer.drain(|first, blocks| shares.write(Medium::Files, first, blocks))?;
    shares.sync_file(id, step)
}

/// All that the table of one step lists.
pub(super) fn read_table(disk: &dyn Disk, id: ShareId, step: usize) -> Result<Vec<Extent>, Error> {
    let mut table = Table::open(disk, id, step)?;
    table.read(table.blocks())
}

/// The extents of one step of a share, in order.
pub(super) fn of_step(disk: &dyn Disk, share: &Share, step: usize) -> Result<Vec<Extent>, Error> {
    let place = share.place();
    let len = share.step_lengths[step];
    if place.medium != Medium::Linked {
        return Ok(vec![Extent { place, bytes: 0..len }]);
    }
    let extents = read_table(disk, place.id, step)?;
    // A table that has lost its last blocks still passes its checksums.
    let is_whole = extents.last().is_some_and(|last| last.bytes.end == len);
    if is_whole { Ok(extents) } else { Err(Error::Damaged("share")) }
}

/// The extent that has the byte at `offset` in one step of a share.
pub(super) fn at(
    disk: &dyn Disk,
    share: &Share,
    step: usize,
    offset: u64,
) -> Result<Extent, Error> {
    let place = share.place();
    if place.medium != Medium::Linked {
        return Ok(Extent { place, bytes: 0..share.step_lengths[step] });
    }
    Table::open(disk, place.id, step)?.find(offset)
}
