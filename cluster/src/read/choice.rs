//! Choosing a window's nodes and step when the nodes' speeds differ. Nothing here does I/O.
//!
//! A step with more nodes takes fewer bytes from each. So a slow node is worth using for as many
//! windows as it can finish in time, and the others send later steps of the rest.

use staircase_proto::NodeNumber;

use super::flight::WINDOWS_AHEAD;

/// How many times later than it could be a window may be complete. The other nodes have further
/// windows to get on with meanwhile.
const TOLERANCE: f64 = 1.25;

/// What giving `sending` seconds of work to a node with `backlog` seconds of it counts for. Keeping
/// the sum of these low keeps every queue about as long, and so every link busy. Even an idle node's
/// time counts for a little, so that it is not spent on a dearer step than it need be.
pub(super) fn burden(backlog: f64, sending: f64) -> f64 {
    (backlog + sending / 16.0) * sending
}

/// What it would take for one node to complete one step of a window.
#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub(super) node: NodeNumber,
    /// Seconds from now.
    pub(super) done_in: f64,
    /// See [`burden`]. `None` if the step is planned for the node already.
    pub(super) burden: Option<f64>,
}

/// One way to complete a window.
pub(super) struct Way {
    pub(super) step: usize,
    /// How many of the offers it needs.
    pub(super) d: usize,
    pub(super) offers: Vec<Offer>,
}

impl Way {
    /// The soonest that it can be complete, with the offers that pass `test`.
    fn done_in(&self, test: impl Fn(&Offer) -> bool) -> f64 {
        let passed = self.offers.iter().filter(|offer| test(offer));
        let mut times: Vec<f64> = passed.map(|offer| offer.done_in).collect();
        times.sort_by(f64::total_cmp);
        times.get(self.d - 1).copied().unwrap_or(f64::INFINITY)
    }

    /// The lightest burden with which it is complete within `limit`, and the nodes for that.
    fn lightest(&self, limit: f64) -> Option<(f64, Vec<NodeNumber>)> {
        let mut offers: Vec<_> =
            self.offers.iter().filter(|offer| offer.done_in <= limit).collect();
        // Nodes that are in the plan already come first.
        offers.sort_by(|a, b| a.burden.unwrap_or(-1.0).total_cmp(&b.burden.unwrap_or(-1.0)));
        let chosen = offers.get(..self.d)?;
        let burden = chosen.iter().filter_map(|offer| offer.burden).sum();
        Some((burden, chosen.iter().map(|offer| offer.node).collect()))
    }
}

/// The step and the nodes for a window that has `older` ones open before it, or `None` if its plan will
/// do. That may be late by `margin` seconds more, so that noise does not cost bytes.
pub(super) fn choose(ways: &[Way], older: usize, margin: f64) -> Option<(usize, Vec<NodeNumber>)> {
    let soonest = |test: fn(&Offer) -> bool| {
        ways.iter().map(|way| way.done_in(test)).fold(f64::INFINITY, f64::min)
    };
    let best = soonest(|_| true);
    let limit = TOLERANCE * best;
    // Each older window makes way for a new one, which keeps the other nodes busy for longer.
    let leeway = best * older as f64 / WINDOWS_AHEAD as f64;
    if soonest(|offer| offer.burden.is_none()) <= limit + leeway + margin {
        return None;
    }
    let in_time = ways.iter().filter_map(|way| Some((way.step, way.lightest(limit)?)));
    let (step, (_, nodes)) = in_time.min_by(|(_, a), (_, b)| a.0.total_cmp(&b.0))?;
    Some((step, nodes))
}
