//! The data folder's lock, identity and format version.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde::Deserialize;
use staircase_proto::config::{self, ClusterId};

use crate::{Error, NodeConfig};

pub(super) const DB: &str = "db";
pub(super) const SHARES: &str = "shares";
pub(super) const KEYS: &str = "keys";
const IDENTITY: &str = "identity.toml";
/// The identity is written under this name first, and renamed once all the rest is there.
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

impl Folder {
    pub(super) fn open(config: &NodeConfig) -> Result<Self, Error> {
        let path = &config.data;
        let failed = |cause| Error::Folder { path: path.clone(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let handle = File::open(path).map_err(failed)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(path.clone()),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let creating = !path.join(IDENTITY).try_exists().map_err(failed)?;
        let folder = Self { handle, creating };
        if !creating {
            check(config)?;
        } else if path.join(CREATING).exists() || is_empty(path).map_err(failed)? {
            folder.start_creating(config).map_err(failed)?;
        } else {
            return Err(Error::ForeignFolder(path.clone()));
        }
        Ok(folder)
    }

    fn start_creating(&self, config: &NodeConfig) -> io::Result<()> {
        let NodeConfig { cluster, number, data, .. } = config;
        let mut file = File::create(data.join(CREATING))?;
        write!(file, "format = {FORMAT}\ncluster = \"{cluster}\"\nnumber = {number}\n")?;
        file.sync_all()?;
        self.handle.sync_all()?;
        // A database whose creation was cut short may not open, and cannot hold anything yet.
        match fs::remove_dir_all(data.join(DB)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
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

fn check(config: &NodeConfig) -> Result<(), Error> {
    let path = &config.data;
    let damaged = |part| Error::DamagedFolder { path: path.clone(), part };
    let Format { format } = config::load(&path.join(IDENTITY)).map_err(|_| damaged(IDENTITY))?;
    if format > FORMAT {
        return Err(Error::NewerFormat(format));
    }
    let found: Identity = config::load(&path.join(IDENTITY)).map_err(|_| damaged(IDENTITY))?;
    if (&found.cluster, found.number) != (&config.cluster, config.number.get()) {
        return Err(Error::OtherNode {
            path: path.clone(),
            found: format!("{} of cluster {}", found.number, found.cluster),
            expected: format!("{} of cluster {}", config.number, config.cluster),
        });
    }
    // With a fresh database every share would look like a leftover, and be erased.
    let has_database = fs::metadata(path.join(DB).join("db")).is_ok_and(|file| file.len() > 0);
    if has_database { Ok(()) } else { Err(damaged("database")) }
}
