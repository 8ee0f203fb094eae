//! Where the stripes of a version lie in its shares. Nothing here does I/O.
//!
//! A *segment* is what one key seals. An ordinary version is one segment. A linked one is its index
//! and then its parts, and each step of its share is that step of each segment in turn. Stripes are
//! counted on through all the segments, so any run of them is one byte range of each step. That lets
//! a read fetch across the ends of parts as if there were none.

use std::ops::Range;
use std::sync::Arc;

use staircase_codec::sealed::{IndexEntry, Layout, Opener};
use staircase_codec::{Error, Scheme};

use crate::Manifest;

/// The segments of one version.
pub(super) struct VersionLayout {
    /// The first is what the version's own key seals.
    segments: Vec<Segment>,
    /// The segment with the largest stripes.
    widest: Arc<Layout>,
    /// The bytes of each step in a share.
    step_lengths: Vec<u64>,
    /// The plaintext that a read can ask for.
    size: u64,
}

/// What one key seals.
pub(super) struct Segment {
    /// Parts of one size share theirs.
    pub(super) layout: Arc<Layout>,
    pub(super) first_stripe: u64,
    /// Where its plaintext begins.
    first_byte: u64,
    /// Where it begins in each step.
    offsets: Vec<u64>,
    /// `None` if its key comes from the nodes' key shares.
    entry: Option<IndexEntry>,
}

impl Segment {
    fn stripes(&self) -> Range<u64> {
        self.first_stripe..self.first_stripe + self.layout.stripes()
    }

    /// Some of its stripes, counted from its own first.
    pub(super) fn local(&self, stripes: &Range<u64>) -> Range<u64> {
        stripes.start - self.first_stripe..stripes.end - self.first_stripe
    }

    /// `None` unless it is a part.
    pub(super) fn part_opener(&self) -> Option<Result<Opener, Error>> {
        self.entry.as_ref().map(|entry| entry.opener(self.layout.scheme()))
    }

    pub(super) fn is_part(&self) -> bool {
        self.entry.is_some()
    }
}

fn is_same_shape(a: &Layout, b: &Layout) -> bool {
    let shape = |layout: &Layout| (layout.size(), layout.stripe_size(), layout.attributes_len());
    shape(a) == shape(b)
}

impl VersionLayout {
    /// What the version's own key seals: all of it, unless it is linked. `None` for a tombstone.
    pub(super) fn own(manifest: &Manifest) -> Option<Self> {
        let layout = Arc::new(manifest.layout()?.clone());
        let steps = layout.scheme().steps().len();
        let step_lengths = (0..steps).map(|step| manifest.step_len(step)).collect::<Option<_>>()?;
        let own = Segment {
            layout: layout.clone(),
            first_stripe: 0,
            first_byte: 0,
            offsets: vec![0; steps],
            entry: None,
        };
        Some(Self { segments: vec![own], size: layout.size(), widest: layout, step_lengths })
    }

    /// Adds the parts that a linked version's `index` lists. They must make up its `size`, and
    /// fill its steps.
    pub(super) fn with_parts(mut self, index: &[u8], size: u64) -> Result<Self, Error> {
        let mut previous = self.segments[0].layout.clone();
        let mut first_stripe = previous.stripes();
        let mut offsets: Vec<_> =
            (0..self.step_lengths.len()).map(|step| previous.step_len(step)).collect();
        self.size = 0;
        for entry in IndexEntry::decode_all(index)? {
            let layout = entry.layout(previous.scheme())?;
            if !is_same_shape(&layout, &previous) {
                previous = Arc::new(layout);
            }
            let layout = &previous;
            self.segments.push(Segment {
                layout: layout.clone(),
                first_stripe,
                first_byte: self.size,
                offsets: offsets.clone(),
                entry: Some(entry),
            });
            // No sum can overflow: there are under 2^14 parts, each of under 2^49 bytes.
            first_stripe += layout.stripes();
            self.size += layout.size();
            for (step, offset) in offsets.iter_mut().enumerate() {
                *offset += layout.step_len(step);
            }
            if layout.stripe_size() > self.widest.stripe_size() {
                self.widest = layout.clone();
            }
        }
        if self.size == size && offsets == self.step_lengths {
            Ok(self)
        } else {
            Err(Error::BadIndex)
        }
    }

    pub(super) fn scheme(&self) -> &Scheme {
        self.widest.scheme()
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// Plaintext bytes in the largest stripe.
    pub(super) fn stripe_size(&self) -> usize {
        self.widest.stripe_size()
    }

    /// The number of stripes in all segments.
    pub(super) fn stripes(&self) -> u64 {
        self.segment_of(u64::MAX).stripes().end
    }

    /// The segment that has `stripe`, or else the last.
    pub(super) fn segment_of(&self, stripe: u64) -> &Segment {
        &self.segments[self.segments.partition_point(|next| next.first_stripe <= stripe) - 1]
    }

    /// The last segment that begins at or before `byte`. That is never the index of a linked
    /// version, since its first part begins at 0 too.
    fn segment_at(&self, byte: u64) -> &Segment {
        &self.segments[self.segments.partition_point(|next| next.first_byte <= byte) - 1]
    }

    /// The stripes that hold `bytes`. A range that reaches the end takes in the last stripe.
    pub(super) fn stripes_for(&self, bytes: Range<u64>) -> Range<u64> {
        let first = self.segment_at(bytes.start);
        let start = bytes.start - first.first_byte;
        let start = first.first_stripe + first.layout.stripes_for(start..start).start;
        let last = self.segment_at(bytes.end);
        let end = last.first_stripe + last.layout.stripes_for(0..bytes.end - last.first_byte).end;
        start..end
    }

    /// How much plaintext comes before `stripe`.
    pub(super) fn bytes_before(&self, stripe: u64) -> u64 {
        let Segment { layout, first_stripe, first_byte, entry, .. } = self.segment_of(stripe);
        let is_index = entry.is_none() && self.segments.len() > 1;
        let within = ((stripe - first_stripe) * layout.stripe_size() as u64).min(layout.size());
        if is_index { 0 } else { first_byte + within }
    }

    /// `stripes`, cut where one segment ends and the next begins.
    pub(super) fn by_segment(&self, mut stripes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let run = stripes.start..stripes.end.min(self.segment_of(stripes.start).stripes().end);
            stripes.start = run.end;
            (!run.is_empty()).then_some(run)
        })
    }

    /// How many stripes to handle at once so that `d` shares of them take about `budget` bytes.
    pub(super) fn stripes_within(&self, budget: usize, d: usize) -> u64 {
        self.widest.stripes_within(budget, d)
    }

    /// The bytes of one step in a share.
    pub(super) fn step_len(&self, step: usize) -> u64 {
        self.step_lengths[step]
    }

    /// Where `step` of `stripes` lies in a share.
    pub(super) fn range(&self, step: usize, stripes: Range<u64>) -> Range<u64> {
        let step_start: u64 = self.step_lengths[..step].iter().sum();
        let within = self.range_in_step(step, stripes);
        step_start + within.start..step_start + within.end
    }

    /// Where `stripes` lie, counted from the start of `step`.
    pub(super) fn range_in_step(&self, step: usize, stripes: Range<u64>) -> Range<u64> {
        let offset = |stripe: u64| {
            let segment = self.segment_of(stripe);
            let before = 0..stripe - segment.first_stripe;
            segment.offsets[step] + segment.layout.range_in_step(step, before).end
        };
        offset(stripes.start)..offset(stripes.end)
    }
}
