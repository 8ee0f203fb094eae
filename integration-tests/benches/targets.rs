//! Measures a dealer and six nodes, as separate processes on loopback. Linux only.
//!
//! `cargo bench -p staircase-integration-tests --bench targets --  [frozen] [load] [scale]`
#![allow(clippy::unwrap_used, clippy::print_stdout)]

use std::process::Child;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use staircase_client::ReadOptions;
use staircase_dealer::Dealer;
use staircase_integration_tests::{Processes, Staircase, random_bytes};

const MIB: usize = 1 << 20;

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for name in ["frozen", "load", "scale"] {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            let mut cluster =
                Processes::start(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")));
            match name {
                "frozen" => runtime.block_on(frozen(&cluster)),
                "load" => runtime.block_on(load(&cluster)),
                _ => runtime.block_on(scale(&mut cluster)),
            }
        }
    }
}

/// A running process's peak resident memory, in MiB.
fn peak(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()?.div_ceil(1024))
}

fn server_peaks(cluster: &Processes) -> String {
    let node = (1..=6).map(|node| peak(cluster.pid(node)).unwrap()).max().unwrap();
    format!("peak resident: dealer {} MiB, largest node {node} MiB", peak(cluster.pid(0)).unwrap())
}

/// Runs a command while `feed` serves its pipes, and gives its time and memory.
fn measure(
    cluster: &Processes,
    args: &str,
    feed: impl FnOnce(&mut Child) + Send,
) -> (Duration, u64) {
    let started = Instant::now();
    let mut child = cluster.cli.command(args).spawn().unwrap();
    let pid = child.id();
    let mut most = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| feed(&mut child));
        while let Some(now) = peak(pid) {
            most = now;
            std::thread::sleep(Duration::from_millis(2));
        }
    });
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !message.contains("missed"), "{message}");
    (started.elapsed(), most)
}

/// A read of 256 MiB by a new client, with node 1 frozen before it or half way through.
async fn frozen(cluster: &Processes) {
    const SIZE: usize = 256 * MIB;
    const RUNS: usize = 9;
    let secret = random_bytes(1, SIZE);
    assert!(cluster.client().put("big", secret.clone()).await.unwrap().missed.is_empty());
    let mut five = Duration::ZERO;
    for (label, options, freeze_at, d) in [
        ("six healthy", ReadOptions::new(), None, 6),
        ("five healthy", ReadOptions::new().from_nodes(2..=6), None, 5),
        ("frozen before", ReadOptions::new(), Some(0), 5),
        ("frozen half way", ReadOptions::new(), Some(SIZE / 2), 5),
    ] {
        let mut times = Vec::new();
        let mut most_bytes = 0;
        for _ in 0..RUNS {
            let freeze = |at, len| {
                if freeze_at.is_some_and(|when| (at..at + len).contains(&when)) {
                    cluster.signal(1, Signal::STOP);
                }
            };
            freeze(0, 1);
            let started = Instant::now();
            let mut at = 0;
            let mut download = cluster.client().read("big", options.clone()).await.unwrap();
            while let Some(chunk) = download.chunk().await.unwrap() {
                assert!(chunk == secret[at..][..chunk.len()]);
                freeze(at, chunk.len());
                at += chunk.len();
            }
            times.push(started.elapsed());
            most_bytes = most_bytes.max(download.report().downloaded_bytes());
            cluster.signal(1, Signal::CONT);
            assert_eq!(at, SIZE);
        }
        times.sort();
        let median = times[RUNS / 2];
        let slowest = times[RUNS - 1];
        let over = most_bytes as f64 / (SIZE * d) as f64 * (d - 2) as f64;
        println!(
            "  {label}: median {median:.3?}, slowest {slowest:.3?}; at most {over:.4} of the d = {d} bound"
        );
        five = if label == "five healthy" { median } else { five };
    }
    println!(
        "  1.3 × five healthy + 250 ms = {:.3?}",
        five.mul_f64(1.3) + Duration::from_millis(250)
    );
}

/// 64 clients, each with connections of its own, put and get mixed sizes for five minutes.
async fn load(cluster: &Processes) {
    let started = Instant::now();
    let data = random_bytes(1, 32 * MIB);
    let run = |id| {
        let client = cluster.client();
        let data = data.clone();
        let mut rng = SmallRng::seed_from_u64(id);
        tokio::spawn(async move {
            let mut pairs = 0;
            let mut bytes = 0;
            let mut missed = 0;
            while started.elapsed() < Duration::from_secs(300) {
                // From 1 byte to 16 MiB, even on a logarithmic scale.
                let size = 2f64.powf(rng.random_range(0.0..24.0)) as usize;
                let start = rng.random_range(0..16 * MIB);
                let name = format!("{id}/{}", pairs % 4);
                let secret = data.slice(start..start + size);
                missed += client.put(&name, secret.clone()).await.unwrap().missed.len();
                assert!(client.get(&name).await.unwrap() == secret);
                (pairs, bytes) = (pairs + 1, bytes + size);
            }
            [pairs, bytes, missed]
        })
    };
    let tasks: Vec<_> = (0..64).map(run).collect();
    for seconds in (60..=300).step_by(60) {
        tokio::time::sleep_until((started + Duration::from_secs(seconds)).into()).await;
        println!("  after {seconds} s, {}", server_peaks(cluster));
    }
    let mut totals = [0; 3];
    for task in tasks {
        totals.iter_mut().zip(task.await.unwrap()).for_each(|(total, more)| *total += more);
    }
    let [pairs, bytes, missed] = totals;
    println!(
        "  {pairs} puts and gets of {} MiB in all, no error, {missed} shares missed",
        bytes / MIB
    );
}

/// `ls`, a quick `verify` and a node's start, with 10,000 and 100,000 objects of 100 bytes.
async fn scale(cluster: &mut Processes) {
    // Its own repairs would share the processors with what is measured.
    cluster.stop(0, Signal::TERM);
    let dealer = Dealer::new(cluster.client());
    for objects in [0..10_000, 10_000..100_000] {
        let count = objects.end;
        let put = |i| {
            let dealer = dealer.clone();
            tokio::spawn(async move {
                dealer.put(&format!("folder/{i:06}"), random_bytes(i, 100)).await
            })
        };
        let puts = stream::iter(objects).map(put).buffer_unordered(128);
        puts.for_each(async |put| assert_eq!(put.unwrap().unwrap().missed, [])).await;
        println!("  {count} objects");
        for (args, lines, runs) in [("ls", count, 7), ("verify --quick", 0, 1)] {
            let read = |child: &mut Child| {
                let output = std::io::BufReader::new(child.stdout.take().unwrap());
                assert_eq!(std::io::BufRead::lines(output).count() as u64, lines);
            };
            let mut all: Vec<_> = (0..runs).map(|_| measure(cluster, args, read)).collect();
            all.sort();
            let (median, most) = all[runs / 2];
            println!("  {args}: {median:.2?}, peak resident {most} MiB");
        }
        let running = peak(cluster.pid(1)).unwrap();
        cluster.stop(1, Signal::TERM);
        let started = Instant::now();
        cluster.start_server(1);
        let took = started.elapsed();
        let fresh = peak(cluster.pid(1)).unwrap();
        println!(
            "  a node's start: {took:.2?}, peak resident {fresh} MiB; before it, {running} MiB"
        );
    }
}
