//! GFNI: one affine instruction multiplies 64 elements (with AVX-512) or 32 (with AVX2).
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::lanes::{self, Lanes, Product, Unchecked};
use super::tables::AFFINE;

/// Defines a detection function and the arithmetic for one vector width.
macro_rules! gfni_kernel {
    (
        detect: $detect:ident,
        name: $name:literal,
        lanes: $lanes:ident,
        features: [$($feature:tt),+],
        vector: $vector:ty,
        width: $width:literal,
        vectors_per_turn: $vectors:literal,
        load: $load:ident,
        store: $store:ident,
        splat: $splat:ident,
        affine: $affine:ident,
        xor: $xor:ident,
    ) => {
        pub(super) fn $detect() -> Option<Unchecked> {
            $(#[target_feature(enable = $feature)])+
            fn multiply(product: Product<'_, '_>) {
                lanes::multiply::<_, $vectors, $vectors>($lanes, product);
            }
            ($(is_x86_feature_detected!($feature))&&+).then_some(Unchecked {
                name: $name,
                // SAFETY: the kernel is handed out only if the CPU has all of its features.
                multiply: |product| unsafe { multiply(product) },
            })
        }

        /// Made only where the CPU is known to have the features.
        #[derive(Clone, Copy)]
        struct $lanes;

        impl Lanes for $lanes {
            const WIDTH: usize = $width;
            type Vector = $vector;
            type Input = $vector;
            /// An 8×8 matrix of bits.
            type Factor = i64;

            fn factor(coefficient: u8) -> i64 {
                AFFINE[usize::from(coefficient)].cast_signed()
            }

            #[inline(always)]
            fn load(self, bytes: &[u8]) -> $vector {
                // SAFETY: `self` proves the features; the slice is one vector long, and the load
                // needs no alignment.
                unsafe { $load(bytes[..$width].as_ptr().cast()) }
            }

            #[inline(always)]
            fn prepare(self, vector: $vector) -> $vector {
                vector
            }

            #[inline(always)]
            fn product(self, factor: &i64, input: $vector) -> $vector {
                // SAFETY: `self` proves the features.
                unsafe { $affine::<0>(input, $splat(*factor)) }
            }

            #[inline(always)]
            fn add(self, a: $vector, b: $vector) -> $vector {
                // SAFETY: `self` proves the features.
                unsafe { $xor(a, b) }
            }

            #[inline(always)]
            fn store(self, vector: $vector, bytes: &mut [u8]) {
                // SAFETY: `self` proves the features; the slice is one vector long, and the store
                // needs no alignment.
                unsafe { $store(bytes[..$width].as_mut_ptr().cast(), vector) }
            }
        }
    };
}

gfni_kernel! {
    detect: detect_512,
    name: "GFNI-512",
    lanes: Gfni512,
    features: ["gfni", "avx512f", "avx512bw"],
    vector: __m512i,
    width: 64,
    vectors_per_turn: 4,
    load: _mm512_loadu_si512,
    store: _mm512_storeu_si512,
    splat: _mm512_set1_epi64,
    affine: _mm512_gf2p8affine_epi64_epi8,
    xor: _mm512_xor_si512,
}

gfni_kernel! {
    detect: detect_256,
    name: "GFNI-256",
    lanes: Gfni256,
    features: ["gfni", "avx2"],
    vector: __m256i,
    width: 32,
    vectors_per_turn: 2,
    load: _mm256_loadu_si256,
    store: _mm256_storeu_si256,
    splat: _mm256_set1_epi64x,
    affine: _mm256_gf2p8affine_epi64_epi8,
    xor: _mm256_xor_si256,
}
