//! The loop that all kernels share.
//!
//! Everything here is inlined into each kernel's entry point, and so compiled for that kernel's
//! instruction set. That is why it has no closures around vector code: they would not be.

use std::ops::Range;

use crate::matrix::Matrix;

/// The widest vector of any kernel, in bytes.
const MAX_WIDTH: usize = 128;

/// Outputs per pass. Six sums, an input and a factor fit the sixteen registers of AVX2.
const GROUP: usize = 6;

/// Bytes of each row per tile, so that a second group of outputs finds the inputs in cache.
const TILE: usize = 8192;

/// The arguments of [`Kernel::multiply`](super::Kernel::multiply).
pub(super) struct Product<'a, 'b> {
    pub(super) matrix: &'a Matrix,
    pub(super) inputs: &'a [&'a [u8]],
    pub(super) outputs: &'a mut [&'b mut [u8]],
}

/// Field arithmetic on one vector. Holding a value proves that the CPU has the instructions.
pub(super) trait Lanes: Copy {
    /// Bytes in a vector.
    const WIDTH: usize;
    /// A running sum.
    type Sum: Copy;
    /// A vector of input, in the form that multiplies fastest.
    type Input: Copy;
    /// A coefficient, in the form that multiplies fastest.
    type Factor: Copy;

    fn factor(coefficient: u8) -> Self::Factor;
    fn zero(self) -> Self::Sum;
    /// Reads the first `WIDTH` bytes; panics if there are fewer.
    fn load(self, bytes: &[u8]) -> Self::Input;
    fn add_product(self, sum: Self::Sum, factor: &Self::Factor, input: Self::Input) -> Self::Sum;
    /// Writes the first `WIDTH` bytes; panics if there are fewer.
    fn store(self, sum: Self::Sum, bytes: &mut [u8]);
}

#[inline(always)]
pub(super) fn multiply<L: Lanes>(lanes: L, product: Product<'_, '_>) {
    let Product { matrix, inputs, outputs } = product;
    let len = outputs.first().map_or(0, |row| row.len());
    if len == 0 {
        return;
    }
    // In the order of use: by group, then input, then output.
    let mut factors = Vec::with_capacity(outputs.len() * inputs.len());
    for first in (0..outputs.len()).step_by(GROUP) {
        for column in 0..inputs.len() {
            let rows = first..outputs.len().min(first + GROUP);
            factors.extend(rows.map(|row| L::factor(matrix.row(row)[column])));
        }
    }
    let whole = len - len % L::WIDTH;
    for start in (0..whole).step_by(TILE) {
        tile(lanes, &factors, inputs, outputs, start..whole.min(start + TILE));
    }
    if len >= L::WIDTH {
        // Outputs are overwritten, not added to, so a last vector may overlap the one before.
        if whole < len {
            tile(lanes, &factors, inputs, outputs, len - L::WIDTH..len);
        }
        return;
    }
    // Rows shorter than a vector go through padded copies.
    let mut padded = crate::SecretBuf::zeroed((inputs.len() + outputs.len()) * MAX_WIDTH);
    let (wide_in, wide_out) = padded.split_at_mut(inputs.len() * MAX_WIDTH);
    for (wide, input) in wide_in.chunks_exact_mut(MAX_WIDTH).zip(inputs) {
        wide[..len].copy_from_slice(input);
    }
    let wide_in: Vec<_> = wide_in.chunks_exact(MAX_WIDTH).collect();
    let mut wide_out: Vec<_> = wide_out.chunks_exact_mut(MAX_WIDTH).collect();
    tile(lanes, &factors, &wide_in, &mut wide_out, 0..L::WIDTH);
    for (output, wide) in outputs.iter_mut().zip(wide_out) {
        output.copy_from_slice(&wide[..len]);
    }
}

#[inline(always)]
fn tile<L: Lanes>(
    lanes: L,
    factors: &[L::Factor],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Range<usize>,
) {
    for (group, factors) in outputs.chunks_mut(GROUP).zip(factors.chunks(GROUP * inputs.len())) {
        let span = span.clone();
        match group.len() {
            1 => pass::<L, 1>(lanes, factors, inputs, group, span),
            2 => pass::<L, 2>(lanes, factors, inputs, group, span),
            3 => pass::<L, 3>(lanes, factors, inputs, group, span),
            4 => pass::<L, 4>(lanes, factors, inputs, group, span),
            5 => pass::<L, 5>(lanes, factors, inputs, group, span),
            _ => pass::<L, GROUP>(lanes, factors, inputs, group, span),
        }
    }
}

/// Computes `N` outputs over `span`, a whole number of vectors, reading each input once.
#[inline(always)]
fn pass<L: Lanes, const N: usize>(
    lanes: L,
    factors: &[L::Factor],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Range<usize>,
) {
    let (factors, _) = factors.as_chunks::<N>();
    let outputs = &mut outputs[..N];
    for at in span.step_by(L::WIDTH) {
        let mut sums = [lanes.zero(); N];
        for (input, factors) in inputs.iter().zip(factors) {
            let input = lanes.load(&input[at..at + L::WIDTH]);
            for (sum, factor) in sums.iter_mut().zip(factors) {
                *sum = lanes.add_product(*sum, factor, input);
            }
        }
        for (output, sum) in outputs.iter_mut().zip(sums) {
            lanes.store(sum, &mut output[at..at + L::WIDTH]);
        }
    }
}
