//! Carrying out a change: look the records up, ask `rules`, write, sync, and erase.

use staircase_proto::Name;
use staircase_proto::internal::{Ceiling, CheckedManifest, Receipt};
use staircase_proto::v1::{StageFinish, Version};

use super::linking;
use super::membership::{self, Membership};
use super::record::Record;
use super::rules::{self, Abandon, AbandonMode, Arrival, Committer, StageMode};
use super::state::{FLOOR_KEY, Store};
use super::versions::Versions;
use super::writer::ShareWriter;
use crate::disk::Table;
use crate::error::Error;

/// What came of a commit.
pub(crate) struct Committed {
    pub(crate) receipt: Receipt,
    pub(crate) replaced_object: bool,
    ends_upload: bool,
}

impl Store {
    /// Also returns the threshold of the name's current version.
    pub(crate) fn stage(
        &self,
        mut writer: ShareWriter,
        finish: StageFinish,
        ceiling: Option<Ceiling>,
    ) -> Result<(Receipt, u32), Error> {
        let manifest = CheckedManifest::new(finish.manifest)?;
        let name = manifest.name();
        let version = manifest.version();
        let mode = if finish.replace { StageMode::Replace } else { StageMode::KeepExisting };
        if mode == StageMode::KeepExisting {
            self.check_dealt_for_cluster(&manifest)?;
        }
        let step_count = finish.step_lengths.len();
        let threshold =
            rules::threshold_of_share(&manifest, step_count, self.config.number.into())?;

        let mut parts = match self.hold_parts(&manifest, &finish.parts, step_count) {
            Ok(parts) => parts,
            // The link's own commit may have deleted the parts, and a stage can be repeated.
            Err(error) => return self.repeated_stage(&manifest)?.ok_or(error),
        };
        let streamed_lengths = match &parts {
            Some(parts) => parts.index_lengths(&finish.step_lengths)?,
            None => finish.step_lengths,
        };
        // The share is durable before its record is written, so no crash leaves the record alone.
        let share = match (writer.finish(streamed_lengths, &finish.key_shares)?, &mut parts) {
            (Some(index), Some(parts)) => Some(parts.join(index)?),
            (share, _) => share,
        };
        let arrival = Arrival { manifest: &manifest, share, threshold, mode };

        let outcome = self.with_name(name, |versions| {
            let held = versions.get(version)?;
            let current = versions.current()?;
            let current_threshold = current.as_ref().map_or(0, |current| current.state.threshold);
            rules::check_ceiling(version, ceiling, current.as_ref())?;
            let is_dropped = rules::is_deleted(version, current.as_ref());
            let receipt = if is_dropped { Receipt::Overtaken } else { Receipt::Kept };
            let stage = rules::stage(arrival, held.as_ref(), current.as_ref(), self.now_ms())?;
            // A share that is not kept stays the writer's, and is erased when that is dropped.
            let Some(stage) = stage else { return Ok((receipt, current_threshold)) };

            versions.put(&stage.record)?;
            writer.disown();
            if let Some(parts) = &mut parts {
                parts.disown();
            }

            let len_before = held.as_ref().map_or(0, Record::share_len);
            self.health.count_bytes(len_before, stage.record.share_len());
            if let Some(replaced) = held.as_ref().and_then(|held| held.state.share.as_ref()) {
                self.health.forget_damage(replaced);
            }
            // Only a share that comes after its commit can change what is current.
            if held.is_some_and(|held| held.state.committed) {
                self.health.count_object(current.as_ref(), versions.current()?.as_ref());
            }

            for garbage in stage.garbage {
                self.collector.discard(garbage);
            }
            if stage.is_superseded {
                self.collector.schedule(name, version, self.config.retention);
            }
            Ok((receipt, current_threshold))
        })?;
        tracing::debug!(%name, %version, "staged");
        Ok(outcome)
    }

    /// The reply to a stage of `manifest`, if that is staged here already.
    fn repeated_stage(&self, manifest: &CheckedManifest) -> Result<Option<(Receipt, u32)>, Error> {
        self.with_name(manifest.name(), |versions| {
            let held = versions.get(manifest.version())?;
            let is_staged =
                held.is_some_and(|held| held.state.staged && held.manifest == *manifest);
            let current_threshold =
                versions.current()?.map_or(0, |current| current.state.threshold);
            Ok(is_staged.then_some((Receipt::Kept, current_threshold)))
        })
    }

    pub(crate) fn commit(
        &self,
        manifest: &CheckedManifest,
        proof: &[u8],
        committer: Committer,
    ) -> Result<Committed, Error> {
        if !manifest.is_proven_by(proof) {
            return Err(Error::Proof);
        }
        let committed = self.with_name(manifest.name(), |versions| {
            self.commit_locked(versions, manifest, proof, committer)
        })?;
        if committed.ends_upload {
            self.end_upload(manifest)?;
        }
        let is_delete = manifest.content().is_none();
        if is_delete || committed.ends_upload {
            self.erase_garbage()?;
        }
        Ok(committed)
    }

    /// The part of a commit that needs the name's lock. It syncs and erases nothing.
    pub(super) fn commit_locked(
        &self,
        versions: &mut Versions<'_>,
        manifest: &CheckedManifest,
        proof: &[u8],
        committer: Committer,
    ) -> Result<Committed, Error> {
        let version = manifest.version();
        let current = versions.current()?;
        let current = current.as_ref();
        let held = versions.get(version)?;
        let commit =
            rules::commit(manifest, proof, committer, held.as_ref(), current, self.now_ms())?;

        if let Some(record) = &commit.new_current {
            versions.put(record)?;
            self.health.count_object(current, Some(record));
            self.schedule_superseded(versions, record)?;
        }
        // The tombstone is written first, so a crash that keeps a removal keeps it too.
        if commit.erases_earlier {
            versions.remove_before(version)?;
        }
        let ends_upload = rules::ends_upload(manifest, committer, held.as_ref());
        if ends_upload {
            linking::remove_earlier_rivals(versions, manifest)?;
        }
        let was_object = current.is_some_and(|current| !current.is_tombstone());
        Ok(Committed {
            receipt: if commit.is_overtaken { Receipt::Overtaken } else { Receipt::Kept },
            replaced_object: was_object && commit.new_current.is_some(),
            ends_upload,
        })
    }

    /// Starts the clock on the versions that `current` replaces. Those before the last committed
    /// one have theirs running already.
    fn schedule_superseded(&self, versions: &Versions<'_>, current: &Record) -> Result<(), Error> {
        let name = current.manifest.name();
        for record in versions.newest_first(Some(current.version())) {
            let record = record?;
            self.collector.schedule(name, record.version(), self.config.retention);
            if record.state.committed {
                break;
            }
        }
        Ok(())
    }

    /// Notes that the version's writer is still at work.
    pub(crate) fn touch(&self, name: &Name, version: Version) -> Result<(), Error> {
        let (touched, _) = self.with_name_unsynced(name, |versions| {
            if let Some(record) = versions.get(version)? {
                self.activity.note(&record, self.now_ms());
            }
            Ok(())
        });
        touched
    }

    pub(crate) fn abandon(
        &self,
        name: &Name,
        version: Version,
        mode: AbandonMode,
    ) -> Result<(), Error> {
        self.with_name(name, |versions| {
            let current = versions.current()?;
            let held = versions.get(version)?;
            match rules::abandon(version, mode, held, current.as_ref())? {
                Abandon::Nothing => Ok(()),
                Abandon::Write(record) => versions.put(&record),
                Abandon::Remove(record) => versions.remove(record),
            }
        })?;
        self.erase_garbage()
    }

    pub(crate) fn forget(&self, name: &Name, version: Version) -> Result<(), Error> {
        self.with_name(name, |versions| {
            let current = versions.current()?;
            // All names share the floor. Its lock is held until it is written, so it never falls.
            let mut floor = self.floor.lock();
            let Some(forget) = rules::forget(version, current, *floor) else { return Ok(()) };
            if rules::kept_for_ms(&forget.tombstone, self.config.keep_tombstones, self.now_ms()) > 0
            {
                return Err(Error::TombstoneKept);
            }
            if let Some(new_floor) = forget.new_floor {
                self.raise_floor(&mut floor, new_floor)?;
            }
            drop(floor);

            // The database keeps writes in order, and the tombstone goes last. So if it is gone
            // after a crash, the floor is on disk, and the versions that it hid are gone too.
            versions.remove_before(version)?;
            versions.remove(forget.tombstone)
        })
    }

    /// `floor` is the store's own, under its lock.
    fn raise_floor(&self, floor: &mut u64, counter: u64) -> Result<(), Error> {
        if counter > *floor {
            // 0.1.0 stored any counter. Such a tombstone stays, and blocks only its own name.
            rules::check_counter(Version { counter, ..Version::default() }, self.now_ms())?;
            self.make_room()?;
            self.db.put(Table::Meta, FLOOR_KEY, &counter.to_be_bytes())?;
            *floor = counter;
        }
        Ok(())
    }

    /// Raises the floor, and ends the joining that has `joining_id`. Says whether one ended.
    pub(crate) fn catch_up(&self, floor: u64, joining_id: u64) -> Result<bool, Error> {
        let own_id = self.membership.lock().joining_id;
        let ends_joining = joining_id != 0 && own_id != 0;
        if ends_joining && joining_id != own_id {
            return Err(Error::OtherJoining);
        }
        self.raise_floor(&mut self.floor.lock(), floor)?;
        if ends_joining {
            self.make_room()?;
            self.db.put(Table::Meta, membership::KEY, &Membership::MEMBER.encode())?;
        }
        self.db.sync_all()?;
        if ends_joining {
            *self.membership.lock() = Membership::MEMBER;
        }
        Ok(ends_joining)
    }

    /// Returns the threshold that the share has afterwards.
    pub(crate) fn truncate(&self, name: &Name, version: Version, to: u32) -> Result<u32, Error> {
        let threshold = self.with_name(name, |versions| {
            let held = versions.get(version)?.ok_or(Error::NoShare)?;
            let truncate = rules::truncate(&held, to)?;
            if truncate.record != held {
                versions.put(&truncate.record)?;
                self.health.count_bytes(held.share_len(), truncate.record.share_len());
            }
            if let Some(cut) = truncate.cut {
                self.collector.discard(cut);
            }
            if truncate.erases_earlier {
                versions.remove_before(version)?;
            }
            Ok(truncate.record.state.threshold)
        })?;
        // The threshold is raised only once the key shares are gone, so the answer waits for that.
        self.erase_garbage()?;
        Ok(threshold)
    }
}
