//! Asking lost nodes again, for the reads that want each window from every node: an audit and a
//! salvage. A get's planner does the same for itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use staircase_proto::NodeNumber;
use staircase_proto::v1::Reason;
use tokio::time::Instant;

use super::outage::Outage;
use super::standing::Retry;
use crate::{Cluster, Link, NodeFailure, Round, Tally};

/// When the node is worth asking again for the same bytes.
pub(super) fn retry_after(failure: &NodeFailure) -> Retry {
    if failure.is_lost_connection() {
        Retry::AtOnce
    } else if failure.reason == Some(Reason::Busy) || failure.is_silence() {
        Retry::Later
    } else {
        Retry::Never
    }
}

/// Which nodes a read has lost, from one round to the next.
pub(super) struct Attendance {
    cluster: Arc<Cluster>,
    /// How many nodes the read cannot do without.
    needed: usize,
    /// Whether that many have been seen up. Until then, an outage is not waited out.
    has_begun: bool,
    /// The nodes that succeeded in the last round.
    present: Vec<NodeNumber>,
    /// The nodes whose latest call failed, and how.
    absent: BTreeMap<NodeNumber, NodeFailure>,
    round_began: Instant,
}

impl Attendance {
    /// For a read that has heard from `up` nodes.
    pub(super) fn new(cluster: &Arc<Cluster>, needed: usize, up: usize) -> Self {
        Self {
            cluster: cluster.clone(),
            needed,
            has_begun: up >= needed,
            present: Vec::new(),
            absent: BTreeMap::new(),
            round_began: Instant::now(),
        }
    }

    /// Whether a node that once failed should be in the next round. A refused connection costs no
    /// waiting, and asking is how its return is noticed.
    pub(super) fn is_worth_asking(&self, node: NodeNumber) -> bool {
        self.absent.get(&node).is_none_or(NodeFailure::is_lost_connection)
    }

    /// Completes the `tally` of a round, by making `call` again on nodes that were lost:
    ///
    /// - once, if the node's connection has just broken;
    /// - for the busy patience, if it had been sending, so that a restart leaves no gap in its check;
    /// - for the outage patience, if too few nodes are left.
    pub(super) async fn complete<T, F>(
        &mut self,
        mut tally: Tally<T>,
        call: impl Fn(Arc<Link>) -> F,
    ) -> Tally<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, NodeFailure>> + Send + 'static,
    {
        let cluster = self.cluster.clone();
        let began = Instant::now();
        let limit = cluster.busy_patience() + 2 * (began - self.round_began);
        let absent_before: Vec<_> = self.absent.keys().copied().collect();
        self.note(&tally);
        let mut outage = Outage::new(cluster.config.outage_patience);
        let mut waits = BTreeMap::new();
        let mut is_first_try = true;
        loop {
            let shortfall = self.shortfall(&tally);
            let mut nodes = match shortfall {
                0 if is_first_try => self.cut_off(|node| !absent_before.contains(&node)),
                0 => self.restarting(began.elapsed()),
                _ => self.worth_waiting_for(shortfall),
            };
            nodes.retain(|&node| tally.reply(node).is_none());
            waits.retain(|node, _| nodes.contains(node));
            for &node in &nodes {
                waits.entry(node).or_insert_with(|| cluster.link(node).awaited());
            }
            if nodes.is_empty() {
                break;
            }
            if !std::mem::take(&mut is_first_try) {
                let Some(next_try) = outage.wait(Instant::now()) else { break };
                tokio::time::sleep_until(next_try).await;
                outage.take_try(next_try);
            }

            let mut round = Round::start(&cluster.links_to(nodes.iter().copied()), &call).scoped();
            round.reach(shortfall).await;
            round.linger_while_moving(limit).await;
            let more = round.end();
            self.note(&more);
            tally.failures.retain(|failure| nodes.iter().all(|node| node.get() != failure.node()));
            tally.failures.extend(more.failures);
            tally.successes.extend(more.successes);
        }
        tally.failures.sort_by_key(NodeFailure::node);
        tally.successes.sort_by_key(|(node, _)| *node);
        self.present = tally.nodes();
        self.has_begun |= self.present.len() >= self.needed;
        self.round_began = Instant::now();
        tally
    }

    fn note<T>(&mut self, tally: &Tally<T>) {
        for link in &self.cluster.links {
            let node = link.number;
            if tally.reply(node).is_some() {
                self.absent.remove(&node);
            } else if let Some(failure) = tally.failures.iter().find(|it| it.node() == node.get()) {
                self.absent.insert(node, failure.clone());
            }
        }
    }

    /// How many more nodes are needed. One that reports damage is up, and may have sound stripes.
    fn shortfall<T>(&self, tally: &Tally<T>) -> usize {
        let damaged = tally.failures.iter().filter(|it| it.reason == Some(Reason::Damaged));
        self.needed.saturating_sub(tally.successes.len() + damaged.count())
    }

    /// The nodes whose connections are lost, and that pass `test`.
    fn cut_off(&self, test: impl Fn(NodeNumber) -> bool) -> Vec<NodeNumber> {
        let lost = self.absent.iter().filter(|(_, failure)| failure.is_lost_connection());
        lost.map(|(node, _)| *node).filter(|&node| test(node)).collect()
    }

    fn restarting(&self, waited: Duration) -> Vec<NodeNumber> {
        self.cut_off(|node| self.present.contains(&node) && waited < self.cluster.busy_patience())
    }

    /// All the nodes that may come back, if they would be enough.
    fn worth_waiting_for(&self, shortfall: usize) -> Vec<NodeNumber> {
        let lost = self.absent.iter().filter(|(_, failure)| retry_after(failure) != Retry::Never);
        let lost: Vec<_> = lost.map(|(node, _)| *node).collect();
        if self.has_begun && lost.len() >= shortfall { lost } else { Vec::new() }
    }
}
