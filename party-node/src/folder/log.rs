//! Reading sled's files without sled: to notice rot before sled acts on it, and to salvage.
//!
//! sled replays its log as it opens. It skips the rest of a segment after a rotten message, and in
//! the newest segments it takes rot for a torn write and drops all that follows. It reports neither,
//! and then overwrites what it has dropped.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::PRIVATE_FILE;
use super::layout::{self, DATABASE, TAIL};
use super::log_format::{self, Contents, HEADER_LEN, Header, SEGMENT_LEN};
use crate::disk::{Remains, Trace};
use crate::error::Error;

/// sled has two or three segments that it does not know to be whole. More are not kept in memory.
const MAX_TAIL: usize = 16;

/// No page of ours comes near this.
const MAX_BLOB_LEN: u64 = 64 << 20;

/// What is given up for each bad sector.
const DISK_PAGE_LEN: usize = 4096;

/// A file of segments.
struct Segments {
    file: File,
    len: u64,
    /// The offset of each page that has failed to read, even once.
    unreadable: RefCell<HashSet<u64>>,
}

impl Segments {
    /// `None` if there is no such file.
    fn open(path: &Path) -> io::Result<Option<Self>> {
        match File::open(path) {
            Ok(file) => {
                Ok(Some(Self { len: file.metadata()?.len(), file, unreadable: RefCell::default() }))
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Each segment's offset and header.
    fn headers(&self) -> impl Iterator<Item = (u64, Header)> {
        let offsets = (0..self.len.saturating_sub(HEADER_LEN as u64)).step_by(SEGMENT_LEN);
        offsets.map(|offset| {
            let mut bytes = [0; HEADER_LEN];
            let read = self.file.read_exact_at(&mut bytes, offset);
            (offset, read.map_or(Header::Rotten, |()| Header::parse(&bytes)))
        })
    }

    /// Has zeros for what the disk will not read, and notes that.
    fn read(&self, offset: u64) -> Vec<u8> {
        let mut segment = vec![0; (self.len - offset).min(SEGMENT_LEN as u64) as usize];
        if self.file.read_exact_at(&mut segment, offset).is_err() {
            let offsets = (offset..).step_by(DISK_PAGE_LEN);
            for (page, offset) in segment.chunks_mut(DISK_PAGE_LEN).zip(offsets) {
                if self.file.read_exact_at(page, offset).is_err() {
                    self.unreadable.borrow_mut().insert(offset);
                }
            }
        }
        segment
    }
}

/// The newest segments, as they were before sled opened.
#[derive(Default)]
pub(super) struct Tail(Vec<u8>);

/// Fails if there is rot in what sled is about to replay, other than in the tail. There it looks
/// like a torn write, and only the mark can tell, once sled has opened.
pub(super) fn check(data: &Path) -> Result<Tail, Error> {
    let database = data.join(DATABASE);
    let Some(log) = Segments::open(&database.join("db"))? else { return Ok(Tail::default()) };
    let replay_from = snapshot_segment(&database)?;
    let mut replayed = Vec::new();
    let mut tail_from = replay_from;
    for (offset, header) in log.headers() {
        match header {
            Header::Rotten => return Err(Error::Damaged("database")),
            Header::Sound { number, whole_below } if number >= replay_from => {
                tail_from = tail_from.max(whole_below);
                replayed.push((number, offset));
            }
            Header::Sound { .. } | Header::Zeroed => {}
        }
    }
    replayed.sort_unstable();
    let (whole, newest) = replayed.split_at(replayed.partition_point(|at| at.0 < tail_from));
    if whole.iter().any(|&(number, offset)| log_format::has_rotted(&log.read(offset), number)) {
        return Err(Error::Damaged("database"));
    }

    let mut tail = Vec::new();
    for &(_, offset) in newest.iter().take(MAX_TAIL) {
        tail.extend(log.read(offset));
        tail.resize(tail.len().next_multiple_of(SEGMENT_LEN), 0);
    }
    Ok(Tail(tail))
}

/// The segment in which sled's snapshot ends. The file is named after that place in the log.
fn snapshot_segment(database: &Path) -> io::Result<u64> {
    let mut position = 0;
    for entry in fs::read_dir(database)? {
        let name = entry?.file_name();
        let hex = name.to_str().and_then(|name| name.strip_prefix("snap."));
        position = position.max(hex.and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0));
    }
    Ok(position / SEGMENT_LEN as u64)
}

impl Tail {
    /// Keeps it for a salvage. What an earlier try has kept stays, since that is the fuller one.
    pub(super) fn save(&self, data: &Path) -> io::Result<()> {
        let mut options = File::options();
        let mut file =
            options.append(true).create(true).mode(PRIVATE_FILE).open(data.join(TAIL))?;
        if file.metadata()?.len() == 0 {
            file.write_all(&self.0)?;
        }
        file.sync_all()?;
        File::open(data)?.sync_all()
    }

    pub(super) fn discard(data: &Path) -> io::Result<()> {
        layout::ignore_missing(fs::remove_file(data.join(TAIL)))
    }
}

/// A database's log and its saved tail, in whatever state.
pub(crate) struct Log {
    files: Vec<Segments>,
    /// Each segment's number, file and offset, oldest first.
    order: Vec<(u64, usize, u64)>,
    blobs: PathBuf,
    /// The id of each blob that has failed to read, even once.
    unreadable_blobs: RefCell<HashSet<u64>>,
}

impl Log {
    pub(crate) fn open(data: &Path) -> io::Result<Self> {
        let database = data.join(DATABASE);
        let mut files = Vec::new();
        files.extend(Segments::open(&data.join(TAIL))?);
        files.extend(Segments::open(&database.join("db"))?);

        let mut order = Vec::new();
        for (index, file) in files.iter().enumerate() {
            for (offset, header) in file.headers() {
                let number = match header {
                    Header::Sound { number, .. } => Some(number),
                    Header::Rotten | Header::Zeroed => log_format::messages(&file.read(offset))
                        .find(log_format::Message::is_sound)
                        .map(|message| message.segment),
                };
                order.extend(number.map(|number| (number, index, offset)));
            }
        }
        order.sort_unstable();
        Ok(Self {
            files,
            order,
            blobs: database.join("blobs"),
            unreadable_blobs: RefCell::default(),
        })
    }

    /// How many pages and blobs the disk has failed to read so far. Unlike rot, that may pass.
    pub(crate) fn read_errors(&self) -> u64 {
        let pages: usize = self.files.iter().map(|file| file.unreadable.borrow().len()).sum();
        (pages + self.unreadable_blobs.borrow().len()) as u64
    }

    /// A blob is a checksum, a kind and then the body. This gives as much of that as can be read.
    fn read_blob(&self, id: u64) -> Vec<u8> {
        let mut body = Vec::new();
        let read = File::open(self.blobs.join(id.to_string())).and_then(|mut file| {
            file.read_exact(&mut [0; 5])?;
            file.take(MAX_BLOB_LEN).read_to_end(&mut body)
        });
        // sled removes the blobs that it has replaced, and a crash can cut one short.
        let expected = [io::ErrorKind::NotFound, io::ErrorKind::UnexpectedEof];
        if read.is_err_and(|error| !expected.contains(&error.kind())) {
            self.unreadable_blobs.borrow_mut().insert(id);
        }
        body
    }
}

impl Remains for Log {
    fn for_each(&self, visit: &mut dyn FnMut(Trace<'_>) -> Result<(), Error>) -> Result<(), Error> {
        // The keys in a change lack the prefix that its page had when it was last written whole.
        let mut prefixes: HashMap<u64, Box<[u8]>> = HashMap::new();
        for &(_, file, offset) in &self.order {
            let segment = self.files[file].read(offset);
            for message in log_format::messages(&segment) {
                let blob = message.blob().map(|id| self.read_blob(id));
                let entries = match message.contents(blob.as_deref().unwrap_or(message.body)) {
                    Some(Contents::Page { prefix, entries }) => {
                        prefixes.insert(message.page, prefix.into());
                        entries
                    }
                    Some(Contents::Entry { key, value }) => vec![(key, value)],
                    None => continue,
                };
                let prefix = prefixes.get(&message.page).map_or(&[][..], |prefix| prefix);
                let is_intact = blob.is_none() && message.is_sound();
                for (key, value) in entries {
                    visit(Trace { key: &[prefix, key].concat(), value, is_intact })?;
                }
            }
        }
        Ok(())
    }
}
