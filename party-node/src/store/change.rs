//! The changes that a version goes through: staged, then committed or abandoned; truncated.

use staircase_proto::Name;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::v1::{StageFinish, Version};

use super::record::{Record, State};
use super::writer::ShareWriter;
use super::{FLOOR, Store, Versions};
use crate::Error;
use crate::disk::Table;

/// Who asks for a commit.
#[derive(Clone, Copy)]
pub(crate) enum Committer {
    /// The version's own writer, who must not commit what a repair has abandoned.
    Author,
    /// A writer who saw it committed elsewhere.
    Writer,
    /// A reader who did. Only a staged manifest is known to be a writer's.
    Reader,
}

impl Versions<'_> {
    /// The record of a version, or a new one that is not stored yet.
    fn record_for(&self, manifest: &CheckedManifest) -> Result<Record, Error> {
        match self.get(manifest.version())? {
            Some(record) if record.manifest != *manifest => Err(Error::OtherManifest),
            found => Ok(found.unwrap_or_else(|| Record::new(manifest, self.store.now_ms()))),
        }
    }

    /// The current version, if it is later than `version`.
    fn successor(&self, version: Version) -> Result<Option<Record>, Error> {
        Ok(self.current()?.filter(|current| current.manifest.version() > version))
    }
}

impl Store {
    /// Returns the threshold of the name's current version.
    pub(crate) fn stage(&self, mut writer: ShareWriter, finish: StageFinish) -> Result<u32, Error> {
        let manifest = CheckedManifest::new(finish.manifest)?;
        let (name, version) = (manifest.name(), manifest.version());
        let threshold = match (manifest.content(), finish.step_lengths.len().checked_sub(1)) {
            (None, None) => None,
            (Some(_), Some(last)) if last < manifest.steps().len() => Some(manifest.steps()[last]),
            _ => return Err(Error::StepLengths),
        };
        if threshold.is_some() && manifest.share_of(self.config.number.get().into()).is_none() {
            return Err(Error::NotOurShare);
        }
        let share = writer.finish(finish.step_lengths, &finish.key_shares)?;
        let current_threshold = self.with_name(name, |versions| {
            let before = versions.get(version)?.filter(|_| finish.replace);
            let mut record = match &before {
                Some(before) if before.manifest != manifest => {
                    Record::new(&manifest, self.now_ms())
                }
                _ => versions.record_for(&manifest)?,
            };
            let current = versions.current()?;
            let current_threshold = current.as_ref().map_or(0, |current| current.state.threshold);
            let was_object = current.as_ref().is_some_and(Record::has_share);
            let successor = current.filter(|current| current.manifest.version() > version);
            if (record.state.staged && !finish.replace)
                || successor.as_ref().is_some_and(Record::is_tombstone)
            {
                return Ok(current_threshold);
            }
            record.state.staged = true;
            record.state.share = share;
            let cut = threshold.map(|threshold| record.raise(threshold)).transpose()?;
            versions.put(&record)?;
            writer.disown();
            self.health
                .count_bytes(before.as_ref().map_or(0, Record::share_len), record.share_len());
            // Only a share that comes after its commit can change what is current.
            if record.state.committed || before.is_some() {
                let is_object = versions.current()?.as_ref().is_some_and(Record::has_share);
                self.health.count_object(was_object, is_object);
            }
            if let Some(mut replaced) = before.and_then(|before| before.state.share) {
                self.collector.discard(replaced.split_off(0));
            }
            self.health.clear(name, version);
            cut.into_iter().flatten().for_each(|garbage| self.collector.discard(garbage));
            if successor.is_some() {
                self.collector.schedule(name, version, self.config.retention);
            }
            Ok(current_threshold)
        })?;
        tracing::debug!(%name, %version, "staged");
        Ok(current_threshold)
    }

    /// Says whether the commit replaced an object.
    pub(crate) fn commit(
        &self,
        manifest: &CheckedManifest,
        proof: &[u8],
        by: Committer,
    ) -> Result<bool, Error> {
        if !manifest.is_proven_by(proof) {
            return Err(Error::Proof);
        }
        let (name, version) = (manifest.name(), manifest.version());
        let tombstone = manifest.content().is_none();
        let replaced = self.with_name(name, |versions| {
            let (current, mut record) = (versions.current()?, versions.record_for(manifest)?);
            let superseded =
                current.as_ref().is_some_and(|current| current.manifest.version() > version);
            let State { staged, committed, abandoned, .. } = record.state;
            match by {
                _ if committed => {}
                // A reader could make up an old tombstone, to erase versions that are being read.
                Committer::Reader if superseded => return Ok(false),
                _ if superseded => {}
                Committer::Author if !staged || abandoned => return Err(Error::NotStaged),
                Committer::Reader if !staged => return Err(Error::ReaderCommit),
                _ => {
                    (record.state.committed, record.state.proof) = (true, proof.to_vec());
                    versions.put(&record)?;
                    let was_object = current.as_ref().is_some_and(Record::has_share);
                    self.health.count_object(was_object, record.has_share());
                    self.supersede(versions, version)?;
                }
            }
            if tombstone {
                versions.remove_before(version)?;
            }
            Ok(!committed && !superseded && current.is_some_and(|current| !current.is_tombstone()))
        })?;
        if tombstone {
            self.erase_garbage()?;
        }
        Ok(replaced)
    }

    /// Starts the clock on the versions that `current` replaces. Those before the last committed
    /// one have theirs running already.
    fn supersede(&self, versions: &Versions<'_>, current: Version) -> Result<(), Error> {
        for record in versions.newest_first(Some(current)) {
            let record = record?;
            self.collector.schedule(
                versions.name,
                record.manifest.version(),
                self.config.retention,
            );
            if record.state.committed {
                break;
            }
        }
        Ok(())
    }

    pub(crate) fn abandon(&self, name: &Name, version: Version, erase: bool) -> Result<(), Error> {
        self.with_name(name, |versions| {
            // With a later version current, the record that said "committed" may be gone already.
            if !erase && versions.successor(version)?.is_some() {
                return Err(Error::Committed);
            }
            match versions.get(version)? {
                None => Ok(()),
                Some(record) if record.state.committed => Err(Error::Committed),
                Some(record) if erase => versions.remove(record),
                Some(mut record) => {
                    record.state.abandoned = true;
                    versions.put(&record)
                }
            }
        })?;

        self.erase_garbage()
    }

    pub(crate) fn forget(&self, name: &Name, version: Version) -> Result<(), Error> {
        self.with_name(name, |versions| {
            let tombstone =
                |current: &Record| current.is_tombstone() && current.manifest.version() == version;
            let Some(tombstone) = versions.current()?.filter(tombstone) else { return Ok(()) };
            // sled keeps writes in order, so the floor is on disk before the tombstone is gone.
            let mut floor = self.floor.lock();
            if version.counter > *floor {
                self.make_room()?;
                self.db.put(Table::Meta, FLOOR, &version.counter.to_be_bytes())?;
                *floor = version.counter;
            }
            drop(floor);
            versions.remove_before(version)?;
            versions.remove(tombstone)
        })
    }

    /// Returns the threshold that the share has afterwards.
    pub(crate) fn truncate(&self, name: &Name, version: Version, to: u32) -> Result<u32, Error> {
        let threshold = self.with_name(name, |versions| {
            let before = versions.get(version)?.ok_or(Error::NoShare)?;
            let mut record = before.clone();
            let cut = record.raise(to)?;
            if record != before {
                versions.put(&record)?;
                self.health.count_bytes(before.share_len(), record.share_len());
            }
            cut.into_iter().for_each(|garbage| self.collector.discard(garbage));
            // An overwritten version could still be read by the old number of nodes.
            if record.state.committed {
                versions.remove_before(version)?;
            }
            Ok(record.state.threshold)
        })?;
        self.erase_garbage()?;

        Ok(threshold)
    }
}
