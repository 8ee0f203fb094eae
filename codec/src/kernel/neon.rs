//! NEON: two table look-ups multiply 16 elements, a nibble at a time.
#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::lanes::{self, Lanes, Product, Unchecked};
use super::tables::NIBBLES;

pub(super) fn detect() -> Option<Unchecked> {
    #[target_feature(enable = "neon")]
    fn multiply(product: Product<'_, '_>) {
        lanes::multiply::<_, 4, 2>(Neon, product);
    }
    is_aarch64_feature_detected!("neon").then_some(Unchecked {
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
    type Vector = uint8x16_t;
    /// Low and high nibbles.
    type Input = [uint8x16_t; 2];
    /// The products with every low nibble, and with every high one.
    type Factor = [[u8; 16]; 2];

    fn factor(coefficient: u8) -> Self::Factor {
        NIBBLES[usize::from(coefficient)]
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> uint8x16_t {
        // SAFETY: `self` proves NEON; the slice has 16 bytes, and the load needs no alignment.
        unsafe { vld1q_u8(bytes[..16].as_ptr()) }
    }

    #[inline(always)]
    fn prepare(self, vector: uint8x16_t) -> Self::Input {
        // SAFETY: `self` proves NEON.
        unsafe { [vandq_u8(vector, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(vector)] }
    }

    #[inline(always)]
    fn product(self, factor: &Self::Factor, input: Self::Input) -> uint8x16_t {
        let low = self.load(&factor[0]);
        let high = self.load(&factor[1]);
        // SAFETY: `self` proves NEON.
        unsafe { veorq_u8(vqtbl1q_u8(low, input[0]), vqtbl1q_u8(high, input[1])) }
    }

    #[inline(always)]
    fn add(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
        // SAFETY: `self` proves NEON.
        unsafe { veorq_u8(a, b) }
    }

    #[inline(always)]
    fn store(self, vector: uint8x16_t, bytes: &mut [u8]) {
        // SAFETY: `self` proves NEON; the slice has 16 bytes, and the store needs no alignment.
        unsafe { vst1q_u8(bytes[..16].as_mut_ptr(), vector) }
    }
}
