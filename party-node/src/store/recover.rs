//! What a start does: count the objects, find the superseded versions again, and erase what a crash
//! left without an owner.

use std::ops::Bound::Unbounded;
use std::time::Duration;

use super::Store;
use super::collect::Garbage;
use super::record::Record;
use super::shares::{Medium, Place};
use super::slots::SlotSet;
use crate::Error;
use crate::disk::Table;

/// A share's step in eight bytes, so that the owners of millions fit in a few megabytes. Were two
/// places to have the same fingerprint, a leftover might be kept; no share could be lost.
fn fingerprint(place: Place, step: usize) -> u64 {
    (place.id.0 as u64) << 9 | u64::from(place.medium == Medium::Files) << 8 | step as u64
}

impl Store {
    pub(super) fn recover(&self) -> Result<(), Error> {
        let (mut last_steps, slots) = self.take_stock()?;
        self.slots.erase(&self.slots.unowned(&slots))?;
        last_steps.sort_unstable();
        self.shares.for_each_step(|place, step| {
            let wanted = fingerprint(place, step);
            let next = last_steps.get(last_steps.partition_point(|&last| last < wanted));
            if next.is_none_or(|last| last >> 8 != wanted >> 8) {
                self.collector.discard(Garbage { place, steps: step..step + 1, slots: Vec::new() });
            }
        })?;
        match self.collect() {
            Err(Error::Full) => Ok(()),
            other => other,
        }
    }

    /// Gives the fingerprint of each share's last step, and the key slots that have owners.
    fn take_stock(&self) -> Result<(Vec<u64>, SlotSet), Error> {
        let (mut last_steps, mut slots, mut damaged) = (Vec::new(), SlotSet::default(), 0);
        let mut current: Option<Record> = None;
        for entry in self.disk.walk(Table::Records, (Unbounded, Unbounded)).rev() {
            let (key, value) = entry?;
            let Some(record) = Record::decode(&key, &value)? else {
                // What it owned is erased, and a repair brings the version back.
                damaged += 1;
                if self.make_room().is_ok() {
                    self.db.remove(Table::Records, &key)?;
                }
                continue;
            };
            if let Some(share) = &record.state.share {
                last_steps.push(fingerprint(share.place(), share.slots.len() - 1));
                share.slots.iter().for_each(|&slot| slots.insert(slot));
            }
            let (name, version) = (record.manifest.name(), record.manifest.version());
            let successor = current.as_ref().filter(|current| current.manifest.name() == name);
            let is_object = successor.is_none() && record.state.committed && record.has_share();
            self.health.count_object(false, is_object);
            self.health.count_bytes(0, record.share_len());
            match successor {
                Some(current) if current.is_tombstone() => {
                    self.collector.schedule(name, version, Duration::ZERO);
                }
                Some(_) => self.collector.schedule(name, version, self.config.retention),
                None if record.state.committed => current = Some(record),
                None => {}
            }
        }
        if damaged > 0 {
            tracing::error!(damaged, "the shares of damaged records are lost");
        }
        Ok((last_steps, slots))
    }
}
