//! Once the faults have stopped, repairs give every node its share, and leave nothing else.

use staircase_client::Name;
use staircase_party_node::simulation::StoredVersion;

use crate::Check;
use crate::world::World;

/// The names that repairs must put in order.
pub(crate) fn repairable_names(world: &World) -> Vec<Name> {
    world.scenario.names.iter().filter(|name| !liars_disagree(world, name)).cloned().collect()
}

/// Whether a liar has kept a version that the honest nodes have forgotten, and that contradicts them.
///
/// It can hide the version until they have dropped their tombstones, and then show it again. A
/// repair reports that, and rightly erases nothing: for all that it can tell, the others lost it.
fn liars_disagree(world: &World, name: &Name) -> bool {
    let commits =
        |node| world.site(node).versions(name).into_iter().filter(|stored| stored.committed);
    let honest = world.honest_nodes().flat_map(commits).map(|stored| stored.manifest);
    let latest = honest.max_by_key(|manifest| manifest.version);
    let latest_object =
        latest.filter(|manifest| manifest.content.is_some()).and_then(|object| object.version);

    let contradicts = |kept: StoredVersion| match latest_object {
        Some(version) => kept.manifest.version > Some(version),
        None => kept.manifest.content.is_some(),
    };
    let mut heads = world.scenario.liars.iter().filter_map(|&liar| commits(liar).next_back());
    heads.any(contradicts)
}

/// Whether any node has a tombstone or an uncommitted write, which a later repair should erase.
pub(crate) fn has_leftovers(world: &World) -> bool {
    let is_leftover =
        |latest: &StoredVersion| !latest.committed || latest.manifest.content.is_none();
    let has_one = |name| disks(world, name).iter().any(|disk| disk.last().is_some_and(is_leftover));
    repairable_names(world).iter().any(has_one)
}

pub(crate) fn check(world: &World) {
    for name in &repairable_names(world) {
        // The run ends with a get of each name.
        let Some(last_read) = world.history.of(name).pop() else { continue };
        let disks = disks(world, name);
        let first = disks[0].first().map(|stored| &stored.manifest);
        let size = first.and_then(|manifest| manifest.content.as_ref()).map(|content| content.size);

        for (node, disk) in world.scenario.nodes().zip(&disks) {
            let is_right = match (last_read.value, &disk[..]) {
                (None, []) => true,
                (Some(content), [only]) => {
                    let is_current = Some(&only.manifest) == first && size == Some(content.size);
                    let is_synced = world.site(node).synced_versions(name).contains(only);
                    is_current && only.committed && only.has_sound_share && is_synced
                }
                _ => false,
            };
            if !is_right {
                let held: Vec<_> = disk.iter().map(describe).collect();
                let detail = format!("after the last repair, node {node} has {held:?} of {name}");
                world.journal.fail(Check::Redundancy, Some(name), detail);
            }
        }
    }
}

/// What each node has of `name`.
fn disks(world: &World, name: &Name) -> Vec<Vec<StoredVersion>> {
    world.scenario.nodes().map(|node| world.site(node).versions(name)).collect()
}

fn describe(stored: &StoredVersion) -> String {
    let state = if stored.committed { "committed" } else { "staged" };
    let share = if stored.has_sound_share { "with" } else { "without" };
    format!("{} {state} {share} a share", stored.manifest.version.unwrap_or_default())
}
