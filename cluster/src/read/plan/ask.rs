//! Giving each window its nodes, and making the requests as the nodes have room for them. Until a
//! request is made, a window's plan can change at no cost.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::{Action, Planner, Purpose};
use crate::read::choice::{self, Offer, Way};
use crate::read::lag::Request;

/// A node's queue covers this much delay at its disk, or in our own process.
const HEADROOM: Duration = Duration::from_millis(250);

/// The same when the nodes are uneven. Plans then rest on replies coming in order.
const UNEVEN_HEADROOM: Duration = Duration::from_millis(50);

impl Planner {
    /// Plans a window at the `cheapest` step that it can have, or at a quicker one.
    pub(super) fn assign(&mut self, window: u64, cheapest: usize, now: Instant) {
        let (step, chosen) = if self.evenness.is_uneven() {
            let steps = cheapest..self.allowed.end;
            let ways: Vec<_> = steps.map(|step| self.way(window, step, now)).collect();
            let older = self.windows.range(..window).count();
            let Some(choice) = choice::choose(&ways, older, self.lag.margin()) else { return };
            choice
        } else {
            let slots = &self.windows[&window].slots;
            let mut able = self.able(window, cheapest, &[]);
            // With nodes to spare, keep to those that have started.
            able.sort_by_key(|&node| Reverse((slots[node].have, slots[node].asked.is_some())));
            able.truncate(self.sizes[cheapest]);
            (cheapest, able)
        };
        if self.windows.keys().next_back() == Some(&window) {
            self.evenness.set_width(self.sizes[step], self.z);
        }
        let Some(window) = self.windows.get_mut(&window) else { return };
        window.slots.values_mut().for_each(|slot| slot.wanted = 0);
        chosen.into_iter().for_each(|node| window.slots[node].wanted = step + 1);
    }

    /// What it would take for each able node to complete `step`.
    fn way(&self, window: u64, step: usize, now: Instant) -> Way {
        let round_trip = self.lag.round_trip().as_secs_f64();
        let offer = |node: NodeNumber| {
            let slot = &self.windows[&window].slots[node];
            let promised = slot.unasked().end;
            let (done_in, burden) = if slot.have > step {
                (0.0, None)
            } else if slot.asked > Some(step) {
                (self.lag.backlog(node, Some(window), 0.0, now), None)
            } else if promised > step {
                (self.lag.backlog(node, None, self.unasked_work(node, window), now), None)
            } else {
                // It could go ahead of later windows, but those would then be late instead.
                let backlog = self.lag.backlog(node, None, self.unasked_work(node, u64::MAX), now);
                let sending = self.lag.cost(node) * self.work(window, promised..step + 1);
                (backlog.max(round_trip) + sending, Some(choice::burden(backlog, sending)))
            };
            Offer { node, done_in, burden }
        };
        let offers = self.able(window, step, &[]).into_iter().map(offer).collect();
        Way { step, d: self.sizes[step], offers }
    }

    /// The work of sending `steps` of a window.
    fn work(&self, window: u64, steps: Range<usize>) -> f64 {
        // For a read from d nodes, each sends 1/(d − z) of a stripe.
        let part = |steps: usize| match steps.checked_sub(1) {
            Some(last) => 1.0 / (self.sizes[last] - self.z) as f64,
            None => 0.0,
        };
        self.windows[&window].stripes as f64 * (part(steps.end) - part(steps.start))
    }

    /// The work that is planned for the node and not asked of it yet, in windows up to `last`.
    pub(super) fn unasked_work(&self, node: NodeNumber, last: u64) -> f64 {
        let windows = self.windows.range(..=last);
        windows.map(|(&number, window)| self.work(number, window.slots[node].unasked())).sum()
    }

    /// Asks each node for what is wanted of it, the oldest window first.
    pub(super) fn send_requests(&mut self, now: Instant, actions: &mut Vec<Action>) {
        let windows: Vec<u64> = self.windows.keys().copied().collect();
        let nodes: Vec<_> = self.active().collect();
        let headroom = if self.evenness.is_uneven() { UNEVEN_HEADROOM } else { HEADROOM };
        for window in windows {
            for &node in &nodes {
                let slot = &self.windows[&window].slots[node];
                let steps = slot.have..slot.wanted.min(self.nodes[node].holds);
                let is_ready = slot.asked.is_none() && slot.may_be_asked() && !steps.is_empty();
                if is_ready && self.lag.has_room(node, headroom) {
                    self.note_request(window, node, steps.clone(), now);
                    actions.push(Action::Fetch { window, node, steps, purpose: Purpose::Window });
                }
            }
        }
    }

    /// Trials take the newest window, whose bytes have the best chance of being useful.
    pub(super) fn start_trials(&mut self, now: Instant, actions: &mut Vec<Action>) {
        let Some(&window) = self.windows.keys().next_back() else { return };
        let steps = 0..self.allowed.start + 1;
        for node in self.nodes.nodes() {
            let slot = &self.windows[&window].slots[node];
            let is_due =
                self.nodes[node].is_due_a_trial(now) && self.nodes[node].holds >= steps.end;
            let is_idle = self.lag.oldest_request(node).is_none();
            if is_due && is_idle && slot.have == 0 && slot.failures == 0 {
                self.nodes[node].trial = Some(self.note_request(window, node, steps.clone(), now));
                let steps = steps.clone();
                actions.push(Action::Fetch { window, node, steps, purpose: Purpose::Trial });
            }
        }
    }

    fn note_request(
        &mut self,
        window: u64,
        node: NodeNumber,
        steps: Range<usize>,
        now: Instant,
    ) -> Request {
        let request = Request { window, work: self.work(window, steps.clone()), asked: now };
        self.lag.asked(node, request);
        if let Some(slot) = self.slot(window, node) {
            slot.asked = Some(steps.end);
        }
        request
    }
}
