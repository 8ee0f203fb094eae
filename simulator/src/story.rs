//! The course of a run.
//!
//! 1. **Bursts.** The callers work at once, among faults. After some bursts all is quiet for longer
//!    than the grace, so that the next repair can erase leftovers.
//! 2. **Calm.** The faults stop, and what was under way arrives or is lost.
//! 3. **Repairs**, until one finds nothing to do.
//! 4. **Checks** of the disks and of the whole history.
//! 5. In some runs, a read through an **outage**.
//!
//! `decade` repeats the first three many times over.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use staircase_client::Error;
use staircase_dealer::{ObjectReport, Scrutiny};
use tokio::time::sleep;

use crate::caller::Caller;
use crate::checks::{durability, erasure, order, redundancy};
use crate::faults::{self, MAX_OUTAGE};
use crate::operation::{Operation, Outcome};
use crate::scenario::MAX_LATENESS;
use crate::site::RETENTION;
use crate::world::World;
use crate::{Check, decade, forgetting, outage};

/// One repair spreads a delete, the next forgets its tombstone, and the last finds nothing. An
/// abandoned write can hold the tombstone up for one more, and a joining node for two.
const MAX_REPAIRS: usize = 7;

/// For a node's chores to come round.
const MARGIN: Duration = Duration::from_secs(3);

/// How far repairs are taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// Every node has all that it should, and has joined.
    Whole,
    /// And nothing else: no tombstone, and no abandoned write.
    Clean,
}

/// One of each of the scenario's callers.
pub(crate) struct Callers {
    world: Arc<World>,
    callers: Vec<Caller>,
}

pub(crate) async fn play(world: &Arc<World>) {
    world.scenario.nodes().for_each(|node| faults::start(world, node));
    if world.options.ten_years {
        decade::live_through(world).await;
    } else {
        Callers::start(world).work(world.options.operations).await;
    }
    // What went wrong in the history is the better clue, so it is looked for first.
    order::check(world);
    if world.journal.violation().is_some() || world.scenario.may_lose_objects {
        return;
    }

    recover(world, Goal::Clean).await;
    sleep(RETENTION + MARGIN).await;

    order::check(world);
    durability::still_holds(world);
    redundancy::check(world);
    erasure::at_the_end(world);

    if world.journal.violation().is_none() && world.dice.chance(0.5) {
        outage::play(world).await;
    }
}

impl Callers {
    pub(crate) fn start(world: &Arc<World>) -> Self {
        let numbers = 1..=world.scenario.roles.len();
        let callers = numbers.map(|number| Caller::start(world, number)).collect();
        Self { world: world.clone(), callers }
    }

    /// Step 1.
    pub(crate) async fn work(&mut self, operations: usize) {
        let Self { world, callers } = self;
        let World { dice, scenario, journal, .. } = &**world;
        let mut left = operations;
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
                let (admin, others) = callers.split_first_mut().expect("there is an admin");
                let length = usize::from(dice.chance(0.5));
                let others = others.iter_mut().map(|caller| burst(world, caller, length));
                let repair = admin.perform(Operation::repair(world));
                futures_util::future::join(repair, join_all(others)).await;
            }
        }
    }
}

async fn burst(world: &World, caller: &mut Caller, length: usize) {
    for _ in 0..length {
        sleep(world.dice.time_up_to(8 * world.scenario.latency)).await;
        caller.perform(Operation::choose(world, caller.role())).await;
    }
}

/// Steps 2 and 3, and a read of every name.
pub(crate) async fn recover(world: &Arc<World>, goal: Goal) {
    calm_down(world).await;
    let mut admin = Caller::start(world, 1);
    repair_until(world, &mut admin, goal).await;
    forgetting::note_full_repair(world);
    for name in &redundancy::repairable_names(world) {
        if admin.perform(Operation::Get(name.clone())).await.is_none() {
            world.journal.fail(Check::Progress, Some(name), "a get fails after the last repair");
        }
    }
}

async fn calm_down(world: &Arc<World>) {
    world.calm_down();
    world.journal.note(None, "the faults stop");
    world.scenario.nodes().for_each(|node| faults::call_off_power_cut(world, node));
    // Long enough for a late call to get a late reply.
    sleep(MAX_OUTAGE.max(2 * MAX_LATENESS) + MARGIN).await;
}

async fn repair_until(world: &World, admin: &mut Caller, goal: Goal) {
    for _ in 0..MAX_REPAIRS {
        world.unfinished_uploads.abort_all(admin.dealer()).await;
        let Some(Outcome::Walked(mut reports)) =
            admin.perform(Operation::Repair(Scrutiny::Bytes)).await
        else {
            return world.journal.fail(Check::Progress, None, "a repair fails with every node up");
        };
        let names = redundancy::repairable_names(world);
        reports.retain(|report| names.contains(&report.name));
        if is_reached(world, &reports, goal) {
            return;
        }
        // A name that liars have left undecided keeps a node joining, until the admin gives it up.
        if names.len() < world.scenario.names.len() && !reports.iter().any(ObjectReport::is_damaged)
        {
            admin.perform(Operation::EndJoining).await;
        }
        for report in reports {
            // A repair leaves this to the admin too.
            if let Some(Error::UnfinishedChange { name, threshold, .. }) = report.error {
                world.journal.count("unfinished threshold change");
                admin.perform(Operation::Raise { name, threshold }).await;
            }
        }
        if goal == Goal::Clean {
            world.calendar.skip(world.scenario.keep_tombstones);
        }
        sleep(world.scenario.grace.max(MAX_OUTAGE) + MARGIN).await;
    }
    let detail = format!("{MAX_REPAIRS} repairs with every node up leave work undone");
    world.journal.fail(Check::Redundancy, None, detail);
}

fn is_reached(world: &World, reports: &[ObjectReport], goal: Goal) -> bool {
    let all_have_joined = world.scenario.nodes().all(|node| !world.site(node).is_joining());
    let is_whole = all_have_joined && reports.iter().all(|report| !report.is_damaged());
    let found_nothing = reports.iter().all(|report| report.findings.is_empty());
    is_whole && (goal == Goal::Whole || (found_nothing && !redundancy::has_leftovers(world)))
}
