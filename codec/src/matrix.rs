//! Small matrices of public coefficients.

use crate::field;

/// Field elements, stored row after row.
#[derive(Debug, Clone)]
pub(crate) struct Matrix {
    columns: usize,
    cells: Vec<u8>,
}

impl Matrix {
    pub(crate) fn new(columns: usize, cells: Vec<u8>) -> Self {
        debug_assert!(cells.len().is_multiple_of(columns));
        Self { columns, cells }
    }

    /// One row (1, x, x², …) for each point x.
    pub(crate) fn vandermonde(points: impl Iterator<Item = u8>, columns: usize) -> Self {
        let powers = |x| std::iter::successors(Some(1), move |&power| Some(field::mul(power, x)));
        Self::new(columns, points.flat_map(|x| powers(x).take(columns)).collect())
    }

    /// The matrix that decodes from the shares at `points`.
    ///
    /// Write the Vandermonde matrix of `d` distinct points as [A | B], with A square. Shares are
    /// y = A·x + B·known, so x = A⁻¹·y + A⁻¹·B·known. This returns [A⁻¹ | A⁻¹·B].
    pub(crate) fn solver(points: &[u8], columns: usize) -> Self {
        let d = points.len();
        let mut matrix = Self::vandermonde(points.iter().copied(), columns);
        // Gauss-Jordan in place: each eliminated column of A makes room for a column of A⁻¹.
        // The leading minors are Vandermonde determinants too, so no pivot is zero.
        for pivot in 0..d {
            let row = &mut matrix.cells[pivot * columns..][..columns];
            let scale = field::inv(std::mem::replace(&mut row[pivot], 1));
            row.iter_mut().for_each(|cell| *cell = field::mul(*cell, scale));
            let pivot_row = row.to_vec();
            for (r, row) in matrix.cells.chunks_exact_mut(columns).enumerate() {
                if r == pivot {
                    continue;
                }
                let factor = std::mem::take(&mut row[pivot]);
                for (cell, &pivot_cell) in row.iter_mut().zip(&pivot_row) {
                    *cell ^= field::mul(factor, pivot_cell);
                }
            }
        }
        matrix
    }

    pub(crate) fn row(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }
}
