//! Telling a lagging node from the rest. Nothing here does I/O, and time is an argument.
//!
//! Nodes are compared with each other and never with a fixed speed, so a slow link to all of them
//! is no fault. What is compared is the time that a node spends on a request, not the time since it
//! was asked: requests queue up at the slowest node even if it is only a little slower.

use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::Instant;

use crate::per_node::PerNode;

/// How many times slower than the others a node may be. Leaving a node out costs the others a third
/// more at (6, 2, 2), so below this it would gain little.
const SLACK: u32 = 2;

/// With no reply yet to compare against, a node gets this many times the patience.
const BLIND_PATIENCE: u32 = 8;

/// The time that a request takes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    mean: Duration,
    /// Requests that share a link tend to end together, after one long gap.
    peak: Duration,
}

#[derive(Clone, Default)]
struct Meter {
    cost: Option<Cost>,
    last_reply: Option<Instant>,
    /// Time beyond its slack that the node has taken lately. It comes out of its patience.
    debt: Duration,
}

pub(super) struct Lag {
    meters: PerNode<Meter>,
    /// How many nodes the read cannot do without.
    needed: usize,
    patience: Duration,
    /// The cost at the slowest of the fastest `needed` nodes.
    standard: Option<Cost>,
}

impl Lag {
    pub(super) fn new(n: usize, needed: usize, patience: Duration) -> Self {
        Self { meters: PerNode::new(n, |_| Meter::default()), needed, patience, standard: None }
    }

    /// A node works on one request after another, so it began this one when it ended the last.
    fn busy_since(&self, node: NodeNumber, oldest_request: Instant) -> Instant {
        self.meters[node].last_reply.map_or(oldest_request, |last| last.max(oldest_request))
    }

    /// Notes a reply, and sets the standard again.
    pub(super) fn delivered(&mut self, node: NodeNumber, oldest_request: Instant, now: Instant) {
        let took = now - self.busy_since(node, oldest_request);
        let meter = &mut self.meters[node];
        let Cost { mean, peak } = meter.cost.unwrap_or(Cost { mean: took, peak: took });
        meter.cost = Some(Cost { mean: (mean * 7 + took) / 8, peak: took.max(peak * 7 / 8) });
        meter.last_reply = Some(now);

        let mut costs: Vec<Cost> = self.meters.values().filter_map(|meter| meter.cost).collect();
        costs.sort_unstable();
        let standard = costs[self.needed.min(costs.len()) - 1];
        let debt = &mut self.meters[node].debt;
        *debt = (*debt + took).saturating_sub(SLACK * standard.mean);
        self.standard = Some(standard);
    }

    /// When the node's next reply is overdue.
    pub(super) fn due(&self, node: NodeNumber, oldest_request: Instant) -> Instant {
        let allowance = match self.standard {
            Some(standard) => SLACK * standard.peak + self.patience,
            None => BLIND_PATIENCE * self.patience,
        };
        self.busy_since(node, oldest_request) + allowance.saturating_sub(self.meters[node].debt)
    }

    /// Whether a node that `took` this long over a single request is fit to be counted on again.
    pub(super) fn is_prompt(&self, took: Duration) -> bool {
        self.standard.is_none_or(|standard| took <= SLACK * standard.peak + self.patience / 16)
    }

    /// Cancels all debts.
    pub(super) fn forgive(&mut self) {
        self.meters.values_mut().for_each(|meter| meter.debt = Duration::ZERO);
    }

    /// Gives a node a clean record.
    pub(super) fn forget(&mut self, node: NodeNumber) {
        self.meters[node] = Meter::default();
    }
}
