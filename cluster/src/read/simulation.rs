//! The planner on a simulated clock, against nodes that each send one request after another.

use std::ops::Range;
use std::time::Duration;

use staircase_codec::Scheme;
use staircase_proto::NodeNumber;
use tokio::time::Instant;

use super::flight::WINDOWS_AHEAD;
use super::plan::{Action, Patience, Planner, Purpose, Stuck};
use super::standing::Retry;
use crate::per_node::PerNode;

const PATIENCE: Duration = Duration::from_millis(150);
const OUTAGE_PATIENCE: Duration = Duration::from_secs(20);
const WINDOWS: u64 = 400;
/// The bytes of each step in one window, for a secret of 24 at (6, 2, 2).
const STEP_BYTES: [u64; 3] = [6, 2, 4];

#[derive(Clone, Copy)]
enum Health {
    /// Microseconds for each byte.
    Sends(u64),
    Frozen,
    Dead,
    /// Its connection breaks, with all the requests that are on it.
    Cut,
}

const NORMAL: Health = Health::Sends(1000);

#[derive(Debug, Default)]
struct Outcome {
    took: Duration,
    bytes: u64,
    /// d for each window, in the order that they decoded.
    sizes: Vec<usize>,
    /// For how long each node was shown as awaited.
    awaited: [Duration; 6],
}

struct Request {
    window: u64,
    steps: Range<usize>,
    purpose: Purpose,
    /// When its first bytes can arrive.
    begins: Duration,
    sent: f64,
}

/// What a read meets, beside the health of its nodes.
struct Setting {
    allowed: Range<usize>,
    round_trip: Duration,
    /// The bytes in a second of a link that all nodes share.
    shared_rate: f64,
    /// A busy node's claim on that link, given its index and the time.
    claim: fn(usize, Duration) -> f64,
    tick: Duration,
    /// Whether enough nodes were up at the start.
    has_begun: bool,
}

impl Default for Setting {
    fn default() -> Self {
        Self {
            allowed: 0..3,
            round_trip: Duration::ZERO,
            shared_rate: f64::INFINITY,
            claim: |_, _| 1.0,
            tick: Duration::from_micros(250),
            has_begun: false,
        }
    }
}

/// `health` is given a node's index, from 0, and the time.
fn run(setting: Setting, health: impl Fn(usize, Duration) -> Health) -> (Outcome, Option<Stuck>) {
    let start = Instant::now();
    let mut outcome = Outcome::default();
    let patience = Patience { lag: PATIENCE, outage: OUTAGE_PATIENCE };
    let holds = PerNode::new(6, |_| 3);
    let mut planner = Planner::new(&Scheme::default(), setting.allowed.clone(), &holds, patience);
    planner.has_begun = setting.has_begun;
    planner.lag.saw_round_trip(setting.round_trip);
    let mut queues: [Vec<Request>; 6] = Default::default();
    let mut opened = 0;
    let mut done = vec![false; WINDOWS as usize];
    let mut oldest = 0;
    let mut awaited = Vec::new();
    let mut wake = Some(start);
    while oldest < WINDOWS {
        let time = outcome.took;
        assert!(time < Duration::from_secs(2000), "the read hangs");
        let now = start + time;
        let has_work = |queue: &[Request]| queue.first().is_some_and(|next| next.begins <= time);
        let busy = (0..6).filter(|&index| has_work(&queues[index]));
        let claims: f64 = busy.map(|index| (setting.claim)(index, time)).sum();
        for (node, queue) in NodeNumber::all(6).zip(&mut queues) {
            if !has_work(queue) {
                continue;
            }
            let cost = match health(node.index(), time) {
                Health::Frozen => continue,
                Health::Dead => {
                    planner.failed(queue.remove(0).window, node, Retry::AtOnce, now);
                    wake = Some(now);
                    continue;
                }
                Health::Cut => {
                    for request in queue.drain(..) {
                        planner.failed(request.window, node, Retry::AtOnce, now);
                    }
                    wake = Some(now);
                    continue;
                }
                Health::Sends(cost) => cost,
            };
            let share = setting.shared_rate * (setting.claim)(node.index(), time) / claims;
            queue[0].sent += share.min(1e6 / cost as f64) * setting.tick.as_secs_f64();
            planner.lag.saw_bytes(node, now);
            let bytes: u64 = STEP_BYTES[queue[0].steps.clone()].iter().sum();
            if queue[0].sent >= bytes as f64 - 1e-9 {
                let request = queue.remove(0);
                outcome.bytes += bytes;
                planner.delivered(request.window, node, request.steps.end, now);
                wake = Some(now);
            }
        }
        while opened < WINDOWS.min(oldest + WINDOWS_AHEAD) {
            planner.open(opened, 1);
            opened += 1;
            wake = Some(now);
        }
        // Like the real driver, this polls only after an event or at the planner's deadline.
        if wake.is_some_and(|wake| wake <= now) {
            let actions = match planner.poll(now) {
                Ok(actions) => actions,
                Err(stuck) => return (outcome, Some(stuck)),
            };
            for action in actions {
                match action {
                    Action::Fetch { window, node, steps, purpose } => {
                        let begins = time + setting.round_trip;
                        let request = Request { window, steps, purpose, begins, sent: 0.0 };
                        queues[node.index()].push(request);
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
            awaited = planner.awaited(now);
        }
        while done.get(oldest as usize) == Some(&true) {
            oldest += 1;
        }
        awaited.iter().for_each(|node| outcome.awaited[node.index()] += setting.tick);
        outcome.took += setting.tick;
    }
    (outcome, None)
}

fn read_in(setting: Setting, health: impl Fn(usize, Duration) -> Health) -> Outcome {
    let (outcome, stuck) = run(setting, health);
    assert_eq!(stuck, None);
    outcome
}

/// Reads at the `allowed` steps.
fn simulate(
    allowed: Range<usize>,
    health: impl Fn(usize, Duration) -> Health,
) -> Result<Outcome, Stuck> {
    let (outcome, stuck) = run(Setting { allowed, ..Setting::default() }, health);
    stuck.map_or(Ok(outcome), Err)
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

/// A node at 100 Mbit/s takes 42 ms for its first step of a window.
fn megabits(rate: u64) -> Health {
    Health::Sends(700_000 / rate)
}

fn far(round_trip_ms: u64) -> Setting {
    let round_trip = Duration::from_millis(round_trip_ms);
    Setting { round_trip, tick: Duration::from_millis(1), has_begun: true, ..Setting::default() }
}

#[test]
fn one_link_that_is_shared_unevenly_carries_the_minimum() {
    let claims: [fn(usize, Duration) -> f64; 4] = [
        |node, _| if node == 0 { 0.02 } else { 1.0 },
        |node, _| if node < 2 { 0.1 } else { 1.0 },
        |node, _| 3_f64.powi(node as i32),
        |node, at| 3_f64.powi((node as i32 + at.as_secs() as i32) % 6),
    ];
    for claim in claims {
        for (shared_rate, round_trip) in [(144.0, 0), (144.0, 150), (36.0, 20)] {
            let tick = Duration::from_secs_f64(0.5 / shared_rate);
            let setting = Setting { shared_rate, claim, tick, ..far(round_trip) };
            let outcome = read_in(setting, |_, _| Health::Sends(1));
            assert_eq!(outcome.bytes, WINDOWS * 36);
            let used = outcome.bytes as f64 / shared_rate / outcome.took.as_secs_f64();
            assert!(used > 0.85, "{used} of {shared_rate}, with a round trip of {round_trip}");
        }
    }
}

#[test]
fn unequal_nodes_come_near_to_the_most_that_their_links_allow() {
    // The most, in Mbit/s of content, is that of the best mix of steps, each from any d nodes.
    for (rates, most, percent) in [
        ([10, 10, 100, 100, 100, 100], 220, 95),
        ([40, 40, 100, 100, 100, 100], 280, 90),
        ([10, 100, 100, 100, 100, 100], 310, 90),
        ([50, 100, 100, 100, 100, 100], 350, 90),
        ([20, 20, 20, 100, 100, 100], 120, 90),
        ([5, 20, 50, 100, 100, 100], 150, 90),
    ] {
        for round_trip in [0, 40] {
            let outcome = read_in(far(round_trip), |node, _| megabits(rates[node]));
            let rate = WINDOWS as f64 * 24.0 * 0.7 / outcome.took.as_secs_f64();
            println!("{rates:?}, {round_trip} ms: {rate:.0} of {most}");
            assert!(rate * 100.0 >= (most * percent) as f64, "{rates:?}: {rate:.0} of {most}");
        }
    }
}

#[test]
fn slow_nodes_never_make_a_read_much_slower_than_it_is_without_them() {
    let without = read_in(far(20), |node, _| if node < 2 { Health::Dead } else { megabits(100) });
    for slow in [1, 3, 5, 10, 25, 50, 75] {
        let with = read_in(far(20), |node, _| megabits(if node < 2 { slow } else { 100 }));
        let limit = if slow < 10 { without.took + 4 * PATIENCE } else { without.took };
        assert!(with.took < limit, "{slow}: {:?} and {:?}", with.took, without.took);
    }
}

#[test]
fn a_frozen_node_costs_nothing_while_the_others_have_work() {
    for (rate, round_trip) in [(100, 0), (100, 40), (10, 150)] {
        let with = |health| {
            let trouble = some(1, health, 3000..u128::MAX);
            read_in(far(round_trip), |node, at| match trouble(node, at) {
                Health::Sends(_) => megabits(rate),
                trouble => trouble,
            })
        };
        let extra = with(Health::Frozen).took.saturating_sub(with(Health::Dead).took);
        assert!(extra <= PATIENCE, "{rate} Mbit/s: {extra:?}");
    }
}

#[test]
fn cut_connections_cost_no_further_step() {
    let cut_at = |node| Duration::from_millis(101 + 250 * node as u64);
    let outcome = read(|node, at| if at == cut_at(node) { Health::Cut } else { NORMAL });
    assert!(outcome.took > read(|_, _| NORMAL).took);
    assert_eq!(outcome.bytes, WINDOWS * 36);
}

#[test]
fn an_outage_is_waited_out_and_the_lost_nodes_are_shown() {
    for lost in [3, 6] {
        let outcome = read(some(lost, Health::Dead, 1000..16_000));
        assert!(outcome.took < Duration::from_secs(20), "{:?}", outcome.took);
        assert!(outcome.bytes < WINDOWS * 37);
        assert_eq!(outcome.sizes[350..], [6; 50]);
        for (node, awaited) in outcome.awaited.iter().enumerate() {
            assert_eq!(awaited.as_secs() >= 14, node < lost, "{:?}", outcome.awaited);
        }
    }
}

#[test]
fn each_outage_gets_the_patience_and_no_more() {
    let twice = |node, at: Duration| match at.as_millis() {
        500..15_000 | 17_500..35_000 if node < 3 => Health::Dead,
        _ => Health::Sends(3000),
    };
    assert!(read_in(far(0), twice).took > Duration::from_secs(35));

    let (outcome, stuck) = run(far(0), some(3, Health::Dead, 1000..u128::MAX));
    assert_eq!(stuck, Some(Stuck { needed: 4, have: 3 }));
    assert_eq!(outcome.took.as_secs(), 1 + OUTAGE_PATIENCE.as_secs());

    let (at_the_start, stuck) = run(Setting::default(), some(3, Health::Dead, ALWAYS));
    assert!(stuck.is_some() && at_the_start.took < PATIENCE);
}
