//! The bare code on one thread, a stripe at a time, with its random keys supplied.
//!
//! Prints "KERNEL N K Z WHAT GB/s" lines: the median rate per byte of secret.
#![allow(clippy::unwrap_used, clippy::print_stdout)]

use std::hint::black_box;
use std::time::{Duration, Instant};

use staircase_codec::sealed::STRIPE_SIZE;
use staircase_codec::{Code, Kernel, Scheme, SecretBuf};

fn rate(mut work: impl FnMut()) -> f64 {
    let mut rates = [(); 7].map(|()| {
        let (started, mut count) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_millis(30) {
            work();
            count += 1;
        }
        (count * STRIPE_SIZE) as f64 / started.elapsed().as_secs_f64() / 1e9
    });
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

fn main() {
    for (n, k, z) in [(6, 2, 2), (4, 1, 1), (16, 8, 4)] {
        for kernel in Kernel::available() {
            let code = Code::with_kernel(&Scheme::new(n, k, z).unwrap(), kernel);
            let mut input = vec![0; STRIPE_SIZE + code.key_len(STRIPE_SIZE)];
            rand::fill(&mut input[..]);
            let (secret, keys) = input.split_at(STRIPE_SIZE);
            let (mut shares, mut scratch, mut out) =
                (Vec::new(), SecretBuf::default(), SecretBuf::default());
            let report =
                |what: &str, rate| println!("{} {n} {k} {z} {what} {rate:.3}", kernel.name());
            report(
                "encode",
                rate(|| {
                    code.encode_reusing(black_box(secret), keys, &mut shares, &mut scratch).unwrap()
                }),
            );
            for d in [n, k + z] {
                let last: Vec<_> = (n - d + 1..=n).map(|i| (i, &shares[i - 1][..])).collect();
                let decode = || {
                    code.decode_reusing(STRIPE_SIZE, black_box(&last), &mut out, &mut scratch)
                        .unwrap()
                };
                report(&format!("decode-{d}"), rate(decode));
                assert!(*out == *secret);
            }
        }
    }
}
