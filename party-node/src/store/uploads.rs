//! The uploads that a node has: those under way, and those whose streams broke.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::checkpoint::UploadKey;
use super::upload::Upload;

#[derive(Default)]
pub(super) struct Uploads(Mutex<Table>);

#[derive(Default)]
struct Table {
    entries: BTreeMap<UploadKey, Entry>,
    /// How many of those each owner has.
    counts: BTreeMap<String, usize>,
}

struct Entry {
    upload: Arc<Upload>,
    /// The calls that are using it. It does not expire under them.
    users: usize,
    last_used: Instant,
}

impl Table {
    fn insert(&mut self, key: UploadKey, upload: Upload) {
        *self.counts.entry(key.owner.clone()).or_default() += 1;
        let entry = Entry { upload: upload.into(), users: 0, last_used: Instant::now() };
        self.entries.insert(key, entry);
    }

    fn remove(&mut self, key: &UploadKey) -> Option<Arc<Upload>> {
        let entry = self.entries.remove(key)?;
        match self.counts.get_mut(&key.owner) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.counts.remove(&key.owner)),
        }
        Some(entry.upload)
    }
}

impl Uploads {
    /// Adds an upload that the start has found.
    pub(super) fn restore(&self, key: UploadKey, upload: Upload) {
        self.0.lock().insert(key, upload);
    }

    /// Adds an upload, unless it is there already, or its owner has `most` of them. All owners together
    /// may have twice that, so that one cannot keep the others from resuming.
    pub(super) fn add(&self, key: &UploadKey, most: usize, upload: impl FnOnce() -> Upload) {
        let mut table = self.0.lock();
        let owned = table.counts.get(&key.owner).copied().unwrap_or(0);
        if !table.entries.contains_key(key) && owned < most && table.entries.len() < 2 * most {
            table.insert(key.clone(), upload());
        }
    }

    /// Gives an upload to a call, which must [`release`](Self::release) it.
    pub(super) fn acquire(&self, key: &UploadKey) -> Option<Arc<Upload>> {
        let mut table = self.0.lock();
        let entry = table.entries.get_mut(key)?;
        entry.users += 1;
        Some(entry.upload.clone())
    }

    pub(super) fn release(&self, key: &UploadKey, upload: &Arc<Upload>) {
        let is_over = upload.rest();
        let mut table = self.0.lock();
        let Some(entry) = table.entries.get_mut(key) else { return };
        // The writer may have begun again under the same id.
        if !Arc::ptr_eq(&entry.upload, upload) {
            return;
        }
        entry.users -= 1;
        entry.last_used = Instant::now();
        if is_over {
            table.remove(key);
        }
    }

    /// Takes out the uploads that nobody has used for `keep`.
    pub(super) fn take_expired(&self, keep: std::time::Duration) -> Vec<Arc<Upload>> {
        let mut table = self.0.lock();
        let is_expired = |entry: &Entry| entry.users == 0 && entry.last_used.elapsed() >= keep;
        let expired = table.entries.iter().filter(|(_, entry)| is_expired(entry));
        let keys: Vec<_> = expired.map(|(key, _)| key.clone()).collect();
        keys.iter().filter_map(|key| table.remove(key)).collect()
    }
}
