//! GF(2^8) with the polynomial 0x11D: arithmetic in which every element is one byte, and both adding
//! and subtracting are exclusive or.
//!
//! These functions branch on and index by their arguments, so they are for public coefficients
//! only. Secret bytes go through the kernels.

/// Multiplies by shifting and adding; the tables are built from this.
pub(crate) const fn mul_slow(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        // Doubling. A bit that falls off is x⁸, which the polynomial turns into 0x1D.
        a = (a << 1) ^ if a & 0x80 != 0 { 0x1D } else { 0 };
        b >>= 1;
    }
    product
}

/// Powers of the generator 2, twice over so that a sum of two logarithms needs no reduction.
static EXP: [u8; 510] = {
    let mut table = [1; 510];
    let mut i = 1;
    while i < table.len() {
        table[i] = mul_slow(table[i - 1], 2);
        i += 1;
    }
    table
};

/// The inverse of `EXP`. Zero has no logarithm, and its entry is never used.
static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

fn log(a: u8) -> usize {
    LOG[usize::from(a)].into()
}

pub(crate) fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { EXP[log(a) + log(b)] }
}

/// The inverse of a non-zero element.
pub(crate) fn inv(a: u8) -> u8 {
    debug_assert_ne!(a, 0);
    EXP[255 - log(a)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_shift_and_add() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), mul_slow(a, b));
            }
            assert!(a == 0 || mul(a, inv(a)) == 1);
        }
    }
}
