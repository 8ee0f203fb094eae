//! Runs the simulator on many seeds, or replays one.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use staircase_simulator::{Options, Run, run, run_twice};

/// One seed in so many is run twice, to see that it replays.
const REPLAY_EVERY: u64 = 50;

const PROGRESS_EVERY: Duration = Duration::from_secs(60);

/// Simulates Staircase clusters among faults, and checks every promise. Exits 1 if one is broken.
#[derive(Parser)]
struct Arguments {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// How many seeds to run [default: 1, or as many as --minutes allows]
    #[arg(long)]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long)]
    minutes: Option<u32>,
    /// How many seeds to run at once [default: one for each core]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Operations in each history
    #[arg(long, default_value_t = Options::default().operations)]
    operations: usize,
    /// Run ten years, in which each node is replaced three times and restored twice
    #[arg(long, conflicts_with = "operations")]
    ten_years: bool,
    /// Swap many disks without telling the nodes, to see runs fail
    #[arg(long)]
    reckless: bool,
    /// Print the whole history, with every call that reaches a node
    #[arg(long)]
    trace: bool,
    /// Go on after a failure, and print only one line for each
    #[arg(long)]
    keep_going: bool,
}

/// The seeds that the threads share out.
struct Seeds {
    first: u64,
    count: u64,
    deadline: Option<Instant>,
    taken: AtomicU64,
}

#[derive(Default)]
struct Totals {
    runs: u64,
    failures: u64,
    counts: BTreeMap<&'static str, u64>,
}

fn main() -> io::Result<ExitCode> {
    let arguments = Arguments::parse();
    let options = arguments.options();
    let seeds = arguments.seeds();
    let threads = arguments.threads.map_or_else(thread::available_parallelism, Ok)?;
    let mut out = io::stdout().lock();
    writeln!(out, "starting at seed {}", seeds.first)?;

    let totals = thread::scope(|scope| {
        let (sender, runs) = mpsc::sync_channel(threads.get());
        for _ in 0..threads.get() {
            let sender = sender.clone();
            scope.spawn(|| simulate(&seeds, &options, sender));
        }
        drop(sender);
        report(runs, &arguments, &mut out)
    })?;
    Ok(if totals.failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs seeds until none is left, or nobody listens.
fn simulate(seeds: &Seeds, options: &Options, runs: SyncSender<Run>) {
    while let Some(seed) = seeds.take() {
        let simulate = if seed % REPLAY_EVERY == 0 { run_twice } else { run };
        if runs.send(simulate(seed, options)).is_err() {
            return;
        }
    }
}

fn report(
    runs: mpsc::Receiver<Run>,
    arguments: &Arguments,
    out: &mut impl Write,
) -> io::Result<Totals> {
    let started = Instant::now();
    let mut next_progress = PROGRESS_EVERY;
    let mut totals = Totals::default();
    for run in runs {
        totals.add(&run);
        if arguments.trace {
            run.journal.iter().try_for_each(|line| writeln!(out, "{line}"))?;
        }
        if let Some(violation) = &run.violation {
            if !arguments.keep_going {
                writeln!(
                    out,
                    "{run}\n\nTo see all of it, run again with --seed {} --trace",
                    run.seed
                )?;
                break;
            }
            let Run { seed, scheme, .. } = run;
            writeln!(
                out,
                "seed {seed} {scheme:?} fails {:?}: {}",
                violation.check, violation.detail
            )?;
        }
        if started.elapsed() >= next_progress {
            next_progress += PROGRESS_EVERY;
            writeln!(out, "{}", totals.summary(started.elapsed()))?;
        }
    }
    totals.counts.iter().try_for_each(|(event, count)| writeln!(out, "{count:>12} {event}"))?;
    writeln!(out, "{}", totals.summary(started.elapsed()))?;
    Ok(totals)
}

impl Arguments {
    fn options(&self) -> Options {
        let mut options = Options::default();
        options.operations = self.operations;
        options.ten_years = self.ten_years;
        options.reckless = self.reckless;
        options.trace = self.trace;
        options
    }

    fn seeds(&self) -> Seeds {
        let limit = self.minutes.map(|minutes| Duration::from_secs(60) * minutes);
        Seeds {
            // Short enough to read aloud, and still as good as new.
            first: self.seed.unwrap_or_else(|| rand::random_range(0..1_000_000_000_000)),
            count: self.count.unwrap_or(if limit.is_some() { u64::MAX } else { 1 }),
            deadline: limit.map(|limit| Instant::now() + limit),
            taken: AtomicU64::new(0),
        }
    }
}

impl Seeds {
    fn take(&self) -> Option<u64> {
        let index = self.taken.fetch_add(1, Ordering::Relaxed);
        let in_time = self.deadline.is_none_or(|deadline| Instant::now() < deadline);
        (index < self.count && in_time).then(|| self.first.wrapping_add(index))
    }
}

impl Totals {
    fn add(&mut self, run: &Run) {
        self.runs += 1;
        self.failures += u64::from(run.violation.is_some());
        for (event, count) in &run.counts {
            *self.counts.entry(event).or_default() += count;
        }
    }

    fn summary(&self, elapsed: Duration) -> String {
        let Self { runs, failures, .. } = self;
        let seconds = elapsed.as_secs_f64();
        let rate = *runs as f64 / seconds * 60.0;
        format!("{runs} histories in {seconds:.0} s ({rate:.0} a minute), {failures} failed")
    }
}
