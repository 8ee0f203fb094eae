//! The record of one version: its key in sled, and its bytes.

use std::ops::Bound::{Excluded, Included};

use prost::Message;
use staircase_proto::Name;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::v1::{self, Version};

use super::place::{Garbage, Medium, Place, ShareId};
use crate::disk::{KeyRange, Stored};
use crate::error::Error;

const FIRST_FORMAT: u8 = 1;

/// The format of a linked version's record. It has the same form, but a node of release 0.1.0 must
/// refuse it: that node would find no owner for the parts' files, and erase them.
const LINKED_FORMAT: u8 = 2;

const NEWEST_FORMAT: u8 = LINKED_FORMAT;

/// No step is this long, so the lengths of 255 steps and their checksums add up within a `u64`.
const STEP_LEN_LIMIT: u64 = 1 << 55;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Record {
    pub(super) manifest: CheckedManifest,
    pub(super) state: State,
}

/// What this node holds of the version.
#[derive(Clone, PartialEq, Message)]
pub(super) struct State {
    /// False if the node only heard that the version was committed elsewhere.
    #[prost(bool, tag = 1)]
    pub(super) staged: bool,
    #[prost(bool, tag = 2)]
    pub(super) committed: bool,
    /// The writer's commit is refused.
    #[prost(bool, tag = 3)]
    pub(super) abandoned: bool,
    /// Kept even without a share, so that one which arrives late is cut to it.
    #[prost(uint32, tag = 4)]
    pub(super) threshold: u32,
    #[prost(uint64, tag = 5)]
    pub(super) stored_at_ms: u64,
    #[prost(message, optional, tag = 6)]
    pub(super) share: Option<Share>,
    /// What came with the commit.
    #[prost(bytes, tag = 7)]
    pub(super) proof: Vec<u8>,
}

/// Where a share is, and how long. It has one length and one slot for each step.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Share {
    #[prost(fixed64, tag = 1)]
    id_high: u64,
    #[prost(fixed64, tag = 2)]
    id_low: u64,
    #[prost(bool, tag = 3)]
    in_files: bool,
    #[prost(uint64, repeated, tag = 4)]
    pub(super) step_lengths: Vec<u64>,
    /// Where each step's key share is.
    #[prost(uint32, repeated, tag = 5)]
    pub(super) slots: Vec<u32>,
    /// It is part of the share, so a share that replaces this one starts without it.
    #[prost(enumeration = "Damage", tag = 6)]
    damage: i32,
    /// Set if the share was joined here from parts. The id and the medium above are then those of
    /// its index, and the lengths are of the whole.
    #[prost(message, optional, tag = 7)]
    table: Option<ExtentTable>,
}

/// The files that list the extents of a linked share.
#[derive(Clone, Copy, PartialEq, Message)]
struct ExtentTable {
    #[prost(fixed64, tag = 1)]
    id_high: u64,
    #[prost(fixed64, tag = 2)]
    id_low: u64,
}

/// What the node knows to be wrong with a share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub(super) enum Damage {
    None = 0,
    /// A file is missing or has the wrong length. Each start looks again.
    Files = 1,
    /// Anything else. Only reading the whole share can show that it is sound again.
    Contents = 2,
}

/// What is stored between the format byte and the checksum.
#[derive(Message)]
struct Body {
    #[prost(message, optional, tag = 1)]
    manifest: Option<v1::Manifest>,
    #[prost(message, required, tag = 2)]
    state: State,
}

/// A name may hold zeros but never 0xFF, so adding one to each byte frees zero to end it. Keys then
/// sort by name and then by version.
fn shifted(name: &str) -> Vec<u8> {
    name.bytes().map(|byte| byte + 1).collect()
}

pub(super) fn key(name: &Name, version: Version) -> Vec<u8> {
    [&shifted(name.as_str())[..], &[0], &version.to_bytes()].concat()
}

/// The keys of a name's versions before `end`, or of all of them.
pub(super) fn keys_of(name: &Name, end: Option<Version>) -> KeyRange {
    let start = [&shifted(name.as_str())[..], &[0]].concat();
    let end = match end {
        Some(version) => key(name, version),
        None => key_past(name.as_str()),
    };
    (Included(start), Excluded(end))
}

/// The keys of the names that have `prefix` and come after `after`. No name is empty, so an empty
/// `after` rules none out.
pub(super) fn keys_after(prefix: &str, after: &str) -> KeyRange {
    let first = shifted(prefix);
    // UTF-8 has no 0xFE either, so no shifted name has a byte this high.
    let end = [&first[..], &[0xFF]].concat();
    let start = if after.is_empty() { first } else { key_past(after).clamp(first, end.clone()) };
    (Included(start), Excluded(end))
}

/// Sorts after every version of `name`, and before those of every later name.
fn key_past(name: &str) -> Vec<u8> {
    [&shifted(name)[..], &[1]].concat()
}

/// The records in a scan, without the damaged ones.
pub(super) fn decode_all(
    entries: impl Iterator<Item = Result<(Stored, Stored), Error>>,
) -> impl Iterator<Item = Result<Record, Error>> {
    entries.filter_map(|entry| match entry {
        Ok((key, value)) => Record::decode(&key, &value).transpose(),
        Err(error) => Some(Err(error)),
    })
}

/// It covers the key, so a record under the wrong key fails.
fn checksum(key: &[u8], bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(bytes);
    hasher.finalize().to_be_bytes()
}

impl Record {
    /// A version that is neither staged nor committed yet.
    pub(super) fn new(manifest: &CheckedManifest, now_ms: u64) -> Self {
        let threshold = manifest.steps().last().copied().unwrap_or(0);
        let state = State { threshold, stored_at_ms: now_ms, ..State::default() };
        Self { manifest: manifest.clone(), state }
    }

    pub(super) fn version(&self) -> Version {
        self.manifest.version()
    }

    pub(super) fn is_tombstone(&self) -> bool {
        self.manifest.content().is_none()
    }

    /// How many steps a read from `threshold` nodes needs.
    pub(super) fn steps_at(&self, threshold: u32) -> Result<usize, Error> {
        let not_a_step = || Error::NotAStep { threshold, steps: self.manifest.steps().to_vec() };
        self.manifest.steps_at(threshold).ok_or_else(not_a_step)
    }

    /// Raises the threshold to at least `threshold`, and returns what the share no longer needs.
    pub(super) fn raise(&mut self, threshold: u32) -> Result<Option<Garbage>, Error> {
        // What is not a step is refused, even if it is too low to change anything.
        self.steps_at(threshold)?;
        self.state.threshold = self.state.threshold.max(threshold);
        let keep = self.steps_at(self.state.threshold)?;
        let longer = self.state.share.as_mut().filter(|share| share.slots.len() > keep);
        Ok(longer.map(|share| share.split_off(keep)))
    }

    pub(super) fn has_share(&self) -> bool {
        self.state.share.is_some()
    }

    pub(super) fn share_len(&self) -> u64 {
        self.state.share.iter().flat_map(|share| &share.step_lengths).sum()
    }

    /// The record as a caller is told of it.
    pub(super) fn holding(&self, now_ms: u64) -> v1::Holding {
        v1::Holding {
            damaged: false,
            kept_for_ms: 0,
            manifest: Some(self.manifest.as_message().clone()),
            staged: self.state.staged,
            proof: self.state.proof.clone().into(),
            threshold: self.state.threshold,
            age_ms: now_ms.saturating_sub(self.state.stored_at_ms),
        }
    }

    pub(super) fn encode(&self, key: &[u8]) -> Vec<u8> {
        let manifest = Some(self.manifest.as_message().clone());
        let format = if self.manifest.linked().is_some() { LINKED_FORMAT } else { FIRST_FORMAT };
        let mut bytes = vec![format];
        bytes.extend(Body { manifest, state: self.state.clone() }.encode_to_vec());
        bytes.extend(checksum(key, &bytes));
        bytes
    }

    /// A damaged record is `None`: the node then acts like one that missed the write, and the
    /// name can still be read from the others and written again.
    pub(super) fn decode(key: &[u8], value: &[u8]) -> Result<Option<Self>, Error> {
        let intact = value.split_last_chunk().filter(|(bytes, sum)| checksum(key, bytes) == **sum);
        let record = match intact.and_then(|(bytes, _)| bytes.split_first()) {
            Some((FIRST_FORMAT..=NEWEST_FORMAT, body)) => Self::from_body(body),
            Some((&format, _)) if format > NEWEST_FORMAT => {
                return Err(Error::NewerFormat(format.into()));
            }
            _ => None,
        };
        if record.is_none() {
            tracing::warn!("a stored record is damaged");
        }
        Ok(record)
    }

    /// A record whose key is lost, or `None` if `value` is not a sound record. Its manifest says
    /// what the key was.
    pub(super) fn recover(value: &[u8]) -> Option<Self> {
        let (bytes, sum) = value.split_last_chunk()?;
        let [FIRST_FORMAT..=NEWEST_FORMAT, body @ ..] = bytes else { return None };
        let record = Self::from_body(body)?;
        let key = key(record.manifest.name(), record.version());
        (checksum(&key, bytes) == *sum).then_some(record)
    }

    /// Fails if `value` is a sound record in a later format.
    pub(super) fn refuse_if_newer(key: &[u8], value: &[u8]) -> Result<(), Error> {
        // A block has the same kind of checksum, but a shorter key than any record.
        let is_a_record = key.len() > size_of_val(&Version::default().to_bytes()) + 1;
        match value.split_last_chunk() {
            Some((bytes @ [format, ..], sum))
                if is_a_record && *format > NEWEST_FORMAT && checksum(key, bytes) == *sum =>
            {
                Err(Error::NewerFormat((*format).into()))
            }
            _ => Ok(()),
        }
    }

    fn from_body(body: &[u8]) -> Option<Self> {
        let Body { manifest, state } = Body::decode(body).ok()?;
        let manifest = CheckedManifest::new(manifest).ok()?;
        let is_consistent = match (manifest.steps_at(state.threshold), &state.share) {
            (Some(steps), Some(share)) => share.has_steps(steps),
            (Some(_), None) => true,
            // Only a tombstone's threshold is not a step.
            (None, None) => manifest.content().is_none() && state.threshold == 0,
            (None, Some(_)) => false,
        };
        is_consistent.then_some(Self { manifest, state })
    }
}

impl Share {
    pub(super) fn new(place: Place, step_lengths: Vec<u64>, slots: Vec<u32>) -> Self {
        let id_high = (place.id.0 >> 64) as u64;
        let id_low = place.id.0 as u64;
        let in_files = place.medium == Medium::Files;
        let damage = Damage::None.into();
        Self { id_high, id_low, in_files, step_lengths, slots, damage, table: None }
    }

    /// The share that this index becomes, once `table` lists it and its parts.
    pub(super) fn joined(self, table: ShareId, step_lengths: Vec<u64>) -> Self {
        let table = ExtentTable { id_high: (table.0 >> 64) as u64, id_low: table.0 as u64 };
        Self { table: Some(table), step_lengths, ..self }
    }

    pub(super) fn place(&self) -> Place {
        if let Some(ExtentTable { id_high, id_low }) = self.table {
            return Place { id: ShareId::from_halves(id_high, id_low), medium: Medium::Linked };
        }
        Place {
            id: self.key_owner(),
            medium: if self.in_files { Medium::Files } else { Medium::Sled },
        }
    }

    /// The id that the checksums of its key slots cover.
    pub(super) fn key_owner(&self) -> ShareId {
        ShareId::from_halves(self.id_high, self.id_low)
    }

    fn has_steps(&self, steps: usize) -> bool {
        self.slots.len() == steps
            && self.step_lengths.len() == steps
            && self.step_lengths.iter().all(|&len| len < STEP_LEN_LIMIT)
    }

    /// Gives up the whole share.
    pub(super) fn into_garbage(mut self) -> Garbage {
        self.split_off(0)
    }

    /// Keeps the first `keep` steps, and gives up the rest.
    fn split_off(&mut self, keep: usize) -> Garbage {
        let steps = keep..self.step_lengths.len();
        self.step_lengths.truncate(keep);
        Garbage { place: self.place(), steps, slots: self.slots.split_off(keep) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_record_is_told_from_a_newer_one() {
        let version = Some(Version::default());
        let manifest = v1::Manifest {
            name: "a".into(),
            version,
            proof_hash: vec![0; 32].into(),
            ..Default::default()
        };
        let record = Record::new(&CheckedManifest::new(Some(manifest)).unwrap(), 1);
        let bytes = record.encode(b"key");
        assert_eq!(Record::decode(b"key", &bytes).unwrap(), Some(record));
        assert_eq!(Record::decode(b"other key", &bytes).unwrap(), None);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 2;
            assert_eq!(Record::decode(b"key", &changed).unwrap(), None);
            assert_eq!(Record::decode(b"key", &bytes[..at]).unwrap(), None);
        }
        let newer = [&[3][..], &checksum(b"key", &[3])].concat();
        assert!(matches!(Record::decode(b"key", &newer), Err(Error::NewerFormat(3))));
    }
}
