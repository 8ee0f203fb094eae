//! The bare code on one thread, a stripe at a time, with its random keys supplied.
//!
//! Prints "KERNEL N K Z WHAT GB/s" lines: the median rate per byte of secret. With the argument
//! `check`, it prints instead how long each kernel takes to be chosen and checked in a new process.
#![allow(clippy::unwrap_used, clippy::print_stdout)]

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use staircase_codec::sealed::STRIPE_SIZE;
use staircase_codec::{Code, Kernel, Scheme, SecretBuf};

/// The argument with which this program starts itself, to time one check.
const CHECK_ONCE: &str = "check-once";

fn main() {
    let has_argument = |wanted| std::env::args().any(|argument| argument == wanted);
    if has_argument(CHECK_ONCE) {
        let started = Instant::now();
        black_box(Kernel::best());
        println!("{}", started.elapsed().as_micros());
    } else if has_argument("check") {
        Kernel::available().for_each(time_the_check);
    } else {
        for (n, k, z) in [(6, 2, 2), (4, 1, 1), (16, 8, 4)] {
            let scheme = Scheme::new(n, k, z).unwrap();
            Kernel::available().for_each(|kernel| time_the_code(&scheme, kernel));
        }
    }
}

/// A process checks a kernel only once, with cold caches and untouched pages. So each sample is a
/// process of its own.
fn time_the_check(kernel: Kernel) {
    const SAMPLES: usize = 201;
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.arg(CHECK_ONCE).env("STAIRCASE_KERNEL", kernel.name());
    let mut micros: Vec<u64> = Vec::new();
    for _ in 0..SAMPLES {
        let printed = String::from_utf8(command.output().unwrap().stdout).unwrap();
        micros.push(printed.trim().parse().unwrap());
    }
    micros.sort_unstable();
    let median = micros[SAMPLES / 2];
    let slow = micros[SAMPLES * 9 / 10];
    println!("{}: median {median} µs, 90th percentile {slow} µs", kernel.name());
}

fn time_the_code(scheme: &Scheme, kernel: Kernel) {
    let n = scheme.n();
    let label = format!("{} {n} {} {}", kernel.name(), scheme.k(), scheme.z());
    let code = Code::with_kernel(scheme, kernel);
    let mut input = vec![0; STRIPE_SIZE + code.key_len(STRIPE_SIZE)];
    rand::fill(&mut input[..]);
    let (secret, keys) = input.split_at(STRIPE_SIZE);

    let mut shares = Vec::new();
    let mut scratch = SecretBuf::default();
    let encode =
        || code.encode_reusing(black_box(secret), keys, &mut shares, &mut scratch).unwrap();
    println!("{label} encode {:.3}", rate(encode));

    let mut decoded = SecretBuf::default();
    for d in [n, scheme.threshold()] {
        let last: Vec<_> = (n - d + 1..=n).map(|i| (i, &shares[i - 1][..])).collect();
        let decode = || {
            code.decode_reusing(STRIPE_SIZE, black_box(&last), &mut decoded, &mut scratch).unwrap()
        };
        println!("{label} decode-{d} {:.3}", rate(decode));
        assert!(*decoded == *secret);
    }
}

/// The median GB/s of `work`, which handles one stripe.
fn rate(mut work: impl FnMut()) -> f64 {
    let mut rates = Vec::new();
    for _ in 0..7 {
        let started = Instant::now();
        let mut stripes = 0;
        while started.elapsed() < Duration::from_millis(30) {
            work();
            stripes += 1;
        }
        rates.push((stripes * STRIPE_SIZE) as f64 / started.elapsed().as_secs_f64() / 1e9);
    }
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}
