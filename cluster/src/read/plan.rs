//! Deciding whom to ask for which steps. Nothing here does I/O, and time is an argument.
//!
//! A read is cut into windows of stripes. Each window aims at the largest step that the healthy
//! nodes allow. When a node fails or falls silent it is rested, and the others are asked for the next
//! step only. A window decodes from whichever set of nodes is complete first. A rested node is later
//! given a trial, on which no window depends.
//!
//! Once [`Evenness`] shows that some nodes have slower links of their own, each window gets the step
//! and the nodes that [`choice`](super::choice) finds best. If too few nodes are left, the read sits out the
//! [`Outage`].
//!
//! Steps are counted from 0 here. Step 0 needs the most nodes and the fewest bytes.

mod ask;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use staircase_codec::Scheme;
use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::evenness::Evenness;
use super::lag::{Lag, Request};
use super::outage::Outage;
use super::standing::{Fault, Node, Retry, Slot};
use crate::per_node::PerNode;

/// A node that is too slow for so many windows in a row is rested, so that trials measure it again.
const MAX_PASSED_OVER: u64 = 12;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Ask the node for these steps of the window.
    Fetch { window: u64, node: NodeNumber, steps: Range<usize>, purpose: Purpose },
    /// These nodes have each sent the first `steps` steps. The window is closed.
    Decode { window: u64, nodes: Vec<NodeNumber>, steps: usize },
    /// Too few nodes can send all of the window, so try it stripe by stripe. The window is closed.
    Salvage { window: u64 },
}

/// Why a node is asked for bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// To complete the window. The request is cancelled if the window decodes without it.
    Window,
    /// To see whether a rested node has recovered. The request outlives its window.
    Trial,
}

/// A window cannot be completed.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Stuck {
    pub(super) needed: usize,
    pub(super) have: usize,
}

/// How long a read waits.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// For a node that it could do without.
    pub(super) lag: Duration,
    /// For lost nodes that it cannot do without.
    pub(super) outage: Duration,
}

struct Window {
    stripes: u64,
    slots: PerNode<Slot>,
}

pub(super) struct Planner {
    /// d for each step.
    sizes: Vec<usize>,
    z: usize,
    allowed: Range<usize>,
    nodes: PerNode<Node>,
    windows: BTreeMap<u64, Window>,
    evenness: Evenness,
    outage: Outage,
    pub(super) lag: Lag,
    /// Whether a window that cannot be completed is salvaged. Otherwise it ends the read.
    pub(super) may_salvage: bool,
    /// Whether enough nodes have been seen up. Until then, an outage is not waited out.
    pub(super) has_begun: bool,
    /// Whether a complete window is waiting for the reader, so that no node holds the read up.
    pub(super) is_reader_behind: bool,
}

/// What the planner is told.
impl Planner {
    /// Each node has its first `holds[node]` steps. Windows decode at the `allowed` steps only.
    pub(super) fn new(
        scheme: &Scheme,
        allowed: Range<usize>,
        holds: &PerNode<usize>,
        patience: Patience,
    ) -> Self {
        Self {
            lag: Lag::new(holds.n(), scheme.steps()[allowed.end - 1], patience.lag),
            sizes: scheme.steps().to_vec(),
            z: scheme.z(),
            allowed,
            nodes: PerNode::new(holds.n(), |node| Node::new(holds[node])),
            windows: BTreeMap::new(),
            evenness: Evenness::new(patience.lag),
            outage: Outage::new(patience.outage),
            may_salvage: false,
            has_begun: false,
            is_reader_behind: false,
        }
    }

    pub(super) fn open(&mut self, window: u64, stripes: u64) {
        let slots = PerNode::new(self.nodes.n(), |_| Slot::default());
        self.windows.insert(window, Window { stripes, slots });
        self.nodes.values_mut().for_each(|node| node.passed_over += 1);
    }

    fn slot(&mut self, window: u64, node: NodeNumber) -> Option<&mut Slot> {
        self.windows.get_mut(&window).map(|window| &mut window.slots[node])
    }

    /// The node sent this before it was asked, which sets the pace for those that did not.
    pub(super) fn has_first_step(&mut self, window: u64, node: NodeNumber, now: Instant) {
        self.lag.measure(node, Request { window, work: 1.0, asked: now }, now);
        let have = self.nodes[node].holds.min(1);
        if let Some(slot) = self.slot(window, node) {
            slot.have = have;
        }
    }

    /// Stops counting on a node until it passes a trial, or nothing else will do.
    pub(super) fn rest(&mut self, node: NodeNumber, fault: Fault, now: Instant) {
        tracing::trace!(node = node.get(), ?fault, "rested");
        // How fast it once was must not be the standard for the nodes that are left.
        self.lag.forget(node);
        self.nodes[node].begin_rest(fault, now);
    }

    /// The node has now sent the first `steps` steps of the window.
    pub(super) fn delivered(&mut self, window: u64, node: NodeNumber, steps: usize, now: Instant) {
        self.count_time(now);
        if let Some(trial) = self.end_trial(window, node) {
            self.judge_trial(node, trial, now);
        } else if self.nodes[node].is_active() {
            self.lag.delivered(node, window, now);
        } else if !self.evenness.is_uneven() && self.windows.contains_key(&window) {
            // It was only silent for a while, and has beaten the nodes that were to stand in.
            self.nodes[node].rest.take_if(|(fault, _)| *fault == Fault::Slow);
        }
        self.lag.withdraw(node, window);
        self.nodes[node].passed_over = 0;
        let have = steps.min(self.nodes[node].holds);
        if let Some(slot) = self.slot(window, node) {
            *slot = Slot { have, wanted: slot.wanted, ..Slot::default() };
        }
    }

    /// One slow trial may be TCP's bad luck. Two in a row show a slow node, which is then given only
    /// what it can do in time.
    fn judge_trial(&mut self, node: NodeNumber, trial: Request, now: Instant) {
        let is_slow = !self.lag.is_prompt(trial, now);
        let was_slow = std::mem::replace(&mut self.nodes[node].was_trial_slow, is_slow);
        if is_slow && was_slow {
            self.evenness.set_uneven(now);
        }
        if self.evenness.is_uneven() {
            self.lag.measure(node, trial, now);
        } else if is_slow {
            self.rest(node, Fault::Slow, now);
        }
    }

    /// A request failed.
    pub(super) fn failed(&mut self, window: u64, node: NodeNumber, retry: Retry, now: Instant) {
        self.count_time(now);
        self.lag.withdraw(node, window);
        let was_trial = self.end_trial(window, node).is_some();
        let failures = self.slot(window, node).map(|slot| {
            slot.fail(retry);
            slot.failures
        });
        // A new connection takes a few round trips. Going around the node would cost every open
        // window a further step.
        let gets_new_connection = failures == Some(1) && !was_trial;
        // A node that is stopping refuses new requests, and finishes the ones that it has. Resting it
        // now would fetch those windows' further steps for nothing.
        let is_finishing = !was_trial
            && self.windows.range(..window).any(|(_, older)| older.slots[node].asked.is_some());
        if !gets_new_connection && !is_finishing {
            self.rest(node, Fault::Failed, now);
        }
    }

    /// Nothing that the node has sent, or will send, is of use. To make up for it, windows may now
    /// use up to `steps` steps.
    pub(super) fn exclude(&mut self, node: NodeNumber, steps: usize) {
        self.nodes[node].holds = 0;
        self.allowed.end = steps;
        for (&number, window) in &mut self.windows {
            window.slots[node] = Slot::default();
            self.lag.withdraw(node, number);
        }
    }

    /// The node's threshold was raised during the read: it has at most `holds` steps now.
    pub(super) fn truncated(&mut self, window: u64, node: NodeNumber, holds: usize) {
        self.end_trial(window, node);
        self.lag.withdraw(node, window);
        self.nodes[node].holds = self.nodes[node].holds.min(holds);
        if let Some(slot) = self.slot(window, node) {
            slot.asked = None;
        }
    }

    /// If this was the node's trial, ends its rest.
    fn end_trial(&mut self, window: u64, node: NodeNumber) -> Option<Request> {
        let trial = self.nodes[node].trial.take_if(|trial| trial.window == window)?;
        self.nodes[node].rest = None;
        Some(trial)
    }

    /// Call it before the set of busy nodes changes.
    fn count_time(&mut self, now: Instant) {
        let counted = self.active().filter(|_| !self.is_reader_behind);
        let busy = counted.filter_map(|node| self.lag.sending_since(node)).collect();
        self.evenness.count(busy, self.lag.round_trip(), now);
    }

    fn active(&self) -> impl Iterator<Item = NodeNumber> {
        self.nodes.nodes().filter(|&node| self.nodes[node].is_active())
    }
}

/// What it decides.
impl Planner {
    /// What to do now. Call it after every event, and at [`deadline`](Self::deadline).
    pub(super) fn poll(&mut self, now: Instant) -> Result<Vec<Action>, Stuck> {
        self.count_time(now);
        let mut actions = Vec::new();
        let windows: Vec<u64> = self.windows.keys().copied().collect();
        for window in windows {
            if let Some((nodes, steps)) = self.decodable(window) {
                self.rest_left_behind(window, steps, now);
                self.close(window);
                actions.push(Action::Decode { window, nodes, steps });
            }
        }
        if self.outage.take_try(now) {
            let slots = self.windows.values_mut().flat_map(|window| window.slots.values_mut());
            slots.for_each(Slot::allow_a_try);
        }
        if self.evenness.is_uneven() && self.lag.are_speeds_close() {
            self.evenness.test_again_if_due(now);
        }
        self.plan_windows(now, &mut actions)?;
        // A window that has just closed makes way for another, so no node is about to fall idle.
        if actions.is_empty() && self.active().any(|node| self.is_silent(node, now)) {
            self.rest_silent(now);
            self.plan_windows(now, &mut actions)?;
        }
        self.send_requests(now, &mut actions);
        self.rest_passed_over(now);
        self.start_trials(now, &mut actions);
        Ok(actions)
    }

    fn plan_windows(&mut self, now: Instant, actions: &mut Vec<Action>) -> Result<(), Stuck> {
        let windows: Vec<u64> = self.windows.keys().copied().collect();
        for window in windows {
            match self.aim(window) {
                Ok(step) => self.assign(window, step, now),
                Err(_) if self.may_salvage => {
                    self.close(window);
                    actions.push(Action::Salvage { window });
                }
                Err(_) if self.is_worth_waiting(window) && self.outage.wait(now).is_some() => {}
                Err(stuck) => return Err(stuck),
            }
        }
        Ok(())
    }

    /// When time alone may next change what [`poll`](Self::poll) says.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let silences = self.active().filter_map(|node| self.lag.silent_at(node));
        // Debts and estimates change smoothly, so they are looked at now and then.
        let oldest = self.active().filter_map(|node| self.lag.oldest_request(node)).min();
        let shortest =
            Duration::from_secs_f64(self.lag.margin() / 2.0).max(Duration::from_millis(1));
        let look = oldest.map(|oldest| now + shortest.max((now - oldest) / 16));
        silences.filter(|&due| due > now).chain(look).chain(self.outage.next_try()).min()
    }

    /// The nodes that hold the read up: lost ones that it needs, silent ones, and those that are still
    /// sending when most are done.
    pub(super) fn awaited(&self, now: Instant) -> Vec<NodeNumber> {
        let is_busy = |node: &NodeNumber| self.lag.oldest_request(*node).is_some();
        let busy: Vec<_> = self.active().filter(is_busy).collect();
        let are_few = 2 * busy.len() <= self.sizes[self.allowed.end - 1];
        let holds_up = |&node: &NodeNumber| {
            let has_failed = self.windows.values().any(|window| window.slots[node].failures > 0);
            let is_behind = busy.contains(&node) && (are_few || self.is_silent(node, now));
            (has_failed && self.outage.is_on()) || (is_behind && !self.is_reader_behind)
        };
        self.nodes.nodes().filter(holds_up).collect()
    }

    /// The nodes that a window can be decoded from, and how many steps that takes.
    fn decodable(&self, window: u64) -> Option<(Vec<NodeNumber>, usize)> {
        let slots = &self.windows[&window].slots;
        let complete = |step| slots.nodes().filter(move |&node| slots[node].have > step);
        let step = self.allowed.clone().find(|&step| complete(step).count() >= self.sizes[step])?;
        Some((complete(step).take(self.sizes[step]).collect(), step + 1))
    }

    /// Rests the nodes that a window had to go around. Their requests are cancelled, so they would
    /// keep the speeds that they have just failed to show.
    fn rest_left_behind(&mut self, window: u64, steps: usize, now: Instant) {
        let is_left_behind = |&node: &NodeNumber| {
            let slot = &self.windows[&window].slots[node];
            let is_late = self.lag.overrun(node, now).is_some_and(|late| late > self.lag.margin());
            self.evenness.is_uneven() && slot.asked.is_some() && slot.have < steps && is_late
        };
        let late: Vec<_> = self.active().filter(is_left_behind).collect();
        late.into_iter().for_each(|node| self.rest(node, Fault::Slow, now));
    }

    fn close(&mut self, window: u64) {
        self.windows.remove(&window);
        for node in self.nodes.nodes() {
            self.lag.withdraw(node, window);
        }
        self.evenness.window_closed();
        self.outage.end();
        self.has_begun = true;
    }

    /// The nodes that have sent a window's `step`, or that can be counted on to and are not in
    /// `without`.
    fn able(&self, window: u64, step: usize, without: &[NodeNumber]) -> Vec<NodeNumber> {
        let able = |&node: &NodeNumber| {
            let slot = &self.windows[&window].slots[node];
            let has_sent = slot.have > step;
            let healthy = self.nodes[node].is_active() && slot.may_be_asked();
            has_sent || (healthy && self.nodes[node].holds > step && !without.contains(&node))
        };
        self.nodes.nodes().filter(able).collect()
    }

    /// The cheapest step that enough nodes are able to complete.
    fn best_step(&self, window: u64, without: &[NodeNumber]) -> Option<usize> {
        self.allowed
            .clone()
            .find(|&step| self.able(window, step, without).len() >= self.sizes[step])
    }

    /// Whether the window could be completed if the lost nodes came back.
    fn is_worth_waiting(&self, window: u64) -> bool {
        let slots = &self.windows[&window].slots;
        let is_possible = |step: usize| {
            let may_send = |&node: &NodeNumber| {
                slots[node].have > step
                    || (self.nodes[node].holds > step && !slots[node].is_hopeless)
            };
            slots.nodes().filter(may_send).count() >= self.sizes[step]
        };
        self.has_begun && self.allowed.clone().any(is_possible)
    }

    fn is_silent(&self, node: NodeNumber, now: Instant) -> bool {
        self.lag.silent_at(node).is_some_and(|due| due <= now)
    }

    /// Silent nodes are rested only if the read can do without them all. When most are silent, it is
    /// the few that are unusually fast; or one that was rested earlier is now the better bet.
    fn rest_silent(&mut self, now: Instant) {
        // The second turn is with every rested node called back.
        for _ in 0..2 {
            let (silent, others): (Vec<_>, Vec<_>) =
                self.active().partition(|&node| self.is_silent(node, now));
            // What the others are sending is needed in any case, so until they run out waiting is
            // free. On a crowded link, TCP can leave a connection idle for seconds.
            let is_dry =
                |&node: &_| self.lag.is_running_dry(node, self.unasked_work(node, u64::MAX));
            if silent.is_empty() || !others.iter().all(is_dry) {
                return;
            }
            if self.windows.keys().all(|&window| self.best_step(window, &silent).is_some()) {
                return silent.into_iter().for_each(|node| self.rest(node, Fault::Slow, now));
            }
            self.nodes.values_mut().for_each(|node| node.rest = None);
        }
    }

    fn rest_passed_over(&mut self, now: Instant) {
        let is_unused = |&node: &NodeNumber| {
            self.nodes[node].passed_over > MAX_PASSED_OVER
                && self.lag.oldest_request(node).is_none()
        };
        if self.evenness.is_uneven() {
            let unused: Vec<_> = self.active().filter(is_unused).collect();
            unused.into_iter().for_each(|node| self.rest(node, Fault::Slow, now));
        }
    }

    /// The step to aim at, calling back rested nodes if there is no other way.
    fn aim(&mut self, window: u64) -> Result<usize, Stuck> {
        for recall in [None, Some(Fault::Slow), Some(Fault::Failed)] {
            for node in self.nodes.values_mut() {
                node.rest.take_if(|(fault, _)| Some(*fault) == recall);
            }
            if let Some(step) = self.best_step(window, &[]) {
                return Ok(step);
            }
        }
        let last = self.allowed.end - 1;
        Err(Stuck { needed: self.sizes[last], have: self.able(window, last, &[]).len() })
    }
}
