//! The kernels against a naive multiplication. These tests take the kernels unchecked, so that a
//! wrong one fails them and is not just passed over.

mod choice;
mod faults;
mod paths;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::lanes::{Product, Unchecked};
use super::{Candidate, Kernel, choose, detect, portable};
use crate::field;
use crate::matrix::Matrix;

const GUARD: u8 = 0xA5;

/// What every kernel must compute.
const NAIVE: Unchecked = Unchecked {
    name: "naive",
    multiply: |product| {
        for (r, output) in product.outputs.iter_mut().enumerate() {
            for (at, byte) in output.iter_mut().enumerate() {
                let terms = product.matrix.row(r).iter().zip(product.inputs);
                *byte = terms.fold(0, |sum, (&c, input)| sum ^ field::mul_slow(c, input[at]));
            }
        }
    },
};

/// A right kernel that has to pass the check like any other.
const fn sound(name: &'static str) -> Unchecked {
    Unchecked { name, multiply: portable::KERNEL.multiply }
}

/// Whether the check turns `multiply` down, and the next kernel is chosen in its place.
fn is_passed_over(multiply: fn(Product<'_, '_>)) -> bool {
    let kernels = [Unchecked { name: "first", multiply }, sound("next"), portable::KERNEL];
    match choose(&kernels.map(Candidate::new), None).name() {
        "first" => false,
        "next" => true,
        other => panic!("{other} was chosen"),
    }
}

/// Returns `rows` outputs, each `offset` bytes into a run of guard bytes.
fn run(
    kernel: Unchecked,
    matrix: &Matrix,
    inputs: &[&[u8]],
    rows: usize,
    offset: usize,
) -> Vec<u8> {
    let len = inputs[0].len();
    let stride = offset + len + 257;
    let mut all = vec![GUARD; rows * stride];
    let mut outputs: Vec<_> = all.chunks_mut(stride).map(|row| &mut row[offset..][..len]).collect();
    (kernel.multiply)(Product { matrix, inputs, outputs: &mut outputs });
    all
}

fn random_bytes(rng: &mut StdRng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// Where a matrix has only ones.
#[derive(Clone, Copy)]
enum Ones {
    Nowhere,
    FirstRow,
    FirstColumn,
    Both,
}

impl Ones {
    const ALL: [Self; 4] = [Self::Nowhere, Self::FirstRow, Self::FirstColumn, Self::Both];
}

fn random_matrix(rng: &mut StdRng, rows: usize, columns: usize, ones: Ones) -> Matrix {
    let mut cells = random_bytes(rng, rows * columns);
    if matches!(ones, Ones::FirstRow | Ones::Both) {
        cells[..columns].fill(1);
    }
    if matches!(ones, Ones::FirstColumn | Ones::Both) {
        cells.iter_mut().step_by(columns).for_each(|cell| *cell = 1);
    }
    Matrix::new(columns, cells)
}

#[test]
fn every_kernel_matches_the_portable_one_at_odd_lengths_and_offsets() {
    let tested: Vec<_> = detect().map(|kernel| kernel.name).collect();
    let mut untested = vec!["GFNI-512", "GFNI-256", "AVX-512", "AVX2", "NEON"];
    untested.retain(|name| !tested.contains(name));
    println!("kernels tested: {tested:?}; not on this CPU: {untested:?}");

    let mut rng = StdRng::seed_from_u64(1);
    for len in (0..=300).chain([511, 513, 1023, 4097, 8191, 8192, 8193, 8255, 20_001]) {
        for rows in 1..=13 {
            let columns = 1 + (len + rows) % 9;
            let offset = (len * 7 + rows) % 67;
            let ones = Ones::ALL[(len / 9 + rows) % 4];
            let matrix = random_matrix(&mut rng, rows, columns, ones);
            let sources: Vec<_> =
                (0..columns).map(|c| random_bytes(&mut rng, len + offset + c)).collect();
            let inputs: Vec<_> = sources.iter().map(|row| &row[row.len() - len..]).collect();
            let run = |kernel| run(kernel, &matrix, &inputs, rows, offset);
            let portable = run(portable::KERNEL);
            for kernel in detect().chain([NAIVE]) {
                assert!(run(kernel) == portable, "{}: {rows}×{columns}, {len} bytes", kernel.name);
            }
        }
    }
}

#[test]
fn every_kernel_multiplies_every_pair_of_elements() {
    let all: Vec<u8> = (0..=255).collect();
    let matrix = Matrix::new(1, all.clone());
    let expected = run(NAIVE, &matrix, &[&all], 256, 0);
    for kernel in detect() {
        assert!(run(kernel, &matrix, &[&all], 256, 0) == expected, "{}", kernel.name);
    }
}

#[test]
fn every_kernel_of_this_cpu_passes_its_check() {
    let detected: Vec<_> = detect().map(|kernel| kernel.name).collect();
    let available: Vec<_> = Kernel::available().map(Kernel::name).collect();
    assert_eq!(available, detected);
    // This one shares no loop with the portable kernel.
    assert!(!is_passed_over(NAIVE.multiply));
}
