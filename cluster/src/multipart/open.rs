//! Finding an upload's parts and learning their keys and attributes, in few round trips.
//!
//! One listing finds them all. Then each call fetches the key shares and the closing stripe of a few
//! hundred. A key is taken only if it has the hash that more than z nodes vouch for, and attributes
//! only if they pass the seal, as in any read.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use staircase_codec::sealed::{IndexEntry, KeyShare, Layout, Opener};
use staircase_net::in_request;
use staircase_proto::{NodeNumber, Role, v1};

use super::{CONCURRENCY, Multipart};
use crate::{
    Answer, Attributes, Depth, Download, Error, Found, Manifest, ObjectInfo, Pages, ReadOptions,
    Round, Survey, Verdict, seal_context,
};

/// What one call may carry in either direction. It is within the limit on a small request.
const BATCH_LEN: u64 = 64 << 10;

/// More than a key share, a range or a version takes in a message.
const FIELD_LEN: u64 = 64;

/// Calls under way to each node.
const BATCHES_AHEAD: usize = 8;

/// One part, as it was when its upload was opened.
pub struct Part {
    /// Its number.
    pub number: u32,
    /// The object that it is.
    pub info: ObjectInfo,
    /// What was sealed with it.
    pub attributes: Attributes,
    pub(super) manifest: Manifest,
    /// `None` if it cannot be linked.
    pub(super) entry: Option<IndexEntry>,
    /// What each node that answered has of it.
    pub(super) shares: Vec<(NodeNumber, Holding)>,
}

/// What a node has of a part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Holding {
    Sound,
    /// It missed the put, so it will take a share from any writer.
    Missing,
    /// Only an admin's repair can replace what it has.
    Unusable,
}

impl Part {
    fn new(number: u32, found: Found) -> Self {
        let Found { info, manifest, survey, .. } = found;
        let holding = |(node, answer): &(NodeNumber, Answer)| {
            let holding = match answer.holding(&manifest) {
                Some(held) if held.damaged || held.threshold > info.threshold => Holding::Unusable,
                Some(held) if held.staged => Holding::Sound,
                None if answer.head() >= Some(info.version) => Holding::Unusable,
                Some(_) | None => Holding::Missing,
            };
            (*node, holding)
        };
        let shares = survey.tally.successes.iter().map(holding).collect();
        Self { number, info, attributes: Attributes::default(), manifest, entry: None, shares }
    }

    pub(super) fn version(&self) -> v1::PartVersion {
        v1::PartVersion { number: self.number, version: Some(self.info.version) }
    }

    /// Where its closing stripe is, in each step that it has.
    fn closing_ranges(&self) -> Vec<Range<u64>> {
        let steps = self.manifest.checked().steps_at(self.info.threshold as u32).unwrap_or(0);
        let range = |layout: &Layout, step| layout.range(step, closing_stripe(layout));
        (0..steps).filter_map(|step| Some(range(self.manifest.layout()?, step))).collect()
    }

    fn request(&self) -> v1::PartRanges {
        let range = |range: Range<u64>| v1::ByteRange {
            offset: range.start,
            length: range.end - range.start,
        };
        let ranges = self.closing_ranges().into_iter().map(range).collect();
        v1::PartRanges { part: Some(self.version()), ranges }
    }

    /// Its entry and its attributes, if enough of the nodes' `replies` are right.
    fn open(
        &self,
        replies: &[(NodeNumber, &v1::ReadResponse)],
    ) -> Option<(IndexEntry, Attributes)> {
        let (layout, key_hash) = self.manifest.content()?;
        let ranges = self.closing_ranges();
        let parse = |&(node, reply): &(NodeNumber, &'_ v1::ReadResponse)| {
            let keys = reply.key_shares.iter().take(ranges.len());
            let keys: Vec<_> = keys.map(|key| KeyShare::from_bytes(key)).collect::<Option<_>>()?;
            let mut rest = &reply.data[..];
            let step = |range: &Range<u64>| {
                Some(rest.split_off(..(range.end - range.start) as usize)?.to_vec())
            };
            let steps: Vec<_> = ranges.iter().map(step).collect::<Option<_>>()?;
            Some((self.manifest.share_of(node)?, keys, steps))
        };
        let sent: Vec<_> = replies.iter().filter_map(parse).collect();
        let keys: Vec<_> = sent.iter().map(|(share, keys, _)| (*share, &keys[..])).collect();
        let steps: Vec<_> = sent.iter().map(|(share, _, steps)| (*share, &steps[..])).collect();

        let context = seal_context(&self.info.name, self.info.version);
        let mut opener = Opener::new(layout, &context, key_hash, &keys).ok()?;
        let (opened, _) = opener.open_despite_damage(closing_stripe(layout), &steps).ok()?;
        let attributes = v1::Attributes::decode(&*opened.attributes?).ok()?;
        Some((opener.index_entry(), attributes.into()))
    }
}

fn closing_stripe(layout: &Layout) -> Range<u64> {
    layout.closing_stripe()..layout.stripes()
}

/// Cuts `parts` into runs that each fit one call.
fn batches(parts: Vec<Part>) -> Vec<Vec<Part>> {
    let mut batches: Vec<Vec<Part>> = Vec::new();
    let mut room = 0;
    for part in parts {
        let step_len = |range: &Range<u64>| FIELD_LEN + range.end - range.start;
        let len = FIELD_LEN + part.closing_ranges().iter().map(step_len).sum::<u64>();
        match batches.last_mut() {
            Some(batch) if len <= room => batch.push(part),
            _ => {
                batches.push(vec![part]);
                room = BATCH_LEN;
            }
        }
        room = room.saturating_sub(len);
    }
    batches
}

impl Multipart {
    /// Step 2: the parts with these numbers, which must ascend.
    pub async fn open(&self, numbers: &[u32]) -> Result<Vec<Part>, Error> {
        if numbers.is_empty() || !numbers.is_sorted_by(|a, b| a < b) {
            return Err(Error::PartNumbers);
        }
        self.cluster.require(Role::Reader)?;
        in_request(async {
            let batches = stream::iter(batches(self.find_parts(numbers).await?));
            let opened = batches.map(|batch| self.open_batch(batch)).buffered(BATCHES_AHEAD);
            let parts: Vec<_> = opened.try_concat().await?;
            let parts = stream::iter(parts).map(|part| self.with_attributes(part));
            parts.buffered(CONCURRENCY).try_collect().await
        })
        .await
    }

    async fn find_parts(&self, numbers: &[u32]) -> Result<Vec<Part>, Error> {
        let mut pages = Pages::new(&self.cluster, &self.prefix, "", Depth::Thorough);
        let mut page = Vec::<Survey>::new().into_iter();
        let mut parts = Vec::new();
        for &number in numbers {
            let name = self.part_name(number)?;
            let missing = || Error::MissingPart { name: self.name.clone(), number };
            // Names are listed in the order of their numbers.
            let survey = loop {
                match page.find(|survey| survey.name >= name) {
                    Some(survey) if survey.name == name => break survey,
                    Some(_) => return Err(missing()),
                    None => page = pages.next().await?.ok_or_else(missing)?.into_iter(),
                }
            };
            let found = match &survey.verdict {
                Verdict::Current(current) => Found::new(&survey, current),
                Verdict::Absent => None,
                // Pages are read at different moments, so a write may lie between two of them.
                Verdict::Unsure => match self.cluster.find(&name, Depth::Thorough).await {
                    Err(Error::NotFound(_)) => None,
                    found => Some(found?),
                },
            };
            let is_for_us = |found: &Found| {
                found.manifest.checked().part_of().is_none_or(|name| name == self.name.as_str())
            };
            parts.push(Part::new(number, found.filter(is_for_us).ok_or_else(missing)?));
        }
        Ok(parts)
    }

    /// Gives each part that can be linked its entry and its attributes.
    async fn open_batch(&self, mut parts: Vec<Part>) -> Result<Vec<Part>, Error> {
        let cluster = &self.cluster;
        // One part that cannot be linked decides for all, and the nodes may not know this call.
        if parts.iter().any(|part| part.manifest.checked().part_of().is_none()) {
            return Ok(parts);
        }
        let request = v1::ReadPartsRequest {
            upload: self.prefix.clone(),
            parts: parts.iter().map(Part::request).collect(),
        };
        let mut round = Round::start(&cluster.links, |link| {
            let request = request.clone();
            async move { Ok(link.call(link.node().read_parts(request)).await?.parts) }
        });
        let needed = parts.iter().map(|part| part.info.threshold).max().unwrap_or(0);
        if !round.reach(needed).await {
            return Err(round.end().too_few(needed));
        }
        // Any of those that have answered may lack a part.
        round.linger(cluster.quorums.n, cluster.patience()).await;
        let replies = round.end().successes;

        let open_all = move || {
            for (at, part) in parts.iter_mut().enumerate() {
                let sent = replies.iter().filter_map(|(node, all)| Some((*node, all.get(at)?)));
                if let Some((entry, attributes)) = part.open(&sent.collect::<Vec<_>>()) {
                    part.entry = Some(entry);
                    part.attributes = attributes;
                }
            }
            parts
        };
        Ok(cluster.host.run_blocking(open_all).await?)
    }

    /// Reads the attributes of a part that no batch has opened.
    async fn with_attributes(&self, mut part: Part) -> Result<Part, Error> {
        if part.entry.is_none() {
            let download = self.download(&part, ReadOptions::attributes_only()).await?;
            part.attributes = download.attributes().cloned().unwrap_or_default();
        }
        Ok(part)
    }

    /// Starts to read a part. Fails with [`Error::Changed`] if it was replaced or removed.
    pub async fn read(&self, part: &Part) -> Result<Download, Error> {
        in_request(self.download(part, ReadOptions::new())).await
    }

    async fn download(&self, part: &Part, options: ReadOptions) -> Result<Download, Error> {
        let changed = || Error::Changed(part.info.name.clone());
        let download = match self.cluster.read(part.info.name.as_str(), options).await {
            Err(Error::NotFound(_)) => return Err(changed()),
            download => download?,
        };
        // A refresh changes only the generation.
        let write = |version: v1::Version| (version.counter, version.writer);
        let is_same = write(download.object().version) == write(part.info.version);
        if is_same { Ok(download) } else { Err(changed()) }
    }
}
