//! Shares from a secret and keys: C = V·[M_1 … M_h].

use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Kernel, SecretBuf};

/// Writes block `j` of share `i` to `out[j][i]`, for each of `blocks`.
///
/// `keys` has z rows for each block. `scratch` holds no state between calls.
pub(crate) fn encode(
    kernel: Kernel,
    vandermonde: &Matrix,
    blocks: &[Block],
    (secret, mut keys): (&[u8], &[u8]),
    scratch: &mut SecretBuf,
    out: &mut [Vec<&mut [u8]>],
) {
    if secret.is_empty() {
        return;
    }
    // Only the secret's last, padded rows are copied; the whole ones are read where they lie.
    let (whole_rows, rest) = secret.split_at(secret.len() - secret.len() % blocks[0].width());
    scratch.set_len(blocks.iter().map(Block::load_len).sum::<usize>() - whole_rows.len());
    let mut spare = &mut scratch[..];
    // The rows of each block so far. A block of no width has none.
    let mut matrix: Vec<Vec<&[u8]>> = Vec::with_capacity(blocks.len());

    for (j, (block, out)) in blocks.iter().zip(out).enumerate() {
        let borrowed = if j == 0 { whole_rows } else { &[] };
        let owned;
        (owned, spare) = spare.split_at_mut(block.load_len() - borrowed.len());
        if j == 0 {
            fill(owned, [rest].into_iter());
        } else {
            let carried = block.rows..blocks[j - 1].rows;
            let earlier = &matrix;
            fill(
                owned,
                carried.flat_map(|r| earlier.iter().filter_map(move |m| m.get(r).copied())),
            );
        }
        let block_keys;
        (block_keys, keys) = keys.split_at((block.rows - block.load_rows) * block.width());
        let parts = [borrowed, owned, block_keys].into_iter();
        let rows: Vec<_> = parts.flat_map(|part| part.chunks_exact(block.width().max(1))).collect();
        kernel.multiply(vandermonde, &rows, out);
        matrix.push(rows);
    }
}

/// Copies `parts` into `load` one after another, and zeros what is left.
fn fill<'a>(mut load: &mut [u8], parts: impl Iterator<Item = &'a [u8]>) {
    for part in parts {
        let head;
        (head, load) = load.split_at_mut(part.len());
        head.copy_from_slice(part);
    }
    load.fill(0);
}
