//! Ten years of one cluster, in the hands of operators who follow the manual.
//!
//! Each node is replaced three times and restored twice, and one of its restores is not declared.
//! The operators repair before and after each. In between, callers work among the usual faults.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::NodeNumber;

use crate::caller::Caller;
use crate::forgetting::{self, Swap};
use crate::operation::Operation;
use crate::story::{Callers, Goal, recover};
use crate::world::World;

pub(crate) const DAY: Duration = Duration::from_secs(24 * 3600);
const DAYS: u32 = 3653;

/// Well within the 90 days for which nodes keep tombstones.
const OLDEST_BACKUP_DAYS: usize = 80;

const LIFE_OF_A_NODE: [Swap; 5] =
    [Swap::Blank, Swap::Blank, Swap::Blank, Swap::Declared, Swap::Silent];

pub(crate) async fn live_through(world: &Arc<World>) {
    let World { dice, scenario, journal, calendar, .. } = &**world;
    let life = |node| LIFE_OF_A_NODE.map(|swap| (node, swap));
    let mut swaps: Vec<(NodeNumber, Swap)> = scenario.nodes().flat_map(life).collect();
    dice.shuffle(&mut swaps);
    let days_for_each = DAYS.div_ceil(swaps.len() as u32);
    let mut callers = Callers::start(world);

    for (node, swap) in swaps {
        let backup_days = dice.number(1..=OLDEST_BACKUP_DAYS) as u32;
        if swap != Swap::Blank {
            forgetting::back_up(world, node);
        }
        work_and_recover(world, &mut callers).await;
        change_shares(world).await;
        calendar.skip(DAY * backup_days);

        forgetting::swap_disk(world, node, swap);
        work_and_recover(world, &mut callers).await;
        calendar.skip(DAY * (days_for_each - backup_days));

        if journal.violation().is_some() {
            return;
        }
    }
    let years = calendar.elapsed().as_secs() / (365 * DAY.as_secs());
    (0..years).for_each(|_| journal.count("year"));
}

async fn work_and_recover(world: &Arc<World>, callers: &mut Callers) {
    world.stir_up();
    callers.work(world.dice.number(5..=20)).await;
    recover(world, Goal::Whole).await;
}

/// Among faults few of these succeed, and a restored node should often have missed one.
async fn change_shares(world: &Arc<World>) {
    let mut admin = Caller::start(world, 1);
    let name = world.dice.pick(&world.scenario.names).clone();
    let raise =
        Operation::Raise { name: name.clone(), threshold: world.scenario.highest_threshold };
    admin.perform(world.dice.pick(&[raise, Operation::Refresh(name)]).clone()).await;
}
