//! What a node notes of an unfinished share, so that a start keeps it and its writer can carry on.
//!
//! A checkpoint owns the share's blocks, as a record would. It has no key shares to own: those come
//! with the last message. It is written after the blocks that it counts have been synced.

use std::ops::Bound::{Excluded, Included};

use staircase_proto::internal::UploadId;
use staircase_proto::limits::MAX_NODES;

use super::blocks::{self, BLOCK_LEN, BlockId, DATA_LEN, Framer};
use super::place::{Garbage, Medium, Place, ShareId};
use super::shares::{self, OpenFile};
use super::state::Store;
use crate::disk::Table;
use crate::error::Error;

/// The keys of checkpoints in the meta table begin with this.
const PREFIX: &[u8] = b"upload/";

/// The first key after those.
const AFTER_PREFIX: &[u8] = b"upload0";

/// Names an upload. The owner is part of the name, so no caller can reach another's upload.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UploadKey {
    pub(crate) owner: String,
    pub(crate) id: UploadId,
}

impl UploadKey {
    fn encode(&self) -> Vec<u8> {
        [PREFIX, &self.id.0, self.owner.as_bytes()].concat()
    }

    fn decode(key: &[u8]) -> Option<Self> {
        let (id, owner) = key.strip_prefix(PREFIX)?.split_first_chunk()?;
        Some(Self { owner: String::from_utf8(owner.to_vec()).ok()?, id: UploadId(*id) })
    }
}

/// How much of a share is on disk.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Checkpoint {
    pub(super) place: Place,
    /// The whole blocks of each step.
    pub(super) blocks: Vec<u64>,
}

impl Checkpoint {
    /// The data bytes of each step.
    pub(super) fn step_lengths(&self) -> Vec<u64> {
        self.blocks.iter().map(|blocks| blocks * DATA_LEN as u64).collect()
    }

    pub(super) fn garbage(&self) -> Garbage {
        Garbage { place: self.place, steps: 0..self.blocks.len(), slots: Vec::new() }
    }

    fn encode(&self) -> Vec<u8> {
        let mut value = vec![u8::from(self.place.medium == Medium::Files)];
        value.extend(self.place.id.0.to_be_bytes());
        value.extend(self.blocks.iter().flat_map(|blocks| blocks.to_be_bytes()));
        value
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let (medium, rest) = match value.split_first()? {
            (0, rest) => (Medium::Sled, rest),
            (1, rest) => (Medium::Files, rest),
            _ => return None,
        };
        let (id, counts) = rest.split_first_chunk()?;
        let (counts, []) = counts.as_chunks() else { return None };
        let blocks: Vec<_> = counts.iter().copied().map(u64::from_be_bytes).collect();
        let is_possible = (1..MAX_NODES).contains(&blocks.len())
            && blocks.iter().all(|&count| count < u64::MAX / (MAX_NODES * BLOCK_LEN) as u64);
        let place = Place { id: ShareId(u128::from_be_bytes(*id)), medium };
        is_possible.then_some(Self { place, blocks })
    }
}

impl Store {
    /// Makes the blocks that `checkpoint` counts durable. Blocks in sled need no sync of their own:
    /// they come before whatever will own them in its log.
    pub(super) fn sync_blocks(&self, checkpoint: &Checkpoint) -> Result<(), Error> {
        for (step, &blocks) in checkpoint.blocks.iter().enumerate() {
            if checkpoint.place.medium == Medium::Files && blocks > 0 {
                self.shares.sync_file(checkpoint.place.id, step)?;
            }
        }
        Ok(())
    }

    /// Its blocks, and the names of their files, must be durable. This does not sync the database.
    pub(super) fn write_checkpoint(
        &self,
        key: &UploadKey,
        checkpoint: &Checkpoint,
    ) -> Result<(), Error> {
        self.make_room()?;
        self.db.put(Table::Meta, &key.encode(), &checkpoint.encode()).map(drop)
    }

    /// The same for a share that has moved from sled to files, none of which is durable yet.
    pub(super) fn move_checkpoint(
        &self,
        key: &UploadKey,
        in_files: &Checkpoint,
    ) -> Result<(), Error> {
        self.sync_blocks(in_files)?;
        self.shares.sync_folder()?;
        self.write_checkpoint(key, in_files)
    }

    /// A checkpoint that stays does no harm. The next start drops it if a record owns its blocks, and
    /// otherwise it expires.
    pub(super) fn remove_checkpoint(&self, key: &UploadKey) {
        let removed = self.make_room().and_then(|()| self.db.remove(Table::Meta, &key.encode()));
        if let Err(error) = removed {
            tracing::debug!(%error, "cannot remove a checkpoint");
        }
    }

    /// The checkpoints in the database. One that cannot be read is `None`.
    pub(super) fn checkpoints(&self) -> Result<Vec<(UploadKey, Option<Checkpoint>)>, Error> {
        let mut found = Vec::new();
        for entry in
            self.disk.scan(Table::Meta, (Included(PREFIX.into()), Excluded(AFTER_PREFIX.into())))
        {
            let (key, value) = entry?;
            found.extend(UploadKey::decode(&key).map(|key| (key, Checkpoint::decode(&value))));
        }
        Ok(found)
    }

    /// After a start, finds where each step can go on.
    ///
    /// A process that is killed loses nothing that it wrote, and a power cut may lose anything after
    /// the checkpoint. So the blocks after it are kept as far as they pass their checksums. On a fast
    /// link that matters, since the writer cannot keep all that it has sent since.
    pub(super) fn steps_after(&self, checkpoint: &Checkpoint) -> Result<Vec<Framer>, Error> {
        let Place { id: share, medium } = checkpoint.place;
        let mut steps = Vec::new();
        for (step, &counted) in checkpoint.blocks.iter().enumerate() {
            // The last block that was counted shows whether the step is still there at all.
            let mut next = BlockId { share, step, index: counted.saturating_sub(1) };
            let mut file = OpenFile::default();
            while self.has_whole_block(medium, next, &mut file)? {
                next = next.plus(1);
            }
            if next.index < counted {
                return Err(Error::NoUpload);
            }
            if next.index == 0 && medium == Medium::Files {
                // Writing the first block creates the file.
                self.disk.remove_share_file(share.file(step))?;
            }
            steps.push(Framer::at(next));
        }
        Ok(steps)
    }

    fn has_whole_block(
        &self,
        medium: Medium,
        id: BlockId,
        file: &mut OpenFile,
    ) -> Result<bool, Error> {
        let mut block = vec![0; BLOCK_LEN];
        let read = shares::read(&*self.disk, medium, id, &mut block, file);
        match read.and_then(|()| blocks::unframe(id, &mut block)) {
            Ok(()) => Ok(true),
            Err(Error::Damaged("share")) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_reads_back_and_a_cut_or_absurd_one_does_not() {
        let place = Place { id: ShareId(7), medium: Medium::Files };
        let checkpoint = Checkpoint { place, blocks: vec![3, 0, 1 << 30] };
        let value = checkpoint.encode();
        assert_eq!(Checkpoint::decode(&value), Some(checkpoint));
        for len in [0, 1, 17, value.len() - 1] {
            assert_eq!(Checkpoint::decode(&value[..len]), None);
        }
        let absurd = Checkpoint { place, blocks: vec![u64::MAX] };
        assert_eq!(Checkpoint::decode(&absurd.encode()), None);
    }
}
