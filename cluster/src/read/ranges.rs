//! Cutting a node's messages into ranges, without a copy if a message holds a whole one.

use bytes::Bytes;

/// A message at least this long is kept as it came. A shorter one could keep a far larger buffer
/// alive.
const KEEP_FROM: usize = 64 << 10;

/// Cuts a node's messages into the ranges that were asked for.
pub(super) struct Ranges {
    /// The lengths still to come, last first.
    missing: Vec<usize>,
    partial: Vec<u8>,
    done: Vec<Bytes>,
}

impl Ranges {
    pub(super) fn new(lengths: impl DoubleEndedIterator<Item = usize>) -> Self {
        Self { missing: lengths.rev().collect(), partial: Vec::new(), done: Vec::new() }
    }

    /// `None` if that is more than was asked for.
    pub(super) fn push(&mut self, mut data: Bytes) -> Option<()> {
        while let Some(&len) = self.missing.last() {
            let part = data.split_to(data.len().min(len - self.partial.len()));
            if part.len() == len && len >= KEEP_FROM {
                self.done.push(part);
            } else {
                self.partial.reserve_exact(len - self.partial.len());
                self.partial.extend_from_slice(&part);
                if self.partial.len() < len {
                    break;
                }
                self.done.push(std::mem::take(&mut self.partial).into());
            }
            self.missing.pop();
        }
        data.is_empty().then_some(())
    }

    /// `None` if bytes are missing.
    pub(super) fn finish(self) -> Option<Vec<Bytes>> {
        self.missing.is_empty().then_some(self.done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_come_out_whole_however_they_were_cut() {
        let lengths = [KEEP_FROM, 0, 5, KEEP_FROM + 1, 0];
        let all = Bytes::from_iter((0..lengths.iter().sum()).map(|i: usize| (i % 251) as u8));
        for size in [1, 7, KEEP_FROM, KEEP_FROM + 5, all.len()] {
            let mut ranges = Ranges::new(lengths.into_iter());
            all.chunks(size).for_each(|chunk| ranges.push(all.slice_ref(chunk)).unwrap());
            assert_eq!(ranges.push("x".into()), None);
            let done = ranges.finish().unwrap();
            assert!(done.iter().map(Bytes::len).eq(lengths) && done.concat() == all);
            assert_eq!(done[0].as_ptr() == all.as_ptr(), size >= KEEP_FROM);
        }
        assert!(Ranges::new(lengths.into_iter()).finish().is_none());
    }
}
