//! The loop that all kernels share.
//!
//! From the outside in: rows are cut into *tiles* that fit the cache, and outputs into *groups* that
//! fit the registers. A *pass* computes one group over one tile. Each *turn* of a pass takes a few
//! vectors from every input, and stores as many in every output of the group.
//!
//! All vector code here is inlined into each kernel's entry point, and so compiled for that kernel's
//! instruction set. That is why it has no closures around it: they would not be.
//!
//! A new path through this file needs a case in [`check`](super::check).

use std::borrow::Cow;
use std::ops::Range;

use crate::SecretBuf;
use crate::matrix::Matrix;

/// Outputs per pass: all the shares of the default scheme.
pub(super) const GROUP: usize = 6;

/// Bytes of each row per tile, so that a second group of outputs finds the inputs in cache.
pub(super) const TILE: usize = 8192;

/// The fewest and the most bytes of a row that any kernel takes in a turn. The check chooses its
/// lengths by these, and a kernel outside them does not compile.
pub(super) const MIN_TURN: usize = 16;
pub(super) const MAX_TURN: usize = 256;

/// The loop, compiled for an instruction set that this CPU has. Its results are not trusted yet.
#[derive(Clone, Copy)]
pub(super) struct Unchecked {
    pub(super) name: &'static str,
    pub(super) multiply: fn(Product<'_, '_>),
}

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

    /// Converts a coefficient, once for a whole multiplication.
    fn factor(coefficient: u8) -> Self::Factor;
    /// Reads the first `WIDTH` bytes; panics if there are fewer.
    fn load(self, bytes: &[u8]) -> Self::Vector;
    /// Converts a vector, once for all the outputs of a group.
    fn prepare(self, vector: Self::Vector) -> Self::Input;
    /// Multiplies each element by one coefficient.
    fn product(self, factor: &Self::Factor, input: Self::Input) -> Self::Vector;
    /// Adds element by element, which in this field is exclusive or.
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Writes the first `WIDTH` bytes; panics if there are fewer.
    fn store(self, vector: Self::Vector, bytes: &mut [u8]);
}

/// Computes `product`. A turn takes `WIDE` vectors of each row in a group of up to four outputs, and
/// `NARROW` in a larger one: as many as the kernel has registers for.
#[inline(always)]
pub(super) fn multiply<L: Lanes, const WIDE: usize, const NARROW: usize>(
    lanes: L,
    product: Product<'_, '_>,
) {
    const {
        assert!(WIDE * L::WIDTH >= MIN_TURN && MAX_TURN.is_multiple_of(WIDE * L::WIDTH));
        // So every span is a whole number of turns, of either size.
        assert!(TILE.is_multiple_of(MAX_TURN) && WIDE.is_multiple_of(NARROW));
    }
    let turn = WIDE * L::WIDTH;
    let Product { matrix, inputs, outputs } = product;
    let len = outputs.first().map_or(0, |row| row.len());
    if len == 0 {
        return;
    }
    let factors = Factors::<L>::new(matrix, outputs.len(), inputs.len());

    // Rows shorter than a turn go through padded copies. Both kinds of row share the one call of
    // `tile`, because a second call would inline a second copy of every pass.
    let mut padded = (len < turn).then(|| Padded::new(inputs, outputs.len(), turn));
    let (sources, mut targets) = match &mut padded {
        Some(padded) => padded.rows(),
        None => (Cow::Borrowed(inputs), outputs.iter_mut().map(|row| &mut **row).collect()),
    };
    for span in spans(len.max(turn), turn) {
        tile::<L, WIDE, NARROW>(lanes, &factors, &sources, &mut targets, span);
    }
    if let Some(padded) = &padded {
        padded.copy_outputs_to(outputs);
    }
}

/// Covers a row of `len` bytes, which is at least a turn, with spans of whole turns.
fn spans(len: usize, turn: usize) -> impl Iterator<Item = Range<usize>> {
    let whole = len - len % turn;
    let tiles = (0..whole).step_by(TILE).map(move |start| start..whole.min(start + TILE));
    // Outputs are overwritten, not added to, so a last turn may overlap the one before.
    let tail = (whole < len).then_some(len - turn..len);
    tiles.chain(tail)
}

/// A matrix, ready for one kernel.
struct Factors<L: Lanes> {
    /// In the order of use: by group, then input, then output.
    all: Vec<L::Factor>,
    /// Whether the first row and column are all ones, as in encoding. They need no products, which
    /// saves a third of them at the default scheme.
    ones: bool,
}

impl<L: Lanes> Factors<L> {
    /// Takes the first `rows` rows and `columns` columns of `matrix`.
    fn new(matrix: &Matrix, rows: usize, columns: usize) -> Self {
        let mut all = Vec::with_capacity(rows * columns);
        for first in (0..rows).step_by(GROUP) {
            for column in 0..columns {
                let group = first..rows.min(first + GROUP);
                all.extend(group.map(|row| L::factor(matrix.row(row)[column])));
            }
        }
        let ones = (0..rows).all(|row| matrix.row(row)[0] == 1)
            && matrix.row(0)[..columns].iter().all(|&cell| cell == 1);
        Self { all, ones }
    }
}

/// Copies of short inputs, and room for their outputs, with each row padded to one turn.
struct Padded {
    /// The inputs, and then the outputs.
    bytes: SecretBuf,
    outputs_start: usize,
    turn: usize,
}

impl Padded {
    fn new(inputs: &[&[u8]], outputs: usize, turn: usize) -> Self {
        let mut bytes = SecretBuf::zeroed((inputs.len() + outputs) * turn);
        for (row, input) in bytes.chunks_exact_mut(turn).zip(inputs) {
            row[..input.len()].copy_from_slice(input);
        }
        Self { bytes, outputs_start: inputs.len() * turn, turn }
    }

    /// The inputs and the outputs.
    fn rows(&mut self) -> (Cow<'_, [&[u8]]>, Vec<&mut [u8]>) {
        let (inputs, outputs) = self.bytes.split_at_mut(self.outputs_start);
        (inputs.chunks_exact(self.turn).collect(), outputs.chunks_exact_mut(self.turn).collect())
    }

    fn copy_outputs_to(&self, outputs: &mut [&mut [u8]]) {
        let rows = self.bytes[self.outputs_start..].chunks_exact(self.turn);
        for (output, row) in outputs.iter_mut().zip(rows) {
            output.copy_from_slice(&row[..output.len()]);
        }
    }
}

/// Computes every output over `span`, with one pass for each group.
#[inline(always)]
fn tile<L: Lanes, const WIDE: usize, const NARROW: usize>(
    lanes: L,
    factors: &Factors<L>,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    span: Range<usize>,
) {
    let mut ones = factors.ones;
    let factors_by_group = factors.all.chunks(GROUP * inputs.len());
    for (group, factors) in outputs.chunks_mut(GROUP).zip(factors_by_group) {
        // The sums stay in registers only if their number is a constant, so each size of a group
        // has a pass of its own.
        macro_rules! pass {
            ($outputs:literal, $vectors:ident) => {
                if ones {
                    pass::<L, $outputs, $vectors, true>(lanes, factors, inputs, group, &span)
                } else {
                    pass::<L, $outputs, $vectors, false>(lanes, factors, inputs, group, &span)
                }
            };
        }
        match group.len() {
            1 => pass!(1, WIDE),
            2 => pass!(2, WIDE),
            3 => pass!(3, WIDE),
            4 => pass!(4, WIDE),
            5 => pass!(5, NARROW),
            6 => pass!(6, NARROW),
            _ => unreachable!("a group has 1 to {GROUP} outputs"),
        }
        // Only the first group has the row of ones.
        ones = false;
    }
}

/// Computes `N` outputs over `span`, `V` vectors at a time, reading each input once.
/// `ONES` says that the group's first row and first column are all ones.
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
        // The first input starts the sums. Times a column of ones, it is the sums as it stands.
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
        // Each further input adds a term to every sum.
        for (input, factors) in inputs[1..].iter().zip(&factors[1..]) {
            let vectors = load::<L, V>(lanes, input, at);
            let prepared = prepare(lanes, vectors);
            for n in 0..N {
                for v in 0..V {
                    let term = if ONES && n == 0 {
                        vectors[v]
                    } else {
                        lanes.product(&factors[n], prepared[v])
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

/// Reads `V` vectors of `row`, from `at`.
#[inline(always)]
fn load<L: Lanes, const V: usize>(lanes: L, row: &[u8], at: usize) -> [L::Vector; V] {
    let bytes = &row[at..at + V * L::WIDTH];
    // The first vector is only a filler: `array::from_fn` would need a closure.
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
