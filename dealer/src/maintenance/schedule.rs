//! Repairing without being asked: on a schedule, and when there is reason to think it is needed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use staircase_client::{Error, NodeFailure, NodeStatus};
use staircase_net::in_request;
use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::joining::SETTLING_TIME;
use super::{RepairOptions, Scrutiny};
use crate::monitor::{Activity, WalkKind};
use crate::{Dealer, DealerConfig};

/// It doubles with each pass that leaves a node joining, so the second pass finds the node settled.
const FIRST_JOINING_PAUSE: Duration = Duration::from_secs(SETTLING_TIME.as_secs() / 2);

/// After a pass, the dealer rests at least this many times as long, however often it has reason.
const REST: u32 = 4;

/// The nodes that may be behind.
#[derive(Clone, Default)]
pub(crate) struct Doubts(Arc<Mutex<BTreeSet<NodeNumber>>>);

impl Doubts {
    pub(crate) fn add(&self, missed: &[NodeFailure]) {
        self.0.lock().extend(missed.iter().filter_map(|failure| NodeNumber::new(failure.node())));
    }

    /// Says whether `node` was in doubt.
    fn remove(&self, node: NodeNumber) -> bool {
        self.0.lock().remove(&node)
    }
}

/// What a node said when it was last asked.
#[derive(Clone, Copy)]
struct Sighting {
    run: u64,
    damaged: u64,
    joining: bool,
}

impl Sighting {
    fn of(status: &NodeStatus) -> Self {
        Self { run: status.run, damaged: status.damaged, joining: status.joining }
    }

    /// A node that was down or has restarted may have missed writes that came by another way.
    fn calls_for_repair(self, before: Option<Self>) -> bool {
        before.is_none_or(|before| before.run != self.run || before.damaged < self.damaged)
    }
}

/// Asks each node about itself, and says whether any that is up has need of a repair. `seen` has an
/// entry for each node, which is `None` while it is down.
async fn watch_nodes(dealer: &Dealer, doubts: &Doubts, seen: &mut [Option<Sighting>]) -> bool {
    let statuses = dealer.client.node_status().await;
    let mut repair_needed = false;
    for (node, status) in NodeNumber::all(seen.len()).zip(&statuses) {
        let now = status.as_ref().ok().map(Sighting::of);
        let before = std::mem::replace(&mut seen[node.index()], now);
        // A doubt is kept until its node is up, since only then can a repair reach it.
        if let Some(now) = now {
            let in_doubt = doubts.remove(node);
            repair_needed |= in_doubt || now.calls_for_repair(before);
        }
    }
    repair_needed
}

/// Repairs whenever that is due, until it is dropped. `dealer` watches the nodes, and `repairer`, whose
/// rate may be limited, does the work.
pub(crate) async fn run(
    dealer: Dealer,
    repairer: Dealer,
    doubts: Doubts,
    activity: Arc<Activity>,
    config: DealerConfig,
) {
    let options =
        RepairOptions { scrutiny: Scrutiny::Records, dry_run: false, grace: config.grace };
    let mut seen = vec![None; config.client.nodes().len()];
    let mut last_pass = Instant::now();
    let mut due = false;
    let mut joining_pause = FIRST_JOINING_PAUSE;
    loop {
        tokio::time::sleep(config.watch_interval).await;
        due |= last_pass.elapsed() >= config.repair_interval;
        due |= watch_nodes(&dealer, &doubts, &mut seen).await;
        // A repair that comes right after a node's start may have to leave it joining.
        let any_joining = seen.iter().flatten().any(|node| node.joining);
        if !any_joining {
            joining_pause = FIRST_JOINING_PAUSE;
        }
        due |= any_joining && last_pass.elapsed() >= joining_pause;
        let nodes_up = seen.iter().flatten().count();
        if due && nodes_up >= config.client.scheme().threshold() {
            let started = Instant::now();
            let result = in_request(pass(&repairer, &options, &activity)).await;
            due = result.is_err();
            // If objects are lost, only an admin can end the joining, and more passes are no use.
            joining_pause = match result {
                Ok(0) => joining_pause.saturating_mul(2),
                _ => Duration::MAX,
            };
            match result {
                // Any damage that a node reports from now on is new.
                Ok(0) => seen.iter_mut().flatten().for_each(|node| node.damaged = 0),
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
    let mut walk = activity.follow(dealer.repair("", options.clone()), WalkKind::Repair);
    let mut unrepaired = 0;
    while let Some(report) = walk.try_next().await? {
        for finding in report.repaired_damage() {
            tracing::info!(name = %report.name, node = finding.node, problem = %finding.problem, "repaired");
        }
        unrepaired += u64::from(report.is_damaged());
    }
    Ok(unrepaired)
}
