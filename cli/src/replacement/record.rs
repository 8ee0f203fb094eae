//! The note in the cluster's folder that a replacement is under way.
//!
//! The new node's folder may have been carried off by the time that the command is run again. Without
//! this note, that run would make another key, and revoke the one that has just been installed.
//!
//! The note outlives a replacement that a dealer finished. By the next run, the node with that key
//! may itself be the one that was lost or stolen.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use staircase_net::config;
use staircase_proto::KeyId;
use time::{Duration, OffsetDateTime};

use crate::setup::folder;
use crate::shell::files::write_private;

/// Long enough to carry a folder to a site.
const USUAL_TIME: Duration = Duration::WEEK;

#[derive(Deserialize)]
pub(super) struct Record {
    /// The new node's folder.
    pub(super) out: PathBuf,
    /// Whether that was written to its end. Until then nobody has been told to carry it anywhere.
    pub(super) is_written: bool,
    /// The key in it; `None` without TLS.
    pub(super) key: Option<KeyId>,
    /// When the replacement began, in seconds since 1970.
    began: u32,
    /// Whether a node has answered with that key.
    was_seen_up: bool,
}

impl Record {
    /// Of a replacement that begins now.
    pub(super) fn new(out: PathBuf, key: Option<KeyId>) -> Self {
        let began = OffsetDateTime::now_utc().unix_timestamp().try_into().unwrap_or(u32::MAX);
        Self { out, is_written: false, key, began, was_seen_up: false }
    }

    fn began(&self) -> OffsetDateTime {
        OffsetDateTime::UNIX_EPOCH + Duration::seconds(self.began.into())
    }

    pub(super) fn began_text(&self) -> String {
        let began = self.began();
        format!("{} at {:02}:{:02} UTC", began.date(), began.hour(), began.minute())
    }

    /// Why a node that does not answer may have been lost since, and not be still on its way.
    pub(super) fn why_it_may_be_over(&self) -> Option<&'static str> {
        if self.was_seen_up {
            return Some("the node has been up with that key");
        }
        let is_old = OffsetDateTime::now_utc() - self.began() > USUAL_TIME;
        is_old.then_some("that is more than a week ago")
    }

    /// Notes that the node has answered with `key`.
    pub(super) fn note_seen_up(dir: &Path, node: usize, key: Option<KeyId>) -> Result<()> {
        match Self::load(dir, node)?.filter(|record| record.key == key) {
            Some(record) => Self { was_seen_up: true, ..record }.save(dir, node),
            None => Ok(()),
        }
    }

    pub(super) fn load(dir: &Path, node: usize) -> Result<Option<Self>> {
        let file = folder::replacement_file(dir, node);
        Ok(if file.try_exists()? { Some(config::load(&file)?) } else { None })
    }

    pub(super) fn save(&self, dir: &Path, node: usize) -> Result<()> {
        let out = self.out.to_str().with_context(|| format!("{:?} is not UTF-8", self.out))?;
        let mut table = toml::Table::new();
        table.insert("out".into(), out.into());
        table.insert("is_written".into(), self.is_written.into());
        table.insert("began".into(), i64::from(self.began).into());
        table.insert("was_seen_up".into(), self.was_seen_up.into());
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
