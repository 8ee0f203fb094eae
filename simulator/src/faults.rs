//! The faults that strike callers and sites. Those that strike single messages are in
//! `network`, and swapped disks are in `forgetting`.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::sleep;

use crate::process::{Fate, Process};
use crate::world::World;
use crate::{Check, checks, forgetting};

/// The longest that a node stays down, or a partition lasts.
pub(crate) const MAX_OUTAGE: Duration = Duration::from_secs(30);

const SHORT_OUTAGE: Duration = Duration::from_secs(1);

/// A put makes about this many calls to each node, so a death can come at any of its steps.
const CALLS_PER_NODE: usize = 4;

/// An operation makes about this many writes and syncs on each disk.
const DISK_CHANGES: usize = 14;

/// Sets off the faults that are to strike during the operation that `process` is about to begin.
/// Faults at random times would mostly fall into the long waits between operations.
pub(crate) fn prepare(world: &Arc<World>, process: &Process) {
    let dice = &world.dice;
    let n = world.scenario.scheme.n();
    if world.strikes(|rates| rates.death) {
        let at_any_call = Fate::DiesAfter(dice.number(0..=CALLS_PER_NODE * n));
        process.set_fate(*dice.pick(&[at_any_call, Fate::DiesGivingOrders]));
    }
    if world.strikes(|rates| rates.partition) {
        soon(world, partition);
    }
    if world.strikes(|rates| rates.crash) {
        soon(world, power_cut);
    }
    if world.strikes(|rates| rates.blank) {
        soon(world, forgetting::replace_any);
    }
    if world.strikes(|rates| rates.restore) {
        soon(world, forgetting::restore_any);
    }
}

/// Lets `fault` happen within the next few messages' time.
fn soon(world: &Arc<World>, fault: fn(&Arc<World>)) {
    let world = world.clone();
    tokio::spawn(async move {
        sleep(world.dice.time_up_to(8 * world.scenario.latency)).await;
        if !world.is_calm() {
            fault(&world);
        }
    });
}

pub(crate) fn any_node(world: &World) -> NodeNumber {
    *world.dice.pick(&world.scenario.nodes().collect::<Vec<_>>())
}

fn partition(world: &Arc<World>) {
    let World { dice, scenario, journal, .. } = &**world;
    let n = scenario.scheme.n();
    let duration = dice.time_up_to(MAX_OUTAGE);
    let caller_count = dice.number(1..=scenario.roles.len());
    for caller in dice.sample((1..=scenario.roles.len()).collect(), caller_count) {
        // Mostly so few that the caller can still do something.
        let most = if dice.chance(0.8) { n - scenario.scheme.threshold() } else { n };
        let nodes = dice.sample(scenario.nodes().collect(), dice.number(1..=most.max(1)));
        let numbers: Vec<_> = nodes.iter().map(|node| node.get()).collect();
        journal.note(None, format!("caller {caller} loses nodes {numbers:?} for {duration:?}"));
        world.partitions.cut(caller, nodes, duration);
    }
}

fn power_cut(world: &Arc<World>) {
    let dice = &world.dice;
    match dice.number(1..=10) {
        1 => world.scenario.nodes().for_each(|node| crash(world, node)),
        2..=4 => crash(world, any_node(world)),
        // In the middle of what the node does next, between two of its writes.
        _ => {
            let site = world.site(any_node(world));
            if site.is_up() {
                site.disk().fail_after(dice.number(0..=DISK_CHANGES) as u32);
            }
        }
    }
}

/// Completes a power cut that has struck between two writes.
pub(crate) fn crash_if_disk_failed(world: &Arc<World>, node: NodeNumber) {
    if world.site(node).is_up() && world.site(node).disk().has_failed() {
        world.journal.count("crash between two writes");
        crash_for(world, node, *world.dice.pick(&[SHORT_OUTAGE, MAX_OUTAGE, MAX_OUTAGE]));
    }
}

/// Keeps a power cut that is set to strike between two writes from striking later.
pub(crate) fn call_off_power_cut(world: &Arc<World>, node: NodeNumber) {
    crash_if_disk_failed(world, node);
    world.site(node).disk().fail_after(u32::MAX);
}

/// The node starts again by itself, after a while.
pub(crate) fn crash(world: &Arc<World>, node: NodeNumber) {
    crash_for(world, node, MAX_OUTAGE);
}

/// A power cut so short that a writer waits for it to end: now, or between two of the next writes.
pub(crate) fn restart(world: &Arc<World>, node: NodeNumber) {
    let site = world.site(node);
    if world.dice.chance(0.6) {
        crash_for(world, node, SHORT_OUTAGE);
    } else if site.is_up() {
        site.disk().fail_after(world.dice.number(0..=DISK_CHANGES) as u32);
    }
}

fn crash_for(world: &Arc<World>, node: NodeNumber, longest: Duration) {
    let site = world.site(node);
    if !site.is_up() {
        return;
    }
    site.crash(&world.dice);
    let outage = world.dice.time_up_to(longest);
    world.journal.count("crash");
    world.journal.note(None, format!("node {node} crashes, and is down for {outage:?}"));

    let world = world.clone();
    tokio::spawn(async move {
        sleep(outage).await;
        start(&world, node);
        checks::durability::still_holds(&world);
    });
}

pub(crate) fn start(world: &World, node: NodeNumber) {
    if let Err(error) = world.site(node).start() {
        world.journal.fail(Check::Progress, None, format!("node {node} does not start: {error}"));
    }
}
