//! The course of a run.
//!
//! 1. **Bursts.** The callers work at once, among faults. After some bursts all is quiet for longer
//!    than the grace, so that the next repair can erase leftovers.
//! 2. **Calm.** The faults stop, and what was under way arrives or is lost.
//! 3. **Repairs**, until one finds nothing to do.
//! 4. **Checks** of the disks and of the whole history.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use staircase_client::Error;
use staircase_dealer::Scrutiny;
use tokio::time::sleep;

use crate::Check;
use crate::caller::Caller;
use crate::checks::{durability, erasure, order, redundancy};
use crate::faults::{self, MAX_OUTAGE};
use crate::operation::{Operation, Outcome};
use crate::scenario::MAX_LATENESS;
use crate::site::RETENTION;
use crate::world::World;

/// One repair spreads a delete, the next forgets its tombstone, and the last finds nothing. An
/// abandoned write can hold the tombstone up for one more.
const MAX_REPAIRS: usize = 5;

/// For a node's chores to come round.
const MARGIN: Duration = Duration::from_secs(3);

pub(crate) async fn play(world: &Arc<World>) {
    world.scenario.nodes().for_each(|node| faults::start(world, node));
    work_among_faults(world).await;
    // What went wrong in the history is the better clue, so it is looked for first.
    order::check(world);
    if world.journal.violation().is_some() {
        return;
    }

    calm_down(world).await;
    let mut admin = Caller::start(world, 1);
    repair_until_done(world, &mut admin).await;
    read_every_name(world, &mut admin).await;
    sleep(RETENTION + MARGIN).await;

    order::check(world);
    durability::still_holds(world);
    redundancy::check(world);
    erasure::at_the_end(world);
}

async fn work_among_faults(world: &Arc<World>) {
    let World { dice, scenario, journal, .. } = &**world;
    let mut callers: Vec<_> =
        (1..=scenario.roles.len()).map(|number| Caller::start(world, number)).collect();
    let mut left = world.options.operations;
    while left > 0 && journal.violation().is_none() {
        let mut lengths = vec![0; callers.len()];
        for _ in 0..dice.number(1..=25).min(left) {
            lengths[dice.number(0..=callers.len() - 1)] += 1;
            left -= 1;
        }
        let bursts = callers.iter_mut().zip(lengths);
        join_all(bursts.map(|(caller, length)| burst(world, caller, length))).await;
        durability::still_holds(world);

        if dice.chance(scenario.quiet) {
            sleep(scenario.grace + MARGIN).await;
            // The next burst may meet this repair halfway, or what it left half done.
            let (admin, others) = callers.split_first_mut().expect("the first caller is an admin");
            let length = usize::from(dice.chance(0.5));
            let meanwhile = join_all(others.iter_mut().map(|caller| burst(world, caller, length)));
            futures_util::future::join(admin.perform(Operation::repair(world)), meanwhile).await;
        }
    }
}

async fn burst(world: &World, caller: &mut Caller, length: usize) {
    for _ in 0..length {
        sleep(world.dice.time_up_to(8 * world.scenario.latency)).await;
        caller.perform(Operation::choose(world, caller.role())).await;
    }
}

async fn calm_down(world: &Arc<World>) {
    world.calm_down();
    world.journal.note(None, "the faults stop");
    world.scenario.nodes().for_each(|node| faults::call_off_power_cut(world, node));
    // Long enough for a late call to get a late reply.
    sleep(MAX_OUTAGE.max(2 * MAX_LATENESS) + MARGIN).await;
}

async fn repair_until_done(world: &World, admin: &mut Caller) {
    for _ in 0..MAX_REPAIRS {
        let Some(Outcome::Walked(mut reports)) =
            admin.perform(Operation::Repair(Scrutiny::Bytes)).await
        else {
            return world.journal.fail(Check::Progress, None, "a repair fails with every node up");
        };
        let names = redundancy::repairable_names(world);
        reports.retain(|report| names.contains(&report.name));
        let is_done =
            reports.iter().all(|report| report.findings.is_empty() && !report.is_damaged());
        if is_done && !redundancy::has_leftovers(world) {
            return;
        }
        for report in reports {
            // The one thing that a repair leaves to the admin.
            if let Some(Error::UnfinishedChange { name, threshold, .. }) = report.error {
                world.journal.count("unfinished threshold change");
                admin.perform(Operation::Raise { name, threshold }).await;
            }
        }
        sleep(world.scenario.grace + MARGIN).await;
    }
    let detail = format!("{MAX_REPAIRS} repairs with every node up leave work undone");
    world.journal.fail(Check::Redundancy, None, detail);
}

async fn read_every_name(world: &World, admin: &mut Caller) {
    for name in &redundancy::repairable_names(world) {
        if admin.perform(Operation::Get(name.clone())).await.is_none() {
            world.journal.fail(Check::Progress, Some(name), "a get fails after the last repair");
        }
    }
}
