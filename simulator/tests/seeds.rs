//! Fixed seeds. CI runs many more of them, and `docs/simulator.md` says how to run fresh ones.

use std::collections::BTreeSet;

use staircase_simulator::{Options, Run, run, run_twice};

/// Enough to reach every scheme and nearly every kind of event.
const SEEDS: std::ops::Range<u64> = 0..32;

/// Any change to the code deals the faults anew, so a rare event may take a few more seeds.
const SPARE_SEEDS: std::ops::Range<u64> = 32..100;

/// Each of these must happen in some run. If one never did, the checks on it would prove nothing.
const EVENTS: &[&str] = &[
    "lost message",
    "late message",
    "repeated message",
    "message stopped by a partition",
    "cut stream",
    "resume",
    "resume after a crash",
    "crash",
    "crash between two writes",
    "death of a caller",
    "blank disk",
    "declared restore",
    "silent restore",
    "node that has joined",
    "false answer",
    "feigned acknowledgement",
    "corrupt share",
    "acknowledged put",
    "acknowledged delete",
    "put that a delete overtook",
    "unconfirmed write",
    "linearizable read",
    "weaker read",
    "read that sat out an outage",
    "read that an outage ended",
    "threshold change",
    "refresh",
    "rival completions",
    "failed completion",
    "check that parts are erased",
    // What repairs put right.
    "missing",
    "missed_delete",
    "abandoned_write",
    "tombstone",
];

fn assert_passes(run: &Run) {
    assert!(run.violation.is_none(), "{run}");
}

#[test]
fn fixed_seeds_keep_every_promise_and_reach_every_fault() {
    let every_other = |first| -> Vec<_> {
        SEEDS.skip(first).step_by(2).map(|seed| run(seed, &Options::default())).collect()
    };
    let mut runs = std::thread::scope(|scope| {
        let odd = scope.spawn(|| every_other(1));
        [every_other(0), odd.join().expect("a run catches its panics")].concat()
    });
    let mut spare = SPARE_SEEDS;
    for &event in EVENTS {
        while !runs.iter().any(|run| run.counts.contains_key(event)) {
            let seed = spare.next().unwrap_or_else(|| panic!("no run has a {event}"));
            runs.push(run(seed, &Options::default()));
        }
    }
    runs.iter().for_each(assert_passes);

    let schemes: BTreeSet<_> = runs.iter().map(|run| run.scheme).collect();
    assert!(schemes.contains(&[6, 2, 2]) && schemes.contains(&[2, 1, 1]), "{schemes:?}");
    assert!(schemes.iter().any(|[_, k, z]| z > k), "{schemes:?}");
}

#[test]
fn a_seed_replays_exactly_and_another_differs() {
    let runs: Vec<_> = (100..104).map(|seed| run_twice(seed, &Options::default())).collect();
    runs.iter().for_each(assert_passes);
    let fingerprints: BTreeSet<_> = runs.iter().map(|run| run.fingerprint).collect();
    assert_eq!(fingerprints.len(), runs.len());
}

#[test]
fn tracing_changes_nothing_but_the_journal() {
    let mut options = Options::default();
    let plain = run(7, &options);
    options.trace = true;
    let traced = run(7, &options);
    assert_eq!(traced.fingerprint, plain.fingerprint);
    assert!(traced.journal.iter().any(|line| line.contains("to node 1: Stage")));
    assert!(traced.journal.len() > plain.journal.len());
}

#[test]
fn ten_years_of_replaced_and_restored_nodes_lose_nothing_and_bring_nothing_back() {
    let mut options = Options::default();
    options.ten_years = true;
    let run = run(1, &options);
    assert_passes(&run);

    let count = |event| run.counts.get(event).copied().unwrap_or(0);
    assert_eq!(count("year"), 10);
    assert_eq!(count("blank disk"), 6 * 3);
    assert_eq!(count("declared restore") + count("silent restore"), 6 * 2);
    for event in ["acknowledged put", "acknowledged delete", "threshold change", "refresh"] {
        assert!(count(event) >= 3, "{event}: {:?}", run.counts);
    }
}

/// No promise covers nodes that forget without limit, so they show that the checks can fail.
#[test]
fn nodes_that_forget_unawares_break_a_promise_and_the_failure_names_its_seed() {
    let mut options = Options::default();
    options.reckless = true;
    let mut runs = (0..200).map(|seed| run(seed, &options));
    let failed = runs.find(|run| run.violation.is_some()).expect("none failed");

    let report = failed.to_string();
    assert!(report.starts_with(&format!("seed {} fails", failed.seed)), "{report}");
    assert!((4..40).contains(&report.lines().count()), "{report}");
    assert_eq!(run(failed.seed, &options).to_string(), report);
}
