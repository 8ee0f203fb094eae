//! Large buffers that are used again. A new one costs zeros and page faults, and a freed one a wipe.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// Spare buffers. They are dropped when the pool and all that it lent are gone.
pub struct Pool<T> {
    spare: Arc<Mutex<Vec<T>>>,
    limit: usize,
}

/// A buffer in use. Dropping it puts it back.
struct Lent<T: Default> {
    buffer: T,
    pool: Pool<T>,
}

impl<T: AsRef<[u8]> + Default + Send + 'static> Pool<T> {
    /// A pool that keeps at most `limit` spare buffers.
    pub fn new(limit: usize) -> Self {
        Self { spare: Arc::default(), limit }
    }

    /// The buffer that came back last, with its old bytes, or else an empty one.
    pub fn take(&self) -> T {
        self.spare.lock().pop().unwrap_or_default()
    }

    /// The buffer comes back when these bytes, and all slices of them, are dropped.
    pub fn lend(&self, buffer: T) -> Bytes {
        let pool = Self { spare: self.spare.clone(), limit: self.limit };
        Bytes::from_owner(Lent { buffer, pool })
    }
}

impl<T: AsRef<[u8]> + Default> AsRef<[u8]> for Lent<T> {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}

impl<T: Default> Drop for Lent<T> {
    fn drop(&mut self) {
        let mut spare = self.pool.spare.lock();
        if spare.len() < self.pool.limit {
            spare.push(std::mem::take(&mut self.buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_after_its_last_slice_if_there_is_room() {
        let pool = Pool::new(1);
        let slice = pool.lend(vec![1, 2]).slice(1..);
        let other = pool.lend(vec![3]);
        assert_eq!(pool.take(), []);
        drop((slice, other));
        assert_eq!([pool.take(), pool.take()], [vec![1, 2], vec![]]);
    }
}
