//! AVX2: two byte shuffles multiply 32 elements, a nibble at a time.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::lanes::{self, Lanes, Product, Unchecked};
use super::tables::NIBBLES;

pub(super) fn detect() -> Option<Unchecked> {
    #[target_feature(enable = "avx2")]
    fn multiply(product: Product<'_, '_>) {
        lanes::multiply::<_, 2, 2>(Avx2, product);
    }
    is_x86_feature_detected!("avx2").then_some(Unchecked {
        name: "AVX2",
        // SAFETY: the kernel is handed out only if the CPU has AVX2.
        multiply: |product| unsafe { multiply(product) },
    })
}

/// Made only where the CPU is known to have AVX2.
#[derive(Clone, Copy)]
struct Avx2;

impl Lanes for Avx2 {
    const WIDTH: usize = 32;
    type Vector = __m256i;
    /// Low and high nibbles.
    type Input = [__m256i; 2];
    /// The products with every low nibble, and with every high one.
    type Factor = [[u8; 16]; 2];

    fn factor(coefficient: u8) -> Self::Factor {
        NIBBLES[usize::from(coefficient)]
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> __m256i {
        // SAFETY: `self` proves AVX2; the slice has 32 bytes, and the load needs no alignment.
        unsafe { _mm256_loadu_si256(bytes[..32].as_ptr().cast()) }
    }

    #[inline(always)]
    fn prepare(self, vector: __m256i) -> Self::Input {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0F);
            let low = _mm256_and_si256(vector, mask);
            // There is no shift of single bytes, so the mask also drops the neighbour's bits.
            let high = _mm256_and_si256(_mm256_srli_epi16(vector, 4), mask);
            [low, high]
        }
    }

    #[inline(always)]
    fn product(self, factor: &Self::Factor, input: Self::Input) -> __m256i {
        // SAFETY: `self` proves AVX2; each table has 16 bytes, and the loads need no alignment.
        unsafe {
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor[0].as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(factor[1].as_ptr().cast()));
            self.add(_mm256_shuffle_epi8(low, input[0]), _mm256_shuffle_epi8(high, input[1]))
        }
    }

    #[inline(always)]
    fn add(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i, bytes: &mut [u8]) {
        // SAFETY: `self` proves AVX2; the slice has 32 bytes, and the store needs no alignment.
        unsafe { _mm256_storeu_si256(bytes[..32].as_mut_ptr().cast(), vector) }
    }
}
