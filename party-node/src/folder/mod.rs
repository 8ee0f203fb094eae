//! The real [`Disk`]: a node's data folder.

mod claim;
mod database;
pub(crate) mod guards;
pub(crate) mod layout;
mod lock;
mod log;
mod log_format;

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use staircase_net::start_writeback;

use crate::config::NodeConfig;
use crate::disk::{Disk, Entries, KeyRange, OpenShareFile, ShareFile, Stored, Table, Volume};
use crate::error::Error;
use crate::mark::{self, Marks};
pub(crate) use database::Sled;
pub(crate) use lock::{LockedFolder, Origin, create_blank};
pub(crate) use log::Log;
use log::Tail;

/// Only the node's own user may read shares and key shares.
const PRIVATE_FILE: u32 = 0o600;

pub(crate) struct DataFolder {
    database: Sled,
    shares_path: PathBuf,
    shares_folder: File,
    key_file: File,
    // Fields drop in order, so the folder is unlocked only after sled has closed.
    folder: LockedFolder,
}

/// Opens a folder's database, and says whether the mark shows that it has lost records. Whatever
/// sled overwrites of those is kept for a salvage.
pub(crate) fn open_database(data: &Path) -> Result<(Sled, bool), Error> {
    let tail = log::check(data)?;
    let opened = Sled::open(&data.join(layout::DATABASE)).and_then(|database| {
        let in_database = database.get(Table::Meta, mark::KEY)?;
        let in_file = fs::read(data.join(layout::MARK)).ok();
        let marks = Marks::decode(in_database.as_deref(), in_file.as_deref());
        Ok((database, marks.show_lost_records()))
    });
    if matches!(opened, Ok((_, true)) | Err(Error::Damaged(_)))
        && let Err(error) = tail.save(data)
    {
        tracing::warn!(%error, "cannot keep the end of the database's log for a salvage");
    }
    opened
}

/// Call this once the database is known to be whole, or has been salvaged.
pub(crate) fn discard_saved_tail(data: &Path) -> io::Result<()> {
    Tail::discard(data)
}

impl DataFolder {
    /// Opens what the folder holds. On a node's first start, that creates it.
    pub(crate) fn open(folder: LockedFolder) -> Result<Self, Error> {
        Self::open_with(folder, |data| Ok(open_database(data)?.0))
    }

    /// The same files with an empty database, which is in `db.new`.
    pub(crate) fn with_new_database(folder: LockedFolder) -> Result<Self, Error> {
        Self::open_with(folder, |data| Sled::open(&data.join(layout::NEW_DATABASE)))
    }

    /// Closes the database, and keeps the lock.
    pub(crate) fn close(self) -> LockedFolder {
        self.folder
    }

    fn open_with(
        folder: LockedFolder,
        open_database: fn(&Path) -> Result<Sled, Error>,
    ) -> Result<Self, Error> {
        let shares_path = folder.path().join(layout::SHARES);
        let (database, key_file) = folder.with_spare_inodes(|| {
            let database = open_database(folder.path())?;
            fs::create_dir_all(&shares_path)?;
            let mut options = OpenOptions::new();
            options.read(true).write(true).create(true).mode(PRIVATE_FILE);
            Ok::<_, Error>((database, options.open(folder.path().join(layout::KEYS))?))
        })?;
        let shares_folder = File::open(&shares_path)?;

        folder.finish_creating()?;
        Ok(Self { database, shares_path, shares_folder, key_file, folder })
    }

    /// Notes beside the config that this folder is the one in use.
    pub(crate) fn claim(&self, config: &NodeConfig) -> Result<(), Error> {
        self.folder.claim(config)
    }

    fn path_of(&self, file: ShareFile) -> PathBuf {
        self.shares_path.join(layout::share_file_name(file))
    }
}

impl Disk for DataFolder {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Stored>, Error> {
        self.database.get(table, key)
    }

    fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.database.put(table, key, value)
    }

    fn remove(&self, table: Table, key: &[u8]) -> Result<(), Error> {
        self.database.remove(table, key)
    }

    fn scan(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        self.database.scan(table, keys)
    }

    fn walk(&self, table: Table, keys: KeyRange) -> Entries<'_> {
        self.database.walk(table, keys)
    }

    fn sync_database(&self) -> Result<(), Error> {
        self.database.sync()
    }

    fn write_share_file(&self, file: ShareFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // A share can have 254 steps, so no file is kept open between writes.
        let mut options = OpenOptions::new();
        options.write(true).create_new(offset == 0).mode(PRIVATE_FILE);
        let file = options.open(self.path_of(file))?;
        file.write_all_at(bytes, offset)?;
        start_writeback(&file, offset, bytes.len());
        Ok(())
    }

    fn open_share_file(&self, file: ShareFile) -> io::Result<Box<dyn OpenShareFile>> {
        Ok(Box::new(File::open(self.path_of(file))?))
    }

    fn share_file_len(&self, file: ShareFile) -> io::Result<u64> {
        Ok(fs::metadata(self.path_of(file))?.len())
    }

    fn sync_share_file(&self, file: ShareFile) -> io::Result<()> {
        File::open(self.path_of(file))?.sync_data()
    }

    fn shorten_share_file(&self, file: ShareFile, len: u64) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).custom_flags(OFlags::NOFOLLOW.bits() as i32);
        let file = options.open(self.path_of(file))?;
        if file.metadata()?.nlink() > 1 {
            return Err(io::ErrorKind::TooManyLinks.into());
        }
        file.set_len(len)
    }

    fn remove_share_file(&self, file: ShareFile) -> io::Result<()> {
        layout::ignore_missing(fs::remove_file(self.path_of(file)))
    }

    fn list_share_files(&self, visit: &mut dyn FnMut(ShareFile)) -> io::Result<()> {
        for entry in fs::read_dir(&self.shares_path)? {
            let name = entry?.file_name();
            if let Some(file) = name.to_str().and_then(layout::parse_share_file_name) {
                visit(file);
            }
        }
        Ok(())
    }

    fn sync_share_folder(&self) -> io::Result<()> {
        self.shares_folder.sync_all()
    }

    fn key_file_len(&self) -> io::Result<u64> {
        Ok(self.key_file.metadata()?.len())
    }

    fn read_key_file(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < bytes.len() {
            match self.key_file.read_at(&mut bytes[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(len) => filled += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_key_file(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.key_file.write_all_at(bytes, offset)
    }

    fn sync_key_file(&self) -> io::Result<()> {
        self.key_file.sync_data()
    }

    fn read_mark(&self) -> io::Result<Vec<u8>> {
        fs::read(self.folder.path().join(layout::MARK))
    }

    fn write_mark(&self, bytes: &[u8]) -> io::Result<()> {
        fs::write(self.folder.path().join(layout::MARK), bytes)
    }

    fn volume(&self) -> &dyn Volume {
        &self.folder
    }
}

impl OpenShareFile for File {
    fn read_exact_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        FileExt::read_exact_at(self, bytes, offset)
    }
}
