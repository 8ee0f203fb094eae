//! A read that loses too many nodes once it has begun. It must sit out an outage that is shorter than
//! its patience, and give up in one that is far longer.
//!
//! The other faults seldom strike between a lookup and its read, and they excuse a read that fails. So
//! this is played by itself, when all is calm.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use staircase_client::{Error, ErrorKind};
use staircase_dealer::{Dealer, RepairOptions, Scrutiny};
use tokio::time::{sleep, timeout};

use crate::caller::{Caller, OUTAGE_PATIENCE};
use crate::history::Content;
use crate::world::World;
use crate::{Check, faults};

const NAME: &str = "outage";

/// Too large to come with a lookup's reply.
const CONTENT: Content = Content { size: 60_000 };

/// More than the patience and the timeouts of a read's tries add up to.
const LONG_OUTAGE: Duration = Duration::from_secs(300);

pub(crate) async fn play(world: &Arc<World>) {
    let World { dice, journal, .. } = &**world;
    let admin = Caller::start(world, 1);
    let dealer = admin.dealer();
    if let Err(error) = dealer.put(NAME, CONTENT.bytes()).await {
        return journal.fail(Check::Progress, None, format!("a put fails in the calm: {error}"));
    }

    let is_short = dice.chance(0.75);
    let length = if is_short { dice.time_up_to(OUTAGE_PATIENCE) } else { LONG_OUTAGE };
    let is_get = dice.chance(0.5);
    let read = async { if is_get { get(dealer).await } else { repair(dealer).await } };
    let outage = async {
        admin.began_to_read().await;
        lose_nodes(world, length).await;
        std::future::pending().await
    };
    let result = tokio::select! {
        biased;
        result = outage => result,
        result = timeout(LONG_OUTAGE, read) => result,
    };
    match result {
        Ok(Ok(true)) if is_short => journal.count("read that sat out an outage"),
        Ok(Err(error)) if !is_short && error.kind() == ErrorKind::TooFewNodes => {
            journal.count("read that an outage ended");
        }
        result => {
            let detail = format!("a read in an outage of {length:?} gives {result:?}");
            journal.fail(Check::Progress, None, detail);
        }
    }
}

/// Whether the bytes are right.
async fn get(dealer: &Dealer) -> Result<bool, Error> {
    Ok(dealer.client().get(NAME).await? == CONTENT.bytes())
}

/// Whether it finds no damage.
async fn repair(dealer: &Dealer) -> Result<bool, Error> {
    let mut options = RepairOptions::default();
    options.scrutiny = Scrutiny::Bytes;
    let mut reports: Vec<_> = dealer.repair(NAME, options).try_collect().await?;
    match reports.iter_mut().find_map(|report| report.error.take()) {
        Some(error) => Err(error),
        None => Ok(reports.iter().all(|report| !report.is_damaged())),
    }
}

/// Leaves the admin fewer nodes than the threshold, by a partition or by a power cut.
async fn lose_nodes(world: &Arc<World>, length: Duration) {
    let World { dice, scenario, journal, .. } = &**world;
    let n = scenario.scheme.n();
    let count = dice.number(n - scenario.scheme.threshold() + 1..=n);
    let nodes = dice.sample(scenario.nodes().collect(), count);
    journal.note(None, format!("a read loses {count} nodes for {length:?}"));
    if dice.chance(0.5) {
        return world.partitions.cut(1, nodes, length);
    }
    nodes.iter().for_each(|&node| world.site(node).crash(dice));
    sleep(length).await;
    nodes.iter().for_each(|&node| faults::start(world, node));
}
