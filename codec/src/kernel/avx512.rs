//! AVX-512 without GFNI: as AVX2, with four times the bytes for each table that is loaded.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::Kernel;
use super::lanes::{self, Lanes, Product};
use super::tables::NIBBLES;

pub(super) fn detect() -> Option<Kernel> {
    #[target_feature(enable = "avx512f", enable = "avx512bw")]
    fn multiply(product: Product<'_, '_>) {
        lanes::multiply(Avx512, product);
    }
    (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")).then_some(
        Kernel {
            name: "AVX-512",
            // SAFETY: the kernel is handed out only if the CPU has both features.
            multiply: |product| unsafe { multiply(product) },
        },
    )
}

/// Made only where the CPU is known to have the features. It works on two vectors at once, since
/// there are 32 registers.
#[derive(Clone, Copy)]
struct Avx512;

/// The truth table of a ^ b ^ c.
const XOR3: i32 = 0x96;

impl Lanes for Avx512 {
    const WIDTH: usize = 128;
    type Sum = [__m512i; 2];
    /// The low and high nibbles of each vector.
    type Input = [[__m512i; 2]; 2];
    type Factor = [[u8; 16]; 2];

    fn factor(coefficient: u8) -> Self::Factor {
        NIBBLES[usize::from(coefficient)]
    }

    #[inline(always)]
    fn zero(self) -> Self::Sum {
        // SAFETY: `self` proves the features.
        [unsafe { _mm512_setzero_si512() }; 2]
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> Self::Input {
        let mut input = [self.zero(); 2];
        for (nibbles, bytes) in input.iter_mut().zip(bytes[..128].as_chunks::<64>().0) {
            // SAFETY: `self` proves the features; the array has 64 bytes, and the load needs no
            // alignment.
            *nibbles = unsafe {
                let (vector, mask) =
                    (_mm512_loadu_si512(bytes.as_ptr().cast()), _mm512_set1_epi8(0x0F));
                [
                    _mm512_and_si512(vector, mask),
                    _mm512_and_si512(_mm512_srli_epi16(vector, 4), mask),
                ]
            };
        }
        input
    }

    #[inline(always)]
    fn add_product(self, mut sums: Self::Sum, factor: &Self::Factor, x: Self::Input) -> Self::Sum {
        // SAFETY: `self` proves the features; each table has 16 bytes, and the loads need no
        // alignment.
        unsafe {
            let low = _mm512_broadcast_i32x4(_mm_loadu_si128(factor[0].as_ptr().cast()));
            let high = _mm512_broadcast_i32x4(_mm_loadu_si128(factor[1].as_ptr().cast()));
            for (sum, x) in sums.iter_mut().zip(x) {
                let products = (_mm512_shuffle_epi8(low, x[0]), _mm512_shuffle_epi8(high, x[1]));
                *sum = _mm512_ternarylogic_epi64::<XOR3>(*sum, products.0, products.1);
            }
        }
        sums
    }

    #[inline(always)]
    fn store(self, sums: Self::Sum, bytes: &mut [u8]) {
        for (sum, bytes) in sums.into_iter().zip(bytes[..128].as_chunks_mut::<64>().0) {
            // SAFETY: `self` proves the features; the array has 64 bytes, and the store needs no
            // alignment.
            unsafe { _mm512_storeu_si512(bytes.as_mut_ptr().cast(), sum) }
        }
    }
}
