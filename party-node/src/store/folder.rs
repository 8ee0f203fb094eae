//! The data folder's lock, identity and format version.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde::Deserialize;
use staircase_net::config;
use staircase_proto::ClusterId;

use crate::{Error, NodeConfig};

pub(super) const DB: &str = "db";
pub(super) const SHARES: &str = "shares";
pub(super) const KEYS: &str = "keys";
const IDENTITY: &str = "identity.toml";
/// A blank node's identity. Its first start renames it, once all the rest is there.
const CREATING: &str = "identity.toml.new";

const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Format {
    format: u32,
}

#[derive(Deserialize)]
struct Identity {
    cluster: ClusterId,
    number: u8,
}

/// Holds the folder's lock.
pub(super) struct Folder {
    handle: File,
    creating: bool,
}

/// Makes the folder of a node that has no data yet. A node never does this by itself: a disk that
/// failed to mount would then pass for one that never had a share.
pub(crate) fn create_blank(config: &NodeConfig) -> Result<(), Error> {
    let NodeConfig { cluster, number, data, .. } = config;
    let failed = |cause| Error::Folder { path: data.clone(), cause };
    DirBuilder::new().recursive(true).mode(0o700).create(data).map_err(failed)?;
    if !is_empty(data).map_err(failed)? {
        return Err(Error::NotEmpty(data.clone()));
    }
    let write = || {
        let mut file = File::create(data.join(CREATING))?;
        write!(file, "format = {FORMAT}\ncluster = \"{cluster}\"\nnumber = {number}\n")?;
        file.sync_all()?;
        File::open(data)?.sync_all()
    };
    write().map_err(failed)
}

pub(super) fn remove_if_present(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

impl Folder {
    pub(super) fn open(config: &NodeConfig) -> Result<Self, Error> {
        let path = &config.data;
        let failed = |cause| Error::Folder { path: path.clone(), cause };
        let has = |file| path.join(file).try_exists().map_err(failed);
        if !has(CREATING)? && !has(IDENTITY)? {
            return Err(Error::NoData(path.clone()));
        }
        let handle = File::open(path).map_err(failed)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(path.clone()),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let folder = Self { handle, creating: !has(IDENTITY)? };
        check_identity(config, if folder.creating { CREATING } else { IDENTITY })?;
        if folder.creating {
            // A database whose creation was cut short may not open, and cannot hold anything yet.
            remove_if_present(&path.join(DB)).map_err(failed)?;
            return Ok(folder);
        }
        super::compact::tidy(path).map_err(failed)?;
        // With a fresh database every share would look like a leftover, and be erased.
        if !fs::metadata(path.join(DB).join("db")).is_ok_and(|file| file.len() > 0) {
            return Err(Error::DamagedFolder { path: path.clone(), part: "database" });
        }
        Ok(folder)
    }

    /// Whether the node has never started.
    pub(super) fn is_blank(&self) -> bool {
        self.creating
    }

    /// Call this once the database, the share folder and the key file exist.
    pub(super) fn finish_creating(&self, config: &NodeConfig) -> Result<(), Error> {
        if self.creating {
            self.handle.sync_all()?;
            fs::rename(config.data.join(CREATING), config.data.join(IDENTITY))?;
            File::open(config.data.join(".."))?.sync_all()?;
        }
        Ok(self.handle.sync_all()?)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing alone would leave the lock with any child process that is starting just now.
        let _ = self.handle.unlock();
    }
}

/// The root of a fresh file system counts as empty.
fn is_empty(path: &Path) -> io::Result<bool> {
    Ok(fs::read_dir(path)?.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")))
}

fn check_identity(config: &NodeConfig, file: &'static str) -> Result<(), Error> {
    let path = &config.data;
    let damaged = |part| Error::DamagedFolder { path: path.clone(), part };
    let Format { format } = config::load(&path.join(file)).map_err(|_| damaged(file))?;
    if format > FORMAT {
        return Err(Error::NewerFormat(format));
    }
    let found: Identity = config::load(&path.join(file)).map_err(|_| damaged(file))?;
    if (&found.cluster, found.number) != (&config.cluster, config.number.get()) {
        return Err(Error::OtherNode {
            path: path.clone(),
            found: format!("{} of cluster {}", found.number, found.cluster),
            expected: format!("{} of cluster {}", config.number, config.cluster),
        });
    }
    Ok(())
}
