//! Making a data folder, and taking it for one node: its lock, identity and format version.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::FallocateFlags;
use serde::Deserialize;
use staircase_net::host;
use staircase_proto::ClusterId;

use super::claim::{self, Claim};
use super::layout::{self, BALLAST, BLANK_IDENTITY, DATABASE, IDENTITY, SPARES};
use crate::config::NodeConfig;
use crate::disk::Volume;
use crate::error::Error;

const FORMAT: u32 = 1;

/// The part of the identity file that every release can read.
#[derive(Deserialize)]
struct Format {
    format: u32,
}

#[derive(Deserialize)]
struct Identity {
    cluster: ClusterId,
    number: u8,
    #[serde(default)]
    replacement: bool,
    /// The folder's id, as in a [`Claim`].
    #[serde(default)]
    folder: u32,
}

/// Why a folder is made blank.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Its cluster is new, so the node has nothing to remember.
    Founding,
    /// It may take the place of a node that had acknowledged writes.
    Replacement,
}

/// A data folder that belongs to this node, and that no other process is using.
pub(crate) struct LockedFolder {
    path: PathBuf,
    /// The folder itself, which carries the lock.
    handle: File,
    is_blank: bool,
    origin: Origin,
    id: u32,
    has_ballast: AtomicBool,
}

/// Makes the folder of a node that has no data yet. A node never does this by itself: a disk that
/// failed to mount would then pass for one that never had a share.
pub(crate) fn create_blank(config: &NodeConfig, origin: Origin) -> Result<(), Error> {
    let path = &config.data;
    let failed = |cause| Error::Folder { path: path.clone(), cause };
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
    if !is_empty(path).map_err(failed)? {
        return Err(Error::NotEmpty(path.clone()));
    }
    let id = (host::system().random_u64() as u32).max(1);
    // A new cluster's config may be about to go where it is read-only, with a folder made anew.
    let claim = (origin == Origin::Replacement).then_some(Claim { folder: id, started: false });
    claim::write(config, claim)?;
    write_blank_identity(config, origin, id).map_err(failed)
}

/// The root of a fresh file system counts as empty.
pub(super) fn is_empty(path: &Path) -> io::Result<bool> {
    let mut entries = fs::read_dir(path)?;
    Ok(entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
}

fn write_blank_identity(config: &NodeConfig, origin: Origin, id: u32) -> io::Result<()> {
    let NodeConfig { cluster, number, data, .. } = config;
    let mut file = File::create(data.join(BLANK_IDENTITY))?;
    let mut text = format!("format = {FORMAT}\ncluster = \"{cluster}\"\nnumber = {number}\n");
    text += &format!("folder = {id}\n");
    if origin == Origin::Replacement {
        text += "replacement = true\n";
    }
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    File::open(data)?.sync_all()
}

impl LockedFolder {
    /// Locks the folder, checks that it is this node's, and leaves its database ready to open.
    pub(crate) fn open(config: &NodeConfig) -> Result<Self, Error> {
        let path = &config.data;
        let failed = |cause| Error::Folder { path: path.clone(), cause };
        let has = |file| path.join(file).try_exists().map_err(failed);
        if !has(BLANK_IDENTITY)? && !has(IDENTITY)? {
            return Err(Error::NoData(path.clone()));
        }

        let handle = File::open(path).map_err(failed)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(path.clone()),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let is_blank = !has(IDENTITY)?;
        let mut folder = Self {
            path: path.clone(),
            handle,
            is_blank,
            origin: Origin::Founding,
            id: 0,
            has_ballast: AtomicBool::new(false),
        };
        let identity = check_identity(config, if is_blank { BLANK_IDENTITY } else { IDENTITY })?;
        folder.id = identity.folder;
        if identity.replacement {
            folder.origin = Origin::Replacement;
        }

        if is_blank {
            // A database whose creation was cut short may not open, and cannot hold anything yet.
            layout::ignore_missing(fs::remove_dir_all(path.join(DATABASE))).map_err(failed)?;
            return Ok(folder);
        }

        layout::clean_up_compaction(path).map_err(failed)?;
        // sled would make a fresh database. Every share would then look like a leftover, and be
        // erased.
        let log = fs::metadata(path.join(DATABASE).join("db"));
        if !log.is_ok_and(|log| log.len() > 0) {
            return Err(Error::DamagedFolder { path: path.clone(), part: "database" });
        }
        Ok(folder)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    /// Refuses a folder that is not the one in use, as when it shows where a disk should be mounted.
    pub(crate) fn check_claim(&self, config: &NodeConfig) -> Result<(), Error> {
        claim::check(config, Claim { folder: self.id, started: !self.is_blank })
    }

    /// Call this once the folder is complete.
    pub(super) fn claim(&self, config: &NodeConfig) -> Result<(), Error> {
        claim::write(config, Some(Claim { folder: self.id, started: true }))
    }

    /// Whether the node has never started.
    pub(crate) fn is_blank(&self) -> bool {
        self.is_blank
    }

    /// Runs `open` with the spare inodes free if the disk has few others, and takes them back.
    ///
    /// sled writes a new snapshot file whenever it opens. The ballast is no help there: it is given
    /// up while the node runs, and whatever used up the inodes then takes that one too.
    pub(super) fn with_spare_inodes<T>(&self, open: impl FnOnce() -> T) -> T {
        let spares = SPARES.map(|name| self.path.join(name));
        if self.free_inodes().is_ok_and(|free| free < SPARES.len() as u64) {
            for spare in &spares {
                let _ = fs::remove_file(spare);
            }
        }
        let opened = open();
        for spare in &spares {
            // The node runs without them, and its next start tries again.
            let _ = File::create_new(spare);
        }
        opened
    }

    /// Call this once the database, the share folder and the key file exist.
    pub(super) fn finish_creating(&self) -> io::Result<()> {
        if self.is_blank {
            // They must be durable before the identity says that they are there.
            self.handle.sync_all()?;
            fs::rename(self.path.join(BLANK_IDENTITY), self.path.join(IDENTITY))?;
            File::open(self.path.join(".."))?.sync_all()?;
        }
        self.handle.sync_all()
    }
}

impl Volume for LockedFolder {
    fn free_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(&self.path)?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }

    fn free_inodes(&self) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(&self.path)?;
        // A file system that makes inodes as it goes, such as btrfs, says that it has none at all.
        Ok(if stats.f_files == 0 { u64::MAX } else { stats.f_favail })
    }

    fn hold_ballast(&self, len: u64) -> io::Result<()> {
        if self.has_ballast.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        // The file holds blocks, but its length stays 0.
        let file = File::create(self.path.join(BALLAST))?;
        Ok(rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, len)?)
    }

    fn release_ballast(&self) -> io::Result<()> {
        fs::remove_file(self.path.join(BALLAST))?;
        self.has_ballast.store(false, Ordering::Relaxed);
        Ok(())
    }
}

impl Drop for LockedFolder {
    fn drop(&mut self) {
        // Closing alone would leave the lock with any child process that is starting just now.
        let _ = self.handle.unlock();
    }
}

fn check_identity(config: &NodeConfig, file: &'static str) -> Result<Identity, Error> {
    let path = config.data.join(file);
    let damaged = |_| Error::DamagedFolder { path: config.data.clone(), part: file };

    // The format comes first, because a newer one may spell the identity differently.
    let Format { format } = staircase_net::config::load(&path).map_err(damaged)?;
    if format > FORMAT {
        return Err(Error::NewerFormat(format));
    }

    let found: Identity = staircase_net::config::load(&path).map_err(damaged)?;
    if found.cluster != config.cluster || found.number != config.number.get() {
        return Err(Error::OtherNode {
            path: config.data.clone(),
            found: format!("{} of cluster {}", found.number, found.cluster),
            expected: format!("{} of cluster {}", config.number, config.cluster),
        });
    }
    Ok(found)
}
