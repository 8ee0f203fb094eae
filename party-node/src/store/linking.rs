//! Joining the shares of an upload's parts into the share of one version.
//!
//! 1. A **part** is an object of its own, whose manifest names the one name that it is for.
//! 2. The **stage** of a link brings only its index. The node lists the parts' steps in tables, and
//!    becomes their second owner. The parts are as they were, so a link that fails loses nothing.
//! 3. Its **commit** ends the upload: each part is deleted, which erases its key shares. From then
//!    on only the index opens the parts, so the link's own threshold and delete cover them.

use std::collections::BTreeSet;

use staircase_proto::Name;
use staircase_proto::internal::{CheckedManifest, part_name};
use staircase_proto::limits::MAX_PARTS;
use staircase_proto::v1::{self, PartVersion, Version};

use super::extents::{self, Extent};
use super::group_sync::Ticket;
use super::place::{Garbage, Medium, Place, ShareId};
use super::record::{Record, Share};
use super::rules::Committer;
use super::state::Store;
use super::versions::Versions;
use crate::error::Error;

/// The proof of the tombstones that end an upload. Each node makes those by itself, and all must
/// make the same.
const PART_TOMBSTONE_PROOF: [u8; 32] = [0; 32];

/// The parts that a link's stage has taken hold of. Dropping this lets go of them.
pub(super) struct HeldParts<'a> {
    store: &'a Store,
    steps: usize,
    parts: Vec<(Place, Vec<u64>)>,
    table: Option<ShareId>,
}

impl HeldParts<'_> {
    /// The lengths that the index must have, for the whole share to have `totals`.
    pub(super) fn index_lengths(&self, totals: &[u64]) -> Result<Vec<u64>, Error> {
        let rest = |(step, &total): (usize, &u64)| {
            self.parts.iter().try_fold(total, |rest, (_, lengths)| rest.checked_sub(lengths[step]))
        };
        totals.iter().enumerate().map(rest).collect::<Option<_>>().ok_or(Error::StepLengths)
    }

    /// Makes the tables durable, and gives the share that is `index` and then the parts.
    pub(super) fn join(&mut self, index: Share) -> Result<Share, Error> {
        let store = self.store;
        let table = *self.table.insert(ShareId::new(store.now_ms(), store.host.random_bytes()));
        let mut totals = Vec::new();
        for step in 0..self.steps {
            let mut end = index.step_lengths[step];
            let mut extents = vec![Extent { place: index.place(), bytes: 0..end }];
            for (place, lengths) in &self.parts {
                extents.push(Extent { place: *place, bytes: end..end + lengths[step] });
                end += lengths[step];
            }
            extents::write_table(&store.shares, table, step, &extents)?;
            totals.push(end);
        }
        store.shares.sync_folder()?;
        Ok(index.joined(table, totals))
    }

    /// Call this when a record takes the parts over.
    pub(super) fn disown(&mut self) {
        self.parts.clear();
        self.table = None;
    }
}

impl Drop for HeldParts<'_> {
    fn drop(&mut self) {
        // The tables go as plain files: they may be unfinished, and the index is still its writer's.
        let table = self.table.map(|id| Place { id, medium: Medium::Files });
        for place in self.parts.iter().map(|(place, _)| *place).chain(table) {
            self.store.collector.discard(Garbage {
                place,
                steps: 0..self.steps,
                slots: Vec::new(),
            });
        }
    }
}

/// The share of `part`, if its first `steps` steps may be linked into `link`.
fn linkable<'a>(part: &'a Record, link: &CheckedManifest, steps: usize) -> Option<&'a Share> {
    // Whoever may write a name must not reach another name's bytes by linking them, nor erase that
    // name's key shares by committing the link.
    let is_for_link = part.manifest.part_of() == Some(link.name().as_str());
    let (own, linked) = part.manifest.content().zip(link.content())?;
    let is_coded_alike = own.scheme == linked.scheme && own.nodes == linked.nodes;
    let share = part.state.share.as_ref().filter(|share| share.step_lengths.len() >= steps)?;
    (is_for_link && is_coded_alike).then_some(share)
}

/// The tombstone that deletes every version of a part that has this counter or a lower one.
fn part_tombstone(name: &Name, counter: u64) -> Result<CheckedManifest, Error> {
    Ok(CheckedManifest::new(Some(v1::Manifest {
        name: name.as_str().to_owned(),
        version: Some(Version { counter, writer: u64::MAX, generation: u64::MAX }),
        proof_hash: v1::Manifest::hash_of_proof(&PART_TOMBSTONE_PROOF),
        ..Default::default()
    }))?)
}

fn is_linked_from(record: &Record, upload: &str) -> bool {
    record.manifest.linked().is_some_and(|linked| linked.upload == upload)
}

/// Removes the earlier versions that were linked from the same upload as `link`.
///
/// A later one must stay. Its commit may have reached other nodes, and then it is about to be all
/// that is left. A delete erases it with the rest, and a threshold change cuts it as a staged copy.
pub(super) fn remove_earlier_rivals(
    versions: &mut Versions<'_>,
    link: &CheckedManifest,
) -> Result<(), Error> {
    let Some(linked) = link.linked() else { return Ok(()) };
    let earlier: Vec<_> = versions.newest_first(Some(link.version())).collect::<Result<_, _>>()?;
    let mut rivals = earlier.into_iter().filter(|record| is_linked_from(record, &linked.upload));
    rivals.try_for_each(|rival| versions.remove(rival))
}

impl Store {
    /// Step 2 begins: takes hold of the first `steps` steps of each of `parts`. `None` if a stage
    /// names no parts.
    pub(super) fn hold_parts(
        &self,
        link: &CheckedManifest,
        parts: &[PartVersion],
        steps: usize,
    ) -> Result<Option<HeldParts<'_>>, Error> {
        if parts.is_empty() {
            return Ok(None);
        }
        let linked = link.linked().ok_or(Error::PartList)?;
        let is_valid = parts.len() == linked.parts as usize
            && parts.is_sorted_by(|a, b| a.number < b.number)
            && parts.iter().all(|part| (1..=MAX_PARTS).contains(&part.number));
        if !is_valid {
            return Err(Error::PartList);
        }

        let mut held = HeldParts { store: self, steps, parts: Vec::new(), table: None };
        for &PartVersion { number, version } in parts {
            let name = part_name(&linked.upload, number)?;
            // A part's bytes were synced before its record was written, so there is nothing to wait for.
            let (share, _) = self.with_name_unsynced(&name, |versions| {
                let part = versions.get(version.ok_or(Error::NoVersion)?)?;
                let share = part.as_ref().and_then(|part| linkable(part, link, steps));
                let sound = share.filter(|share| !self.health.is_damaged(share));
                let share = sound.ok_or(Error::NoPart(number))?;
                for step in 0..steps {
                    self.references.add(share.place(), step);
                }
                Ok::<_, Error>((share.place(), share.step_lengths.clone()))
            });
            held.parts.push(share?);
        }
        Ok(Some(held))
    }

    /// Step 3: deletes every part of the upload that `link` was made from, linked or left out, and
    /// queues their key shares to be erased. All the tombstones share one sync.
    ///
    /// Call this once the link's commit is on disk. If a crash comes first, the parts are still there.
    pub(super) fn end_upload(&self, link: &CheckedManifest) -> Result<(), Error> {
        let Some(linked) = link.linked() else { return Ok(()) };
        let is_its_part = |record: &Record| record.manifest.part_of() == Some(link.name().as_str());
        let mut last_change = Ticket::default();
        for record in self.records_after(&linked.upload, "") {
            let record = record?;
            let name = record.manifest.name();
            let (deleted, ticket) = self.with_name_unsynced(name, |versions| {
                if !is_its_part(&record) {
                    return Ok(());
                }
                let tombstone = part_tombstone(name, record.version().counter)?;
                let proof = &PART_TOMBSTONE_PROOF;
                self.commit_locked(versions, &tombstone, proof, Committer::Writer).map(drop)
            });
            deleted?;
            last_change = last_change.max(ticket);
        }
        self.db.sync(last_change)
    }

    /// At a start: ends the uploads that a crash left between a link's commit and step 3. `targets`
    /// are the names that there are parts for.
    pub(super) fn end_linked_uploads(&self, targets: &BTreeSet<String>) -> Result<(), Error> {
        for target in targets {
            let records: Vec<_> = self
                .with_name(&Name::new(target)?, |versions| versions.newest_first(None).collect())?;
            for record in records.iter().filter(|record| record.state.committed) {
                self.end_upload(&record.manifest)?;
            }
        }
        Ok(())
    }

    /// Gives up the extents that the table of one step lists. They are freed later, since there can
    /// be thousands, and no key share opens them any more.
    pub(super) fn release_extents(&self, table: ShareId, step: usize) {
        // What a damaged table listed has no owner now, so the next start erases it.
        let extents = extents::read_table(&*self.disk, table, step).unwrap_or_default();
        for Extent { place, .. } in extents {
            if self.references.release(place, step) {
                self.collector.free_later(place, step);
            }
        }
    }
}
