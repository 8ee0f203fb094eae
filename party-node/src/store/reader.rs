//! Serving checked byte ranges of a share.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;
use staircase_net::Pool;
use staircase_proto::Name;
use staircase_proto::internal::{CheckedManifest, part_name};
use staircase_proto::limits::{
    FIRST_LEVEL, KEY_SHARE_LEN, LINKING_LEVEL, MAX_NODES, MAX_OPENED_LEN, MAX_PARTS_READ_LEN,
    READ_LEN,
};
use staircase_proto::v1::{ByteRange, NameState, ReadPartsRequest, ReadResponse, Version};

use super::blocks::{self, BlockId, DATA_LEN};
use super::damage;
use super::extents;
use super::query::Unsynced;
use super::record::{Record, Share};
use super::shares::{self, OpenFile};
use super::slots;
use super::state::Store;
use super::versions::Versions;
use crate::error::Error;

/// Pieces are joined into one message until it is this long.
const JOIN_LEN: usize = READ_LEN / 16;

/// Whether a read fetches the key shares too.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum KeyShares {
    Wanted,
    NotWanted,
}

/// A read under way. It holds no lock, so the share can be erased beneath it.
pub(crate) struct ShareReader {
    store: Arc<Store>,
    name: Name,
    version: Version,
    share: Share,
    /// What is left to send: a step, and bytes within it.
    queue: VecDeque<(usize, Range<u64>)>,
    file: OpenFile,
    bytes_read: u64,
    /// Whether this is a check of all of a share that is known as damaged, with no error so far.
    may_clear_damage: bool,
}

/// What the steps that a request asks for say about the read that it is part of.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadCost {
    /// How many nodes need those steps.
    pub(crate) d: u32,
    /// What a classic code would send for each byte of them; nothing, if they only add to bytes
    /// that an earlier request was credited for.
    pub(crate) classic_ratio: f64,
}

impl ReadCost {
    fn new(manifest: &CheckedManifest, threshold: u32, steps: RangeInclusive<usize>) -> Self {
        let scheme = manifest.content().and_then(|content| content.scheme.as_ref());
        let z = f64::from(scheme.map_or(0, |scheme| scheme.z));
        let d = manifest.steps()[*steps.end()];
        // A read from so many nodes downloads this multiple of the object's size. A classic code
        // always reads from the threshold.
        let download = |nodes: u32| f64::from(nodes) / (f64::from(nodes) - z);
        let starts_a_read = *steps.start() == 0;
        let classic_ratio = if starts_a_read { download(threshold) / download(d) } else { 0.0 };
        Self { d, classic_ratio }
    }
}

/// The start of a read.
pub(crate) struct Opened {
    pub(crate) reader: ShareReader,
    pub(crate) first: ReadResponse,
    /// `None` if no bytes are asked for.
    pub(crate) cost: Option<ReadCost>,
}

/// A caller that does not know of links would take the share's bytes for damage.
fn check_understood(record: &Record, caller_level: u32) -> Result<(), Error> {
    let is_too_old = record.manifest.linked().is_some() && caller_level < LINKING_LEVEL;
    if is_too_old { Err(Error::OldCaller) } else { Ok(()) }
}

impl Store {
    /// Opens ranges of a share, and fetches its key shares if they are wanted.
    pub(crate) fn read(
        self: &Arc<Self>,
        name: &Name,
        version: Version,
        ranges: &[ByteRange],
        key_shares: KeyShares,
        caller_level: u32,
    ) -> Result<Opened, Error> {
        if ranges.len() > MAX_NODES {
            return Err(Error::TooManyRanges);
        }
        // Share bytes never change, so a read need not wait for the name's syncs.
        let (opened, _) = self.with_name_unsynced(name, |versions| {
            let record = versions.get(version)?.ok_or(Error::NoShare)?;
            check_understood(&record, caller_level)?;
            let share = record.state.share.clone().ok_or(Error::NoShare)?;
            let slots = match key_shares {
                KeyShares::Wanted => &share.slots[..],
                KeyShares::NotWanted => &[],
            };
            let key_shares = slots::read(&*self.disk, share.key_owner(), slots)
                .map_err(|error| self.note_damage(versions, &record, error))?;
            self.collector.postpone(name, version, self.config.retention);
            self.activity.note(&record, self.now_ms());
            Ok::<_, Error>((record, share, key_shares))
        });
        let (record, share, key_shares) = opened?;
        let mut reader = self.reader(name, version, share);
        for range in ranges {
            reader.enqueue(range)?;
        }
        let steps = || reader.queue.iter().map(|(step, _)| *step);
        let cost = steps().min().zip(steps().max()).map(|(first, last)| {
            ReadCost::new(&record.manifest, record.state.threshold, first..=last)
        });
        let data = reader.next_chunk()?.unwrap_or_default();
        Ok(Opened { reader, first: ReadResponse { data, key_shares }, cost })
    }

    /// What the node holds of a name, and the first step of its current share if that is small.
    /// Trouble with the share is left for a read to report.
    pub(crate) fn peek(
        self: &Arc<Self>,
        name: &Name,
    ) -> Result<Unsynced<(NameState, Option<Opened>)>, Error> {
        let open = |record: Record| {
            let length = *record.state.share.as_ref()?.step_lengths.first()?;
            if length > MAX_OPENED_LEN {
                return None;
            }
            let first_step = ByteRange { offset: 0, length };
            // Any release may be asking.
            self.read(name, record.version(), &[first_step], KeyShares::Wanted, FIRST_LEVEL).ok()
        };
        Ok(self.stat_with_record(name)?.map(|(state, current)| (state, current.and_then(open))))
    }

    /// The key shares and a few bytes of each of many parts. Nothing, for a part that cannot be read.
    pub(crate) fn read_parts(
        self: &Arc<Self>,
        request: &ReadPartsRequest,
    ) -> Result<Vec<ReadResponse>, Error> {
        let ranges = request.parts.iter().flat_map(|part| &part.ranges);
        let len = ranges.fold(0, |sum: u64, range| sum.saturating_add(range.length));
        if len > MAX_PARTS_READ_LEN as u64 {
            return Err(Error::PartsReadTooLong);
        }
        let mut replies = Vec::new();
        let mut key_bytes = 0;
        for wanted in &request.parts {
            let part = wanted.part.unwrap_or_default();
            let name = part_name(&request.upload, part.number)?;
            let version = part.version.ok_or(Error::NoVersion)?;
            let reply = self.read_whole(&name, version, &wanted.ranges).unwrap_or_default();
            key_bytes += reply.key_shares.len() * KEY_SHARE_LEN;
            if key_bytes > MAX_PARTS_READ_LEN {
                return Err(Error::PartsReadTooLong);
            }
            replies.push(reply);
        }
        Ok(replies)
    }

    fn read_whole(
        self: &Arc<Self>,
        name: &Name,
        version: Version,
        ranges: &[ByteRange],
    ) -> Result<ReadResponse, Error> {
        let Opened { mut reader, first, .. } =
            self.read(name, version, ranges, KeyShares::Wanted, LINKING_LEVEL)?;
        // A copy, since a short piece would keep its whole block alive.
        let mut data = first.data.to_vec();
        while let Some(more) = reader.next_chunk()? {
            data.extend(more);
        }
        Ok(ReadResponse { data: data.into(), key_shares: first.key_shares })
    }

    /// Checks the key shares that a read from `threshold` nodes or more needs, and opens its steps.
    pub(crate) fn check(
        self: &Arc<Self>,
        name: &Name,
        version: Version,
        threshold: u32,
        caller_level: u32,
    ) -> Result<ShareReader, Error> {
        let (share, steps) = self.with_name(name, |versions| {
            let record = versions.get(version)?.ok_or(Error::NoShare)?;
            check_understood(&record, caller_level)?;
            let steps = record.steps_at(threshold)?;
            let share = record.state.share.clone().ok_or(Error::NoShare)?;
            let slots = share.slots.get(..steps).ok_or(Error::Raised(record.state.threshold))?;
            slots::read(&*self.disk, share.key_owner(), slots)
                .map_err(|error| self.note_damage(versions, &record, error))?;
            Ok((share, steps))
        })?;
        let length = share.step_lengths[..steps].iter().sum();
        let may_clear_damage = steps == share.slots.len() && self.health.is_damaged(&share);
        let mut reader = ShareReader { may_clear_damage, ..self.reader(name, version, share) };
        reader.enqueue(&ByteRange { offset: 0, length })?;
        Ok(reader)
    }

    fn reader(self: &Arc<Self>, name: &Name, version: Version, share: Share) -> ShareReader {
        ShareReader {
            store: self.clone(),
            name: name.clone(),
            version,
            share,
            queue: VecDeque::new(),
            file: OpenFile::default(),
            bytes_read: 0,
            may_clear_damage: false,
        }
    }
}

impl ShareReader {
    /// Splits a range of the share into ranges of its steps.
    fn enqueue(&mut self, &ByteRange { offset, length }: &ByteRange) -> Result<(), Error> {
        let len = self.share.step_lengths.iter().sum();
        let end = offset.checked_add(length).filter(|&end| end <= len);
        let end = end.ok_or(Error::Range { offset, length, len })?;
        let mut step_start = 0;
        for (step, step_len) in self.share.step_lengths.iter().enumerate() {
            let within = |at: u64| at.saturating_sub(step_start).min(*step_len);
            if within(offset) < within(end) {
                self.queue.push_back((step, within(offset)..within(end)));
            }
            step_start += step_len;
        }
        Ok(())
    }

    pub(crate) fn is_done(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// The next bytes of the ranges. Short pieces are joined, so that a small read is one message.
    pub(crate) fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.store.collector.postpone(&self.name, self.version, self.store.config.retention);
        let may_clear_damage = std::mem::take(&mut self.may_clear_damage);
        let mut pieces = Vec::new();
        let mut len = 0;
        while len < JOIN_LEN {
            let Some((step, range)) = self.queue.pop_front() else { break };
            let piece = self.load(step, range).map_err(|error| self.explain(step, error))?;
            len += piece.len();
            pieces.push(piece);
        }
        self.bytes_read += len as u64;
        if may_clear_damage && self.is_done() {
            self.clear_damage()?;
        } else {
            self.may_clear_damage = may_clear_damage;
        }
        Ok(if pieces.len() > 1 { Some(pieces.concat().into()) } else { pieces.pop() })
    }

    /// Loads the start of `range`, and queues the rest again.
    fn load(&mut self, step: usize, range: Range<u64>) -> Result<Bytes, Error> {
        let extent = extents::at(&*self.store.disk, &self.share, step, range.start)?;
        let base = extent.bytes.start;
        let wanted_end = range.end;
        // From here on, offsets count from the start of the extent.
        let range = range.start - base..range.end.min(extent.bytes.end) - base;

        // Only whole blocks can be checked, so the bytes that are read begin and end with one.
        const BLOCK: u64 = DATA_LEN as u64;
        let index = range.start / BLOCK;
        let start = index * BLOCK;
        let end = range.end.min(start + (READ_LEN as u64).next_multiple_of(BLOCK));
        if base + end < wanted_end {
            self.queue.push_front((step, base + end..wanted_end));
        }
        let len = end.next_multiple_of(BLOCK).min(extent.len()) - start;
        let place = extent.place;
        let first = BlockId { share: place.id, step, index };
        let stored_len = blocks::framed_len(len) as usize;
        // A short piece must not keep a large buffer from the pool.
        let pool = (stored_len > READ_LEN * 3 / 4).then_some(&self.store.read_buffers);
        let mut data = pool.map(Pool::take).unwrap_or_default();
        data.reserve_exact(stored_len.saturating_sub(data.len()));
        data.resize(stored_len, 0);
        shares::read(&*self.store.disk, place.medium, first, &mut data, &mut self.file)?;
        blocks::unframe(first, &mut data)?;
        let data = match pool {
            Some(pool) => pool.lend(data),
            None => data.into(),
        };
        Ok(data.slice((range.start - start) as usize..(end - start) as usize))
    }

    /// A disk can fail for a while, as with a loose cable, and then have all its bytes again.
    fn clear_damage(&self) -> Result<(), Error> {
        self.store.with_name(&self.name, |versions| {
            let Some(record) = versions.get(self.version)? else { return Ok(()) };
            if let Some(share) = self.same_share(&record) {
                let damage = damage::of_files(&*self.store.disk, share)?;
                self.store.set_damage(versions, &record, damage);
            }
            Ok(())
        })
    }

    /// The share of `record`, unless a repair has replaced the one that is being read.
    fn same_share<'a>(&self, record: &'a Record) -> Option<&'a Share> {
        record.state.share.as_ref().filter(|now| now.place() == self.share.place())
    }

    /// Bytes that a delete, a truncation or a repair took away during the read are not damage.
    fn explain(&self, step: usize, error: Error) -> Error {
        let explain = |versions: &mut Versions<'_>| {
            let record = versions.get(self.version)?.ok_or(Error::NoShare)?;
            if self.same_share(&record).ok_or(Error::NoShare)?.slots.len() <= step {
                return Err(Error::Raised(record.state.threshold));
            }
            Ok(self.store.note_damage(versions, &record, error))
        };
        self.store.with_name(&self.name, explain).unwrap_or_else(|other| other)
    }
}
