//! A disk in memory, which keeps what was synced apart from what was only written, so that a crash
//! can lose the difference.

mod database;
mod files;
mod mount;
mod search;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;
use staircase_party_node::simulation::Disk;

use mount::Mount;
use state::State;

/// One node's disk. Clones are handles to the same disk. It never fills up.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

impl MemoryDisk {
    /// A disk with nothing on it.
    pub fn blank() -> Self {
        Self(Arc::default())
    }

    /// The disk as a node uses it, until the next crash. Mounting changes nothing on the disk.
    pub fn mount(&self) -> Arc<dyn Disk> {
        Arc::new(Mount::read_write(self.0.clone()))
    }

    /// A read-only view of only what is synced. It is not a snapshot: it follows later syncs, and
    /// it works through failures and crashes.
    pub fn synced(&self) -> Arc<dyn Disk> {
        Arc::new(Mount::synced_only(self.0.clone()))
    }

    /// Cuts the power and restores it. Every earlier mount fails from now on.
    ///
    /// Of what was not synced, there remains a random prefix of the database's writes, often none,
    /// and a random subset of the writes, creations and removals of files. No write is torn.
    pub fn crash(&self, rng: &mut impl Rng) {
        self.0.lock().crash(rng);
    }

    /// Lets `changes` more writes or syncs succeed. The one after them fails, as at a power cut in
    /// mid-operation, and so does every call to a mount from then until [`crash`](Self::crash).
    pub fn fail_after(&self, changes: u32) {
        self.0.lock().fail_after(changes);
    }

    /// Whether the failure that [`fail_after`](Self::fail_after) set up has happened.
    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed()
    }

    /// An independent copy, in working order. What is not synced here is not synced there either.
    pub fn backup(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().backup())))
    }

    /// Whether someone who stole the disk might find these bytes on it.
    ///
    /// They may if the bytes are in the key file or a share file, and have not been durably
    /// overwritten or removed. They also may if the bytes were ever written to the database, since
    /// sled keeps removed values.
    pub fn may_hold(&self, key_share: &[u8]) -> bool {
        self.0.lock().may_hold(key_share)
    }
}
