//! Noticing that the database has lost records.
//!
//! When sled finds damage in the end of its log, it opens without everything from there on, and
//! says nothing. So a count, the mark, is kept in the database, and copied to a file once the
//! database has it on disk. The file can then be ahead only if the database has gone back.

use crate::disk::{Disk, Table};
use crate::error::Error;

/// The key of the mark in the meta table.
pub(crate) const KEY: &[u8] = b"mark";

/// The two copies of the mark.
pub(crate) struct Marks {
    in_database: u64,
    in_file: u64,
}

impl Marks {
    pub(crate) fn read(disk: &dyn Disk) -> Result<Self, Error> {
        let in_database = disk.get(Table::Meta, KEY)?;
        let in_file = disk.read_mark().ok();
        Ok(Self::decode(in_database.as_deref(), in_file.as_deref()))
    }

    /// A copy that is missing or short counts as 0.
    pub(crate) fn decode(in_database: Option<&[u8]>, in_file: Option<&[u8]>) -> Self {
        let number = |bytes: Option<&[u8]>| match bytes.and_then(<[u8]>::first_chunk) {
            Some(bytes) => u64::from_be_bytes(*bytes),
            None => 0,
        };
        Self { in_database: number(in_database), in_file: number(in_file) }
    }

    /// A value that is above both copies.
    pub(crate) fn next(&self) -> [u8; 8] {
        self.in_database.max(self.in_file).saturating_add(1).to_be_bytes()
    }

    pub(crate) fn show_lost_records(&self) -> bool {
        self.in_database < self.in_file
    }
}
