//! The files that settings came from, and whether they have changed.
//!
//! They are polled. That works on every file system, and for every way of changing a file: in
//! place, by a rename, or by turning a symbolic link as Kubernetes and certbot do.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use staircase_proto::ConfigError;
use toml::Value;

use super::Settings;
use crate::config;

/// The tables whose values are the paths of files.
const FILE_TABLES: [&str; 2] = ["tls", "https"];

/// The other keys that [`Settings`] are made from. A change to any further key needs a restart.
const LIVE_KEYS: [&str; 3] = ["revoked", "nodes", "dealer"];

/// A config file, and how to read [`Settings`] from it.
#[derive(Clone)]
pub struct Source {
    pub(super) path: PathBuf,
    pub(super) load: fn(&Path) -> Result<Settings, ConfigError>,
    /// What the process started with.
    pub(super) first: Snapshot,
}

impl Source {
    /// Call this before the config is first loaded, so that no change can fall in between. `None` if
    /// `path` is not a regular file: a pipe cannot be read again.
    pub fn new(path: &Path, load: fn(&Path) -> Result<Settings, ConfigError>) -> Option<Self> {
        let path = std::path::absolute(path).ok().filter(|path| path.is_file())?;
        let first = Snapshot::take(&path);
        Some(Self { path, load, first })
    }
}

/// A gateway's keys are among its settings, so this shows none.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Source({:?})", self.path)
    }
}

/// A config file and the files that it names, at one moment.
#[derive(Clone)]
pub(super) struct Snapshot {
    /// With those of a `[client]` table among the rest. Empty if the file does not parse.
    keys: BTreeMap<String, Value>,
    files: Vec<(PathBuf, Option<Stamp>)>,
}

/// What any write to a file changes, and so does mending its permissions.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: u64,
    len: u64,
    changed: (i64, i64),
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self {
            inode: file.ino(),
            len: file.len(),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }
}

impl Snapshot {
    pub(super) fn take(path: &Path) -> Self {
        let mut files = vec![(path.to_owned(), Stamp::of(path))];
        let mut keys: BTreeMap<String, Value> = config::load(path).unwrap_or_default();
        if let Some(Value::Table(client)) = keys.remove("client") {
            keys.extend(client);
        }
        let tables = FILE_TABLES.iter().filter_map(|&table| keys.get(table)?.as_table());
        for named in tables.flat_map(|table| table.values()).filter_map(Value::as_str) {
            let file = config::beside(path, Path::new(named));
            let stamp = Stamp::of(&file);
            files.push((file, stamp));
        }
        Self { keys, files }
    }

    /// Whether none of the files has been touched since.
    pub(super) fn is_current(&self) -> bool {
        self.files.iter().all(|(path, stamp)| Stamp::of(path) == *stamp)
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.keys.contains_key(key)
    }

    /// The keys that differ from `first`, and that only a restart takes up.
    pub(super) fn needing_restart<'a>(&'a self, first: &'a Self) -> BTreeSet<&'a str> {
        let keys = self.keys.keys().chain(first.keys.keys()).map(String::as_str);
        keys.filter(|key| !FILE_TABLES.contains(key) && !LIVE_KEYS.contains(key))
            .filter(|&key| self.keys.get(key) != first.keys.get(key))
            .collect()
    }
}
