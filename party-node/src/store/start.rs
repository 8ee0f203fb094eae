//! Opening a store: count the objects, find the superseded versions again, and erase what a crash
//! left without an owner.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::Unbounded;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_net::Pool;
use staircase_net::host::Host;
use staircase_proto::v1::Standing;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::collector::Collector;
use super::db::Db;
use super::extents;
use super::health::Health;
use super::membership::Membership;
use super::place::{Garbage, Medium, Place, ShareId};
use super::record::{self, Record, Share};
use super::references::References;
use super::shares::Shares;
use super::slots::{SlotSet, Slots};
use super::state::{FLOOR_KEY, Store};
use super::upload::Upload;
use super::uploads::Uploads;
use crate::config::NodeConfig;
use crate::disk::{Disk, Table};
use crate::error::Error;
use crate::mark::Marks;

/// Names share this many locks; enough that unrelated calls rarely meet.
const NAME_LOCKS: usize = 1024;

/// Buffers that are kept for large reads.
const SPARE_READ_BUFFERS: usize = 8;

/// What the records own.
#[derive(Default)]
struct Owned {
    /// The fingerprint of each share's last step, sorted.
    last_steps: Vec<u64>,
    slots: SlotSet,
    /// Whether the table of a linked share could not be read, so that it owns more than is known.
    is_incomplete: bool,
    /// The names that there are parts for.
    part_targets: BTreeSet<String>,
}

/// The low bits of a fingerprint, which hold the step.
const STEP_BITS: u32 = 8;

/// A share's step in eight bytes, so that the owners of millions fit in a few megabytes. Were two
/// places to have the same fingerprint, a leftover might be kept; no share could be lost.
fn fingerprint(place: Place, step: usize) -> u64 {
    let share = (place.id.0 as u64) << 1 | u64::from(place.medium != Medium::Sled);
    share << STEP_BITS | step as u64
}

/// Each place that a share has its steps in. Any one step's table lists them all.
fn places_of(disk: &dyn Disk, share: &Share) -> Option<Vec<Place>> {
    let extents =
        (0..share.slots.len()).find_map(|step| extents::of_step(disk, share, step).ok())?;
    Some(extents.into_iter().map(|extent| extent.place).collect())
}

impl Owned {
    fn add_steps(&mut self, disk: &dyn Disk, share: &Share) {
        let last_step = share.slots.len() - 1;
        self.last_steps.push(fingerprint(share.place(), last_step));
        if share.place().medium == Medium::Linked {
            let places = places_of(disk, share);
            self.is_incomplete |= places.is_none();
            let places = places.into_iter().flatten();
            self.last_steps.extend(places.map(|place| fingerprint(place, last_step)));
        }
    }

    /// The fingerprints, without their steps, of the places that may have several owners.
    fn shared(&self) -> BTreeSet<u64> {
        let pairs =
            self.last_steps.windows(2).map(|pair| (pair[0] >> STEP_BITS, pair[1] >> STEP_BITS));
        pairs.filter(|(first, second)| first == second).map(|(place, _)| place).collect()
    }

    /// A record owns every step of its share up to its last one.
    fn has_step(&self, place: Place, step: usize) -> bool {
        let wanted = fingerprint(place, step);
        let next = self.last_steps.partition_point(|&last| last < wanted);
        self.last_steps.get(next).is_some_and(|last| last >> STEP_BITS == wanted >> STEP_BITS)
    }
}

/// Counts the share files that a start would erase.
pub(super) fn files_without_records(disk: &dyn Disk) -> Result<u64, Error> {
    let mut owned = Owned::default();
    for record in record::decode_all(disk.walk(Table::Records, (Unbounded, Unbounded))) {
        if let Some(share) = record?.state.share {
            owned.add_steps(disk, &share);
        }
    }
    owned.last_steps.sort_unstable();
    let mut found = 0;
    disk.list_share_files(&mut |file| {
        let place = Place { id: ShareId(file.share), medium: Medium::Files };
        found += u64::from(!owned.has_step(place, file.step));
    })?;
    Ok(found)
}

impl Store {
    /// All that can be read from `disk` must be durable, since the node will vouch for it.
    pub(crate) fn open(
        config: NodeConfig,
        disk: Arc<dyn Disk>,
        host: Arc<dyn Host>,
    ) -> Result<Self, Error> {
        let db = Arc::new(Db::new(disk.clone()));
        let has_lost_records = Marks::read(&*disk)?.show_lost_records();
        if has_lost_records {
            // Starting would erase the files that the lost records owned, which a salvage can keep.
            // But in a backup that was restored, they may never have had any.
            let is_restored = Membership::read(&*disk)?.standing == Standing::Restored;
            if !is_restored && files_without_records(&*disk)? > 0 {
                return Err(Error::Damaged("database"));
            }
            tracing::error!(
                "the database is damaged, and has lost its latest records; a repair will restore them"
            );
        }
        let membership = Mutex::new(Membership::read(&*disk)?);
        let shares = Shares::new(disk.clone(), db.clone());
        let slots = Slots::open(disk.clone())?;
        let stored_floor = disk.get(Table::Meta, FLOOR_KEY)?;
        let floor = stored_floor.and_then(|bytes| bytes.first_chunk().copied());
        let store = Self {
            config,
            cluster_record: Default::default(),
            lock_seed: host.random_u64(),
            host,
            disk,
            db,
            shares,
            read_buffers: Pool::new(SPARE_READ_BUFFERS),
            slots,
            collector: Collector::default(),
            uploads: Uploads::default(),
            references: References::default(),
            activity: Activity::default(),
            health: Health::default(),
            mark_is_stale: AtomicBool::new(true),
            floor: Mutex::new(floor.map_or(0, u64::from_be_bytes)),
            membership,
            name_locks: (0..NAME_LOCKS).map(|_| Mutex::default()).collect(),
            closed: CancellationToken::new().drop_guard(),
        };
        if has_lost_records {
            store.join_after_damage()?;
        }
        store.load_cluster_record()?;
        let mut owned = store.scan_records()?;
        store.count_references(&owned.shared())?;
        if owned.is_incomplete {
            store.count_unreadable_links()?;
        }
        store.restore_uploads(&mut owned)?;
        store.erase_leftovers(&owned)?;
        Ok(store)
    }

    /// Makes the node joining, and says whether there was room to record that. With a full disk it
    /// must still start.
    fn join_after_damage(&self) -> Result<bool, Error> {
        let membership = Membership::joining(Standing::Restored, &*self.host);
        *self.membership.lock() = membership;
        let has_room = self.make_room().is_ok();
        if has_room {
            membership.write(&*self.disk)?;
        }
        Ok(has_room)
    }

    /// Counts the objects, schedules the superseded versions, and notes what the records own.
    fn scan_records(&self) -> Result<Owned, Error> {
        let mut owned = Owned::default();
        let mut damaged = 0;
        let mut is_joining_on_disk = false;
        let key_file_len = self.disk.key_file_len()?;
        // The scan runs backwards, so a name's first committed record is its current version.
        let mut current: Option<Record> = None;
        for entry in self.disk.walk(Table::Records, (Unbounded, Unbounded)).rev() {
            let (key, value) = entry?;
            let Some(record) = Record::decode(&key, &value)? else {
                // What it owned is erased, and a repair brings the version back.
                damaged += 1;
                is_joining_on_disk = is_joining_on_disk || self.join_after_damage()?;
                // Until then the record stays, so that the next start finds it too.
                if is_joining_on_disk && self.make_room().is_ok() {
                    self.db.remove(Table::Records, &key)?;
                }
                continue;
            };

            if let Some(share) = &record.state.share {
                owned.add_steps(&*self.disk, share);
                for &slot in &share.slots {
                    owned.slots.insert(slot);
                }
            }
            owned.part_targets.extend(record.manifest.part_of().map(str::to_owned));
            self.health.count_bytes(0, record.share_len());
            self.review_damage(&record, key_file_len);

            let name = record.manifest.name();
            let successor = current.as_ref().filter(|current| current.manifest.name() == name);
            match successor {
                // A crash cut this delete short.
                Some(successor) if successor.is_tombstone() => {
                    self.collector.schedule(name, record.version(), Duration::ZERO);
                }
                Some(_) => self.collector.schedule(name, record.version(), self.config.retention),
                None if record.state.committed => {
                    self.health.count_object(None, Some(&record));
                    current = Some(record);
                }
                // It may be committed elsewhere, so only a repair can give it up.
                None => {}
            }
        }
        if damaged > 0 {
            tracing::error!(damaged, "the shares of damaged records are lost");
        }
        if let shares @ 1.. = self.health.damaged_shares() {
            tracing::error!(shares, "shares are missing or damaged; a repair will rebuild them");
        }
        owned.last_steps.sort_unstable();
        Ok(owned)
    }

    /// Counts the owners of each step of the `shared` places, which a link has staged and not
    /// committed. Fingerprints alone will not do: a wrong count could erase a share.
    fn count_references(&self, shared: &BTreeSet<u64>) -> Result<(), Error> {
        if shared.is_empty() {
            return Ok(());
        }
        let mut seen = BTreeSet::new();
        for record in self.records_after("", "") {
            let Some(share) = record?.state.share else { continue };
            let mut places = places_of(&*self.disk, &share).unwrap_or_default();
            places.retain(|&place| shared.contains(&(fingerprint(place, 0) >> STEP_BITS)));
            for place in places {
                for step in 0..share.slots.len() {
                    if !seen.insert((place, step)) {
                        self.references.add(place, step);
                    }
                }
            }
        }
        Ok(())
    }

    /// A link whose table cannot be read now may own any part for its name, and whatever a rival link
    /// owns. So it is counted as an owner of all those. If it is not one, the next start frees them.
    fn count_unreadable_links(&self) -> Result<(), Error> {
        let mut unreadable = BTreeMap::<String, usize>::new();
        for record in self.records_after("", "") {
            let record = record?;
            if record.state.share.is_some_and(|share| places_of(&*self.disk, &share).is_none()) {
                *unreadable.entry(record.manifest.name().as_str().to_owned()).or_default() += 1;
            }
        }
        for record in self.records_after("", "") {
            let Record { manifest, state } = record?;
            let own_name = manifest.linked().map(|_| manifest.name().as_str());
            let owners = manifest.part_of().or(own_name).and_then(|name| unreadable.get(name));
            let (Some(&owners), Some(share)) = (owners, state.share) else { continue };
            for place in places_of(&*self.disk, &share).unwrap_or_default() {
                for step in 0..share.slots.len() {
                    (0..owners).for_each(|_| self.references.add(place, step));
                }
            }
        }
        Ok(())
    }

    /// Keeps the unfinished shares that have checkpoints, and adds them to what is `owned`.
    fn restore_uploads(&self, owned: &mut Owned) -> Result<(), Error> {
        let mut last_steps = Vec::new();
        for (key, checkpoint) in self.checkpoints()? {
            // The share may have moved from sled to files since.
            let has_record = |id| {
                [Medium::Sled, Medium::Files]
                    .iter()
                    .any(|&medium| owned.has_step(Place { id, medium }, 0))
            };
            match checkpoint {
                Some(checkpoint) if !has_record(checkpoint.place.id) => {
                    last_steps.push(fingerprint(checkpoint.place, checkpoint.blocks.len() - 1));
                    self.uploads.restore(key.clone(), Upload::found(key, checkpoint));
                }
                // A crash came just after the share got its record. Were the upload kept, its expiry
                // would erase that share.
                _ => self.remove_checkpoint(&key),
            }
        }
        owned.last_steps.append(&mut last_steps);
        owned.last_steps.sort_unstable();
        Ok(())
    }

    /// No stream is under way yet, so whatever has no owner will never get one.
    fn erase_leftovers(&self, owned: &Owned) -> Result<(), Error> {
        self.slots.erase(&self.slots.unowned(&owned.slots))?;
        self.shares.for_each_step(|place, step| {
            // A disk can fail for a while, so what an unreadable table may list is left for now.
            if !owned.has_step(place, step) && !owned.is_incomplete {
                self.collector.discard(Garbage { place, steps: step..step + 1, slots: Vec::new() });
            }
        })?;
        match self.end_linked_uploads(&owned.part_targets).and_then(|()| self.collect()) {
            // A node with a full disk still starts, and serves reads. It tries again later.
            Err(Error::Full) => Ok(()),
            other => other,
        }
    }
}
