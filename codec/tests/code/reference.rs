//! The Staircase encoder, written to be read beside the paper. It shares no code with the crate.

pub(crate) trait Field {
    fn add(a: u8, b: u8) -> u8;
    fn mul(a: u8, b: u8) -> u8;
}

pub(crate) struct Gf5;

impl Field for Gf5 {
    fn add(a: u8, b: u8) -> u8 {
        (a + b) % 5
    }

    fn mul(a: u8, b: u8) -> u8 {
        (a * b) % 5
    }
}

pub(crate) struct Gf256;

impl Field for Gf256 {
    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    /// Multiplies the polynomials, then takes the remainder by x⁸ + x⁴ + x³ + x² + 1.
    fn mul(a: u8, b: u8) -> u8 {
        let product = (0..8).fold(0, |sum, i| sum ^ ((u16::from(a) << i) * u16::from(b >> i & 1)));
        (0..7).rev().fold(product, |rest, i| rest ^ ((0x11D << i) * (rest >> (8 + i) & 1))) as u8
    }
}

/// How a list of symbols is wrapped into a matrix.
#[derive(Clone, Copy)]
pub(crate) enum Fill {
    /// As the paper does.
    Columns,
    /// As the crate does.
    Rows,
}

fn wrap(symbols: &[u8], rows: usize, width: usize, fill: Fill) -> Vec<Vec<u8>> {
    assert!(symbols.len() <= rows * width);
    let cell = |row, column| match fill {
        Fill::Columns => symbols.get(column * rows + row).copied().unwrap_or(0),
        Fill::Rows => symbols.get(row * width + column).copied().unwrap_or(0),
    };
    (0..rows).map(|row| (0..width).map(|column| cell(row, column)).collect()).collect()
}

/// The n shares of `secret`, for descending `steps`. It must use up `keys` exactly.
pub(crate) fn encode<F: Field>(
    (n, z, steps): (usize, usize, &[usize]),
    fill: Fill,
    secret: &[u8],
    keys: &[u8],
) -> Vec<Vec<u8>> {
    let mut keys = keys.iter().copied();
    // M = [M_1 … M_h], grown a block at a time.
    let mut m: Vec<Vec<u8>> = vec![Vec::new(); steps[0]];
    for (j, &d) in steps.iter().enumerate() {
        // S for the first block. After that D: the rows that d shares cannot solve for.
        let load = if j == 0 { secret.to_vec() } else { m[d..steps[j - 1]].concat() };
        let alpha = d - z;
        let width = load.len().div_ceil(alpha);
        let mut block = wrap(&load, alpha, width, fill);
        block.extend((0..z).map(|_| (0..width).map(|_| keys.next().unwrap()).collect()));
        block.resize(steps[0], vec![0; width]);
        m.iter_mut().zip(block).for_each(|(row, more)| row.extend(more));
    }
    assert_eq!(keys.next(), None);

    // Row x of V·M is each column, read as a polynomial, at the point x.
    let evaluate = |x, c: usize| m.iter().rev().fold(0, |sum, row| F::add(F::mul(sum, x), row[c]));
    (1..=n).map(|x| (0..m[0].len()).map(|column| evaluate(x as u8, column)).collect()).collect()
}
