//! A secret from the prefixes of d shares: solve M_j, then M_(j-1), down to M_1.

use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Kernel, SecretBuf};

/// Recovers the load of the first block (the secret and its padding) into `out`.
///
/// If `keys` is not empty, the random keys of `blocks` are recovered into it too.
///
/// `blocks` ends with the block that has d rows. `pieces[j][i]` is block `j` of the share whose
/// point is the `i`th of those that `solver` was made for.
pub(crate) fn decode(
    kernel: Kernel,
    solver: &Matrix,
    blocks: &[Block],
    pieces: &[Vec<&[u8]>],
    scratch: &mut SecretBuf,
    (out, mut keys): (&mut [u8], &mut [u8]),
) {
    scratch.set_len(blocks[1..].iter().map(Block::load_len).sum());
    let mut spare = &mut scratch[..];
    let mut out = Some(out);
    // Rows d, d + 1, … of the message matrix, as far as the later blocks have revealed them.
    let mut known: Vec<&[u8]> = Vec::new();

    for (j, (block, pieces)) in blocks.iter().zip(pieces).enumerate().rev() {
        let load = match out.take_if(|_| j == 0) {
            Some(out) => out,
            None => {
                let load;
                (load, spare) = std::mem::take(&mut spare).split_at_mut(block.load_len());
                load
            }
        };
        if block.width() > 0 {
            let d = pieces.len();
            let known_here = known.iter().map(|row| &row[block.columns.clone()]);
            let inputs: Vec<_> = pieces.iter().copied().chain(known_here).collect();
            // The rows from d upward are known already.
            let key_len = (block.rows - block.load_rows) * block.width();
            let block_keys =
                keys.split_off_mut(keys.len().saturating_sub(key_len)..).unwrap_or_default();
            let parts = [&mut *load, block_keys].into_iter();
            let mut rows: Vec<_> =
                parts.flat_map(|part| part.chunks_exact_mut(block.width())).collect();
            let unknown = d.min(rows.len());
            let (solved, copied) = rows.split_at_mut(unknown);
            kernel.multiply(solver, &inputs, solved);
            for (row, source) in copied.iter_mut().zip(&inputs[d..]) {
                row.copy_from_slice(source);
            }
        }
        if j > 0 {
            let (load, len): (&[u8], _) = (load, block.columns.start);
            known.extend((0..blocks[j - 1].rows - block.rows).map(|r| &load[r * len..][..len]));
        }
    }
}
