//! NEON: two table look-ups multiply 16 elements, a nibble at a time.
#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::Kernel;
use super::lanes::{self, Lanes, Product};
use super::tables::NIBBLES;

pub(super) fn detect() -> Option<Kernel> {
    #[target_feature(enable = "neon")]
    fn multiply(product: Product<'_, '_>) {
        lanes::multiply(Neon, product);
    }
    is_aarch64_feature_detected!("neon").then_some(Kernel {
        name: "NEON",
        // SAFETY: the kernel is handed out only if the CPU has NEON.
        multiply: |product| unsafe { multiply(product) },
    })
}

/// Made only where the CPU is known to have NEON.
#[derive(Clone, Copy)]
struct Neon;

impl Lanes for Neon {
    const WIDTH: usize = 16;
    type Sum = uint8x16_t;
    /// Low and high nibbles.
    type Input = [uint8x16_t; 2];
    type Factor = [[u8; 16]; 2];

    fn factor(coefficient: u8) -> Self::Factor {
        NIBBLES[usize::from(coefficient)]
    }

    #[inline(always)]
    fn zero(self) -> Self::Sum {
        // SAFETY: `self` proves NEON.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> Self::Input {
        // SAFETY: `self` proves NEON; the slice has 16 bytes, and the load needs no alignment.
        unsafe {
            let vector = vld1q_u8(bytes[..16].as_ptr());
            [vandq_u8(vector, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(vector)]
        }
    }

    #[inline(always)]
    fn add_product(self, mut sum: Self::Sum, factor: &Self::Factor, x: Self::Input) -> Self::Sum {
        for (table, nibbles) in factor.iter().zip(x) {
            // SAFETY: `self` proves NEON; the table has 16 bytes, and the load needs no alignment.
            sum = unsafe { veorq_u8(sum, vqtbl1q_u8(vld1q_u8(table.as_ptr()), nibbles)) };
        }
        sum
    }

    #[inline(always)]
    fn store(self, sum: Self::Sum, bytes: &mut [u8]) {
        // SAFETY: `self` proves NEON; the slice has 16 bytes, and the store needs no alignment.
        unsafe { vst1q_u8(bytes[..16].as_mut_ptr(), sum) }
    }
}
