//! Looking at a disk from outside, for the simulator's checks. It needs no store, and never writes.

use staircase_proto::{Name, v1};

use super::blocks::{self, BlockId};
use super::extents;
use super::record::{self, Record, Share};
use super::shares::{self, OpenFile};
use super::slots;
use crate::disk::{Disk, Table};
use crate::error::Error;

/// What a disk holds of one version.
#[derive(Debug, Clone, PartialEq)]
pub struct StoredVersion {
    /// The version's manifest.
    pub manifest: v1::Manifest,
    /// False if the node only heard that the version was committed elsewhere.
    pub staged: bool,
    /// Whether the node has taken its commit.
    pub committed: bool,
    /// The threshold that its share is cut to. 0 for a tombstone.
    pub threshold: u32,
    /// Whether it has a share, all of whose blocks and key slots are on the disk and pass their
    /// checksums. A tombstone has none.
    pub has_sound_share: bool,
}

/// The versions of `name` that have a record on `disk`, oldest first.
pub fn stored_versions(disk: &dyn Disk, name: &Name) -> Result<Vec<StoredVersion>, Error> {
    let mut versions = Vec::new();
    for entry in disk.scan(Table::Records, record::keys_of(name, None)) {
        let (key, value) = entry?;
        let Some(Record { manifest, state }) = Record::decode(&key, &value)? else { continue };
        let has_sound_share = match state.share.map(|share| check_share(disk, &share)) {
            Some(Ok(())) => true,
            Some(Err(Error::Damaged(_))) | None => false,
            Some(Err(error)) => return Err(error),
        };
        versions.push(StoredVersion {
            manifest: manifest.as_message().clone(),
            staged: state.staged,
            committed: state.committed,
            threshold: state.threshold,
            has_sound_share,
        });
    }
    Ok(versions)
}

/// Reads each step whole, which suits the simulator's small shares.
fn check_share(disk: &dyn Disk, share: &Share) -> Result<(), Error> {
    slots::read(disk, share.key_owner(), &share.slots)?;
    for step in 0..share.step_lengths.len() {
        // An empty step has neither blocks nor a file.
        for extent in extents::of_step(disk, share, step)?.iter().filter(|extent| extent.len() > 0)
        {
            let first = BlockId { share: extent.place.id, step, index: 0 };
            let mut stored = vec![0; blocks::framed_len(extent.len()) as usize];
            shares::read(disk, extent.place.medium, first, &mut stored, &mut OpenFile::default())?;
            blocks::unframe(first, &mut stored)?;
        }
    }
    Ok(())
}
