//! AVX-512 without GFNI: as AVX2, with twice the width and twice the registers.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::lanes::{self, Lanes, Product, Unchecked};
use super::tables::NIBBLES;

pub(super) fn detect() -> Option<Unchecked> {
    #[target_feature(enable = "avx512f", enable = "avx512bw")]
    fn multiply(product: Product<'_, '_>) {
        lanes::multiply::<_, 2, 2>(Avx512, product);
    }
    let detected = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    detected.then_some(Unchecked {
        name: "AVX-512",
        // SAFETY: the kernel is handed out only if the CPU has both features.
        multiply: |product| unsafe { multiply(product) },
    })
}

/// Made only where the CPU is known to have the features.
#[derive(Clone, Copy)]
struct Avx512;

impl Lanes for Avx512 {
    const WIDTH: usize = 64;
    type Vector = __m512i;
    /// Low and high nibbles.
    type Input = [__m512i; 2];
    /// The products with every low nibble, and with every high one.
    type Factor = [[u8; 16]; 2];

    fn factor(coefficient: u8) -> Self::Factor {
        NIBBLES[usize::from(coefficient)]
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m512i {
        // SAFETY: `self` proves AVX-512; the slice has 64 bytes, and the load needs no alignment.
        unsafe { _mm512_loadu_si512(bytes[..64].as_ptr().cast()) }
    }

    #[inline(always)]
    fn prepare(self, vector: __m512i) -> Self::Input {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let mask = _mm512_set1_epi8(0x0F);
            let low = _mm512_and_si512(vector, mask);
            // There is no shift of single bytes, so the mask also drops the neighbour's bits.
            let high = _mm512_and_si512(_mm512_srli_epi16(vector, 4), mask);
            [low, high]
        }
    }

    #[inline(always)]
    fn product(self, factor: &Self::Factor, input: Self::Input) -> __m512i {
        // SAFETY: `self` proves AVX-512; each table has 16 bytes, and the loads need no alignment.
        unsafe {
            let low = _mm512_broadcast_i32x4(_mm_loadu_si128(factor[0].as_ptr().cast()));
            let high = _mm512_broadcast_i32x4(_mm_loadu_si128(factor[1].as_ptr().cast()));
            self.add(_mm512_shuffle_epi8(low, input[0]), _mm512_shuffle_epi8(high, input[1]))
        }
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn store(self, vector: __m512i, bytes: &mut [u8]) {
        // SAFETY: `self` proves AVX-512; the slice has 64 bytes, and the store needs no alignment.
        unsafe { _mm512_storeu_si512(bytes[..64].as_mut_ptr().cast(), vector) }
    }
}
