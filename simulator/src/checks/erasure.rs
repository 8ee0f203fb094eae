//! Key shares that should be erased are gone from the disks, synced or not, and no others are.

use staircase_client::{Name, NodeFailure};
use staircase_proto::v1;

use super::ledger::KeyShare;
use super::redundancy::repairable_names;
use crate::Check;
use crate::history::Moment;
use crate::network::message::Call;
use crate::world::World;

/// Each node that took a delete has erased every earlier version.
pub(crate) fn after_delete(
    world: &World,
    name: &Name,
    tombstone: v1::Version,
    missed: &[NodeFailure],
    began: Moment,
) {
    let is_due =
        |share: &KeyShare| share.version < tombstone && was_reached(world, share, missed, began);
    check(world, name, "a delete", is_due);
}

/// Each node that took a threshold change has erased the steps for fewer nodes, and every earlier
/// version.
pub(crate) fn after_raise(
    world: &World,
    name: &Name,
    version: &str,
    threshold: usize,
    missed: &[NodeFailure],
    began: Moment,
) {
    let shares = world.ledger.key_shares(name.as_str());
    let raised =
        shares.iter().map(|share| share.version).find(|known| known.to_string() == version);
    let raised = raised.expect("a version that was found has been staged");
    let is_due = |share: &KeyShare| {
        let is_cut = share.version == raised && share.step < threshold;
        (share.version < raised || is_cut) && was_reached(world, share, missed, began)
    };
    check(world, name, "a threshold change", is_due);
}

/// In the end a node has only the key shares that a read of the current version needs.
pub(crate) fn at_the_end(world: &World) {
    for name in &repairable_names(world) {
        let is_due = |share: &KeyShare| {
            let stored = world.site(share.node).synced_versions(name);
            !stored.last().is_some_and(|current| {
                current.manifest.version == Some(share.version)
                    && share.step >= current.threshold as usize
            })
        };
        check(world, name, "the last repair", is_due);
    }
}

/// No node is told to truncate a share unless an admin has asked for that threshold.
pub(crate) fn was_asked_for(world: &World, call: &Call) {
    if call.method() == "Truncate"
        && let Some(v1::TruncateRequest { name, threshold, .. }) = call.last_message()
        && !world.ledger.has_raise(&name, threshold as usize)
    {
        let detail = format!("{name} is truncated to {threshold}, which no admin asked for");
        world.journal.fail(Check::Erasure, None, detail);
    }
}

/// Whether an operation found `share` on its node. One that arrives later is written to the disk
/// before the node sees that it is unwanted, and is erased a moment after. [`at_the_end`] sees to it.
/// It sees to those that a restore brings back, too.
fn was_reached(world: &World, share: &KeyShare, missed: &[NodeFailure], began: Moment) -> bool {
    share.arrived < began
        && missed.iter().all(|failure| failure.node() != share.node.get())
        && !world.forgetting.swapped_since(began).contains(&share.node)
}

fn check(world: &World, name: &Name, occasion: &str, is_due: impl Fn(&KeyShare) -> bool) {
    for share in world.ledger.key_shares(name.as_str()) {
        let KeyShare { node, version, step, bytes, .. } = &share;
        if !world.is_lying(*node) && is_due(&share) && world.site(*node).disk().may_hold(bytes) {
            let detail = format!(
                "after {occasion}, node {node} still has its key share of {name}, version {version}, for a read from {step} nodes"
            );
            return world.journal.fail(Check::Erasure, Some(name), detail);
        }
    }
}
