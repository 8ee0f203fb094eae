//! The bytes of one share that a writer holds: those still to be sent, and those that it may have to
//! send again. Nothing here does I/O.
//!
//! Bytes are sent again from memory, and never sealed again. So the input may be a pipe, and no nonce
//! can come to cover two different plaintexts.

use std::collections::VecDeque;

use bytes::Bytes;
use staircase_proto::v1::{StageFinish, StageRequest};

/// A place in a share: an offset in each step. Missing offsets are 0.
pub(super) type Offsets = Vec<u64>;

/// The next bytes of each step, as the sealer made them. They are freed together.
struct Batch {
    starts: Offsets,
    steps: Vec<Bytes>,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Oldest first.
    batches: VecDeque<Batch>,
    /// Where the last batch ends.
    end: Offsets,
    /// Where the next message begins.
    cursor: Offsets,
    largest_batch: u64,
    finish: Option<StageFinish>,
    has_sent_finish: bool,
}

fn total(offsets: &[u64]) -> u64 {
    offsets.iter().sum()
}

fn offset(offsets: &[u64], step: usize) -> u64 {
    offsets.get(step).copied().unwrap_or(0)
}

impl Batch {
    /// For each step, the bytes that lie after `place`.
    fn after<'a>(&'a self, place: &'a [u64]) -> impl Iterator<Item = u64> + 'a {
        let steps = self.starts.iter().zip(&self.steps).enumerate();
        steps.map(|(step, (start, bytes))| {
            let len = bytes.len() as u64;
            (start + len).saturating_sub(offset(place, step)).min(len)
        })
    }

    fn ends_by(&self, place: &[u64]) -> bool {
        self.after(place).all(|len| len == 0)
    }
}

impl Backlog {
    pub(super) fn push(&mut self, StageRequest { steps, finish }: StageRequest) {
        self.finish = finish;
        if steps.is_empty() {
            return;
        }
        self.end.resize(steps.len(), 0);
        self.cursor.resize(steps.len(), 0);
        let starts = self.end.clone();
        for (end, bytes) in self.end.iter_mut().zip(&steps) {
            *end += bytes.len() as u64;
        }
        self.largest_batch = self.largest_batch.max(total(&self.end) - total(&starts));
        self.batches.push_back(Batch { starts, steps });
    }

    /// The next message: about `most` bytes of one batch, with the finish if they are the last.
    pub(super) fn next_message(&mut self, most: u64) -> Option<StageRequest> {
        let batch = self.batches.iter().find(|batch| !batch.ends_by(&self.cursor));
        let mut steps = vec![Bytes::new(); self.end.len()];
        if let Some(batch) = batch {
            let left: Vec<_> = batch.after(&self.cursor).collect();
            let messages_left = total(&left).div_ceil(most);
            for (step, bytes) in batch.steps.iter().enumerate() {
                let from = bytes.len() - left[step] as usize;
                let len = left[step].div_ceil(messages_left);
                steps[step] = bytes.slice(from..from + len as usize);
                self.cursor[step] += len;
            }
        }
        let is_last = self.unsent() == 0 && !self.has_sent_finish;
        let finish = self.finish.clone().filter(|_| is_last);
        self.has_sent_finish |= finish.is_some();
        (batch.is_some() || finish.is_some()).then_some(StageRequest { steps, finish })
    }

    /// Makes the next message begin at `place`. Says whether all the bytes from there are still held.
    pub(super) fn rewind(&mut self, place: &[u64]) -> bool {
        let held = self.held_from();
        let is_held = |step| (offset(held, step)..=self.end[step]).contains(&offset(place, step));
        let fits = place.is_empty() || place.len() == self.end.len();
        if !fits || !(0..self.end.len()).all(is_held) {
            return false;
        }
        self.cursor = (0..self.end.len()).map(|step| offset(place, step)).collect();
        self.has_sent_finish = false;
        true
    }

    /// Frees the batches that the node has on disk, now that it has everything before `safe`.
    pub(super) fn release(&mut self, safe: &[u64]) {
        let is_needless = |batch: &Batch| batch.ends_by(safe) && batch.ends_by(&self.cursor);
        while self.batches.front().is_some_and(is_needless) {
            self.batches.pop_front();
        }
    }

    /// Frees the oldest batches, safe or not, until at most `window` bytes that were sent are held.
    pub(super) fn limit(&mut self, window: u64) {
        while self.held_after_sending() > window
            && self.batches.front().is_some_and(|batch| batch.ends_by(&self.cursor))
        {
            self.batches.pop_front();
        }
    }

    fn held_from(&self) -> &[u64] {
        self.batches.front().map_or(&self.end, |batch| &batch.starts)
    }

    /// The bytes that are held although they have been sent.
    pub(super) fn held_after_sending(&self) -> u64 {
        self.sent() - total(self.held_from())
    }

    /// The bytes before the next message.
    pub(super) fn sent(&self) -> u64 {
        total(&self.cursor)
    }

    pub(super) fn unsent(&self) -> u64 {
        self.len() - self.sent()
    }

    /// The bytes of the share so far.
    pub(super) fn len(&self) -> u64 {
        total(&self.end)
    }

    pub(super) fn largest_batch(&self) -> u64 {
        self.largest_batch
    }

    pub(super) fn finish(&self) -> Option<&StageFinish> {
        self.finish.as_ref()
    }

    pub(super) fn has_sent_finish(&self) -> bool {
        self.has_sent_finish
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn batch(lengths: [usize; 3], rng: &mut StdRng) -> StageRequest {
        let step = |len| (0..len).map(|_| rng.random::<u8>()).collect();
        StageRequest { steps: lengths.map(step).into(), finish: None }
    }

    /// A node keeps some of what it is sent, says so now and then, and loses its connection.
    #[test]
    fn a_node_ends_up_with_the_share_however_its_streams_break() {
        for seed in 0..300 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut backlog = Backlog::default();
            let mut share = vec![Vec::<u8>::new(); 3];
            let mut node = share.clone();
            let mut safe = vec![0; 3];
            let mut batches_left = rng.random_range(1..8);
            loop {
                if batches_left > 0 && rng.random_bool(0.3) {
                    batches_left -= 1;
                    let mut message = batch([0; 3].map(|_| rng.random_range(0..50)), &mut rng);
                    message.finish = (batches_left == 0).then(StageFinish::default);
                    share.iter_mut().zip(&message.steps).for_each(|(all, more)| all.extend(more));
                    backlog.push(message);
                }
                if rng.random_bool(0.2) {
                    for (safe, step) in safe.iter_mut().zip(&mut node) {
                        *safe = rng.random_range(*safe..=step.len() as u64);
                    }
                    backlog.release(&safe);
                }
                if rng.random_bool(0.1) && backlog.len() > 0 {
                    node.iter_mut()
                        .zip(&safe)
                        .for_each(|(step, &safe)| step.truncate(safe as usize));
                    assert!(backlog.rewind(&safe), "seed {seed}");
                }
                let Some(message) = backlog.next_message(20) else { continue };
                assert!(message.steps.iter().map(Bytes::len).sum::<usize>() <= 23, "seed {seed}");
                node.iter_mut().zip(&message.steps).for_each(|(all, more)| all.extend(more));
                if message.finish.is_some() {
                    break;
                }
            }
            assert_eq!(node, share, "seed {seed}");
            assert!(backlog.next_message(20).is_none());
        }
    }

    #[test]
    fn only_a_window_is_held_and_no_stream_begins_outside_it() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut backlog = Backlog::default();
        for _ in 0..10 {
            backlog.push(batch([30, 10, 20], &mut rng));
        }
        backlog.release(&[u64::MAX; 3]);
        assert_eq!(backlog.unsent(), 600, "a node's claim frees nothing that was not sent");
        while backlog.next_message(60).is_some() {
            backlog.limit(130);
        }
        assert_eq!(backlog.held_after_sending(), 120);
        for place in [&[][..], &[239, 80, 160], &[301, 100, 200], &[300, 100], &[u64::MAX; 3]] {
            assert!(!backlog.rewind(place), "{place:?}");
        }
        assert!(backlog.rewind(&[240, 100, 161]));
        assert_eq!(backlog.unsent(), 99);
    }
}
