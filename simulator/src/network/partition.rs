//! Links that are cut for a while.

use std::time::Duration;

use parking_lot::Mutex;
use staircase_proto::NodeNumber;
use tokio::time::Instant;

/// Nodes never talk to each other, so a partition is some nodes that a caller cannot reach. Each
/// caller has its own, so two may see halves of the cluster that do not overlap.
#[derive(Default)]
pub(crate) struct Partitions(Mutex<Vec<Cut>>);

struct Cut {
    caller: usize,
    nodes: Vec<NodeNumber>,
    until: Instant,
}

impl Partitions {
    pub(crate) fn cut(&self, caller: usize, nodes: Vec<NodeNumber>, duration: Duration) {
        let now = Instant::now();
        let mut cuts = self.0.lock();
        cuts.retain(|cut| cut.until > now);
        cuts.push(Cut { caller, nodes, until: now + duration });
    }

    pub(crate) fn separates(&self, caller: usize, node: NodeNumber) -> bool {
        let applies = |cut: &Cut| cut.caller == caller && cut.nodes.contains(&node);
        self.0.lock().iter().any(|cut| applies(cut) && cut.until > Instant::now())
    }

    pub(crate) fn heal(&self) {
        self.0.lock().clear();
    }
}
