//! Plain 64-bit arithmetic, eight field elements to a word: c·x is the sum of c·2^b over the set
//! bits b of x, chosen by masks.

use super::lanes::{self, Lanes, Unchecked};
use crate::field;

pub(super) const KERNEL: Unchecked = Unchecked {
    name: "portable",
    multiply: |product| lanes::multiply::<_, 1, 1>(Portable, product),
};

/// Two words to a vector let the compiler use whatever 128-bit vectors the target always has.
const WORDS: usize = 2;

/// The lowest bit of each byte. Multiplying a byte by it copies that byte to all eight places.
const LOW_BITS: u64 = 0x0101_0101_0101_0101;

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Lanes for Portable {
    const WIDTH: usize = 8 * WORDS;
    type Vector = [u64; WORDS];
    /// For each bit: 0xFF in the bytes that have it set.
    type Input = [[u64; WORDS]; 8];
    /// For each bit b: c·2^b in every byte.
    type Factor = [u64; 8];

    fn factor(coefficient: u8) -> [u64; 8] {
        std::array::from_fn(|bit| u64::from(field::mul(coefficient, 1 << bit)) * LOW_BITS)
    }

    #[inline(always)]
    fn load(self, bytes: &[u8]) -> Self::Vector {
        let (words, _) = bytes[..Self::WIDTH].as_chunks();
        std::array::from_fn(|w| u64::from_ne_bytes(words[w]))
    }

    #[inline(always)]
    fn prepare(self, vector: Self::Vector) -> Self::Input {
        std::array::from_fn(|bit| {
            std::array::from_fn(|w| {
                let set = (vector[w] >> bit) & LOW_BITS;
                // 256 − 1 in each byte that holds a one, and 0 − 0 in the others.
                (set << 8).wrapping_sub(set)
            })
        })
    }

    #[inline(always)]
    fn product(self, factor: &[u64; 8], input: Self::Input) -> Self::Vector {
        let mut sum = [0; WORDS];
        for (masks, multiple) in input.iter().zip(factor) {
            for (word, mask) in sum.iter_mut().zip(masks) {
                *word ^= mask & multiple;
            }
        }
        sum
    }

    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        std::array::from_fn(|w| a[w] ^ b[w])
    }

    #[inline(always)]
    fn store(self, vector: Self::Vector, bytes: &mut [u8]) {
        bytes[..Self::WIDTH].copy_from_slice(vector.map(u64::to_ne_bytes).as_flattened());
    }
}
