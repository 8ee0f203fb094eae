//! Each step of a share is stored as blocks with checksums, so that a range can be checked without
//! reading the rest.

use super::place::ShareId;
use crate::error::Error;

/// A block with its checksum is one disk page, and a size of value that suits sled.
pub(super) const BLOCK_LEN: usize = 4096;
pub(super) const DATA_LEN: usize = BLOCK_LEN - SUM_LEN;
const SUM_LEN: usize = 4;

/// Where a block belongs. It is part of the checksum, so a block in the wrong place fails.
#[derive(Clone, Copy)]
pub(super) struct BlockId {
    pub(super) share: ShareId,
    pub(super) step: usize,
    pub(super) index: u64,
}

impl BlockId {
    /// Bytes that sort by share, step and index.
    pub(super) fn to_bytes(self) -> [u8; 25] {
        let mut bytes = [0; 25];
        bytes[..16].copy_from_slice(&self.share.0.to_be_bytes());
        bytes[16] = self.step as u8;
        bytes[17..].copy_from_slice(&self.index.to_be_bytes());
        bytes
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (share, rest) = bytes.split_first_chunk()?;
        let (&step, index) = rest.split_first()?;
        let index = u64::from_be_bytes(index.try_into().ok()?);
        Some(Self { share: ShareId(u128::from_be_bytes(*share)), step: step.into(), index })
    }

    /// The block that is so many further on in the same step.
    pub(super) fn plus(self, blocks: usize) -> Self {
        Self { index: self.index + blocks as u64, ..self }
    }

    pub(super) fn checksum(self, data: &[u8]) -> [u8; SUM_LEN] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.to_bytes());
        hasher.update(data);
        hasher.finalize().to_be_bytes()
    }
}

/// The stored length of `len` bytes of data.
pub(super) fn framed_len(len: u64) -> u64 {
    len + len.div_ceil(DATA_LEN as u64) * SUM_LEN as u64
}

/// Checks consecutive blocks, and leaves only their data.
pub(super) fn unframe(first: BlockId, blocks: &mut Vec<u8>) -> Result<(), Error> {
    let mut len = 0;
    for (i, start) in (0..blocks.len()).step_by(BLOCK_LEN).enumerate() {
        let block = &blocks[start..blocks.len().min(start + BLOCK_LEN)];
        let data_len = match block.split_last_chunk() {
            Some((data, sum)) if first.plus(i).checksum(data) == *sum => data.len(),
            _ => return Err(Error::Damaged("share")),
        };
        blocks.copy_within(start..start + data_len, len);
        len += data_len;
    }
    blocks.truncate(len);
    Ok(())
}

/// Turns the bytes of one step into blocks as they arrive.
pub(super) struct Framer {
    /// The first block in `pending`.
    first: BlockId,
    /// Whole blocks, then the data of an unfinished one.
    pending: Vec<u8>,
    data_len: u64,
    is_finished: bool,
}

impl Framer {
    pub(super) fn new(share: ShareId, step: usize) -> Self {
        Self::at(BlockId { share, step, index: 0 })
    }

    /// For a step that has all the blocks before `first`.
    pub(super) fn at(first: BlockId) -> Self {
        let data_len = first.index * DATA_LEN as u64;
        Self { first, pending: Vec::new(), data_len, is_finished: false }
    }

    /// How many blocks were handed over.
    pub(super) fn blocks_written(&self) -> u64 {
        self.first.index
    }

    /// Gives back the memory that the next bytes would have used.
    pub(super) fn shrink(&mut self) {
        self.pending.shrink_to_fit();
    }

    /// The data bytes so far.
    pub(super) fn data_len(&self) -> u64 {
        self.data_len
    }

    pub(super) fn push(&mut self, mut data: &[u8]) {
        self.data_len += data.len() as u64;
        while !data.is_empty() {
            let room = DATA_LEN - self.pending.len() % BLOCK_LEN;
            let (part, rest) = data.split_at(room.min(data.len()));
            data = rest;
            self.pending.extend_from_slice(part);
            if part.len() == room {
                self.close_block();
            }
        }
    }

    fn close_block(&mut self) {
        let whole = self.pending.len() / BLOCK_LEN;
        let sum = self.first.plus(whole).checksum(&self.pending[whole * BLOCK_LEN..]);
        self.pending.extend(sum);
    }

    /// Ends the step, by making a short block of what is left. Nothing may be pushed afterwards.
    pub(super) fn finish(&mut self) {
        if !self.pending.len().is_multiple_of(BLOCK_LEN) {
            self.close_block();
        }
        self.is_finished = true;
    }

    /// Hands the blocks that are complete to `write`.
    pub(super) fn drain(
        &mut self,
        write: impl FnOnce(BlockId, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let incomplete = if self.is_finished { 0 } else { self.pending.len() % BLOCK_LEN };
        let len = self.pending.len() - incomplete;
        if len > 0 {
            write(self.first, &self.pending[..len])?;
        }
        self.pending.drain(..len);
        self.first = self.first.plus(len.div_ceil(BLOCK_LEN));
        Ok(())
    }
}
