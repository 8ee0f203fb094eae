//! The planner on a simulated clock, against nodes that each send one request after another.

use std::ops::Range;
use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::plan::{Action, Planner, Purpose, Retry, Stuck};
use crate::per_node::PerNode;

const PATIENCE: Duration = Duration::from_millis(150);
const WINDOWS: u64 = 400;
/// The bytes of each step in one window, for a secret of 24 at (6, 2, 2).
const STEP_BYTES: [u64; 3] = [6, 2, 4];

#[derive(Clone, Copy)]
enum Health {
    /// Microseconds for each byte.
    Sends(u64),
    Frozen,
    Dead,
}

const NORMAL: Health = Health::Sends(1000);

#[derive(Debug, Default)]
struct Outcome {
    took: Duration,
    bytes: u64,
    /// d for each window, in the order that they decoded.
    sizes: Vec<usize>,
}

struct Request {
    window: u64,
    steps: Range<usize>,
    purpose: Purpose,
    /// Microseconds of sending, times the node's speed.
    sent: f64,
}

/// Reads at the `allowed` steps. `health` is given a node's index, from 0, and the time.
fn simulate(
    allowed: Range<usize>,
    health: impl Fn(usize, Duration) -> Health,
) -> Result<Outcome, Stuck> {
    const TICK: Duration = Duration::from_micros(250);
    let start = Instant::now();
    let mut outcome = Outcome::default();
    let mut planner = Planner::new(&[6, 5, 4], allowed, &PerNode::new(6, |_| 3), PATIENCE);
    let mut queues: [Vec<Request>; 6] = Default::default();
    let mut opened = 0;
    let mut done = vec![false; WINDOWS as usize];
    let mut wake = Some(start);
    while let Some(oldest) = done.iter().position(|done| !done) {
        assert!(outcome.took < Duration::from_secs(600), "the read hangs");
        let now = start + outcome.took;
        for (node, queue) in NodeNumber::all(6).zip(&mut queues) {
            if queue.is_empty() {
                continue;
            }
            let bytes: u64 = STEP_BYTES[queue[0].steps.clone()].iter().sum();
            match health(node.index(), outcome.took) {
                Health::Frozen => continue,
                Health::Dead => planner.failed(queue.remove(0).window, node, Retry::MayWork, now),
                Health::Sends(cost) => {
                    queue[0].sent += TICK.as_micros() as f64 / cost as f64;
                    if queue[0].sent < bytes as f64 {
                        continue;
                    }
                    let request = queue.remove(0);
                    outcome.bytes += bytes;
                    planner.delivered(request.window, node, request.steps.end, now);
                }
            }
            wake = Some(now);
        }
        while opened < WINDOWS.min(oldest as u64 + 4) {
            planner.open(opened);
            opened += 1;
            wake = Some(now);
        }
        // Like the real driver, this polls only after an event or at the planner's deadline.
        if wake.is_some_and(|wake| wake <= now) {
            for action in planner.poll(now)? {
                match action {
                    Action::Fetch { window, node, steps, purpose } => {
                        queues[node.index()].push(Request { window, steps, purpose, sent: 0.0 });
                    }
                    Action::Decode { window, nodes, steps } => {
                        assert_eq!(nodes.len(), [6, 5, 4][steps - 1]);
                        queues.iter_mut().for_each(|q| {
                            q.retain(|r| r.window != window || r.purpose == Purpose::Trial)
                        });
                        outcome.sizes.push(nodes.len());
                        done[window as usize] = true;
                    }
                    Action::Salvage { .. } => panic!("no node is damaged"),
                }
            }
            wake = planner.deadline(now);
        }
        outcome.took += TICK;
    }
    Ok(outcome)
}

fn read(health: impl Fn(usize, Duration) -> Health) -> Outcome {
    simulate(0..3, health).unwrap()
}

/// The first `count` nodes have `health` during `millis`; all else is normal.
fn some(count: usize, health: Health, millis: Range<u128>) -> impl Fn(usize, Duration) -> Health {
    move |node, at| if node < count && millis.contains(&at.as_millis()) { health } else { NORMAL }
}

const ALWAYS: Range<u128> = 0..u128::MAX;

#[test]
fn healthy_nodes_send_the_minimum() {
    let uneven = |node, _| Health::Sends(1000 + 50 * node as u64);
    for outcome in [read(|_, _| NORMAL), read(uneven), read(|_, _| Health::Sends(100_000))] {
        assert_eq!(outcome.bytes, WINDOWS * 36);
        assert!(outcome.sizes.iter().all(|&d| d == 6));
    }
}

#[test]
fn dead_nodes_cost_only_the_next_step() {
    assert_eq!(read(some(1, Health::Dead, ALWAYS)).bytes, WINDOWS * 40);
    assert_eq!(read(some(2, Health::Dead, ALWAYS)).bytes, WINDOWS * 48);
    let stuck = simulate(0..3, some(3, Health::Dead, ALWAYS)).unwrap_err();
    assert_eq!(stuck, Stuck { needed: 4, have: 3 });
}

#[test]
fn frozen_nodes_cost_one_wait_and_nothing_is_sent_twice() {
    for (count, bytes) in [(1, 40), (2, 48)] {
        let without = read(some(count, Health::Dead, ALWAYS));
        for from in [0, 1000] {
            let outcome = read(some(count, Health::Frozen, from..u128::MAX));
            assert!(outcome.took < without.took + 2 * PATIENCE, "{:?}", outcome.took);
            assert!(outcome.bytes <= WINDOWS * bytes);
        }
    }
}

#[test]
fn a_slow_node_is_left_out() {
    let without = read(some(1, Health::Dead, ALWAYS));
    for times in [5, 20, 1000] {
        let outcome = read(some(1, Health::Sends(times * 1000), ALWAYS));
        assert!(outcome.took < without.took.mul_f64(1.3), "{times}×: {:?}", outcome.took);
        assert!(outcome.bytes <= without.bytes * 105 / 100);
    }
}

#[test]
fn a_node_that_recovers_is_used_again() {
    for health in [Health::Dead, Health::Frozen, Health::Sends(100_000)] {
        let outcome = read(some(1, health, 200..900));
        assert!(outcome.sizes.contains(&5));
        assert_eq!(outcome.sizes[350..], [6; 50]);
    }
}

#[test]
fn a_rested_node_is_called_back_when_the_read_needs_it() {
    let outcome = read(|node, at| match node {
        0 => Health::Sends(20_000),
        1 | 2 if at > Duration::from_secs(1) => Health::Dead,
        _ => NORMAL,
    });
    assert_eq!(outcome.sizes.last(), Some(&4));
}

#[test]
fn one_fast_node_does_not_make_the_rest_look_slow() {
    let outcome = read(|node, _| if node == 0 { Health::Sends(10) } else { Health::Sends(50_000) });
    assert_eq!(outcome.bytes, WINDOWS * 36);
}

#[test]
fn a_spare_node_stands_in_when_the_step_is_fixed() {
    assert_eq!(simulate(1..2, some(1, Health::Frozen, ALWAYS)).unwrap().bytes, WINDOWS * 40);
    let stuck = simulate(1..2, some(2, Health::Dead, ALWAYS)).unwrap_err();
    assert_eq!(stuck, Stuck { needed: 5, have: 4 });
}

#[test]
fn a_node_that_was_late_once_stands_in_for_one_that_freezes_later() {
    let outcome = read(|node, at| match (node, at.as_millis()) {
        (5, _) | (4, ..400) | (3, 160..) => Health::Frozen,
        _ => NORMAL,
    });
    assert!(outcome.took < read(some(2, Health::Dead, ALWAYS)).took + 4 * PATIENCE);
}
