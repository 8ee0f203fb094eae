//! Writers, deleters and readers on a few names, while nodes are stopped, cut off and restarted.
//! The history of each name must be linearizable.
//!
//! `STAIRCASE_SECONDS` makes it run longer. `STAIRCASE_SEED` repeats the choice of operations and
//! faults; their timing is real, and differs from run to run.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use staircase_client::Error;
use staircase_dealer::Dealer;
use staircase_integration_tests::{Passage, Proxy, TestCluster, setting};

const CLIENTS: usize = 6;
const NAMES: usize = 3;
/// Each epoch has new names, which keeps the checker's search short.
const EPOCH: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Register;

/// `None` is no object.
#[derive(Debug, Clone)]
enum Op {
    Write(Option<u64>),
    Read(Option<u64>),
}

impl Model for Register {
    type State = Option<u64>;
    type Op = Op;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, op: &Op) -> (bool, Option<u64>) {
        match op {
            Op::Write(value) => (true, *value),
            Op::Read(value) => (value == state, *state),
        }
    }
}

/// A value's bytes. One in eight is large enough for files.
fn content(value: u64) -> Bytes {
    value.to_be_bytes().repeat(if value.is_multiple_of(8) { 20_000 } else { 3 }).into()
}

/// Does one operation, and says what it was and whether it surely ended. `None` if it surely had no
/// effect; if such a write is ever read, the history fails.
async fn attempt(dealer: &Dealer, name: &str, rng: &mut SmallRng) -> Option<(Op, bool)> {
    let value = rng.random();
    let (op, result) = match rng.random_range(0..10) {
        0..3 => (Op::Write(Some(value)), dealer.put(name, content(value)).await.map(drop)),
        3 => (Op::Write(None), dealer.delete(name).await.map(drop)),
        _ => match dealer.client().get(name).await {
            Ok(bytes) => {
                let value = u64::from_be_bytes(bytes[..8].try_into().unwrap());
                assert!(bytes == content(value), "a read gave bytes that nobody wrote");
                (Op::Read(Some(value)), Ok(()))
            }
            Err(error) => (Op::Read(None), Err(error)),
        },
    };
    match result {
        Ok(()) => Some((op, true)),
        Err(Error::NotFound(_)) => Some((Op::Read(None), true)),
        Err(Error::Unconfirmed { .. }) => Some((op, false)),
        Err(Error::TooFewNodes { .. } | Error::Undecided { .. } | Error::Changed(_)) => None,
        Err(error) => panic!("{error}"),
    }
}

/// The name and the operation, for each attempt.
type Log = Vec<(String, Option<Operation<Register>>)>;

async fn work(dealer: Dealer, epoch: u64, start: Instant, mut rng: SmallRng) -> Log {
    let mut log = Log::new();
    let now = || start.elapsed().as_nanos() as i64;
    while start.elapsed() < EPOCH {
        let name = format!("{epoch}/{}", rng.random_range(0..NAMES));
        let call_time = now();
        let operation = attempt(&dealer, &name, &mut rng).await.map(|(op, ended)| {
            let return_time = if ended { now() } else { i64::MAX };
            Operation { client_id: None, call_time, return_time, op, metadata: None }
        });
        log.push((name, operation));
    }
    log
}

/// Breaks things until the epoch ends, and then mends them. Each client has its own view.
async fn disrupt(
    cluster: &mut TestCluster,
    views: &[Vec<Proxy>],
    start: Instant,
    rng: &mut SmallRng,
) {
    while start.elapsed() < EPOCH {
        for view in views {
            for _ in 0..[0, 0, 1, 1, 1, 2, 3][rng.random_range(0..7)] {
                let slow = Passage::Slow(Duration::from_millis(rng.random_range(1..20)));
                view[rng.random_range(0..6)]
                    .set([Passage::Cut, Passage::Held, slow][rng.random_range(0..3)]);
            }
        }
        let stopped = rng.random_bool(0.3).then(|| rng.random_range(1..=6));
        if let Some(node) = stopped {
            cluster.stop_node(node).await;
        }
        tokio::time::sleep(Duration::from_millis(rng.random_range(10..250))).await;
        if let Some(node) = stopped {
            cluster.start_node(node).await.unwrap();
        }
        views.iter().flatten().for_each(|proxy| proxy.set(Passage::Open));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn histories_under_faults_are_linearizable() {
    let mut rng = SmallRng::seed_from_u64(setting("STAIRCASE_SEED", 1));
    let mut cluster = TestCluster::start().await;
    let mut dealers = Vec::new();
    let mut views = Vec::new();
    for _ in 0..CLIENTS {
        let (dealer, proxies) = cluster.behind_proxies(Duration::from_millis(20)).await;
        dealers.push(dealer);
        views.push(proxies);
    }
    let mut counts = BTreeMap::<&str, u64>::new();
    for epoch in 0..setting("STAIRCASE_SECONDS", 10).div_ceil(EPOCH.as_secs()) {
        let start = Instant::now();
        let spawn = |dealer: &Dealer| {
            tokio::spawn(work(dealer.clone(), epoch, start, SmallRng::from_rng(&mut rng)))
        };
        let workers: Vec<_> = dealers.iter().map(spawn).collect();
        disrupt(&mut cluster, &views, start, &mut rng).await;

        let mut histories = BTreeMap::<String, Vec<_>>::new();
        for worker in workers {
            for (name, operation) in worker.await.unwrap() {
                let label = match &operation {
                    None => "refused",
                    Some(Operation { return_time: i64::MAX, .. }) => "unconfirmed",
                    Some(Operation { op: Op::Read(_), .. }) => "reads",
                    Some(Operation { op: Op::Write(None), .. }) => "deletes",
                    Some(_) => "puts",
                };
                *counts.entry(label).or_default() += 1;
                histories.entry(name).or_default().extend(operation);
            }
        }
        for (name, mut history) in histories {
            // With every node back, each name must read.
            let call_time = start.elapsed().as_nanos() as i64;
            let op = Op::Read(match cluster.client.get(&name).await {
                Err(Error::NotFound(_)) => None,
                bytes => Some(u64::from_be_bytes(bytes.unwrap()[..8].try_into().unwrap())),
            });
            let return_time = start.elapsed().as_nanos() as i64;
            history.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
            let verdict = check_operations_timeout(&history, Duration::from_secs(120));
            assert!(verdict == CheckResult::Ok, "{name}: {verdict:?} after {counts:?}");
        }
    }
    println!("{counts:?}");
    assert!(["reads", "puts", "deletes", "refused"].iter().all(|label| counts.contains_key(label)));
}
