//! Coefficients in the forms that the vector instructions take. The compiler fills these tables.

use crate::field::mul_slow;

/// For each c: c times every low nibble, and c times every high nibble. A byte shuffle looks these
/// up inside a register, so memory is indexed by the coefficient alone.
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let c = i / 16;
        let nibble = i % 16;
        tables[c][0][nibble] = mul_slow(c as u8, nibble as u8);
        tables[c][1][nibble] = mul_slow(c as u8, (nibble as u8) << 4);
        i += 1;
    }
    tables
};

/// For each c: multiplication by c as the 8×8 bit matrix of `GF2P8AFFINEQB`, whose byte 7 − i
/// selects the input bits that sum to output bit i. (`GF2P8MULB` is fixed to another polynomial.)
#[cfg(target_arch = "x86_64")]
pub(super) static AFFINE: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let c = i / 64;
        let output_bit = i / 8 % 8;
        let input_bit = i % 8;
        let bit = (mul_slow(c as u8, 1 << input_bit) >> output_bit) & 1;
        matrices[c] |= (bit as u64) << (8 * (7 - output_bit) + input_bit);
        i += 1;
    }
    matrices
};
