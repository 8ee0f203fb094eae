//! What a node does with a stage, a commit, an abandon, a forget and a truncate.
//!
//! Each rule is a plain function. It is given `held`, the node's record of the version in question,
//! and `current`, its record of the name's latest committed version. It says what to write and what
//! to erase, and `change` carries that out. Messages can be late or repeated, so a rule must be
//! right in any order of arrival.

use std::time::Duration;

use staircase_proto::NodeNumber;
use staircase_proto::internal::{Ceiling, CheckedManifest, is_later_generation};
use staircase_proto::v1::Version;

use super::place::Garbage;
use super::record::{Record, Share};
use crate::error::Error;

const YEAR_2020_MS: u64 = 1_577_836_800_000;

/// What a stage does to a share that the node has already.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum StageMode {
    /// Keeps it, so that a writer cannot change what a version holds.
    KeepExisting,
    /// Replaces it, and its manifest too. This is an admin's repair.
    Replace,
}

/// A version that has arrived whole.
pub(super) struct Arrival<'a> {
    pub(super) manifest: &'a CheckedManifest,
    /// `None` for a tombstone.
    pub(super) share: Option<Share>,
    /// The threshold that the share's steps serve. `None` for a tombstone.
    pub(super) threshold: Option<u32>,
    pub(super) mode: StageMode,
}

/// What a stage stores.
pub(super) struct Stage {
    pub(super) record: Record,
    /// The steps of the new share that the threshold does not allow, and the share it replaces.
    pub(super) garbage: Vec<Garbage>,
    /// Whether a later version is current, so that this one is due to be collected.
    pub(super) is_superseded: bool,
}

/// Who asks for a commit.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Committer {
    /// The version's own writer, who must not commit what a repair has abandoned.
    Author,
    /// A writer who saw it committed elsewhere.
    Writer,
    /// A reader who did. Only a staged manifest is known to be a writer's.
    Reader,
}

/// What a commit that is acknowledged does.
pub(super) struct Commit {
    /// The record to write, if the version becomes current.
    pub(super) new_current: Option<Record>,
    /// Whether to erase every earlier version at once.
    pub(super) erases_earlier: bool,
    /// Whether a later version is current, so that this one never will be.
    pub(super) is_overtaken: bool,
}

/// How a staged version is given up. A repair uses both, as two rounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AbandonMode {
    /// Keep the share, but promise to refuse its author's commit.
    RefuseCommit,
    /// Erase it. An author asks this when it gives up its own write. A repair asks it once all n
    /// nodes have promised, or at once if z nodes or fewer hold the version.
    Erase,
}

/// What an abandon that is acknowledged does.
pub(super) enum Abandon {
    Nothing,
    Write(Record),
    Remove(Record),
}

/// What a forget does: raise the floor, and then remove the tombstone and all before it.
pub(super) struct Forget {
    /// `None` if the floor is high enough.
    pub(super) new_floor: Option<u64>,
    pub(super) tombstone: Record,
}

/// What a truncate does.
pub(super) struct Truncate {
    pub(super) record: Record,
    /// The steps and key shares that the threshold does not allow.
    pub(super) cut: Option<Garbage>,
    /// Whether to erase every earlier version at once.
    pub(super) erases_earlier: bool,
}

/// The threshold that a share of `step_count` steps serves, or `None` for a tombstone. Refuses
/// what the manifest does not allow `node` to stage.
pub(super) fn threshold_of_share(
    manifest: &CheckedManifest,
    step_count: usize,
    node: NodeNumber,
) -> Result<Option<u32>, Error> {
    if manifest.content().is_none() && step_count == 0 {
        return Ok(None);
    }
    let last_step = step_count.checked_sub(1).ok_or(Error::StepLengths)?;
    let threshold = *manifest.steps().get(last_step).ok_or(Error::StepLengths)?;
    if manifest.share_of(node.get()).is_none() {
        return Err(Error::NotOurShare);
    }
    Ok(Some(threshold))
}

/// `None` if the stage is acknowledged, but nothing of it is kept.
pub(super) fn stage(
    arrival: Arrival<'_>,
    held: Option<&Record>,
    current: Option<&Record>,
    now_ms: u64,
) -> Result<Option<Stage>, Error> {
    let Arrival { manifest, share, threshold, mode } = arrival;
    if held.is_some_and(|held| drops_part_of(manifest, &held.manifest)) {
        return Err(Error::PartDropped);
    }
    let mut record = match held {
        // What was recorded under another manifest, a commit included, says nothing of this one.
        Some(held) if mode == StageMode::Replace && held.manifest != *manifest => {
            Record::new(manifest, now_ms)
        }
        _ => record_for(manifest, held, now_ms)?,
    };
    if record.state.staged && mode == StageMode::KeepExisting {
        return Ok(None);
    }

    // A delete has promised that no earlier version is on this disk. A late share must not undo it.
    if is_deleted(manifest.version(), current) {
        return Ok(None);
    }

    let replaced_share = held.and_then(|held| held.state.share.clone());
    let mut garbage = Vec::from_iter(replaced_share.map(Share::into_garbage));
    record.state.staged = true;
    record.state.share = share;
    if let Some(threshold) = threshold {
        // The record keeps the higher of the two thresholds. So a share that arrives after a
        // truncation is cut too, and cannot bring back the key shares that were erased.
        garbage.extend(record.raise(threshold)?);
    }
    let is_superseded = successor(current, manifest.version()).is_some();
    Ok(Some(Stage { record, garbage, is_superseded }))
}

/// Whether `sent` is the manifest of the part `held`, as a repair of release 0.1.0 passes it on.
fn drops_part_of(sent: &CheckedManifest, held: &CheckedManifest) -> bool {
    if held.part_of().is_none() {
        return false;
    }
    let mut known_to_old = held.as_message().clone();
    known_to_old.content.iter_mut().for_each(|content| content.part_of.clear());
    *sent.as_message() == known_to_old
}

/// Whether a commit that is acknowledged deletes the parts that its version was linked from.
///
/// It does even if it is a repeat or has been overtaken: the first try may have failed halfway, and
/// the parts must not outlast a link that is replaced or deleted. But a reader could make a link up,
/// to destroy an upload that is under way.
pub(super) fn ends_upload(
    manifest: &CheckedManifest,
    committer: Committer,
    held: Option<&Record>,
) -> bool {
    let is_a_writers = held.is_some() || !matches!(committer, Committer::Reader);
    manifest.linked().is_some() && is_a_writers
}

/// The caller has checked `proof`, which shows that a quorum staged the version.
pub(super) fn commit(
    manifest: &CheckedManifest,
    proof: &[u8],
    committer: Committer,
    held: Option<&Record>,
    current: Option<&Record>,
    now_ms: u64,
) -> Result<Commit, Error> {
    let mut record = record_for(manifest, held, now_ms)?;
    // A delete erases before it is acknowledged, even if it is a repeat or has been overtaken: the
    // first try may have failed halfway, and an overwrite erases only after a delay.
    let erases_earlier = record.is_tombstone();
    if record.state.committed {
        return Ok(Commit { new_current: None, erases_earlier, is_overtaken: false });
    }

    // The current version never goes back. The writer is told, and finds out whether enough nodes
    // have the later one for it to stand in for its own.
    if successor(current, manifest.version()).is_some() {
        // A reader could make up an old tombstone, to erase versions that are being read.
        let erases_earlier = erases_earlier && !matches!(committer, Committer::Reader);
        return Ok(Commit { new_current: None, erases_earlier, is_overtaken: true });
    }

    match committer {
        // The author counts this node among the quorum that holds the share, so it must be here.
        // And a repair that has every node's promise is about to erase it everywhere.
        Committer::Author if !record.state.staged || record.state.abandoned => {
            return Err(Error::NotStaged);
        }
        // Anyone can make a manifest and its proof, but only a writer can stage one.
        Committer::Reader if !record.state.staged => return Err(Error::ReaderCommit),
        // A version that is committed elsewhere overrides a promise: the node that has it committed
        // refuses to promise, so the repair never gets all n.
        Committer::Author | Committer::Writer | Committer::Reader => {}
    }
    record.state.committed = true;
    record.state.proof = proof.to_vec();
    Ok(Commit { new_current: Some(record), erases_earlier, is_overtaken: false })
}

/// A repair that asks for promises erases only if all n nodes give one. So one node that has the
/// version committed, or may have had, is enough to save it.
pub(super) fn abandon(
    version: Version,
    mode: AbandonMode,
    held: Option<Record>,
    current: Option<&Record>,
) -> Result<Abandon, Error> {
    // With a later version current, the record that said "committed" may be gone already.
    if mode == AbandonMode::RefuseCommit && successor(current, version).is_some() {
        return Err(Error::Committed);
    }
    // The author's commit of what is not staged is refused anyway.
    let Some(mut record) = held else { return Ok(Abandon::Nothing) };
    if record.state.committed {
        return Err(Error::Committed);
    }
    match mode {
        AbandonMode::RefuseCommit => {
            record.state.abandoned = true;
            Ok(Abandon::Write(record))
        }
        AbandonMode::Erase => Ok(Abandon::Remove(record)),
    }
}

/// `None` unless `version` is the name's current version, and a tombstone.
pub(super) fn forget(version: Version, current: Option<Record>, floor: u64) -> Option<Forget> {
    let tombstone =
        current.filter(|record| record.is_tombstone() && record.version() == version)?;
    // Nodes forget one by one. A writer that heard only from those that have would start the
    // name's counter again, and its put would be hidden by the tombstone that the others still
    // have. Every answer carries the floor, and writers start above it.
    let new_floor = (version.counter > floor).then_some(version.counter);
    Some(Forget { new_floor, tombstone })
}

/// How much longer the node refuses to forget `record`, if that is a tombstone.
///
/// A repair asks only when no node has anything for the tombstone to hide. But a backup may have,
/// and only the tombstone keeps a restored node from bringing the name back.
pub(super) fn kept_for_ms(record: &Record, keep: Duration, now_ms: u64) -> u64 {
    if !record.is_tombstone() {
        return 0;
    }
    let age = Duration::from_millis(now_ms.saturating_sub(record.state.stored_at_ms));
    keep.saturating_sub(age).as_millis().try_into().unwrap_or(u64::MAX)
}

/// Raises a version's threshold to at least `threshold`.
pub(super) fn truncate(held: &Record, threshold: u32) -> Result<Truncate, Error> {
    let mut record = held.clone();
    let cut = record.raise(threshold)?;
    // An overwritten version could still be read by the old number of nodes. But beneath a version
    // that is only staged lies the current one, which must stay.
    let erases_earlier = record.state.committed;
    Ok(Truncate { record, cut, erases_earlier })
}

/// Refuses the share of a refresh that began before the object's threshold was raised. The refresh
/// would find that out and erase the share, but if it died first, the old threshold would still hold.
pub(super) fn check_ceiling(
    version: Version,
    ceiling: Option<Ceiling>,
    current: Option<&Record>,
) -> Result<(), Error> {
    let refreshed = current.filter(|current| is_later_generation(version, current.version()));
    match refreshed.map(|current| current.state.threshold).zip(ceiling) {
        Some((threshold, Ceiling(ceiling))) if threshold > ceiling => Err(Error::Raised(threshold)),
        _ => Ok(()),
    }
}

/// Whether a later tombstone is current, so that a share of `version` is not kept.
pub(super) fn is_deleted(version: Version, current: Option<&Record>) -> bool {
    successor(current, version).is_some_and(Record::is_tombstone)
}

/// A forgotten tombstone raises the floor of every name, so one writer who used the last counter
/// would stop all writes for good. Counters rise by far less than a million a second, so this bound
/// refuses no honest write. It orders nothing.
pub(super) fn check_counter(version: Version, now_ms: u64) -> Result<(), Error> {
    // A machine that starts without a clock thinks that it is 1970, and must still take writes.
    let limit = now_ms.max(YEAR_2020_MS).saturating_mul(1000);
    if version.counter > limit { Err(Error::Counter(version.counter)) } else { Ok(()) }
}

/// The record of a version, or a new one. A version has one manifest, so another is refused.
fn record_for(
    manifest: &CheckedManifest,
    held: Option<&Record>,
    now_ms: u64,
) -> Result<Record, Error> {
    match held {
        Some(held) if held.manifest != *manifest => Err(Error::OtherManifest),
        Some(held) => Ok(held.clone()),
        None => {
            check_counter(manifest.version(), now_ms)?;
            Ok(Record::new(manifest, now_ms))
        }
    }
}

/// The current version, if it is later than `version`.
fn successor(current: Option<&Record>, version: Version) -> Option<&Record> {
    current.filter(|current| current.version() > version)
}
