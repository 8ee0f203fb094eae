//! A memory disk behind the node's [`Disk`] trait.

use std::io;
use std::ops::Bound::Excluded;
use std::sync::Arc;

use parking_lot::Mutex;
use staircase_party_node::Error;
use staircase_party_node::simulation::{
    Disk, Entries, KeyRange, OpenShareFile, ShareFile, Stored, Table, Volume,
};

use super::files::View;
use super::state::{Contents, State, power_cut};

/// What the disk always reports as free: more than any reserve.
const FREE_BYTES: u64 = 1 << 40;

#[derive(Clone)]
pub(super) struct Mount {
    state: Arc<Mutex<State>>,
    access: Access,
}

#[derive(Clone, Copy)]
enum Access {
    /// A node's mount, made after so many crashes.
    ReadWrite {
        crashes: u64,
    },
    SyncedOnly,
}

impl Mount {
    pub(super) fn read_write(state: Arc<Mutex<State>>) -> Self {
        let crashes = state.lock().crashes;
        Self { state, access: Access::ReadWrite { crashes } }
    }

    pub(super) fn synced_only(state: Arc<Mutex<State>>) -> Self {
        Self { state, access: Access::SyncedOnly }
    }

    fn read<T>(&self, read: impl FnOnce(&Contents, View) -> T) -> io::Result<T> {
        let state = self.state.lock();
        let view = match self.access {
            Access::SyncedOnly => View::Synced,
            Access::ReadWrite { crashes } if crashes != state.crashes || state.has_failed() => {
                return Err(power_cut());
            }
            Access::ReadWrite { .. } => View::Written,
        };
        Ok(read(&state.contents, view))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> io::Result<T> {
        let mut state = self.state.lock();
        match self.access {
            Access::SyncedOnly => return Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            Access::ReadWrite { crashes } if crashes != state.crashes => return Err(power_cut()),
            Access::ReadWrite { .. } => state.count_change()?,
        }
        Ok(change(&mut state.contents))
    }
}

impl Disk for Mount {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Stored>, Error> {
        Ok(self.read(|disk, view| disk.database.get(view, table, key))?)
    }

    fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
        Ok(self.change(|disk| disk.database.put(table, key, value))?)
    }

    fn remove(&self, table: Table, key: &[u8]) -> Result<(), Error> {
        Ok(self.change(|disk| disk.database.remove(table, key))?)
    }

    fn scan(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        Box::new(Scan { mount: self, table, remaining: Some(keys) })
    }

    fn walk(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        self.scan(table, keys)
    }

    fn sync_database(&self) -> Result<(), Error> {
        Ok(self.change(|disk| disk.database.sync())?)
    }

    fn write_share_file(&self, file: ShareFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|disk| {
            if offset == 0 {
                disk.shares.create(file)?;
            }
            disk.shares.get_mut(file)?.write(offset, bytes);
            Ok(())
        })?
    }

    fn open_share_file(&self, file: ShareFile) -> io::Result<Box<dyn OpenShareFile>> {
        let contents = self.read(|disk, view| {
            disk.shares.get(view, file).map(|file| file.contents(view).to_vec())
        })??;
        Ok(Box::new(OpenFile { mount: self.clone(), contents }))
    }

    fn share_file_len(&self, file: ShareFile) -> io::Result<u64> {
        self.read(|disk, view| Ok(disk.shares.get(view, file)?.contents(view).len() as u64))?
    }

    fn sync_share_file(&self, file: ShareFile) -> io::Result<()> {
        self.change(|disk| disk.shares.get_mut(file).map(|file| file.sync()))?
    }

    fn shorten_share_file(&self, file: ShareFile, len: u64) -> io::Result<()> {
        self.change(|disk| disk.shares.get_mut(file).map(|file| file.shorten(len as usize)))?
    }

    fn remove_share_file(&self, file: ShareFile) -> io::Result<()> {
        self.change(|disk| disk.shares.remove(file))
    }

    fn list_share_files(&self, visit: &mut dyn FnMut(ShareFile)) -> io::Result<()> {
        for file in self.read(|disk, view| disk.shares.list(view))? {
            visit(file);
        }
        Ok(())
    }

    fn sync_share_folder(&self) -> io::Result<()> {
        self.change(|disk| disk.shares.sync())
    }

    fn key_file_len(&self) -> io::Result<u64> {
        self.read(|disk, view| disk.key_file.contents(view).len() as u64)
    }

    fn read_key_file(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        self.read(|disk, view| disk.key_file.read(view, offset, bytes))
    }

    fn write_key_file(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|disk| disk.key_file.write(offset, bytes))
    }

    fn sync_key_file(&self) -> io::Result<()> {
        self.change(|disk| disk.key_file.sync())
    }

    fn read_mark(&self) -> io::Result<Vec<u8>> {
        let mark = self.read(|disk, view| disk.mark_file.contents(view).to_vec())?;
        if mark.is_empty() {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(mark)
    }

    fn write_mark(&self, bytes: &[u8]) -> io::Result<()> {
        self.change(|disk| disk.mark_file.write(0, bytes))
    }

    fn volume(&self) -> &dyn Volume {
        self
    }
}

/// A disk that never fills up has no use for ballast.
impl Volume for Mount {
    fn free_bytes(&self) -> io::Result<u64> {
        self.read(|_, _| FREE_BYTES)
    }

    fn free_inodes(&self) -> io::Result<u64> {
        self.read(|_, _| u64::MAX)
    }

    fn hold_ballast(&self, _len: u64) -> io::Result<()> {
        self.read(|_, _| ())
    }

    fn release_ballast(&self) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }
}

/// Holds a copy, because a real file that is open can be read after its removal. A node opens only
/// files that it has finished writing.
struct OpenFile {
    mount: Mount,
    contents: Vec<u8>,
}

impl OpenShareFile for OpenFile {
    fn read_exact_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        // The copy is lost with the mount.
        self.mount.read(|_, _| ())?;
        let rest = self.contents.get(offset as usize..).unwrap_or_default();
        let wanted = rest.get(..bytes.len()).ok_or(io::ErrorKind::UnexpectedEof)?;
        bytes.copy_from_slice(wanted);
        Ok(())
    }
}

/// Looks up one entry at a time, so that the table can be changed during the scan.
struct Scan<'a> {
    mount: &'a Mount,
    table: Table,
    /// The keys that are still to come. `None` after an error, which ends the scan.
    remaining: Option<KeyRange>,
}

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

impl Scan<'_> {
    fn take_from(&mut self, end: End) -> Option<Result<(Stored, Stored), Error>> {
        let remaining = self.remaining.as_mut()?;
        let found = self.mount.read(|disk, view| {
            let mut entries = disk.database.range(view, self.table, remaining);
            let (key, value) = match end {
                End::Front => entries.next()?,
                End::Back => entries.next_back()?,
            };
            Some((key.clone(), value.clone()))
        });
        let (key, value) = match found {
            Ok(entry) => entry?,
            Err(error) => {
                self.remaining = None;
                return Some(Err(error.into()));
            }
        };
        let entry = (Stored::from(&key[..]), value);
        match end {
            End::Front => remaining.0 = Excluded(key),
            End::Back => remaining.1 = Excluded(key),
        }
        Some(Ok(entry))
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Stored, Stored), Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.take_from(End::Front)
    }
}

impl DoubleEndedIterator for Scan<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.take_from(End::Back)
    }
}
