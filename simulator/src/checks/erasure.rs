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

    // Only a link that the delete is sure to have found tells it of the parts.
    let writes = world.ledger.acknowledged(name.as_str());
    let before = writes.iter().filter(|write| write.ended < began).map(|write| write.version).max();
    let staged = world.ledger.key_shares(name.as_str()).into_iter().map(|share| share.version);
    let is_last = before == staged.max();
    let was_alone = world.ledger.deletes_after(name.as_str(), before) == 1;
    if let Some(link) = before.filter(|_| is_last && was_alone && all_remember(world)) {
        check_parts(world, name, link, "a delete", |share| {
            was_reached(world, share, missed, began)
        });
    }
}

/// Each node that took the commit of a link has erased the key shares of all the upload's parts.
pub(crate) fn after_link(
    world: &World,
    name: &Name,
    version: Option<v1::Version>,
    missed: &[NodeFailure],
    began: Moment,
) {
    let is_due = |share: &KeyShare| was_reached(world, share, missed, began);
    check_parts(world, name, version.unwrap_or_default(), "a link", is_due);
}

/// Whether no node lies or forgets.
fn all_remember(world: &World) -> bool {
    let scenario = &world.scenario;
    scenario.liars.is_empty() && scenario.undeclared.is_empty() && scenario.may_forget == 0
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
    let is_due = |share: &KeyShare| was_reached(world, share, missed, began);
    check_parts(world, name, raised, "a threshold change", is_due);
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
        // A restore or a liar can bring back a part that the others have forgotten, as it can a name.
        for write in world.ledger.acknowledged(name.as_str()).iter().filter(|_| all_remember(world))
        {
            check_parts(world, name, write.version, "the last repair", |_| true);
        }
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
    check_shares(world, name, world.ledger.key_shares(name.as_str()), occasion, is_due);
}

/// The same for the parts that `version` was linked from, if it was.
fn check_parts(
    world: &World,
    name: &Name,
    version: v1::Version,
    occasion: &str,
    is_due: impl Fn(&KeyShare) -> bool,
) {
    if let Some(shares) = world.ledger.key_shares_of_parts(name.as_str(), version) {
        world.journal.count("check that parts are erased");
        check_shares(world, name, shares, occasion, is_due);
    }
}

fn check_shares(
    world: &World,
    name: &Name,
    shares: Vec<KeyShare>,
    occasion: &str,
    is_due: impl Fn(&KeyShare) -> bool,
) {
    for share in shares {
        let KeyShare { node, name: owner, version, step, bytes, .. } = &share;
        if !world.is_lying(*node) && is_due(&share) && world.site(*node).disk().may_hold(bytes) {
            let detail = format!(
                "after {occasion}, node {node} still has its key share of {owner:?}, version {version}, for a read from {step} nodes"
            );
            return world.journal.fail(Check::Erasure, Some(name), detail);
        }
    }
}
