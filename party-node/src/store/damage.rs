//! Finding out that a share is damaged, and writing that in its record, where it outlasts a restart.

use super::blocks::framed_len;
use super::extents;
use super::place::Medium;
use super::record::{Damage, Record, Share};
use super::slots;
use super::state::Store;
use super::versions::Versions;
use crate::disk::Disk;
use crate::error::Error;

/// What the lengths of a share's files show. This reads none of the share's bytes.
pub(super) fn of_files(disk: &dyn Disk, share: &Share) -> Result<Damage, Error> {
    match check_files(disk, share) {
        Ok(()) => Ok(Damage::None),
        Err(Error::Damaged(_)) => Ok(Damage::Files),
        Err(error) => Err(error),
    }
}

fn check_files(disk: &dyn Disk, share: &Share) -> Result<(), Error> {
    for step in 0..share.step_lengths.len() {
        for extent in extents::of_step(disk, share, step)? {
            // An empty step has no file.
            if extent.place.medium == Medium::Sled || extent.len() == 0 {
                continue;
            }
            let found = disk.share_file_len(extent.place.id.file(step));
            if found.map_err(|error| Error::unreadable("share", error))? != framed_len(extent.len())
            {
                return Err(Error::Damaged("share"));
            }
        }
    }
    Ok(())
}

impl Store {
    /// Counts the damage of a record's share at a start, and looks for what has changed since.
    pub(super) fn review_damage(&self, record: &Record, key_file_len: u64) {
        let Some(share) = &record.state.share else { return };
        self.health.count_damage(share);
        // The key file grows back as others use it, so a later start could not tell.
        let lacks_keys = !slots::fit_in(key_file_len, &share.slots);
        let damage = if lacks_keys || share.damage() == Damage::Contents {
            Damage::Contents
        } else {
            // If the node may not even look, it can serve the share no better than a lost one.
            of_files(&*self.disk, share).unwrap_or(Damage::Files)
        };
        if damage != share.damage() {
            let name = record.manifest.name();
            self.with_name_unsynced(name, |versions| self.set_damage(versions, record, damage));
        }
    }

    /// Passes `error` on, and remembers it if it is about damage to the share of `record`.
    pub(super) fn note_damage(
        &self,
        versions: &mut Versions<'_>,
        record: &Record,
        error: Error,
    ) -> Error {
        let is_news = record.state.share.as_ref().is_some_and(|s| !self.health.is_damaged(s));
        if is_news && matches!(error, Error::Damaged(_)) {
            let name = record.manifest.name();
            tracing::warn!(%name, version = %record.version(), %error, "found damage");
            self.set_damage(versions, record, Damage::Contents);
        }
        error
    }

    /// `record` must be as it is stored. This cannot fail, since a node with a full disk must still
    /// start, and still report its damage.
    pub(super) fn set_damage(&self, versions: &mut Versions<'_>, record: &Record, damage: Damage) {
        let Some(before) = &record.state.share else { return };
        let is_news = damage != Damage::None && !self.health.is_damaged(before);
        if is_news {
            self.health.damage_found.inc();
        }

        let mut after = before.clone();
        after.set_damage(damage);
        let mut record = record.clone();
        record.state.share = Some(after.clone());
        if after == *before || versions.put(&record).is_ok() {
            self.health.forget_damage(before);
            self.health.count_damage(&after);
        } else if is_news {
            self.health.count_unrecorded_damage(before);
        }
    }
}
