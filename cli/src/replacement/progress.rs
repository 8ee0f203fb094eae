//! How full the new node is, and how long the rest will take.
//!
//! It is measured by what the nodes say that they hold. So it needs no walk of its own, counts what a
//! dealer rebuilds meanwhile, and starts where an interrupted run ended. It decides nothing.

use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration, ProgressBar};
use staircase_client::{NodeFailure, NodeStatus};

use crate::shell::console::{self, note};

/// Without a terminal, progress goes to a log, which should not grow by the second.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// An object costs round trips and a sync however small it is. This many bytes stand for that.
const COST_OF_AN_OBJECT: f64 = (256 << 10) as f64;

/// The pace of the first seconds says little.
const WARM_UP: Duration = Duration::from_secs(5);

pub(super) type Statuses = [Result<NodeStatus, NodeFailure>];

/// What a node holds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Content {
    objects: u64,
    bytes: u64,
}

impl Content {
    fn of(status: &NodeStatus) -> Self {
        Self { objects: status.objects, bytes: status.bytes }
    }

    /// The median, which one node that is behind or lying does not move.
    fn typical(nodes: &[Self]) -> Self {
        let median = |value: fn(&Self) -> u64| {
            let mut values: Vec<_> = nodes.iter().map(value).collect();
            values.sort_unstable();
            values.get(values.len() / 2).copied().unwrap_or(0)
        };
        Self { objects: median(|node| node.objects), bytes: median(|node| node.bytes) }
    }

    fn cost(self) -> f64 {
        self.bytes as f64 + self.objects as f64 * COST_OF_AN_OBJECT
    }
}

/// The line of progress, after it took `elapsed` to get from `start` to `now`.
fn describe(start: Content, now: Content, goal: Content, elapsed: Duration) -> String {
    let now = Content { objects: now.objects.min(goal.objects), bytes: now.bytes.min(goal.bytes) };
    let percent = if now == goal { 100.0 } else { (100.0 * now.cost() / goal.cost()).floor() };
    let mut line = format!(
        "{percent}%: {} of {} objects, {} of {}",
        now.objects,
        goal.objects,
        HumanBytes(now.bytes),
        HumanBytes(goal.bytes)
    );
    let done = now.cost() - start.cost();
    if done > 0.0 && now != goal && elapsed >= WARM_UP {
        let seconds = elapsed.as_secs_f64() * (goal.cost() - now.cost()) / done;
        // Nodes can say anything, and the formatter overflows on aeons.
        let left = Duration::from_secs(seconds.min(u32::MAX.into()).ceil() as u64);
        line += &format!(", about {} left", HumanDuration(left));
    }
    line
}

/// The progress of one pass.
pub(super) struct Progress {
    node: usize,
    /// A share is its object's size divided by this.
    k: u64,
    started: Instant,
    start: Content,
    now: Content,
    goal: Content,
    bar: ProgressBar,
    next_log: Instant,
}

impl Progress {
    /// How often to [`update`](Self::update).
    pub(super) const INTERVAL: Duration = Duration::from_secs(1);

    pub(super) fn new(node: usize, k: usize, statuses: &Statuses) -> Self {
        let mut progress = Self {
            node,
            k: k as u64,
            started: Instant::now(),
            start: Content::default(),
            now: Content::default(),
            goal: Content::default(),
            bar: console::spinner(),
            next_log: Instant::now(),
        };
        progress.measure(statuses);
        progress.start = progress.now;
        progress
    }

    fn measure(&mut self, statuses: &Statuses) {
        let mut others = Vec::new();
        for (node, status) in (1..).zip(statuses) {
            match status {
                Ok(status) if node == self.node => self.now = Content::of(status),
                Ok(status) if !status.joining => others.push(Content::of(status)),
                _ => {}
            }
        }
        if !others.is_empty() {
            self.goal = Content::typical(&others);
        }
    }

    /// `rebuilt` is how many bytes of objects the pass has been through.
    pub(super) fn update(&mut self, statuses: &Statuses, rebuilt: u64) {
        self.measure(statuses);
        // A node counts a share only once it is whole, which can take hours.
        self.now.bytes = self.now.bytes.max(self.start.bytes.saturating_add(rebuilt / self.k));
        if !self.bar.is_hidden() {
            self.bar.set_message(self.line());
        } else if Instant::now() >= self.next_log {
            self.next_log = Instant::now() + LOG_INTERVAL;
            note(format_args!("  {}", self.line()));
        }
    }

    /// Prints a message clear of the line of progress.
    pub(super) fn note(&self, message: &str) {
        self.bar.suspend(|| note(message));
    }

    /// Leaves a last line, if the pass has moved anything.
    pub(super) fn finish(mut self, statuses: &Statuses) {
        self.measure(statuses);
        self.bar.finish_and_clear();
        if self.now != self.start {
            note(format_args!("  {}", self.line()));
        }
    }

    fn line(&self) -> String {
        describe(self.start, self.now, self.goal, self.started.elapsed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn content((objects, bytes): (u64, u64)) -> Content {
        Content { objects, bytes }
    }

    #[test]
    fn the_estimate_goes_by_the_pace_of_this_pass() {
        for (start, now, goal, line) in [
            ((0, 0), (0, 0), (0, 0), "100%: 0 of 0 objects, 0 B of 0 B"),
            ((0, 0), (0, 0), (1, 5), "0%: 0 of 1 objects, 0 B of 5 B"),
            (
                (0, 0),
                (25, 0),
                (100, 0),
                "25%: 25 of 100 objects, 0 B of 0 B, about 30 minutes left",
            ),
            ((0, 0), (9, 9), (2, 2), "100%: 2 of 2 objects, 2 B of 2 B"),
            (
                (2, 2 * GIB),
                (3, 3 * GIB),
                (5, 5 * GIB),
                "60%: 3 of 5 objects, 3.00 GiB of 5.00 GiB, about 20 minutes left",
            ),
            (
                (0, 0),
                (0, 1),
                (0, u64::MAX),
                "0%: 0 of 0 objects, 1 B of 16.00 EiB, about 136 years left",
            ),
        ] {
            let elapsed = Duration::from_secs(600);
            assert_eq!(describe(content(start), content(now), content(goal), elapsed), line);
        }
    }

    #[test]
    fn there_is_no_estimate_at_first() {
        let [start, now, goal] = [(0, 0), (1, 0), (2, 0)].map(content);
        assert_eq!(describe(start, now, goal, WARM_UP / 2), "50%: 1 of 2 objects, 0 B of 0 B");
    }

    #[test]
    fn one_odd_node_does_not_move_the_goal() {
        let nodes = [(7, 70), (0, 0), (7, 70), (u64::MAX, u64::MAX), (7, 70)].map(content);
        assert_eq!(Content::typical(&nodes), content((7, 70)));
    }
}
