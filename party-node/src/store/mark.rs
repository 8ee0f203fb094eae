//! Noticing that sled has lost records.
//!
//! When sled finds damage in the end of its log, it opens without everything from there on, and
//! says nothing. So a count is kept in sled, and copied to a file once sled has it on disk.

use std::fs;
use std::path::Path;

use super::db::{Db, Table};
use crate::Error;

const KEY: &[u8] = b"mark";
const FILE: &str = "mark";

fn number(bytes: Option<&[u8]>) -> u64 {
    bytes.and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

fn marks(db: &Db, data: &Path) -> Result<(u64, u64), Error> {
    let (inside, outside) = (db.get(Table::Meta, KEY)?, fs::read(data.join(FILE)).ok());
    Ok((number(inside.as_deref()), number(outside.as_deref())))
}

pub(super) fn has_lost_records(db: &Db, data: &Path) -> Result<bool, Error> {
    marks(db, data).map(|(inside, outside)| inside < outside)
}

/// The file needs no sync: if it is behind, a loss merely goes unnoticed.
pub(super) fn advance(db: &Db, data: &Path) -> Result<(), Error> {
    let (inside, outside) = marks(db, data)?;
    let next = inside.max(outside).saturating_add(1).to_be_bytes();
    db.sync(db.put(Table::Meta, KEY, &next)?)?;
    Ok(fs::write(data.join(FILE), next)?)
}
