//! Naming the stored bytes of a share.

use std::ops::Range;

use crate::disk::ShareFile;

/// Has nothing of the object's name, so that a name never becomes a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ShareId(pub(super) u128);

impl ShareId {
    /// The time, and then 80 random bits, which alone keep ids apart. New blocks then meet in the
    /// same few pages of sled; spread over all pages, each write would load and rewrite one.
    pub(super) fn new(now_ms: u64, random: [u8; 16]) -> Self {
        Self(u128::from(now_ms) << 80 | u128::from_le_bytes(random) >> 48)
    }

    pub(super) fn from_halves(high: u64, low: u64) -> Self {
        Self(u128::from(high) << 64 | u128::from(low))
    }

    pub(super) fn file(self, step: usize) -> ShareFile {
        ShareFile { share: self.0, step }
    }
}

/// What a share's blocks are kept in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Medium {
    /// The database, for a share within the inline limit.
    Sled,
    /// One file for each step.
    Files,
    /// Other shares. Each step has a file here too, which lists them; see `extents`.
    Linked,
}

/// Where a share's blocks are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) id: ShareId,
    pub(super) medium: Medium,
}

/// Steps of a share, and key slots, that their owner has given up and that must be erased.
#[derive(Debug, PartialEq)]
pub(super) struct Garbage {
    pub(super) place: Place,
    pub(super) steps: Range<usize>,
    pub(super) slots: Vec<u32>,
}
