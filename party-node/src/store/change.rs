//! The changes that a version goes through: staged, then committed or abandoned; truncated.

use staircase_proto::v1::{StageFinish, Version};
use staircase_proto::{CheckedManifest, Name};

use super::record::Record;
use super::writer::ShareWriter;
use super::{Store, Versions};
use crate::Error;

impl Versions<'_> {
    /// The record of a version, or a new one that is not stored yet.
    fn record_for(&self, manifest: &CheckedManifest) -> Result<Record, Error> {
        match self.get(manifest.version())? {
            Some(record) if record.manifest != *manifest => Err(Error::OtherManifest),
            found => Ok(found.unwrap_or_else(|| Record::new(manifest))),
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
            let mut record = versions.record_for(&manifest)?;
            let current = versions.current()?;
            let current_threshold = current.as_ref().map_or(0, |current| current.state.threshold);
            let successor = current.filter(|current| current.manifest.version() > version);
            if record.state.staged || successor.as_ref().is_some_and(Record::is_tombstone) {
                return Ok(current_threshold);
            }
            record.state.staged = true;
            record.state.share = share;
            let cut = threshold.map(|threshold| record.raise(threshold)).transpose()?;
            versions.put(&record)?;
            writer.disown();
            cut.into_iter().flatten().for_each(|garbage| self.collector.discard(garbage));
            if successor.is_some() {
                self.collector.schedule(name, version, self.config.retention);
            }
            Ok(current_threshold)
        })?;
        tracing::debug!(%name, %version, "staged");
        Ok(current_threshold)
    }

    pub(crate) fn commit(&self, manifest: &CheckedManifest, seen: bool) -> Result<(), Error> {
        let (name, version) = (manifest.name(), manifest.version());
        let tombstone = manifest.content().is_none();
        self.with_name(name, |versions| {
            let superseded = versions.successor(version)?.is_some();
            let mut record = versions.record_for(manifest)?;
            if !superseded && !record.state.committed {
                if !seen && (!record.state.staged || record.state.abandoned) {
                    return Err(Error::NotStaged);
                }
                record.state.committed = true;
                versions.put(&record)?;
                self.supersede(versions, version)?;
            }
            if tombstone { versions.remove_before(version) } else { Ok(()) }
        })?;
        if tombstone {
            self.erase_garbage()?;
            tracing::info!(%name, %version, "deleted");
        } else {
            tracing::debug!(%name, %version, "committed");
        }
        Ok(())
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
        tracing::debug!(%name, %version, erase, "abandoned");
        self.erase_garbage()
    }

    /// Returns the threshold that the share has afterwards.
    pub(crate) fn truncate(&self, name: &Name, version: Version, to: u32) -> Result<u32, Error> {
        let threshold = self.with_name(name, |versions| {
            let before = versions.get(version)?.ok_or(Error::NoShare)?;
            let mut record = before.clone();
            let cut = record.raise(to)?;
            if record != before {
                versions.put(&record)?;
            }
            cut.into_iter().for_each(|garbage| self.collector.discard(garbage));
            // An overwritten version could still be read by the old number of nodes.
            if record.state.committed {
                versions.remove_before(version)?;
            }
            Ok(record.state.threshold)
        })?;
        self.erase_garbage()?;
        tracing::info!(%name, %version, threshold, "truncated");
        Ok(threshold)
    }
}
