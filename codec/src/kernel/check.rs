//! Comparing a kernel with the portable one, on every path through [`lanes`](super::lanes).
//!
//! Which path a multiplication takes depends on its shape and its matrix, and never on the bytes of
//! its rows. So a short list of [`cases`] reaches them all. The list runs when a process starts to
//! code, and has to take under a millisecond; the `code` benchmark measures that.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::lanes::{GROUP, MAX_TURN, MIN_TURN, Product, TILE, Unchecked};
use super::portable;
use crate::matrix::Matrix;

/// Bytes in the widest vector, and so the number of ways in which a row can be aligned.
const ALIGNMENTS: usize = 64;

/// Bytes after the last whole turn of the loop, whichever kernel runs it.
const TAIL: usize = MIN_TURN - 3;

/// The longest row of any case: a whole tile, a shorter one, and a tail.
const LONGEST: usize = TILE + MAX_TURN + TAIL;

/// What outputs hold beforehand. It is not zero, so a kernel that adds to them is caught.
const STALE: u8 = 0xA5;

/// One multiplication to try.
#[derive(Debug, Clone, Copy)]
pub(super) struct Case {
    outputs: usize,
    inputs: usize,
    /// Bytes in each row.
    len: usize,
    coefficients: Coefficients,
}

/// What the matrix of a case holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Coefficients {
    /// No zeros and no ones.
    Arbitrary,
    /// Ones in the first row and the first column, for which the loop has a shortcut.
    OnesInBoth,
    /// Ones in the first row only. The shortcut would be wrong here.
    OnesInFirstRow,
    /// Ones in the first column only. The shortcut would be wrong here too.
    OnesInFirstColumn,
    /// 0, 1, 2 and so on. The rows count upward as well, so each of these meets every byte.
    Counting,
}

fn cases() -> Vec<Case> {
    use Coefficients::*;

    let mut cases = Vec::new();
    let mut add = |outputs, inputs, len, coefficients| {
        cases.push(Case { outputs, inputs, len, coefficients });
    };

    // The inner loop is compiled once for each size of a group, with the shortcut and without.
    for outputs in 1..=GROUP {
        for coefficients in [Arbitrary, OnesInBoth] {
            // A lone input, with nothing to add to it, in whole turns.
            add(outputs, 1, MAX_TURN, coefficients);
            // Two inputs, so that the first term to be added is also the last.
            add(outputs, 2, MAX_TURN, coefficients);
            // A first, a middle and a last input, in several turns and an overlapping one.
            add(outputs, 3, 2 * MAX_TURN + TAIL, coefficients);
            // Rows shorter than a turn, which go through padded copies.
            add(outputs, 2, TAIL, coefficients);
        }
    }
    add(2, 2, MAX_TURN, OnesInFirstRow);
    add(2, 2, MAX_TURN, OnesInFirstColumn);
    add(2, 2, 0, Arbitrary);

    // A second tile and a second group. The shortcut applies to the first group of each tile only.
    add(GROUP + 1, 2, LONGEST, OnesInBoth);

    // Each of these has all 256 coefficients, and so uses every entry of the kernel's tables. The
    // first has an input at every alignment, and the second an output.
    add(256 / ALIGNMENTS, ALIGNMENTS, 256, Counting);
    add(ALIGNMENTS, 256 / ALIGNMENTS, 256, Counting);
    cases
}

/// Gives the first case in which `kernel` differs from the portable one, or panics.
pub(super) fn compare_with_portable(kernel: Unchecked) -> Result<(), Case> {
    let noise = noise(LONGEST + ALIGNMENTS);
    let counting: Vec<u8> = (0..=u8::MAX).cycle().take(256 + ALIGNMENTS).collect();
    // All cases share these, since fresh memory would cost more than the arithmetic.
    let mut expected = Vec::new();
    let mut actual = Vec::new();

    for case in cases() {
        let matrix = case.matrix(&noise);
        let source = if case.coefficients == Coefficients::Counting { &counting } else { &noise };
        // Each input starts one byte after the one before, so no two are equal or aligned alike.
        let inputs: Vec<_> = (0..case.inputs).map(|start| &source[start..][..case.len]).collect();

        case.run(portable::KERNEL, &matrix, &inputs, &mut expected);
        let ran =
            catch_unwind(AssertUnwindSafe(|| case.run(kernel, &matrix, &inputs, &mut actual)));
        if ran.is_err() || actual != expected {
            return Err(case);
        }
    }
    Ok(())
}

impl Case {
    /// It has a row and a column to spare, as the matrices of the code's later blocks have.
    fn matrix(&self, noise: &[u8]) -> Matrix {
        use Coefficients::*;

        let columns = self.inputs + 1;
        let mut cells = Vec::with_capacity((self.outputs + 1) * columns);
        for row in 0..=self.outputs {
            for column in 0..columns {
                cells.push(match self.coefficients {
                    Counting => (row * self.inputs + column) as u8,
                    OnesInBoth | OnesInFirstRow if row == 0 => 1,
                    OnesInBoth | OnesInFirstColumn if column == 0 => 1,
                    _ => noise[cells.len()].max(2),
                });
            }
        }
        Matrix::new(columns, cells)
    }

    /// Leaves the outputs in `buffer`. A spare byte follows each one, which shifts the alignment of
    /// the next, and shows a write past the end.
    fn run(&self, kernel: Unchecked, matrix: &Matrix, inputs: &[&[u8]], buffer: &mut Vec<u8>) {
        let stride = self.len + 1;
        buffer.clear();
        buffer.resize(self.outputs * stride, STALE);
        let mut outputs: Vec<_> =
            buffer.chunks_exact_mut(stride).map(|row| &mut row[..self.len]).collect();
        (kernel.multiply)(Product { matrix, inputs, outputs: &mut outputs });
    }
}

/// Bytes with no short period, so that reading from a wrong place gives a wrong result. They are the
/// same in every run, so a failure can be repeated.
fn noise(len: usize) -> Vec<u8> {
    let mut state = 1u32;
    let next = |_| {
        // A linear congruential generator. Its top byte is the best mixed.
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    };
    (0..len).map(next).collect()
}
