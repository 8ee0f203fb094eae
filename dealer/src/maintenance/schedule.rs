//! Repairing without being asked: on a schedule, and when there is reason to think it is needed.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use staircase_client::{Error, NodeFailure};
use staircase_net::in_request;
use tokio::time::Instant;

use super::{RepairOptions, Scrutiny};
use crate::monitor::Activity;
use crate::{Dealer, DealerConfig};

/// After a pass, the dealer rests at least this many times as long, however often it has reason.
const REST: u32 = 4;

/// The nodes that may be behind.
#[derive(Clone, Default)]
pub(crate) struct Doubts(Arc<Mutex<BTreeSet<usize>>>);

impl Doubts {
    pub(crate) fn add(&self, missed: &[NodeFailure]) {
        self.0.lock().extend(missed.iter().map(NodeFailure::node));
    }
}

pub(crate) async fn run(
    dealer: Dealer,
    doubts: Doubts,
    activity: Arc<Activity>,
    config: DealerConfig,
) {
    let options =
        RepairOptions { scrutiny: Scrutiny::Records, dry_run: false, grace: config.grace };
    // Each node's run and its count of damaged shares, when it last answered.
    let mut seen = vec![None; config.client.nodes().len()];
    let (mut last_pass, mut due) = (Instant::now(), false);
    loop {
        tokio::time::sleep(config.watch_interval).await;
        due |= last_pass.elapsed() >= config.repair_interval;
        for (node, (status, seen)) in
            (1..).zip(dealer.client.node_status().await.into_iter().zip(&mut seen))
        {
            let now = status.ok().map(|status| (status.run, status.damaged));
            // A node that was down or has restarted may have missed writes that came by another way.
            let news = now.is_some_and(|(run, damaged)| {
                seen.is_none_or(|(old_run, old)| old_run != run || damaged > old)
            });
            due |= news | (now.is_some() && doubts.0.lock().remove(&node));
            *seen = now;
        }
        if due && seen.iter().flatten().count() >= config.client.scheme().threshold() {
            let started = Instant::now();
            let result = in_request(pass(&dealer, &options, &activity)).await;
            due = result.is_err();
            match result {
                // Any damage that a node reports from now on is new.
                Ok(0) => seen.iter_mut().flatten().for_each(|(_, damaged)| *damaged = 0),
                Ok(unrepaired) => tracing::warn!(
                    unrepaired,
                    "some objects could not be repaired; `staircase verify` lists them"
                ),
                Err(error) => tracing::warn!(%error, "the repair stopped early"),
            }
            last_pass = Instant::now();
            tokio::time::sleep(config.repair_interval.min(REST * started.elapsed())).await;
        }
    }
}

/// Gives the number of objects that are left damaged.
async fn pass(
    dealer: &Dealer,
    options: &RepairOptions,
    activity: &Arc<Activity>,
) -> Result<u64, Error> {
    let (mut walk, mut unrepaired) = (activity.follow(dealer.repair("", options.clone()), true), 0);
    while let Some(report) = walk.try_next().await? {
        for finding in
            report.findings.iter().filter(|finding| finding.fixed && finding.problem.is_damage())
        {
            tracing::info!(name = %report.name, node = finding.node, problem = %finding.problem, "repaired");
        }
        unrepaired += u64::from(report.is_damaged());
    }
    Ok(unrepaired)
}
