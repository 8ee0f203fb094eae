//! A secret from the prefixes of d shares: solve M_j, then M_(j-1), down to M_1.
//!
//! d shares give d equations for each column. That is enough for M_j, which has d rows. The blocks
//! before it have more rows, but the loads of the blocks already solved reveal all but d of them.

use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Kernel, SecretBuf};

/// Recovers the load of the first block (the secret and its padding) into `secret`, and the random
/// keys of all `blocks` into `keys`, if that is given.
///
/// `blocks` ends with the block that has d rows. `pieces[j][i]` is block `j` of the share whose
/// point is the `i`th of those that `solver` was made for.
pub(crate) fn decode(
    kernel: Kernel,
    solver: &Matrix,
    blocks: &[Block],
    pieces: &[Vec<&[u8]>],
    scratch: &mut SecretBuf,
    secret: &mut [u8],
    keys: Option<&mut [u8]>,
) {
    scratch.set_len(blocks[1..].iter().map(Block::load_len).sum());
    let mut spare = &mut scratch[..];
    // If no keys are wanted, every block gets an empty part of this.
    let mut keys = keys.unwrap_or_default();
    // Rows d, d + 1, … of the message matrix, as far as the later blocks have revealed them.
    let mut known: Vec<&[u8]> = Vec::new();

    for (j, block) in blocks.iter().enumerate().skip(1).rev() {
        let (load, rest) = spare.split_at_mut(block.load_len());
        spare = rest;
        let (earlier_keys, block_keys) =
            keys.split_at_mut(keys.len().saturating_sub(block.key_len()));
        keys = earlier_keys;
        solve(kernel, solver, block, &pieces[j], &known, load, block_keys);

        // The load is whole rows of all the earlier blocks, and then padding.
        let load: &[u8] = load;
        let revealed_rows = blocks[j - 1].rows - block.rows;
        let row_len = block.columns.start;
        known.extend((0..revealed_rows).map(|row| &load[row * row_len..][..row_len]));
    }
    solve(kernel, solver, &blocks[0], &pieces[0], &known, secret, keys);
}

/// Recovers the `load` of one block, and its `keys` unless that is empty, from d `pieces` and the
/// `known` rows from d upward.
fn solve(
    kernel: Kernel,
    solver: &Matrix,
    block: &Block,
    pieces: &[&[u8]],
    known: &[&[u8]],
    load: &mut [u8],
    keys: &mut [u8],
) {
    if block.width() == 0 {
        return;
    }
    let d = pieces.len();
    let known_here = known.iter().map(|row| &row[block.columns.clone()]);
    let inputs: Vec<_> = pieces.iter().copied().chain(known_here).collect();
    let mut rows: Vec<_> =
        [load, keys].into_iter().flat_map(|part| part.chunks_exact_mut(block.width())).collect();

    let unknown_rows = d.min(rows.len());
    let (solved, copied) = rows.split_at_mut(unknown_rows);
    kernel.multiply(solver, &inputs, solved);
    for (row, source) in copied.iter_mut().zip(&inputs[d..]) {
        row.copy_from_slice(source);
    }
}
