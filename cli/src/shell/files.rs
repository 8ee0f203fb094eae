//! The user's input and output files.

use std::fs::{self, DirBuilder, File};
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt as _};
use std::path::Path;

use anyhow::{Context, Result, bail};
use atomic_write_file::AtomicWriteFile;
use atomic_write_file::unix::OpenOptionsExt as _;
use bytes::Bytes;
use futures_util::{Stream, stream};
use indicatif::ProgressBar;
use staircase_codec::SecretBuf;
use staircase_net::{Pool, start_writeback};
use tokio::sync::mpsc;

use super::console;
use super::transfer::{Data, Mover, Transfer};

/// How much of an input is read at a time.
const CHUNK_LEN: usize = 1 << 20;

/// `None` and `-` both mean the standard stream.
fn named(path: Option<&Path>) -> Option<&Path> {
    path.filter(|path| *path != Path::new("-"))
}

/// A standard stream as a file, which bypasses the buffer that `std` keeps for it and never wipes.
fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

/// A file or standard input.
pub(crate) struct Input {
    file: File,
    /// The size of a regular file, at the time that it was opened.
    pub(crate) len: Option<u64>,
}

impl Input {
    pub(crate) fn open(path: Option<&Path>) -> Result<Self> {
        let (opened, name) = match named(path) {
            Some(path) => (File::open(path), format!("{path:?}")),
            None => (duplicate(io::stdin()), "standard input".to_owned()),
        };
        let file = opened.with_context(|| format!("cannot open {name}"))?;
        let metadata = file.metadata().with_context(|| format!("cannot read {name}"))?;
        if metadata.is_dir() {
            bail!("{name} is a folder; give a file, or pipe in an archive of the folder");
        }
        Ok(Self { file, len: metadata.is_file().then_some(metadata.len()) })
    }

    /// A bar for reading this input. It would get in the way of someone who is typing.
    pub(crate) fn progress(&self) -> ProgressBar {
        if self.file.is_terminal() { ProgressBar::hidden() } else { console::progress(self.len) }
    }

    /// The same for input that goes to the nodes.
    pub(crate) fn transfer(&self, mover: Mover) -> Transfer {
        let data = if self.file.is_terminal() { Data::OnTerminal } else { Data::Elsewhere };
        Transfer::start(mover, self.len, data)
    }

    /// Reads ahead by a chunk or two, on a thread of its own: a pipe can block for ever.
    pub(crate) fn chunks(
        mut self,
        bar: ProgressBar,
    ) -> impl Stream<Item = io::Result<Bytes>> + Unpin {
        let (sender, mut chunks) = mpsc::channel(1);
        // The thread may outlive the command, and must not keep its bar on the screen.
        let bar = bar.downgrade();
        std::thread::spawn(move || {
            let pool = Pool::new(4);
            loop {
                let chunk = self.next_chunk(&pool);
                let len = chunk.as_ref().map_or(0, Bytes::len);
                if let Some(bar) = bar.upgrade() {
                    bar.inc(len as u64);
                }
                let is_last = len < CHUNK_LEN;
                if sender.blocking_send(chunk).is_err() || is_last {
                    return;
                }
            }
        });
        stream::poll_fn(move |cx| chunks.poll_recv(cx))
    }

    /// A full chunk, or a shorter one at the end of the input.
    fn next_chunk(&mut self, pool: &Pool<SecretBuf>) -> io::Result<Bytes> {
        let mut chunk = pool.take();
        chunk.set_len(CHUNK_LEN);
        let mut len = 0;
        while len < CHUNK_LEN {
            match self.file.read(&mut chunk[len..]) {
                Ok(0) => break,
                Ok(more) => len += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        chunk.truncate(len);
        Ok(pool.lend(chunk))
    }
}

/// A file that only its owner can read, and that appears at `path` when it is committed. On Linux
/// it has no name until then, so even a killed process leaves nothing behind.
pub(crate) fn private_file(path: &Path) -> Result<AtomicWriteFile> {
    let mut options = AtomicWriteFile::options();
    options.read(true).mode(0o600).preserve_mode(false).preserve_owner(false);
    options.open(path).with_context(|| format!("cannot create {path:?}"))
}

/// Writes a [`private_file`] all at once.
pub(crate) fn write_private(path: &Path, text: &str) -> Result<()> {
    let mut file = private_file(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.commit());
    written.with_context(|| format!("cannot write {path:?}"))
}

/// Creates a folder, and those above it, for their owner alone.
pub(crate) fn private_folder(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create the folder {path:?}"))
}

/// A file or standard output.
pub(crate) struct Output {
    sink: Sink,
    /// What errors call it.
    name: String,
    is_standard: bool,
    written: u64,
}

enum Sink {
    /// A regular file, which appears whole or not at all.
    Atomic(AtomicWriteFile),
    /// Standard output, a pipe or a device: there is nothing to replace.
    Direct(File),
}

impl Output {
    pub(crate) fn create(path: Option<&Path>) -> Result<Self> {
        let Some(path) = named(path) else {
            return Ok(Self {
                sink: Sink::Direct(duplicate(io::stdout())?),
                name: "standard output".into(),
                is_standard: true,
                written: 0,
            });
        };
        let name = format!("{path:?}");
        let sink = match fs::metadata(path) {
            Ok(found) if found.is_dir() => bail!("{name} is a folder; name a file to write"),
            Ok(found) if !found.is_file() => {
                let opened = File::options().write(true).open(path);
                Sink::Direct(opened.with_context(|| format!("cannot open {name}"))?)
            }
            // Through a symbolic link, it is the link's target that is replaced.
            Ok(_) => Sink::Atomic(private_file(&fs::canonicalize(path)?)?),
            Err(_) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                bail!("{name} names a folder; name a file to write")
            }
            Err(_) => Sink::Atomic(private_file(path)?),
        };
        Ok(Self { sink, name, is_standard: false, written: 0 })
    }

    /// Whether the data goes to standard output, which then has no room for anything else.
    pub(crate) fn is_standard(&self) -> bool {
        self.is_standard
    }

    /// A bar for writing `len` bytes, unless they go to the terminal themselves.
    pub(crate) fn progress(&self, len: u64) -> ProgressBar {
        match &self.sink {
            Sink::Direct(file) if file.is_terminal() => ProgressBar::hidden(),
            _ => console::progress(Some(len)),
        }
    }

    /// The same for bytes that come from the nodes, whose number is not known yet.
    pub(crate) fn transfer(&self, mover: Mover) -> Transfer {
        let data = match &self.sink {
            Sink::Direct(file) if file.is_terminal() => Data::OnTerminal,
            _ => Data::Elsewhere,
        };
        Transfer::start(mover, None, data)
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let unwritable = || format!("cannot write to {}", self.name);
        match &mut self.sink {
            Sink::Atomic(file) => {
                file.write_all(bytes).with_context(unwritable)?;
                // The sync in `commit` then has little left to do.
                start_writeback(file, self.written, bytes.len());
            }
            Sink::Direct(file) => file.write_all(bytes).with_context(unwritable)?,
        }
        self.written += bytes.len() as u64;
        Ok(())
    }

    /// Puts the file in place. Without this, the destination stays as it was.
    pub(crate) fn commit(self) -> Result<()> {
        match self.sink {
            Sink::Atomic(file) => {
                file.commit().with_context(|| format!("cannot write to {}", self.name))
            }
            Sink::Direct(_) => Ok(()),
        }
    }
}
