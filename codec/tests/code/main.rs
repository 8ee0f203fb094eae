//! The bare code against the paper, known answers and linear algebra.
#![allow(clippy::unwrap_used)]

mod exhaustive;
mod inputs;
mod kernel_variable;
mod known_answers;
mod reference;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// The shares `numbers`, each cut to `len` bytes.
fn prefixes<'a>(shares: &'a [Vec<u8>], numbers: &[usize], len: usize) -> Vec<(usize, &'a [u8])> {
    numbers.iter().map(|&number| (number, &shares[number - 1][..len])).collect()
}
