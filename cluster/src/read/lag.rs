//! Each node's queue of requests: how fast it moves, when it will be done, and whether it has
//! stopped. Nothing here does I/O, and time is an argument.
//!
//! Nodes are compared with each other and never with a fixed speed, so a slow link to all of them
//! is no fault. What is measured is the time that a node spends on a request, not the time since it
//! was asked: requests queue up at the slowest node even if it is only a little slower.
//!
//! *Work* is an amount of share bytes, counted in stripes. A node's *cost* is seconds for each.

use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::Instant;

use crate::per_node::PerNode;

/// A node may be silent for this many times what a request takes the others, plus the patience.
const SLACK: u32 = 2;

/// With no reply yet to compare against, a node gets this many times the patience.
const BLIND_PATIENCE: u32 = 8;

/// TCP's uneven sharing of one link can make a node seem this many times slower than the others.
const UNFAIRNESS: f64 = 4.0;

/// What a measurement still counts for after the next one.
const MEMORY: f64 = 7.0 / 8.0;

/// What one node was asked for one window.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) window: u64,
    pub(super) work: f64,
    pub(super) asked: Instant,
}

/// How a node has done lately.
#[derive(Clone, Copy, Default)]
struct Speed {
    seconds: f64,
    work: f64,
    /// The longest time for one request. Requests that share a link tend to end together, after one
    /// long gap.
    peak: Duration,
}

impl Speed {
    fn cost(&self) -> f64 {
        self.seconds / self.work
    }
}

#[derive(Default)]
struct Queue {
    /// The oldest first.
    requests: Vec<Request>,
    speed: Option<Speed>,
    last_reply: Option<Instant>,
    /// When the node's connection last moved bytes, even if they completed no request.
    last_bytes: Option<Instant>,
}

pub(super) struct Lag {
    queues: PerNode<Queue>,
    /// How many nodes the read cannot do without.
    needed: usize,
    patience: Duration,
    /// The shortest that has been seen, to any node.
    round_trip: Option<Duration>,
    /// The speed of the slowest of the fastest `needed` nodes.
    standard: Option<Speed>,
}

impl Lag {
    pub(super) fn new(n: usize, needed: usize, patience: Duration) -> Self {
        let queues = PerNode::new(n, |_| Queue::default());
        Self { queues, needed, patience, round_trip: None, standard: None }
    }

    pub(super) fn saw_round_trip(&mut self, time: Duration) {
        self.round_trip = Some(self.round_trip.map_or(time, |known| known.min(time)));
    }

    pub(super) fn saw_bytes(&mut self, node: NodeNumber, at: Instant) {
        self.queues[node].last_bytes = Some(at);
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default()
    }

    /// An estimate that is off by no more than this many seconds is not acted on.
    pub(super) fn margin(&self) -> f64 {
        self.patience.as_secs_f64() / 4.0
    }

    pub(super) fn asked(&mut self, node: NodeNumber, request: Request) {
        self.queues[node].requests.push(request);
    }

    /// Takes a request out of the node's queue, and learns nothing from it.
    pub(super) fn withdraw(&mut self, node: NodeNumber, window: u64) -> Option<Request> {
        let requests = &mut self.queues[node].requests;
        let place = requests.iter().position(|request| request.window == window)?;
        Some(requests.remove(place))
    }

    /// Takes a request out of the node's queue, and notes how long it took.
    pub(super) fn delivered(&mut self, node: NodeNumber, window: u64, now: Instant) {
        let Some(oldest) = self.oldest_request(node) else { return };
        if let Some(request) = self.withdraw(node, window) {
            self.measure(node, Request { asked: oldest, ..request }, now);
        }
    }

    /// Notes that the node has just finished `request`, and sets the standard again.
    pub(super) fn measure(&mut self, node: NodeNumber, request: Request, now: Instant) {
        let sending = now - self.after_last_reply(node, request.asked + self.round_trip());
        let took = now - self.after_last_reply(node, request.asked);
        let queue = &mut self.queues[node];
        let before = queue.speed.unwrap_or_default();
        queue.speed = Some(Speed {
            seconds: before.seconds * MEMORY + sending.as_secs_f64(),
            work: before.work * MEMORY + request.work,
            peak: took.max(before.peak.mul_f64(MEMORY)),
        });
        queue.last_reply = Some(now);

        let mut speeds: Vec<Speed> = self.queues.values().filter_map(|queue| queue.speed).collect();
        speeds.sort_by(|a, b| a.cost().total_cmp(&b.cost()));
        self.standard = Some(speeds[self.needed.min(speeds.len()) - 1]);
    }

    /// Gives a node a clean record.
    pub(super) fn forget(&mut self, node: NodeNumber) {
        self.queues[node].speed = None;
    }

    /// A node works on one request after another, so it begins one when it has ended the last.
    fn after_last_reply(&self, node: NodeNumber, earliest: Instant) -> Instant {
        self.queues[node].last_reply.map_or(earliest, |last| last.max(earliest))
    }

    pub(super) fn oldest_request(&self, node: NodeNumber) -> Option<Instant> {
        self.queues[node].requests.first().map(|request| request.asked)
    }

    /// From when the bytes of the node's present request could be arriving.
    pub(super) fn sending_since(&self, node: NodeNumber) -> Option<Instant> {
        Some(self.after_last_reply(node, self.oldest_request(node)? + self.round_trip()))
    }

    /// The node's cost, or the standard one if it has not been measured.
    pub(super) fn cost(&self, node: NodeNumber) -> f64 {
        self.queues[node].speed.or(self.standard).map_or(0.0, |speed| speed.cost())
    }

    /// The seconds by which the node's present request is late. Below 0, it is not due yet.
    pub(super) fn overrun(&self, node: NodeNumber, now: Instant) -> Option<f64> {
        let since = self.sending_since(node)?;
        // A request that is still on its way to the node has not begun.
        let elapsed = (now - since).as_secs_f64() - (since - now).as_secs_f64();
        Some(elapsed - self.cost(node) * self.queues[node].requests[0].work)
    }

    /// The seconds until the node has sent what it was asked for `window`, or all of its queue, and then
    /// `more` work.
    pub(super) fn backlog(
        &self,
        node: NodeNumber,
        window: Option<u64>,
        more: f64,
        now: Instant,
    ) -> f64 {
        let Some(overrun) = self.overrun(node, now) else { return self.cost(node) * more };
        let requests = &self.queues[node].requests;
        let last = requests.iter().position(|request| Some(request.window) == window);
        let behind = &requests[1..last.map_or(requests.len(), |last| last + 1)];
        // A node that is late is taken to need as long again, and to be as slow with the rest.
        let cost = self.cost(node) + overrun.max(0.0) / requests[0].work;
        overrun.abs() + cost * (more + behind.iter().map(|request| request.work).sum::<f64>())
    }

    /// The work in the node's queue, apart from the present request.
    fn queued(&self, node: NodeNumber) -> f64 {
        self.queues[node].requests.iter().skip(1).map(|next| next.work).sum()
    }

    /// Whether the node needs another request to stay busy for `headroom`, and for two round trips.
    /// More would do harm: HTTP/2 mixes their replies, so that none is complete until all are, and
    /// bytes that are on their way cannot be cancelled.
    pub(super) fn has_room(&self, node: NodeNumber, headroom: Duration) -> bool {
        let is_short = |standard: Speed| {
            // On a shared link a slow node speeds up as soon as the others are done.
            let best_cost = self.cost(node).min(standard.cost());
            self.cost(node) * self.queued(node) < headroom.as_secs_f64()
                || best_cost * self.queued(node) < 2.0 * self.round_trip().as_secs_f64()
        };
        self.queues[node].requests.len() < 2 || self.standard.is_some_and(is_short)
    }

    /// Whether the node, with `more` work to come, would fall idle unless it were given yet more now.
    pub(super) fn is_running_dry(&self, node: NodeNumber, more: f64) -> bool {
        match self.standard {
            Some(_) => {
                self.cost(node) * (self.queued(node) + more) <= self.round_trip().as_secs_f64()
            }
            None => self.queues[node].requests.is_empty(),
        }
    }

    /// What a request for `work` takes the others at worst.
    fn usual_time(&self, work: f64) -> Option<Duration> {
        let standard = self.standard?;
        Some(standard.peak.max(Duration::from_secs_f64(standard.cost() * work)))
    }

    /// When the node counts as silent, unless bytes come first. `None` if it owes nothing.
    pub(super) fn silent_at(&self, node: NodeNumber) -> Option<Instant> {
        let queue = &self.queues[node];
        let request = queue.requests.first()?;
        let allowance = match self.usual_time(request.work) {
            Some(usual) => SLACK * usual + self.patience,
            None => BLIND_PATIENCE * self.patience,
        };
        let began = self.after_last_reply(node, request.asked);
        let alone = queue.last_bytes.map_or(began, |last| last.max(began)) + allowance;
        // With nothing coming from any node, no queue on a shared link can explain the wait.
        let last_bytes = self.queues.values().filter_map(|queue| queue.last_bytes).max();
        let last_reply = self.queues.values().filter_map(|queue| queue.last_reply).max();
        let quiet_since =
            last_bytes.zip(last_reply).map(|(bytes, reply)| bytes.max(reply).max(began));
        let together = quiet_since.map(|since| since + self.patience + SLACK * self.round_trip());
        Some(together.map_or(alone, |together| together.min(alone)))
    }

    /// Whether a link that it shares with the others could explain how long a lone request took.
    pub(super) fn is_prompt(&self, request: Request, now: Instant) -> bool {
        let limit = |usual: Duration| usual.mul_f64(UNFAIRNESS) + self.round_trip() + self.patience;
        self.usual_time(request.work).is_none_or(|usual| now - request.asked <= limit(usual))
    }

    /// Whether such a link could explain every node's speed.
    pub(super) fn are_speeds_close(&self) -> bool {
        let limit = self.standard.map_or(f64::INFINITY, |standard| UNFAIRNESS * standard.cost());
        self.queues.nodes().all(|node| self.cost(node) <= limit)
    }
}
