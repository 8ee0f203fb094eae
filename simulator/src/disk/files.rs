//! Files and their folder. A crash keeps or loses each unsynced change on its own, in no order.

use std::collections::BTreeMap;
use std::io;

use rand::{Rng, RngExt};
use staircase_party_node::simulation::ShareFile;

use super::search::Needle;

/// Which of a disk's two states a read sees.
#[derive(Clone, Copy)]
pub(super) enum View {
    /// All that was written.
    Written,
    /// Only what is sure to survive a crash.
    Synced,
}

#[derive(Clone, Default)]
pub(super) struct File {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// The writes that turn `synced` into `written`, oldest first, each with its offset.
    unsynced: Vec<(usize, Vec<u8>)>,
}

impl File {
    pub(super) fn contents(&self, view: View) -> &[u8] {
        match view {
            View::Written => &self.written,
            View::Synced => &self.synced,
        }
    }

    /// Returns how many bytes there were to read.
    pub(super) fn read(&self, view: View, offset: u64, bytes: &mut [u8]) -> usize {
        let rest = self.contents(view).get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(bytes.len());
        bytes[..len].copy_from_slice(&rest[..len]);
        len
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        write_at(&mut self.written, offset as usize, bytes);
        self.unsynced.push((offset as usize, bytes.to_vec()));
    }

    /// This is durable at once, which is the worst that a crash can do to a file that has an owner.
    pub(super) fn shorten(&mut self, len: usize) {
        self.written.truncate(len);
        self.sync();
        self.synced.truncate(len);
    }

    pub(super) fn sync(&mut self) {
        for (offset, bytes) in self.unsynced.drain(..) {
            write_at(&mut self.synced, offset, &bytes);
        }
    }

    pub(super) fn crash(&mut self, rng: &mut impl Rng) {
        self.unsynced.retain(|_| rng.random());
        self.sync();
        self.written.clone_from(&self.synced);
    }

    pub(super) fn may_hold(&self, needle: &Needle<'_>) -> bool {
        if needle.is_in(&self.synced) {
            return true;
        }
        if self.unsynced.is_empty() {
            return false;
        }
        // A write that a later one covers may still be the one that a crash keeps.
        needle.is_in(&self.written) || self.unsynced.iter().any(|(_, bytes)| needle.is_in(bytes))
    }
}

/// A gap before `offset` reads as zeros.
fn write_at(contents: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if contents.len() < offset {
        contents.resize(offset, 0);
    }
    let (overwriting, extending) = bytes.split_at(bytes.len().min(contents.len() - offset));
    contents[offset..][..overwriting.len()].copy_from_slice(overwriting);
    contents.extend_from_slice(extending);
}

#[derive(Clone, Default)]
pub(super) struct ShareFolder(BTreeMap<ShareFile, Entry>);

#[derive(Clone, Default)]
struct Entry {
    file: File,
    exists: bool,
    /// Whether the file existed when the folder was last synced.
    existed_at_sync: bool,
}

impl Entry {
    fn is_visible(&self, view: View) -> bool {
        match view {
            View::Written => self.exists,
            View::Synced => self.existed_at_sync,
        }
    }
}

impl ShareFolder {
    pub(super) fn list(&self, view: View) -> Vec<ShareFile> {
        let visible = self.0.iter().filter(|(_, entry)| entry.is_visible(view));
        visible.map(|(name, _)| *name).collect()
    }

    pub(super) fn get(&self, view: View, name: ShareFile) -> io::Result<&File> {
        match self.0.get(&name) {
            Some(entry) if entry.is_visible(view) => Ok(&entry.file),
            _ => Err(io::ErrorKind::NotFound.into()),
        }
    }

    pub(super) fn get_mut(&mut self, name: ShareFile) -> io::Result<&mut File> {
        match self.0.get_mut(&name) {
            Some(entry) if entry.exists => Ok(&mut entry.file),
            _ => Err(io::ErrorKind::NotFound.into()),
        }
    }

    /// A node never uses a name twice, so a name stays taken until its removal is synced.
    pub(super) fn create(&mut self, name: ShareFile) -> io::Result<()> {
        if self.0.contains_key(&name) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        self.0.insert(name, Entry { exists: true, ..Entry::default() });
        Ok(())
    }

    pub(super) fn remove(&mut self, name: ShareFile) {
        if let Some(entry) = self.0.get_mut(&name) {
            entry.exists = false;
        }
    }

    /// Syncs which files exist, and not their contents.
    pub(super) fn sync(&mut self) {
        self.0.retain(|_, entry| entry.exists);
        for entry in self.0.values_mut() {
            entry.existed_at_sync = true;
        }
    }

    pub(super) fn crash(&mut self, rng: &mut impl Rng) {
        for entry in self.0.values_mut() {
            // Any other file was created or removed since the last sync, or both.
            let is_sure_to_exist = entry.exists && entry.existed_at_sync;
            entry.exists = is_sure_to_exist || rng.random();
            entry.file.crash(rng);
        }
        self.sync();
    }

    pub(super) fn may_hold(&self, needle: &Needle<'_>) -> bool {
        self.0.values().any(|entry| entry.file.may_hold(needle))
    }
}
