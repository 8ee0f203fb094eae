//! The note in the cluster's folder that a replacement is under way.
//!
//! The new node's folder may have been carried off by the time that the command is run again. Without
//! this note, that run would make another key, and revoke the one that has just been installed.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use staircase_net::config;
use staircase_proto::KeyId;

use crate::setup::folder;
use crate::shell::files::write_private;

#[derive(Deserialize)]
pub(super) struct Record {
    /// The new node's folder.
    pub(super) out: PathBuf,
    /// Whether that was written to its end. Until then nobody has been told to carry it anywhere.
    pub(super) is_written: bool,
    /// The key in it; `None` without TLS.
    pub(super) key: Option<KeyId>,
}

impl Record {
    pub(super) fn load(dir: &Path, node: usize) -> Result<Option<Self>> {
        let file = folder::replacement_file(dir, node);
        Ok(if file.try_exists()? { Some(config::load(&file)?) } else { None })
    }

    pub(super) fn save(&self, dir: &Path, node: usize) -> Result<()> {
        let out = self.out.to_str().with_context(|| format!("{:?} is not UTF-8", self.out))?;
        let mut table = toml::Table::new();
        table.insert("out".into(), out.into());
        table.insert("is_written".into(), self.is_written.into());
        table.extend(self.key.map(|key| ("key".to_owned(), toml::Value::from(key.to_string()))));
        let text =
            format!("# `staircase replace` removes this once node {node} has joined.\n{table}");
        write_private(&folder::replacement_file(dir, node), &text)
    }

    pub(super) fn remove(dir: &Path, node: usize) -> Result<()> {
        let file = folder::replacement_file(dir, node);
        match fs::remove_file(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {file:?}")),
        }
    }
}
