//! A deterministic simulator of a Staircase cluster. `docs/simulator.md` says how to use it.
//!
//! It runs the real logic of callers, repairs and nodes on one thread, with simulated time, network
//! and disks. A seed decides everything that happens, so a failure can be replayed. Start to read at
//! `story`, which is the course of a run.

mod caller;
mod checks;
mod decade;
mod dice;
pub mod disk;
mod faults;
mod forgetting;
mod history;
mod host;
mod identities;
mod journal;
mod multipart;
mod network;
mod operation;
mod outage;
mod panics;
mod process;
mod scenario;
mod site;
mod story;
mod world;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};

use world::World;

/// What a seed leaves open. A seed replays only with the same options, `trace` aside.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How many operations the callers perform in their bursts.
    pub operations: usize,
    /// Whether the run lasts ten years, in which each node is replaced three times and restored twice.
    pub ten_years: bool,
    /// Whether many nodes forget at once, and none is told. No promise covers that, so runs fail,
    /// which shows what joining is for.
    pub reckless: bool,
    /// Whether the journal has a line for each call that reaches a node.
    pub trace: bool,
}

/// What came of one seed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Run {
    /// The seed.
    pub seed: u64,
    /// The scheme's n, k and z.
    pub scheme: [usize; 3],
    /// The scheme, the callers and the rates of faults, in words.
    pub scenario: String,
    /// The first promise that was broken.
    pub violation: Option<Violation>,
    /// A checksum of every message and event, with its time.
    pub fingerprint: u32,
    /// How often each kind of fault and of success happened.
    pub counts: BTreeMap<&'static str, u64>,
    /// Every operation and fault, in order.
    pub journal: Vec<String>,
}

/// A broken promise.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Violation {
    /// Which kind.
    pub check: Check,
    /// What was seen.
    pub detail: String,
    /// The last lines of the journal that bear on it.
    pub history: Vec<String>,
}

/// The kinds of promise.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Check {
    /// A read returns only what a write has stored, and never that of a write that failed.
    Integrity,
    /// Operations seem to happen one at a time, each between its beginning and its end.
    Linearizability,
    /// What was deleted stays deleted.
    Deletion,
    /// What was acknowledged is on a quorum of disks.
    Durability,
    /// Erased key shares are gone.
    Erasure,
    /// Once the faults stop, repairs give every node its share, and leave nothing else.
    Redundancy,
    /// Nothing panics or hangs, and nothing fails without a fault to explain it.
    Progress,
    /// A seed runs the same way twice.
    Replay,
}

impl Default for Options {
    fn default() -> Self {
        Self { operations: 100, ten_years: false, reckless: false, trace: false }
    }
}

/// Simulates one history. Call it outside any tokio runtime.
pub fn run(seed: u64, options: &Options) -> Run {
    // A paused clock jumps to the next timer whenever every task is waiting.
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime without I/O needs nothing of the system");
    let _inside = runtime.enter();
    let world = World::new(seed, options);

    panics::watch();
    let _reported_below =
        panic::catch_unwind(AssertUnwindSafe(|| runtime.block_on(story::play(&world))));
    if let Some(panic) = panics::first() {
        world.journal.fail(Check::Progress, None, panic);
    }

    let World { scenario, journal, .. } = &*world;
    Run {
        seed,
        scheme: [scenario.scheme.n(), scenario.scheme.k(), scenario.scheme.z()],
        scenario: scenario.to_string(),
        violation: journal.violation(),
        fingerprint: journal.fingerprint(),
        counts: journal.counts(),
        journal: journal.lines(),
    }
}

/// The same, and it also checks that the seed replays exactly.
pub fn run_twice(seed: u64, options: &Options) -> Run {
    let mut first = run(seed, options);
    if first.violation.is_none() && run(seed, options).fingerprint != first.fingerprint {
        let detail = "a second run differed: something uses a real clock, a thread, unseeded randomness or the order of a hash map".to_owned();
        first.violation = Some(Violation { check: Check::Replay, detail, history: Vec::new() });
    }
    first
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Violation { check, detail, history }) = &self.violation else {
            return write!(f, "seed {} passes", self.seed);
        };
        writeln!(f, "seed {} fails {check:?}: {detail}", self.seed)?;
        write!(f, "{}", self.scenario)?;
        history.iter().try_for_each(|line| write!(f, "\n{line}"))
    }
}
