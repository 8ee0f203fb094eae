//! What is on a disk, and whether the disk works.

use std::io;

use rand::Rng;

use super::database::Database;
use super::files::{File, ShareFolder};
use super::search::Needle;

#[derive(Default)]
pub(super) struct State {
    pub(super) contents: Contents,
    /// How many crashes there have been. A mount works only until this changes.
    pub(super) crashes: u64,
    power: Power,
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) database: Database,
    pub(super) shares: ShareFolder,
    pub(super) key_file: File,
    /// Every mark has the same length, so to overwrite this file is to replace it.
    pub(super) mark_file: File,
}

#[derive(Default, PartialEq)]
enum Power {
    #[default]
    On,
    /// So many more changes succeed.
    FailsAfter(u32),
    Failed,
}

impl State {
    pub(super) fn fail_after(&mut self, changes: u32) {
        if !self.has_failed() {
            self.power = Power::FailsAfter(changes);
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.power == Power::Failed
    }

    /// Call this before each write or sync, which must not happen if this fails.
    pub(super) fn count_change(&mut self) -> io::Result<()> {
        match &mut self.power {
            Power::On => {}
            Power::FailsAfter(0) | Power::Failed => {
                self.power = Power::Failed;
                return Err(power_cut());
            }
            Power::FailsAfter(changes) => *changes -= 1,
        }
        Ok(())
    }

    pub(super) fn crash(&mut self, rng: &mut impl Rng) {
        self.contents.database.crash(rng);
        self.contents.shares.crash(rng);
        self.contents.key_file.crash(rng);
        self.contents.mark_file.crash(rng);
        self.crashes += 1;
        self.power = Power::On;
    }

    pub(super) fn backup(&self) -> Self {
        Self { contents: self.contents.clone(), ..Self::default() }
    }

    pub(super) fn may_hold(&self, bytes: &[u8]) -> bool {
        let needle = Needle::new(bytes);
        let Contents { database, shares, key_file, .. } = &self.contents;
        key_file.may_hold(&needle) || shares.may_hold(&needle) || database.may_hold(&needle)
    }
}

pub(super) fn power_cut() -> io::Error {
    io::Error::other("the simulated disk has lost power")
}
