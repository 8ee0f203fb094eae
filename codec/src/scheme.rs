//! The parameters of a code, and the shape that they give its message matrix.

use std::fmt;
use std::ops::Range;

use crate::Error;

/// The parameters of a code. A `Scheme` is always valid.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Scheme {
    n: usize,
    z: usize,
    /// Strictly descending; the last is the threshold.
    steps: Vec<usize>,
}

/// One block M_j of the message matrix, for a secret of some length. Each step has one.
///
/// A block's *load* is what it hides. The first block's load is the secret. A later block's load is
/// the rows of the earlier blocks that a reader with its fewer shares cannot solve for.
#[derive(Debug, Clone)]
pub(crate) struct Block {
    /// d_j: the rows of load, then z rows of keys.
    pub(crate) rows: usize,
    /// α_j = d_j − z.
    pub(crate) load_rows: usize,
    /// W_(j-1)..W_j: where the block lies in each share.
    pub(crate) columns: Range<usize>,
}

impl Block {
    /// Bytes in each row, and so in each share.
    pub(crate) fn width(&self) -> usize {
        self.columns.len()
    }

    /// Bytes of load, padding included.
    pub(crate) fn load_len(&self) -> usize {
        self.load_rows * self.width()
    }

    /// Bytes of random keys.
    pub(crate) fn key_len(&self) -> usize {
        (self.rows - self.load_rows) * self.width()
    }
}

impl Scheme {
    /// The universal scheme: optimal for every read size from `k + z` to `n`.
    pub fn new(n: usize, k: usize, z: usize) -> Result<Self, Error> {
        let threshold = Self::with_steps(n, k, z, &[])?.threshold();
        Ok(Self { n, z, steps: (threshold..=n).rev().collect() })
    }

    /// A scheme that is optimal for the read sizes `steps`, in any order. The threshold `k + z` is
    /// always a step, so `&[d]` gives the paper's fixed-d code and `&[]` a classic ramp code.
    pub fn with_steps(n: usize, k: usize, z: usize, steps: &[usize]) -> Result<Self, Error> {
        // Each share needs a point of its own, and the field has 255 besides zero.
        if !(2..=255).contains(&n) {
            return Err(Error::ShareCount { n });
        }
        if k == 0 || z == 0 {
            return Err(Error::ZeroParameter { k, z });
        }
        let threshold = k.saturating_add(z);
        if threshold > n {
            return Err(Error::ThresholdAboveN { n, k, z });
        }
        if let Some(&step) = steps.iter().find(|step| !(threshold..=n).contains(step)) {
            return Err(Error::StepOutOfRange { step, threshold, n });
        }
        let steps = (threshold..=n).rev().filter(|d| *d == threshold || steps.contains(d));
        Ok(Self { n, z, steps: steps.collect() })
    }

    /// The number of shares.
    pub fn n(&self) -> usize {
        self.n
    }

    /// A share is 1/k of the secret's size.
    pub fn k(&self) -> usize {
        self.threshold() - self.z
    }

    /// This many shares say nothing about the secret.
    pub fn z(&self) -> usize {
        self.z
    }

    /// t = k + z: this many shares recover the secret.
    pub fn threshold(&self) -> usize {
        self.steps[self.steps.len() - 1]
    }

    /// The read sizes for which the code is optimal, largest first. The last is the threshold.
    pub fn steps(&self) -> &[usize] {
        &self.steps
    }

    /// The position in [`steps`](Self::steps) of the largest step that is at most `d`.
    pub fn step_for(&self, d: usize) -> Result<usize, Error> {
        let too_few = Error::TooFewShares { have: d, needed: self.threshold() };
        self.steps.iter().position(|&step| step <= d).ok_or(too_few)
    }

    /// The scheme that is left when every share is cut to the prefix for `threshold`, which must
    /// be a step.
    pub fn raised_to(&self, threshold: usize) -> Result<Self, Error> {
        match self.steps.iter().position(|&step| step == threshold) {
            Some(last) => Ok(Self { n: self.n, z: self.z, steps: self.steps[..=last].to_vec() }),
            None => Err(Error::NotAStep { threshold, steps: self.steps.clone() }),
        }
    }

    /// How many leading bytes of each of `d` shares recover a secret of `secret_len` bytes.
    pub fn prefix_len(&self, secret_len: usize, d: usize) -> Result<usize, Error> {
        Ok(self.blocks(secret_len)[self.step_for(d)?].columns.end)
    }

    /// The length of a whole share of a secret of `secret_len` bytes.
    pub fn share_len(&self, secret_len: usize) -> usize {
        self.blocks(secret_len).last().map_or(0, |block| block.columns.end)
    }

    /// One block for each step. For a secret of L bytes they end at W_1 = ceil(L / α_1) and
    /// W_j = ceil(W_(j-1) · α_(j-1) / α_j).
    pub(crate) fn blocks(&self, secret_len: usize) -> Vec<Block> {
        let mut blocks = Vec::with_capacity(self.steps.len());
        // The secret with all its padding so far. The next step's prefixes must carry as much.
        let mut padded_len = secret_len;
        let mut start = 0;
        for &rows in &self.steps {
            let load_rows = rows - self.z;
            let end = padded_len.div_ceil(load_rows);
            blocks.push(Block { rows, load_rows, columns: start..end });
            // Saturating keeps an absurd length absurd, for the caller's length checks to refuse.
            padded_len = end.saturating_mul(load_rows);
            start = end;
        }
        blocks
    }

    /// The field element at which share `number` is evaluated, if the scheme has such a share.
    pub(crate) fn point_of(&self, number: usize) -> Result<u8, Error> {
        let point = u8::try_from(number).ok().filter(|_| (1..=self.n).contains(&number));
        point.ok_or(Error::ShareNumber { number, n: self.n })
    }

    /// The form that headers store and seals are bound to: n, k, z, and a 256-bit set of the steps,
    /// in which step d is bit d mod 8 of byte d / 8.
    pub(crate) fn to_bytes(&self) -> [u8; 35] {
        let mut bytes = [0; 35];
        let (parameters, step_set) = bytes.split_at_mut(3);
        parameters.copy_from_slice(&[self.n, self.k(), self.z].map(|value| value as u8));
        for d in &self.steps {
            step_set[d / 8] |= 1 << (d % 8);
        }
        bytes
    }
}

impl Default for Scheme {
    /// (6, 2, 2), universal: it takes as much disk as three replicas.
    fn default() -> Self {
        Self { n: 6, z: 2, steps: vec![6, 5, 4] }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steps: Vec<_> = self.steps.iter().map(usize::to_string).collect();
        write!(f, "n = {}, k = {}, z = {}, steps {}", self.n, self.k(), self.z, steps.join(","))
    }
}
