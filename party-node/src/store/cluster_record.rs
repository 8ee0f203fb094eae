//! What the node records of its cluster: the scheme and the level.
//!
//! It is one entry of the meta table, which release 0.1.0 leaves alone.

use prost::Message;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::limits::NEWEST_LEVEL;
use staircase_proto::v1::ClusterRecord;

use super::state::Store;
use crate::disk::Table;
use crate::error::Error;

pub(super) const KEY: &[u8] = b"cluster";

/// What to store when a caller who saw `replaces` asks for `wanted`, and the node has `held`.
fn replacement(
    held: Option<ClusterRecord>,
    replaces: Option<ClusterRecord>,
    wanted: ClusterRecord,
) -> Result<ClusterRecord, Error> {
    // Something may have been written at the level that the node has, so that never falls.
    let level = wanted.level.max(held.map_or(0, |held| held.level));
    let record = ClusterRecord { level, ..wanted };
    let is_repeat = held == Some(record);
    if held != replaces && !is_repeat {
        return Err(Error::ClusterRecordChanged);
    }
    Ok(record)
}

impl Store {
    /// Reads the record at the start. A node that has none takes the one that came with its config.
    pub(super) fn load_cluster_record(&self) -> Result<(), Error> {
        let stored = self.disk.get(Table::Meta, KEY)?;
        // One that is damaged counts as missing, and a repair replaces it.
        let stored = stored.and_then(|bytes| ClusterRecord::decode(&*bytes).ok());
        match (stored.filter(ClusterRecord::is_valid), self.config.first_cluster_record) {
            (Some(record), _) if record.level > NEWEST_LEVEL => {
                Err(Error::NewerLevel(record.level))
            }
            (Some(record), _) => {
                *self.cluster_record.write() = Some(record);
                Ok(())
            }
            (None, Some(first)) => match self.set_cluster_record(first, None) {
                // A node with a full disk still starts, and serves reads.
                Err(Error::Full) => Ok(()),
                other => other,
            },
            (None, None) => Ok(()),
        }
    }

    pub(crate) fn cluster_record(&self) -> Option<ClusterRecord> {
        *self.cluster_record.read()
    }

    pub(crate) fn set_cluster_record(
        &self,
        wanted: ClusterRecord,
        replaces: Option<ClusterRecord>,
    ) -> Result<(), Error> {
        if !wanted.is_valid() || u32::from(self.config.number.get()) > wanted.n {
            return Err(Error::ClusterRecord);
        }
        if wanted.level > NEWEST_LEVEL {
            return Err(Error::NewerLevel(wanted.level));
        }
        // This keeps other changes out, and lets readers see the old record until the new is on disk.
        let held = self.cluster_record.upgradable_read();
        let record = replacement(*held, replaces, wanted)?;
        self.make_room()?;
        let ticket = self.db.put(Table::Meta, KEY, &record.encode_to_vec())?;
        self.db.sync(ticket)?;
        *parking_lot::RwLockUpgradableReadGuard::upgrade(held) = Some(record);
        Ok(())
    }

    /// Refuses a new object that was dealt for another number of nodes. A caller of release 0.1.0
    /// does not check its own config, and n is the one part of it that a manifest gives away: a
    /// lower z may have been asked for.
    pub(super) fn check_dealt_for_cluster(&self, manifest: &CheckedManifest) -> Result<(), Error> {
        let (Some(record), Some(content)) = (self.cluster_record(), manifest.content()) else {
            return Ok(());
        };
        // A refresh keeps the n that an object has, and must go on working for it.
        let is_put = manifest.version().generation == 0;
        let dealt = content.scheme.clone().unwrap_or_default();
        if is_put && dealt.n != record.n {
            return Err(Error::OtherScheme { dealt, record });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: ClusterRecord = ClusterRecord { n: 6, k: 2, z: 2, revision: 1, level: 2 };
    const NEW: ClusterRecord = ClusterRecord { n: 6, k: 1, z: 3, revision: 2, level: 2 };

    #[test]
    fn a_level_never_falls() {
        let lower = ClusterRecord { level: 1, ..NEW };
        assert_eq!(replacement(Some(OLD), Some(OLD), lower).ok(), Some(NEW));
    }

    #[test]
    fn a_change_can_be_repeated_but_a_late_one_undoes_nothing() {
        assert_eq!(replacement(Some(NEW), Some(OLD), NEW).ok(), Some(NEW));
        assert!(matches!(replacement(Some(NEW), None, OLD), Err(Error::ClusterRecordChanged)));
    }
}
