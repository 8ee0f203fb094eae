//! Deciding whom to ask for which steps. Nothing here does I/O, and time is an argument.
//!
//! A read is cut into windows of stripes. Each window aims at the largest step that the healthy
//! nodes allow. When a node fails or lags it is rested, and the others are asked for the next step
//! only. A window decodes from whichever set of nodes is complete first. A rested node is later
//! given a trial, on which no window depends.
//!
//! Steps are counted from 0 here. Step 0 needs the most nodes and the fewest bytes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::lag::Lag;
use crate::per_node::PerNode;

/// A node's first rest. Each further one is twice as long, up to the second figure.
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(8);

/// Failures after which a node is not asked for a window again.
const MAX_FAILURES: u8 = 2;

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

/// Whether a node that failed is worth asking for the same window again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    MayWork,
    Useless,
}

/// A window cannot be completed.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Stuck {
    pub(super) needed: usize,
    pub(super) have: usize,
}

/// Why a node is rested.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Slow,
    Failed,
}

struct Node {
    /// Steps that the node has and may be asked for.
    holds: usize,
    /// Why it is rested, and when it is due a trial.
    rest: Option<(Fault, Instant)>,
    next_rest: Duration,
    /// The window that it is being tried on, and since when.
    trial: Option<(u64, Instant)>,
}

/// One node's part in one window.
#[derive(Default, Clone)]
struct Slot {
    /// Steps received.
    have: usize,
    /// When the request under way went out. There is at most one.
    asked: Option<Instant>,
    failures: u8,
}

pub(super) struct Planner {
    /// d for each step.
    sizes: Vec<usize>,
    allowed: Range<usize>,
    nodes: PerNode<Node>,
    windows: BTreeMap<u64, PerNode<Slot>>,
    lag: Lag,
    /// Whether a window that cannot be completed is salvaged. Otherwise it ends the read.
    pub(super) may_salvage: bool,
}

impl Planner {
    /// Each node has its first `holds[node]` steps. Windows decode at the `allowed` steps only.
    pub(super) fn new(
        sizes: &[usize],
        allowed: Range<usize>,
        holds: &PerNode<usize>,
        patience: Duration,
    ) -> Self {
        let node = |node: NodeNumber| Node {
            holds: holds[node],
            rest: None,
            next_rest: FIRST_REST,
            trial: None,
        };
        let lag = Lag::new(holds.n(), sizes[allowed.end - 1], patience);
        let nodes = PerNode::new(holds.n(), node);
        let sizes = sizes.to_vec();
        Self { sizes, allowed, nodes, windows: BTreeMap::new(), lag, may_salvage: false }
    }

    pub(super) fn open(&mut self, window: u64) {
        self.windows.insert(window, PerNode::new(self.nodes.n(), |_| Slot::default()));
    }

    /// The node sent this before it was asked, which sets the pace for those that did not.
    pub(super) fn has_first_step(&mut self, window: u64, node: NodeNumber, now: Instant) {
        self.lag.delivered(node, now, now);
        if let Some(slots) = self.windows.get_mut(&window) {
            slots[node].have = self.nodes[node].holds.min(1);
        }
    }

    /// Stops counting on a node until it passes a trial, or nothing else will do.
    pub(super) fn rest(&mut self, node: NodeNumber, fault: Fault, now: Instant) {
        // How fast it once was must not be the standard for the nodes that are left.
        self.lag.forget(node);
        let node = &mut self.nodes[node];
        if let Some((known, _)) = &mut node.rest {
            *known = fault;
            return;
        }
        node.rest = Some((fault, now + node.next_rest));
        node.next_rest = (node.next_rest * 2).min(LONGEST_REST);
    }

    /// The node has now sent the first `steps` steps of the window.
    pub(super) fn delivered(&mut self, window: u64, node: NodeNumber, steps: usize, now: Instant) {
        match self.end_trial(window, node) {
            Some(since) if self.lag.is_prompt(now - since) => {}
            Some(_) => self.rest(node, Fault::Slow, now),
            None if self.nodes[node].rest.is_some() => {}
            None => self.lag.delivered(node, self.oldest_request(node).unwrap_or(now), now),
        }
        if let Some(slots) = self.windows.get_mut(&window) {
            slots[node].have = steps.min(self.nodes[node].holds);
            slots[node].asked = None;
        }
    }

    /// A request failed.
    pub(super) fn failed(&mut self, window: u64, node: NodeNumber, retry: Retry, now: Instant) {
        self.end_trial(window, node);
        self.rest(node, Fault::Failed, now);
        if let Some(slots) = self.windows.get_mut(&window) {
            let slot = &mut slots[node];
            slot.asked = None;
            slot.failures = match retry {
                Retry::MayWork => slot.failures + 1,
                Retry::Useless => MAX_FAILURES,
            };
        }
    }

    /// Nothing that the node has sent, or will send, is of use. To make up for it, windows may now
    /// use up to `steps` steps.
    pub(super) fn exclude(&mut self, node: NodeNumber, steps: usize) {
        self.nodes[node].holds = 0;
        self.allowed.end = steps;
        self.windows.values_mut().for_each(|slots| slots[node] = Slot::default());
    }

    /// The node's threshold was raised during the read: it has at most `holds` steps now.
    pub(super) fn truncated(&mut self, window: u64, node: NodeNumber, holds: usize) {
        self.end_trial(window, node);
        self.nodes[node].holds = self.nodes[node].holds.min(holds);
        if let Some(slots) = self.windows.get_mut(&window) {
            slots[node].asked = None;
        }
    }

    /// If this was the node's trial, ends its rest and says when the trial began.
    fn end_trial(&mut self, window: u64, node: NodeNumber) -> Option<Instant> {
        let (_, since) = self.nodes[node].trial.take_if(|(tried, _)| *tried == window)?;
        self.nodes[node].rest = None;
        Some(since)
    }

    /// What to do now. Call it after every event, and at [`deadline`](Self::deadline).
    pub(super) fn poll(&mut self, now: Instant) -> Result<Vec<Action>, Stuck> {
        let mut actions = Vec::new();
        let mut open = Vec::new();
        let windows: Vec<u64> = self.windows.keys().copied().collect();
        for window in windows {
            match self.close(window) {
                Some(decode) => actions.push(decode),
                None => open.push(window),
            }
        }
        self.rest_laggards(now);
        for &window in &open {
            match self.aim(window) {
                Ok(step) => self.ask(window, step, now, &mut actions),
                Err(_) if self.may_salvage => {
                    self.windows.remove(&window);
                    actions.push(Action::Salvage { window });
                }
                Err(stuck) => return Err(stuck),
            }
        }
        self.start_trials(now, &mut actions);
        Ok(actions)
    }

    /// When a node will next be overdue.
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.due().map(|(_, due)| due).filter(|&due| due > now).min()
    }

    fn oldest_request(&self, node: NodeNumber) -> Option<Instant> {
        self.windows.values().filter_map(|slots| slots[node].asked).min()
    }

    /// Each node that we are counting on for a reply, and when that is due.
    fn due(&self) -> impl Iterator<Item = (NodeNumber, Instant)> {
        let active = self.nodes.nodes().filter(|&node| self.nodes[node].rest.is_none());
        active.filter_map(|node| Some((node, self.lag.due(node, self.oldest_request(node)?))))
    }

    /// Closes a window if it can be decoded.
    fn close(&mut self, window: u64) -> Option<Action> {
        let slots = &self.windows[&window];
        let complete = |step| slots.nodes().filter(move |&node| slots[node].have > step);
        let step = self.allowed.clone().find(|&step| complete(step).count() >= self.sizes[step])?;
        let nodes = complete(step).take(self.sizes[step]).collect();
        self.windows.remove(&window);
        Some(Action::Decode { window, nodes, steps: step + 1 })
    }

    /// The nodes that have sent a window's `step`, or that can be counted on to and are not in
    /// `without`.
    fn able(&self, window: u64, step: usize, without: &[NodeNumber]) -> Vec<NodeNumber> {
        let able = |&node: &NodeNumber| {
            let slot = &self.windows[&window][node];
            let has_sent = slot.have > step;
            let healthy = self.nodes[node].rest.is_none() && slot.failures < MAX_FAILURES;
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

    /// Overdue nodes are rested only if the read can do without them all. When most are overdue, it
    /// is the few that are unusually fast; or one that was rested earlier is now the better bet.
    fn rest_laggards(&mut self, now: Instant) {
        // The second turn is with every rested node called back.
        for _ in 0..2 {
            let overdue = self.due().filter(|&(_, due)| due <= now);
            let laggards: Vec<_> = overdue.map(|(node, _)| node).collect();
            let spared = |&window: &u64| self.best_step(window, &laggards).is_some();
            if laggards.is_empty() || self.windows.keys().all(spared) {
                for node in laggards {
                    self.rest(node, Fault::Slow, now);
                }
                return;
            }
            self.nodes.values_mut().for_each(|node| node.rest = None);
            self.lag.forgive();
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

    /// Asks as many nodes as `step` needs for what they have not sent of it.
    fn ask(&mut self, window: u64, step: usize, now: Instant, actions: &mut Vec<Action>) {
        let mut chosen = self.able(window, step, &[]);
        let Some(slots) = self.windows.get_mut(&window) else { return };
        // With nodes to spare, keep to those that have started.
        chosen.sort_by_key(|&node| Reverse((slots[node].have, slots[node].asked.is_some())));
        for node in chosen.into_iter().take(self.sizes[step]) {
            let slot = &mut slots[node];
            if slot.have <= step && slot.asked.is_none() {
                slot.asked = Some(now);
                actions.push(Action::Fetch {
                    window,
                    node,
                    steps: slot.have..step + 1,
                    purpose: Purpose::Window,
                });
            }
        }
    }

    /// Trials take the newest window, whose bytes have the best chance of being useful.
    fn start_trials(&mut self, now: Instant, actions: &mut Vec<Action>) {
        let Some((&window, slots)) = self.windows.iter_mut().next_back() else { return };
        let steps = 0..self.allowed.start + 1;
        for number in self.nodes.nodes() {
            let node = &mut self.nodes[number];
            let slot = &mut slots[number];
            let due = node.rest.is_some_and(|(_, until)| until <= now) && node.trial.is_none();
            let untouched = slot.have == 0 && slot.asked.is_none() && slot.failures == 0;
            if due && untouched && node.holds >= steps.end {
                node.trial = Some((window, now));
                slot.asked = Some(now);
                actions.push(Action::Fetch {
                    window,
                    node: number,
                    steps: steps.clone(),
                    purpose: Purpose::Trial,
                });
            }
        }
    }
}
