//! Nodes that forget: disks that are swapped for blank ones, or for old copies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::NodeNumber;
use staircase_proto::v1::Standing;

use crate::disk::MemoryDisk;
use crate::faults;
use crate::history::Moment;
use crate::world::World;

/// What an operator does to a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Swap {
    Blank,
    /// A restore, followed by `staircase node restored`.
    Declared,
    /// A restore of which the node is told nothing.
    Silent,
}

/// The backups of a run, and which nodes have forgotten when.
#[derive(Default)]
pub(crate) struct Forgetting {
    backups: Mutex<BTreeMap<NodeNumber, Backup>>,
    lapses: Mutex<Vec<Lapse>>,
}

struct Backup {
    disk: MemoryDisk,
    taken: Duration,
}

/// A time in which a node may lack what it has acknowledged.
struct Lapse {
    node: NodeNumber,
    swap: Swap,
    began: Moment,
    ended: Option<Moment>,
}

impl Forgetting {
    /// The nodes that got another disk after `moment`.
    pub(crate) fn swapped_since(&self, moment: Moment) -> BTreeSet<NodeNumber> {
        self.nodes_where(|lapse| lapse.began > moment)
    }

    /// The nodes that were in a lapse at some time since `moment`.
    pub(crate) fn forgetful_since(&self, moment: Moment) -> BTreeSet<NodeNumber> {
        self.nodes_where(|lapse| lapse.reaches(moment))
    }

    /// Those of them that did not know it.
    pub(crate) fn silent_since(&self, moment: Moment) -> BTreeSet<NodeNumber> {
        self.nodes_where(|lapse| lapse.swap == Swap::Silent && lapse.reaches(moment))
    }

    fn nodes_where(&self, wanted: impl Fn(&Lapse) -> bool) -> BTreeSet<NodeNumber> {
        self.lapses.lock().iter().filter(|lapse| wanted(lapse)).map(|lapse| lapse.node).collect()
    }

    fn end_lapses(&self, now: Moment, is_over: impl Fn(&Lapse) -> bool) {
        let mut lapses = self.lapses.lock();
        let open = lapses.iter_mut().filter(|lapse| lapse.ended.is_none());
        open.filter(|lapse| is_over(lapse)).for_each(|lapse| lapse.ended = Some(now));
    }
}

impl Lapse {
    /// Whether no repair can tell when it is over. A liar may say that it has shares that it lacks.
    fn is_hidden(&self, world: &World) -> bool {
        self.swap == Swap::Silent || world.scenario.liars.contains(&self.node)
    }

    fn reaches(&self, moment: Moment) -> bool {
        self.ended.is_none_or(|ended| ended > moment)
    }
}

/// The nodes that are in a lapse now.
pub(crate) fn forgetful(world: &World) -> BTreeSet<NodeNumber> {
    note_who_has_joined(world);
    world.forgetting.forgetful_since(world.history.next_moment())
}

/// A node that has joined is taken at its word, and from then on is held to every promise again.
pub(crate) fn note_who_has_joined(world: &World) {
    world.forgetting.end_lapses(world.history.next_moment(), |lapse| {
        let has_joined = !lapse.is_hidden(world) && !world.site(lapse.node).is_joining();
        if has_joined {
            world.journal.count("node that has joined");
        }
        has_joined
    });
}

/// Call this when a repair has found nothing more to mend. Only that ends a hidden lapse.
pub(crate) fn note_full_repair(world: &World) {
    world.forgetting.end_lapses(world.history.next_moment(), |lapse| lapse.is_hidden(world));
}

/// Gives some node a blank disk, if the cluster can bear it.
pub(crate) fn replace_any(world: &Arc<World>) {
    let node = faults::any_node(world);
    if can_bear(world, node) {
        swap_disk(world, node, Swap::Blank);
    }
}

/// Restores some node, if the cluster can bear it. A node without a usable backup gets one instead.
pub(crate) fn restore_any(world: &Arc<World>) {
    let World { scenario, forgetting, dice, .. } = &**world;
    // A node that has a backup comes first. Otherwise most backups would grow too old unused.
    let waiting = forgetting.backups.lock().keys().next().copied();
    let node = waiting.filter(|_| dice.chance(0.7)).unwrap_or_else(|| faults::any_node(world));

    // A backup that is older than the tombstones can bring a name back.
    let taken = forgetting.backups.lock().get(&node).map(|backup| backup.taken);
    if taken.is_none_or(|taken| world.calendar.elapsed() - taken >= scenario.keep_tombstones) {
        back_up(world, node);
    } else if can_bear(world, node) {
        let is_silent = scenario.undeclared.contains(&node);
        swap_disk(world, node, if is_silent { Swap::Silent } else { Swap::Declared });
    }
}

/// Whether the scenario lets `node` forget now.
fn can_bear(world: &World, node: NodeNumber) -> bool {
    let mut lost = forgetful(world);
    lost.insert(node);
    lost.len() <= world.scenario.may_forget
}

pub(crate) fn back_up(world: &World, node: NodeNumber) {
    let backup = Backup { disk: world.site(node).disk().backup(), taken: world.calendar.elapsed() };
    world.forgetting.backups.lock().insert(node, backup);
    world.journal.note(None, format!("node {node} is backed up"));
}

/// The node starts again by itself, after a while. A restore needs a backup, and uses it up.
pub(crate) fn swap_disk(world: &Arc<World>, node: NodeNumber, swap: Swap) {
    let backup = world.forgetting.backups.lock().remove(&node).map(|backup| backup.disk);
    let restored = || backup.expect("a node is backed up before it is restored");
    let (disk, standing, event) = match swap {
        Swap::Blank => (MemoryDisk::blank(), Some(Standing::Blank), "blank disk"),
        Swap::Declared => (restored(), Some(Standing::Restored), "declared restore"),
        Swap::Silent => (restored(), None, "silent restore"),
    };
    faults::crash(world, node);
    world.site(node).replace_disk(disk, standing.filter(|_| !world.options.reckless));

    let began = world.history.next_moment();
    world.forgetting.lapses.lock().push(Lapse { node, swap, began, ended: None });
    world.journal.count(event);
    world.journal.note(None, format!("node {node} forgets: {event}"));
}
