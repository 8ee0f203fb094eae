//! What was acknowledged is on q disks. Only what is synced counts.

use staircase_client::{Name, ObjectInfo};
use staircase_proto::{NodeNumber, v1};

use super::ledger::Acknowledged;
use super::{order, promises};
use crate::history::Moment;
use crate::world::World;
use crate::{Check, forgetting};

/// Checks a write at the moment of its acknowledgement.
pub(crate) fn acknowledged(
    world: &World,
    name: &Name,
    version: v1::Version,
    threshold: usize,
    began: Moment,
) {
    let write = Acknowledged {
        name: name.as_str().to_owned(),
        version,
        quorum: promises::write_quorum(&world.scenario.scheme, threshold),
        began,
        ended: world.history.next_moment(),
    };
    check(world, &write);
    order::check_version(world, &write);
    world.ledger.note_acknowledged(write);
}

/// A completion that has failed for certain leaves each part on as many disks as it was put on.
pub(crate) fn part_is_kept(world: &World, part: &ObjectInfo, began: Moment) {
    let swapped = world.forgetting.swapped_since(began);
    let version = v1::ObjectInfo::from(part.clone()).version;
    let has_it = |node: &NodeNumber| {
        let stored = world.site(*node).synced_versions(&part.name);
        let has_share =
            stored.iter().any(|own| own.manifest.version == version && own.has_sound_share);
        has_share || is_excused(world, *node) || swapped.contains(node)
    };
    let holders = world.scenario.nodes().filter(has_it).count();
    if holders < promises::write_quorum(&world.scenario.scheme, part.threshold) {
        let detail = format!("after a failed completion, only {holders} nodes have {}", part.name);
        world.journal.fail(Check::Durability, None, detail);
    }
}

/// Checks again the latest acknowledged write of each name, and whatever has replaced it.
pub(crate) fn still_holds(world: &World) {
    for name in &world.scenario.names {
        let writes = world.ledger.acknowledged(name.as_str());
        if let Some(latest) = writes.iter().max_by_key(|write| write.version) {
            check(world, latest);
        }
        check_latest_commit(world, name);
    }
}

/// A commit makes a node erase the version before. So from its first commit on, acknowledged or
/// not, a version must have its shares on a quorum.
fn check_latest_commit(world: &World, name: &Name) {
    let on_disk = |node| world.site(node).synced_versions(name);
    let commits = world.honest_nodes().flat_map(on_disk).filter(|stored| stored.committed);
    let latest = commits.map(|stored| stored.manifest).max_by_key(|manifest| manifest.version);
    let Some(latest) = latest.filter(|manifest| manifest.content.is_some()) else { return };

    let has_share = |node| {
        on_disk(node).iter().any(|stored| stored.manifest == latest && stored.has_sound_share)
    };
    // A node may have lost its share before the first commit, when no repair could know to mend it.
    let version = latest.version.unwrap_or_default();
    let staged = world.ledger.first_staged(name.as_str(), version);
    let swapped = world.forgetting.swapped_since(staged.expect("what is committed was staged"));
    let is_excused = |node| is_excused(world, node) || swapped.contains(&node);
    let holders = world.scenario.nodes().filter(|&node| is_excused(node) || has_share(node));
    let holders: Vec<_> = holders.map(NodeNumber::get).collect();
    let scheme = &world.scenario.scheme;
    if holders.len() < promises::write_quorum(scheme, scheme.threshold()) {
        let detail = format!(
            "version {version} of {name} is committed, but only nodes {holders:?} have a share"
        );
        world.journal.fail(Check::Durability, Some(name), detail);
    }
}

/// No writer can know what a liar keeps, or that a disk will be swapped. But a node that has joined
/// must have it all again.
fn is_excused(world: &World, node: NodeNumber) -> bool {
    world.scenario.liars.contains(&node) || forgetting::forgetful(world).contains(&node)
}

/// Whether so many nodes may deny a tombstone that z or fewer show it.
fn may_hide_tombstones(world: &World) -> bool {
    let silent = world.forgetting.silent_since(world.history.next_moment());
    !world.scenario.liars.is_empty() || !silent.is_empty() || world.scenario.may_lose_objects
}

fn check(world: &World, write: &Acknowledged) {
    let name = Name::new(&write.name).expect("the name was written");
    let holders = world
        .scenario
        .nodes()
        .filter(|&node| is_excused(world, node) || holds(world, node, &name, write));
    let holders: Vec<_> = holders.map(NodeNumber::get).collect();
    if holders.len() < write.quorum {
        let Acknowledged { version, quorum, .. } = write;
        let detail = format!(
            "version {version} of {name} was acknowledged, but only nodes {holders:?} have it on disk, of the {quorum} that should"
        );
        world.journal.fail(Check::Durability, Some(&name), detail);
    }
}

/// Whether `node` has committed the write, or a version that may stand in for it.
fn holds(world: &World, node: NodeNumber, name: &Name, write: &Acknowledged) -> bool {
    // A version that was acknowledged before the write began cannot have replaced it, whatever its
    // counter. A node that keeps such a version instead has dropped the write.
    let earlier_writes = world.ledger.acknowledged(name.as_str());
    let came_before = |version| {
        earlier_writes.iter().any(|other| other.version == version && other.ended < write.began)
    };
    let stands_in = |version| version > write.version && !came_before(version);

    let stored = world.site(node).synced_versions(name);
    let has_it = stored.iter().filter(|stored| stored.committed).any(|stored| {
        let version = stored.manifest.version.unwrap_or_default();
        let is_whole = stored.manifest.content.is_none() || stored.has_sound_share;
        (version == write.version && is_whole) || stands_in(version)
    });
    // A tombstone that nodes have begun to forget is not handed to a node that has lost it.
    let was_swapped = world.forgetting.swapped_since(write.began).contains(&node);
    let speaks_for_it = |other| other == node || was_swapped;
    let forgotten = world.ledger.may_have_forgotten(speaks_for_it, name.as_str());
    // Nor is one that too few vouch for. `order` sees if a name comes back because of that.
    let is_deleted = world.ledger.latest_delete(name.as_str()) >= Some(write.version);
    let seems_forgotten = was_swapped && is_deleted && may_hide_tombstones(world);
    has_it
        || seems_forgotten
        || forgotten.into_iter().any(|tombstone| tombstone == write.version || stands_in(tombstone))
}
