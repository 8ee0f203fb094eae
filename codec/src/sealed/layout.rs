//! The arithmetic of where things are in a share.

use std::ops::Range;

use crate::limits::{MAX_ATTRIBUTES_LEN, MAX_SIZE, STRIPE_SIZES, TAG_LEN};
use crate::scheme::Block;
use crate::{Error, Scheme};

/// Where each stripe of an object lies in its shares.
///
/// An object is its data stripes, all full but perhaps the last, and then a closing stripe with
/// its attributes. A share is the first step of every stripe, then the second step of every
/// stripe, and so on. A step is named here by its position in [`Scheme::steps`]. Methods panic if
/// given a step that the scheme does not have.
#[derive(Debug, Clone)]
pub struct Layout {
    scheme: Scheme,
    stripe_size: usize,
    size: u64,
    attributes_len: usize,
    /// The blocks of a full stripe, of the partial one and of the closing one.
    full: Vec<Block>,
    partial: Vec<Block>,
    closing: Vec<Block>,
}

impl Layout {
    /// The layout of an object of `size` bytes.
    pub fn new(
        scheme: &Scheme,
        stripe_size: usize,
        size: u64,
        attributes_len: usize,
    ) -> Result<Self, Error> {
        if !STRIPE_SIZES.contains(&stripe_size) {
            return Err(Error::StripeSize(stripe_size));
        }
        if size > MAX_SIZE {
            return Err(Error::ObjectTooLarge);
        }
        if attributes_len > MAX_ATTRIBUTES_LEN {
            return Err(Error::AttributesTooLarge(attributes_len));
        }
        let partial_len = (size % stripe_size as u64) as usize;
        Ok(Self {
            scheme: scheme.clone(),
            stripe_size,
            size,
            attributes_len,
            full: scheme.blocks(stripe_size + TAG_LEN),
            partial: scheme.blocks(partial_len + TAG_LEN),
            closing: scheme.blocks(attributes_len + TAG_LEN),
        })
    }

    /// The scheme that the object was sealed for.
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// Plaintext bytes in a full stripe.
    pub fn stripe_size(&self) -> usize {
        self.stripe_size
    }

    /// Plaintext bytes in the object.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Plaintext bytes in the closing stripe.
    pub fn attributes_len(&self) -> usize {
        self.attributes_len
    }

    /// The number of stripes, the closing one included.
    pub fn stripes(&self) -> u64 {
        self.closing_stripe() + 1
    }

    /// The position of the closing stripe.
    pub fn closing_stripe(&self) -> u64 {
        self.size.div_ceil(self.stripe_size as u64)
    }

    /// The stripes that hold `bytes`. A range that reaches the end of the object takes in the
    /// closing stripe, which proves that the object ends there.
    pub fn stripes_for(&self, bytes: Range<u64>) -> Range<u64> {
        let stripe_size = self.stripe_size as u64;
        let start =
            if bytes.start < self.size { bytes.start / stripe_size } else { self.closing_stripe() };
        let end =
            if bytes.end < self.size { bytes.end.div_ceil(stripe_size) } else { self.stripes() };
        start..end
    }

    /// How many stripes to handle at once so that `d` shares of them take about `budget` bytes;
    /// at least one.
    pub fn stripes_within(&self, budget: usize, d: usize) -> u64 {
        let bytes_per_share = self.full.last().map_or(0, |block| block.columns.end);
        let bytes_per_stripe = bytes_per_share.saturating_mul(d).max(1);
        (budget / bytes_per_stripe).max(1) as u64
    }

    /// The bytes of one step in a share.
    pub fn step_len(&self, step: usize) -> u64 {
        self.offset_in_step(step, self.stripes())
    }

    /// The bytes of the first `steps` steps in a share.
    pub fn prefix_len(&self, steps: usize) -> u64 {
        (0..steps).map(|step| self.step_len(step)).sum()
    }

    /// Where `step` of `stripes` lies in a share.
    pub fn range(&self, step: usize, stripes: Range<u64>) -> Range<u64> {
        let step_start = self.prefix_len(step);
        let within = self.range_in_step(step, stripes);
        step_start + within.start..step_start + within.end
    }

    /// Where `stripes` lie, counted from the start of `step`.
    pub fn range_in_step(&self, step: usize, stripes: Range<u64>) -> Range<u64> {
        self.offset_in_step(step, stripes.start)..self.offset_in_step(step, stripes.end)
    }

    /// The bytes of `step` that the stripes before `stripe` take.
    fn offset_in_step(&self, step: usize, stripe: u64) -> u64 {
        let full_stripes = self.size / self.stripe_size as u64;
        let full_bytes = stripe.min(full_stripes) * self.full[step].width() as u64;
        // At most two: the partial stripe and the closing one.
        let others = full_stripes..stripe.min(self.stripes());
        let other_bytes: u64 = others.map(|other| self.blocks(other)[step].width() as u64).sum();
        full_bytes + other_bytes
    }

    pub(super) fn plaintext_len(&self, stripe: u64) -> usize {
        if stripe == self.closing_stripe() {
            return self.attributes_len;
        }
        let stripe_size = self.stripe_size as u64;
        (self.size - stripe * stripe_size).min(stripe_size) as usize
    }

    /// The blocks of `stripe` once it is sealed, one for each step.
    pub(super) fn blocks(&self, stripe: u64) -> &[Block] {
        if stripe == self.closing_stripe() {
            &self.closing
        } else if self.plaintext_len(stripe) == self.stripe_size {
            &self.full
        } else {
            &self.partial
        }
    }
}
