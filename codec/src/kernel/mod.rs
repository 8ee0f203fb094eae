//! The one hot loop: a small public matrix times rows of secret bytes.
//!
//! [`lanes`] has the loop, and each instruction set supplies its arithmetic in a file of its own.
//! No kernel branches on, or indexes memory by, the bytes of a row.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;

use std::fmt;

use crate::matrix::Matrix;
use lanes::Product;

/// An implementation of the field arithmetic that this CPU can run.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    multiply: fn(Product<'_, '_>),
}

impl Kernel {
    /// Every kernel that this CPU has, fastest first. The last is the portable one.
    pub fn available() -> impl Iterator<Item = Self> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            gfni::detect_512(),
            #[cfg(target_arch = "x86_64")]
            gfni::detect_256(),
            #[cfg(target_arch = "x86_64")]
            avx512::detect(),
            #[cfg(target_arch = "x86_64")]
            avx2::detect(),
            #[cfg(target_arch = "aarch64")]
            neon::detect(),
            Some(portable::KERNEL),
        ];
        detected.into_iter().flatten()
    }

    /// The fastest kernel that this CPU has.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(portable::KERNEL)
    }

    /// `GFNI-512`, `GFNI-256`, `AVX-512`, `AVX2`, `NEON` or `portable`.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Sets `outputs[r]` to the sum over c of `matrix[r][c] · inputs[c]`. The matrix may have more
    /// rows and columns than that uses. All byte rows have one length.
    pub(crate) fn multiply(self, matrix: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        (self.multiply)(Product { matrix, inputs, outputs });
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::field;

    const GUARD: u8 = 0xA5;

    /// What every kernel must compute.
    fn naive(product: Product<'_, '_>) {
        for (r, output) in product.outputs.iter_mut().enumerate() {
            for (at, byte) in output.iter_mut().enumerate() {
                let terms = product.matrix.row(r).iter().zip(product.inputs);
                *byte = terms.fold(0, |sum, (&c, input)| sum ^ field::mul_slow(c, input[at]));
            }
        }
    }

    /// Returns the outputs with the guard bytes around them.
    fn run(kernel: Kernel, matrix: &Matrix, inputs: &[&[u8]], rows: usize, at: usize) -> Vec<u8> {
        let len = inputs[0].len();
        let stride = at + len + 257;
        let mut all = vec![GUARD; rows * stride];
        let mut outputs: Vec<_> = all.chunks_mut(stride).map(|row| &mut row[at..][..len]).collect();
        kernel.multiply(matrix, inputs, &mut outputs);
        all
    }

    #[test]
    fn every_kernel_matches_the_portable_one_at_odd_lengths_and_offsets() {
        let tested: Vec<_> = Kernel::available().map(Kernel::name).collect();
        let mut untested = vec!["GFNI-512", "GFNI-256", "AVX-512", "AVX2", "NEON"];
        untested.retain(|name| !tested.contains(name));
        println!("kernels tested: {tested:?}; not on this CPU: {untested:?}");

        let mut rng = StdRng::seed_from_u64(1);
        let mut random = |len| {
            let mut bytes = vec![0; len];
            rng.fill_bytes(&mut bytes);
            bytes
        };
        for len in (0..=300).chain([511, 513, 1023, 4097, 8191, 8192, 8193, 8255, 20_001]) {
            for rows in 1..=13 {
                let (columns, offset) = (1 + (len + rows) % 9, (len * 7 + rows) % 67);
                // Ones in the first row, the first column, both or neither.
                let mut cells = random(rows * columns);
                let ones = (len / 9 + rows) % 4;
                cells.iter_mut().take(columns * (ones % 2)).for_each(|cell| *cell = 1);
                cells
                    .iter_mut()
                    .step_by(columns)
                    .take(rows * (ones / 2))
                    .for_each(|cell| *cell = 1);
                let matrix = Matrix::new(columns, cells);
                let sources: Vec<_> = (0..columns).map(|c| random(len + offset + c)).collect();
                let inputs: Vec<_> = sources.iter().map(|row| &row[row.len() - len..]).collect();
                let run = |kernel| run(kernel, &matrix, &inputs, rows, offset);
                let portable = run(portable::KERNEL);
                for kernel in Kernel::available().chain([Kernel { name: "naive", multiply: naive }])
                {
                    assert!(run(kernel) == portable, "{kernel:?}: {rows}×{columns}, {len} bytes");
                }
            }
        }
    }

    #[test]
    fn every_kernel_multiplies_every_pair_of_elements() {
        let all: Vec<u8> = (0..=255).collect();
        let matrix = Matrix::new(1, all.clone());
        let expected = run(Kernel { name: "naive", multiply: naive }, &matrix, &[&all], 256, 0);
        for kernel in Kernel::available() {
            assert!(run(kernel, &matrix, &[&all], 256, 0) == expected, "{kernel:?}");
        }
    }
}
