//! Shares from a secret and keys: the Vandermonde matrix times the blocks, C = V·[M_1 … M_h].

use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Kernel, SecretBuf};

/// Writes block `j` of share `i + 1` to `out[j][i]`, for each of `blocks`.
///
/// `keys` has z rows for each block. `scratch` holds no state between calls.
pub(crate) fn encode(
    kernel: Kernel,
    vandermonde: &Matrix,
    blocks: &[Block],
    secret: &[u8],
    mut keys: &[u8],
    scratch: &mut SecretBuf,
    out: &mut [Vec<&mut [u8]>],
) {
    if secret.is_empty() {
        return;
    }
    // Only the secret's last, padded rows are copied; the whole ones are read where they lie.
    let partial_len = secret.len() % blocks[0].width();
    let (whole_rows, partial_row) = secret.split_at(secret.len() - partial_len);
    let all_loads_len: usize = blocks.iter().map(Block::load_len).sum();
    scratch.set_len(all_loads_len - whole_rows.len());
    let mut spare = &mut scratch[..];
    // The rows of each block so far. A block of no width has none.
    let mut earlier_blocks: Vec<Vec<&[u8]>> = Vec::with_capacity(blocks.len());

    for (j, (block, out)) in blocks.iter().zip(out).enumerate() {
        let borrowed_load = if j == 0 { whole_rows } else { &[] };
        let (copied_load, rest) = spare.split_at_mut(block.load_len() - borrowed_load.len());
        spare = rest;
        if j == 0 {
            fill(copied_load, std::iter::once(partial_row));
        } else {
            // A reader at this step has too few shares to solve for these rows of the earlier
            // blocks, so this block carries them.
            let carried = block.rows..blocks[j - 1].rows;
            let parts_of = |row: usize| earlier_blocks.iter().filter_map(move |rows| rows.get(row));
            fill(copied_load, carried.flat_map(parts_of).copied());
        }
        let (block_keys, later_keys) = keys.split_at(block.key_len());
        keys = later_keys;

        let parts = [borrowed_load, copied_load, block_keys].into_iter();
        let rows: Vec<_> = parts.flat_map(|part| part.chunks_exact(block.width().max(1))).collect();
        kernel.multiply(vandermonde, &rows, out);
        earlier_blocks.push(rows);
    }
}

/// Copies `parts` into `load` one after another, and zeros what is left.
fn fill<'a>(mut load: &mut [u8], parts: impl Iterator<Item = &'a [u8]>) {
    for part in parts {
        let (head, rest) = load.split_at_mut(part.len());
        head.copy_from_slice(part);
        load = rest;
    }
    load.fill(0);
}
