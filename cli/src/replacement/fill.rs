//! Waiting for the new node, and repairing until it has joined.

use std::io;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::TryStreamExt;
use staircase_client::{Client, Error, NodeFailure, NodeStatus};
use staircase_dealer::{Dealer, ObjectReport, RepairOptions, Scrutiny};
use staircase_net::transport;
use staircase_proto::internal::Escaped;
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::{Identity, KeyId};
use tokio::time::sleep;

use super::progress::{Progress, Statuses};
use super::turns::Turns;
use crate::shell::console::{count, note};

/// The pause between two questions to the nodes. It starts short, and grows to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

/// Passes that may leave the node lacking a share. A write, or a dealer that is rebuilding the same
/// share, can spoil one.
const ATTEMPTS: u32 = 4;

/// A repair admits no node that has been up for under two idle timeouts while a write is unfinished.
/// After that time and a little more, the cause is another.
const PATIENCE_WITH_JOINING: Duration = IDLE_TIMEOUT.saturating_mul(3);

/// The objects that are named when some cannot be rebuilt; `verify` lists them all.
const MAX_NAMED: usize = 10;

/// The key that the node shows in a handshake; `None` without TLS.
pub(super) async fn key_shown(client: &Client, node: usize) -> io::Result<Option<KeyId>> {
    let settings = client.as_ref().live.get();
    let address = &settings.nodes[node - 1];
    let certificate = transport::certificate_at(address, &settings, &Identity::Node(node)).await?;
    Ok(certificate.map(|certificate| certificate.key_id))
}

/// Ends once the node with `key` has joined, and lacks no share. `status` is from [`wait_for`].
pub(super) async fn run(
    client: Client,
    node: usize,
    key: Option<KeyId>,
    mut status: NodeStatus,
) -> Result<()> {
    let dealer = Dealer::new(client.clone());
    let mut up_since = Instant::now();
    let mut attempts = 0;
    let mut pause = SHORTEST_PAUSE;
    loop {
        let is_settled = up_since.elapsed() > PATIENCE_WITH_JOINING;
        let pass = repair(&dealer, node).await;
        let run = status.run;
        status = match client.node_status().await.remove(node - 1) {
            Ok(status) if status.run == run => status,
            // A pass says nothing of a node that went away during it.
            _ => {
                status = wait_for(&client, node, key).await?;
                up_since = Instant::now();
                continue;
            }
        };
        match pass {
            Ok(left) if left.count == 0 && !status.joining => return Ok(()),
            Ok(left) if left.count == 0 && is_settled => bail!(
                "node {node} has every share, but too few of the others answer for it to join; \
                 bring them back, and run this again"
            ),
            Ok(left) if left.count == 0 => {
                if pause == SHORTEST_PAUSE {
                    note("It has every share, and may need a minute for writes under way to end.");
                }
            }
            unfinished => {
                attempts += 1;
                if attempts == ATTEMPTS {
                    return Err(unfinished?.into_error(node, &status));
                }
            }
        }
        pause = (pause * 4).min(IDLE_TIMEOUT / 2);
        sleep(pause).await;
    }
}

/// Waits for as long as it takes, and says why whenever the reason changes.
pub(super) async fn wait_for(
    client: &Client,
    node: usize,
    key: Option<KeyId>,
) -> Result<NodeStatus> {
    let address = client.current_config().nodes()[node - 1].clone();
    note(format_args!(
        "Waiting for node {node} at {address}. You can stop this, and run it again to go on."
    ));
    let mut last_reason = String::new();
    let mut pause = SHORTEST_PAUSE;
    loop {
        let reason = match key_shown(client, node).await {
            Ok(Some(shown)) if Some(shown) != key => bail!(
                "node {node} answers with the key {shown}, which is not the new one; if that is \
                 the old node, stop it, and run this again with --revoke and that id"
            ),
            Ok(_) => match client.node_status().await.remove(node - 1) {
                Ok(status) => {
                    note(format_args!("Node {node} is up. Filling it from the others."));
                    return Ok(status);
                }
                Err(failure) => failure.cause().to_owned(),
            },
            Err(error) => Escaped(&error.to_string()).to_string(),
        };
        if reason != last_reason {
            note(format_args!("  not yet: {reason}"));
            last_reason = reason;
        }
        sleep(pause).await;
        pause = (pause + pause / 4).min(LONGEST_PAUSE);
    }
}

/// The names at which a pass may have left the node lacking something.
#[derive(Default)]
struct Left {
    count: usize,
    /// The first few, each with its cause.
    named: Vec<String>,
}

impl Left {
    fn add(&mut self, report: &ObjectReport, node: usize) {
        let missed = report.missed.iter().find(|failure| failure.node() == node);
        let unfixed = report
            .findings
            .iter()
            .find(|finding| finding.node == node && finding.problem.is_damage() && !finding.fixed);
        let cause = match (&report.error, missed, unfixed) {
            (Some(error), _, _) => error.to_string(),
            (_, Some(failure), _) => failure.to_string(),
            (_, _, Some(finding)) => format!("node {node}: {}", finding.problem),
            (None, None, None) => return,
        };
        self.count += 1;
        if self.named.len() < MAX_NAMED {
            self.named.push(format!("{}: {cause}", report.name));
        }
    }

    fn into_error(self, node: usize, status: &NodeStatus) -> anyhow::Error {
        self.named.iter().for_each(note);
        let or_else = if status.joining {
            ", or accept the loss with `staircase repair --end-joining`"
        } else {
            ""
        };
        anyhow::anyhow!(
            "{} could not be rebuilt on node {node}; put the cause right and run this again{or_else}",
            count(self.count, "object")
        )
    }
}

/// One repair of everything, which admits the node if it leaves it lacking nothing. While a dealer is
/// filling the node this only watches, and then starts over.
async fn repair(dealer: &Dealer, node: usize) -> Result<Left, Error> {
    let mut watch = Watch::start(dealer.client(), node).await;
    loop {
        if let Some(left) = repair_in_our_turn(dealer, &mut watch).await? {
            watch.progress.finish(&dealer.client().node_status().await);
            return Ok(left);
        }
        watch.progress.note("A dealer is filling it too, so this leaves the work to that one.");
        while watch.is_dealers_turn(&next_statuses(dealer.client()).await, 0) {}
    }
}

/// `None` if it stopped for a dealer.
async fn repair_in_our_turn(dealer: &Dealer, watch: &mut Watch) -> Result<Option<Left>, Error> {
    let mut options = RepairOptions::default();
    // The shares that a rebuild reads are checked as it reads them, and the rest are not our concern.
    options.scrutiny = Scrutiny::Records;
    let mut walk = dealer.repair("", options);
    let mut left = Left::default();
    let mut statuses = Box::pin(next_statuses(dealer.client()));
    loop {
        tokio::select! {
            report = walk.try_next() => match report? {
                Some(report) => left.add(&report, watch.node),
                None => return Ok(Some(left)),
            },
            now = &mut statuses => {
                if watch.is_dealers_turn(&now, walk.bytes_done()) {
                    return Ok(None);
                }
                statuses = Box::pin(next_statuses(dealer.client()));
            }
        }
    }
}

async fn next_statuses(client: &Client) -> Vec<Result<NodeStatus, NodeFailure>> {
    sleep(Progress::INTERVAL).await;
    client.node_status().await
}

/// What is made of the nodes' statuses during a pass.
struct Watch {
    node: usize,
    progress: Progress,
    turns: Turns,
}

impl Watch {
    async fn start(client: &Client, node: usize) -> Self {
        let statuses = client.node_status().await;
        let dealer_repairs = statuses[node - 1].as_ref().map_or(0, |status| status.dealer_repairs);
        Self {
            node,
            progress: Progress::new(node, client.config().scheme().k(), &statuses),
            turns: Turns::new(dealer_repairs, Instant::now()),
        }
    }

    /// Also shows the progress. `rebuilt` is how many bytes of objects our own walk has been through.
    fn is_dealers_turn(&mut self, statuses: &Statuses, rebuilt: u64) -> bool {
        self.progress.update(statuses, rebuilt);
        statuses[self.node - 1].as_ref().is_ok_and(|status| {
            status.joining && self.turns.is_dealers_turn(status.dealer_repairs, Instant::now())
        })
    }
}
