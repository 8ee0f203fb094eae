//! Once the faults have stopped, repairs give every node its share, and leave nothing else.

use staircase_client::Name;
use staircase_party_node::simulation::StoredVersion;
use staircase_proto::NodeNumber;

use crate::Check;
use crate::world::World;

/// The names that repairs must put in order.
///
/// A liar can hide its share of a deleted object until the others have forgotten the tombstone, and
/// then show it again. A repair reports that, and rightly erases nothing: for all that it can tell,
/// the share is the last trace of an object.
pub(crate) fn repairable_names(world: &World) -> Vec<Name> {
    let latest_object = |node: NodeNumber, name: &Name| {
        let stored = world.site(node).versions(name);
        let objects = stored
            .into_iter()
            .filter(|stored| stored.committed && stored.manifest.content.is_some());
        objects.filter_map(|stored| stored.manifest.version).max()
    };
    let liars_are_ahead = |name: &Name| {
        let of_liars = world.scenario.liars.iter().filter_map(|&node| latest_object(node, name));
        let of_others = world.honest_nodes().filter_map(|node| latest_object(node, name));
        of_liars.max() > of_others.max()
    };
    world.scenario.names.iter().filter(|name| !liars_are_ahead(name)).cloned().collect()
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
