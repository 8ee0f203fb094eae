//! `split`: a file to n share files.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use atomic_write_file::AtomicWriteFile;
use futures_util::StreamExt;
use serde_json::json;
use staircase_codec::sealed::{KeyShare, Layout, STRIPE_SIZE, Sealer, ShareBytes, ShareHeader};
use staircase_net::start_writeback;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::args::SplitArgs;
use crate::console::{note, print};
use crate::exit::usage;
use crate::files::{Input, private_file, private_folder};

/// Share bytes, over all files, that are made at a time.
const BATCH_BYTES: usize = 6200 << 10;

/// Batches that are written at once: copying one into the page cache takes longer than making it.
const WRITERS: usize = 3;

/// Share files while they are written.
///
/// Where a step starts depends on the input's size, which a pipe does not tell. So the steps are
/// placed for an expected size, moved apart if the input outgrows it, and closed up at the end.
struct ShareFiles {
    files: Arc<[File]>,
    expected: Layout,
    /// Whether that size is known, so that the bytes are unlikely to move.
    settled: bool,
    /// Bytes of each step that are written, or being written.
    written: Vec<u64>,
    writing: VecDeque<JoinHandle<io::Result<ShareBytes>>>,
}

fn data_offset(layout: &Layout, step: usize) -> u64 {
    ShareHeader::step_offset(layout, step) + KeyShare::LEN as u64
}

/// Like `memmove`, within a file.
fn move_bytes(file: &File, from: u64, to: u64, len: u64) -> io::Result<()> {
    const PIECE: u64 = 1 << 20;
    let pieces = if from == to { 0 } else { len.div_ceil(PIECE) };
    for i in 0..pieces {
        let at = PIECE * if to < from { i } else { pieces - 1 - i };
        let mut piece = vec![0; PIECE.min(len - at) as usize];
        file.read_exact_at(&mut piece, from + at)?;
        file.write_all_at(&piece, to + at)?;
    }
    Ok(())
}

impl ShareFiles {
    /// Places the steps for `layout`.
    async fn rearrange(&mut self, layout: Layout) -> io::Result<()> {
        self.wait_until(0).await?;
        let mut steps: Vec<usize> = (0..self.written.len()).collect();
        if layout.size() > self.expected.size() {
            steps.reverse();
        }
        for step in steps {
            let (from, to) = (data_offset(&self.expected, step), data_offset(&layout, step));
            self.files
                .iter()
                .try_for_each(|file| move_bytes(file, from, to, self.written[step]))?;
        }
        self.expected = layout;
        Ok(())
    }

    /// Starts to write a batch. Returns the buffers of an earlier one, if it had to wait for that.
    async fn append(&mut self, shares: ShareBytes) -> io::Result<ShareBytes> {
        let offset = |(step, written)| data_offset(&self.expected, step) + written;
        let offsets: Vec<u64> = self.written.iter().enumerate().map(offset).collect();
        for (total, step) in self.written.iter_mut().zip(&shares[0]) {
            *total += step.len() as u64;
        }
        let (files, settled) = (self.files.clone(), self.settled);
        self.writing.push_back(spawn_blocking(move || {
            for (file, steps) in files.iter().zip(&shares) {
                for (step, &at) in steps.iter().zip(&offsets) {
                    file.write_all_at(step, at)?;
                    if settled {
                        start_writeback(file, at, step.len());
                    }
                }
            }
            Ok(shares)
        }));
        self.wait_until(WRITERS).await
    }

    /// Waits until only so many batches are being written.
    async fn wait_until(&mut self, batches: usize) -> io::Result<ShareBytes> {
        let mut spent = Vec::new();
        for oldest in self.writing.drain(..self.writing.len().saturating_sub(batches)) {
            spent = oldest.await??;
        }
        Ok(spent)
    }
}

fn share_paths(args: &SplitArgs, n: usize) -> Result<Vec<PathBuf>> {
    let name = args.file.file_name().filter(|_| args.file != Path::new("-"));
    let path = |number| {
        let mut name = name.unwrap_or("secret".as_ref()).to_owned();
        name.push(format!(".{number}.share"));
        let path = args.out.join(name);
        if path.symlink_metadata().is_ok() {
            bail!("{path:?} exists, and may be the only copy of a share; choose another --out");
        }
        Ok(path)
    };
    (1..=n).map(path).collect()
}

pub(crate) async fn run(args: &SplitArgs, json: bool) -> Result<()> {
    let scheme = args.code.scheme(args.n).map_err(usage)?;
    let input = Input::open(Some(&args.file))?;
    let paths = share_paths(args, scheme.n())?;
    private_folder(&args.out)?;
    let unwritable = || format!("cannot write share files in {:?}", args.out);
    let layout_for = |size| Layout::new(&scheme, STRIPE_SIZE, size, 0);
    let files: Vec<_> = paths.iter().map(|path| private_file(path)).collect::<Result<_>>()?;
    let handles = files.iter().map(|file| file.as_file().try_clone());
    let mut out = ShareFiles {
        files: handles.collect::<io::Result<_>>().with_context(unwritable)?,
        expected: layout_for(input.len.unwrap_or(0))?,
        settled: input.len.is_some(),
        written: vec![0; scheme.steps().len()],
        writing: VecDeque::new(),
    };

    let mut sealer = Sealer::new(&scheme, STRIPE_SIZE, ShareHeader::CONTEXT, rand::rng())?;
    let (key_hash, key_shares) = (sealer.key_hash(), sealer.key_shares().to_vec());
    let (bar, mut size, mut spent) = (input.progress(), 0, Vec::new());
    let mut chunks = input.chunks(bar.clone());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.with_context(|| format!("cannot read {:?}", args.file))?;
        size += chunk.len() as u64;
        if size > out.expected.size() {
            out.rearrange(layout_for(2 * size)?).await.with_context(unwritable)?;
        }
        for batch in chunk.chunks(sealer.input_for(BATCH_BYTES)) {
            sealer.write(batch)?;
            spent = out.append(sealer.take_reusing(spent)).await.with_context(unwritable)?;
        }
    }
    let (layout, last) = sealer.finish(&[])?;
    out.rearrange(layout.clone()).await.with_context(unwritable)?;
    out.append(last).await.with_context(unwritable)?;
    out.wait_until(0).await.with_context(unwritable)?;

    for ((number, file), key_shares) in (1..).zip(&files).zip(&key_shares) {
        let header = ShareHeader::new(number, &layout, key_hash)?;
        finish_file(file, &header, key_shares).with_context(unwritable)?;
    }
    files.into_iter().try_for_each(AtomicWriteFile::commit).with_context(unwritable)?;
    bar.finish_and_clear();
    if json {
        let shares: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        return print(json!({"size": size, "threshold": scheme.threshold(), "shares": shares}));
    }
    note(format_args!(
        "wrote {} share files to {:?}; any {} recover the data, and any {} reveal nothing but its size",
        scheme.n(),
        args.out,
        scheme.threshold(),
        scheme.z(),
    ));
    Ok(())
}

fn finish_file(file: &File, header: &ShareHeader, key_shares: &[KeyShare]) -> io::Result<()> {
    file.write_all_at(&header.to_bytes(), 0)?;
    for (step, key_share) in key_shares.iter().enumerate() {
        file.write_all_at(key_share.as_ref(), ShareHeader::step_offset(header.layout(), step))?;
    }
    file.set_len(ShareHeader::step_offset(header.layout(), key_shares.len()))?;
    // A full disk then shows before any of the files is put in place.
    file.sync_all()
}
