//! The loop that all kernels share.
//!
//! Everything here is inlined into each kernel's entry point, and so compiled for that kernel's
//! instruction set. That is why it has no closures around vector code: they would not be.

use std::ops::Range;

use crate::SecretBuf;
use crate::matrix::Matrix;

/// Outputs per pass: all the shares of the default scheme.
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
    /// Field elements.
    type Vector: Copy;
    /// A vector, in the form that multiplies fastest.
    type Input: Copy;
    /// A coefficient, in the form that multiplies fastest.
    type Factor: Copy;

    fn factor(coefficient: u8) -> Self::Factor;
    /// Reads the first `WIDTH` bytes; panics if there are fewer.
    fn load(self, bytes: &[u8]) -> Self::Vector;
    fn prepare(self, vector: Self::Vector) -> Self::Input;
    fn product(self, factor: &Self::Factor, input: Self::Input) -> Self::Vector;
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Writes the first `WIDTH` bytes; panics if there are fewer.
    fn store(self, vector: Self::Vector, bytes: &mut [u8]);
}

/// A matrix, ready for one kernel.
struct Factors<L: Lanes> {
    /// In the order of use: by group, then input, then output.
    all: Vec<L::Factor>,
    /// Whether the first row and column are all ones, as in encoding. They need no products, which
    /// saves a third of them at the default scheme.
    ones: bool,
}

/// Each turn of the loop takes `WIDE` vectors of each row for up to four outputs, and else `NARROW`,
/// which divides it: as many as the kernel has registers for.
#[inline(always)]
pub(super) fn multiply<L: Lanes, const WIDE: usize, const NARROW: usize>(
    lanes: L,
    product: Product<'_, '_>,
) {
    let Product { matrix, inputs, outputs } = product;
    let (len, turn) = (outputs.first().map_or(0, |row| row.len()), WIDE * L::WIDTH);
    if len == 0 {
        return;
    }
    let mut all = Vec::with_capacity(outputs.len() * inputs.len());
    for first in (0..outputs.len()).step_by(GROUP) {
        for column in 0..inputs.len() {
            let rows = first..outputs.len().min(first + GROUP);
            all.extend(rows.map(|row| L::factor(matrix.row(row)[column])));
        }
    }
    let ones = (0..outputs.len()).all(|row| matrix.row(row)[0] == 1)
        && matrix.row(0)[..inputs.len()].iter().all(|&cell| cell == 1);
    let factors = Factors { all, ones };

    // Rows shorter than a turn go through padded copies.
    let short = len < turn;
    let mut padded =
        SecretBuf::zeroed(if short { (inputs.len() + outputs.len()) * turn } else { 0 });
    let (wide_in, wide_out) = padded.split_at_mut(if short { inputs.len() * turn } else { 0 });
    for (wide, input) in wide_in.chunks_exact_mut(turn).zip(inputs) {
        wide[..len].copy_from_slice(input);
    }
    let wide_in: Vec<_> = wide_in.chunks_exact(turn).collect();
    let mut wide_out: Vec<_> = wide_out.chunks_exact_mut(turn).collect();
    let mut direct: Vec<_> = outputs.iter_mut().map(|row| &mut **row).collect();
    let (from, to) = if short { (&wide_in[..], &mut wide_out) } else { (inputs, &mut direct) };

    // Outputs are overwritten, not added to, so a last turn may overlap the one before.
    let end = len.max(turn);
    let whole = end - end % turn;
    let tiles = (0..whole).step_by(TILE).map(|start| start..whole.min(start + TILE));
    for span in tiles.chain((whole < end).then_some(end - turn..end)) {
        tile::<L, WIDE, NARROW>(lanes, &factors, from, to, span);
    }
    for (output, wide) in direct.iter_mut().zip(wide_out) {
        output.copy_from_slice(&wide[..len]);
    }
}

#[inline(always)]
fn tile<L: Lanes, const WIDE: usize, const NARROW: usize>(
    lanes: L,
    factors: &Factors<L>,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Range<usize>,
) {
    let mut ones = factors.ones;
    for (group, factors) in outputs.chunks_mut(GROUP).zip(factors.all.chunks(GROUP * inputs.len()))
    {
        macro_rules! pass {
            ($($n:literal x $vectors:ident),*) => {
                match (group.len(), std::mem::take(&mut ones)) {
                    $(($n, true) => pass::<L, $n, $vectors, true>(lanes, factors, inputs, group, &span),
                    ($n, false) => pass::<L, $n, $vectors, false>(lanes, factors, inputs, group, &span),)*
                    _ => unreachable!("a group has 1 to {GROUP} outputs"),
                }
            };
        }
        pass!(1 x WIDE, 2 x WIDE, 3 x WIDE, 4 x WIDE, 5 x NARROW, 6 x NARROW);
    }
}

#[inline(always)]
fn load<L: Lanes, const V: usize>(lanes: L, row: &[u8], at: usize) -> [L::Vector; V] {
    let bytes = &row[at..at + V * L::WIDTH];
    let mut vectors = [lanes.load(bytes); V];
    for (v, vector) in vectors.iter_mut().enumerate() {
        *vector = lanes.load(&bytes[v * L::WIDTH..]);
    }
    vectors
}

#[inline(always)]
fn prepare<L: Lanes, const V: usize>(lanes: L, vectors: [L::Vector; V]) -> [L::Input; V] {
    let mut inputs = [lanes.prepare(vectors[0]); V];
    for (input, vector) in inputs.iter_mut().zip(vectors) {
        *input = lanes.prepare(vector);
    }
    inputs
}

/// Computes `N` outputs over `span`, `V` vectors at a time, reading each input once.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant ranges are sure to be unrolled")]
fn pass<L: Lanes, const N: usize, const V: usize, const ONES: bool>(
    lanes: L,
    factors: &[L::Factor],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: &Range<usize>,
) {
    let (factors, _) = factors.as_chunks::<N>();
    let outputs = &mut outputs[..N];
    for at in span.clone().step_by(V * L::WIDTH) {
        let vectors = load::<L, V>(lanes, inputs[0], at);
        let mut sums = [vectors; N];
        if !ONES {
            let prepared = prepare(lanes, vectors);
            for n in 0..N {
                for v in 0..V {
                    sums[n][v] = lanes.product(&factors[0][n], prepared[v]);
                }
            }
        }
        for (input, factors) in inputs[1..].iter().zip(&factors[1..]) {
            let vectors = load::<L, V>(lanes, input, at);
            let prepared = prepare(lanes, vectors);
            for n in 0..N {
                for v in 0..V {
                    let term = match ONES && n == 0 {
                        true => vectors[v],
                        false => lanes.product(&factors[n], prepared[v]),
                    };
                    sums[n][v] = lanes.add(sums[n][v], term);
                }
            }
        }
        for n in 0..N {
            let bytes = &mut outputs[n][at..at + V * L::WIDTH];
            for v in 0..V {
                lanes.store(sums[n][v], &mut bytes[v * L::WIDTH..]);
            }
        }
    }
}
