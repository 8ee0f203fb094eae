//! What must hold of any stored bytes that are accepted, for property tests and fuzzing.

use super::blocks::{BLOCK_LEN, BlockId, Framer, framed_len, unframe};
use super::place::ShareId;
use super::record::Record;

/// Decodes a record, raises it to `threshold`, and panics if either result is unsound. Returns
/// whether the record was accepted.
pub fn check_record(key: &[u8], value: &[u8], threshold: u32) -> bool {
    let Ok(Some(before)) = Record::decode(key, value) else { return false };
    check_sound(key, &before);
    let mut after = before.clone();
    let raised = after.raise(threshold);
    assert_eq!(raised.is_ok(), before.manifest.steps().contains(&threshold));
    let Ok(garbage) = raised else {
        assert_eq!(after, before);
        return true;
    };
    check_sound(key, &after);
    assert_eq!(after.state.threshold, before.state.threshold.max(threshold));
    // Every key slot is either kept or handed over to be erased.
    let slots = |record: &Record| record.state.share.clone().unwrap_or_default().slots;
    let mut all = slots(&after);
    if let Some(garbage) = garbage {
        assert_eq!(garbage.steps, all.len()..slots(&before).len());
        all.extend(garbage.slots);
    }
    assert_eq!(all, slots(&before));
    assert!(matches!(after.raise(threshold), Ok(None)));
    true
}

fn check_sound(key: &[u8], record: &Record) {
    assert_eq!(Record::decode(key, &record.encode(key)).ok().flatten().as_ref(), Some(record));
    let holding = record.holding(0);
    assert_eq!(holding.manifest.as_ref(), Some(record.manifest.as_message()));
    // Clients refuse a whole answer in which one threshold is not a step.
    let steps = record.manifest.steps_at(holding.threshold);
    assert!(if record.is_tombstone() { holding.threshold == 0 } else { steps.is_some() });
    if let Some(share) = &record.state.share {
        assert_eq!([Some(share.slots.len()), Some(share.step_lengths.len())], [steps; 2]);
        let add = |sum: u64, &len| sum.checked_add(framed_len(len));
        assert!(share.step_lengths.iter().try_fold(0, add).is_some());
    }
}

/// Reads `bytes` as blocks, then stores them as data in pieces of `piece_len` and reads them back,
/// intact and with the bit `flip` changed. Panics if a result is wrong.
pub fn check_blocks(bytes: &[u8], piece_len: usize, flip: usize) {
    let first = BlockId { share: ShareId(1), step: 2, index: 0 };
    let read = |first, blocks: &[u8]| {
        let mut data = blocks.to_vec();
        unframe(first, &mut data).ok().map(|()| data)
    };
    if let Some(data) = read(first, bytes) {
        assert_eq!(data.len() + 4 * bytes.len().div_ceil(BLOCK_LEN), bytes.len());
    }

    let mut framer = Framer::new(first.share, first.step);
    let mut stored = Vec::new();
    for piece in bytes.chunks(piece_len).chain([&[][..]]) {
        framer.push(piece);
        if piece.is_empty() {
            framer.finish();
        }
        let drained = framer.drain(|at, blocks| {
            assert_eq!(at.index as usize * BLOCK_LEN, stored.len());
            stored.extend_from_slice(blocks);
            Ok(())
        });
        assert!(drained.is_ok());
    }
    assert_eq!(stored.len() as u64, framed_len(bytes.len() as u64));
    assert_eq!(read(first, &stored).as_deref(), Some(bytes));
    if let Some(at) = (flip / 8).checked_rem(stored.len()) {
        let rest = read(first.plus(at / BLOCK_LEN), &stored[at - at % BLOCK_LEN..]);
        assert!(rest.is_some_and(|rest| !rest.is_empty() && bytes.ends_with(&rest)));
        for elsewhere in [BlockId { step: 3, ..first }, BlockId { share: ShareId(0), ..first }] {
            assert_eq!(read(elsewhere, &stored), None);
        }
        assert_eq!(read(first.plus(1), &stored), None);
        stored[at] ^= 1 << (flip % 8);
        assert_eq!(read(first, &stored), None);
    }
}
