//! `split`: a file to n share files.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use atomic_write_file::AtomicWriteFile;
use clap::Args;
use futures_util::StreamExt;
use serde_json::json;
use staircase_codec::Scheme;
use staircase_codec::sealed::{KeyShare, Layout, STRIPE_SIZE, Sealer, ShareBytes, ShareHeader};
use staircase_net::start_writeback;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::redundancy;
use crate::scheme_args::SchemeArgs;
use crate::shell::ask::YesArg;
use crate::shell::console::{Format, note, print};
use crate::shell::exit::usage;
use crate::shell::files::{Input, private_file, private_folder};

/// Share bytes, over all files, that are made at a time.
const BATCH_BYTES: usize = 6200 << 10;

/// Batches that are written at once: copying one into the page cache takes longer than making it.
const BATCHES_IN_FLIGHT: usize = 3;

#[derive(Args)]
pub(crate) struct SplitArgs {
    /// The file to split, or - for standard input
    file: PathBuf,
    /// The number of shares [default: 6]
    #[arg(short)]
    n: Option<usize>,
    #[command(flatten)]
    scheme: SchemeArgs,
    /// The folder for the share files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    yes: YesArg,
}

pub(crate) async fn run(args: &SplitArgs, format: Format) -> Result<()> {
    let scheme = args.scheme.to_scheme(args.n).map_err(usage)?;
    let input = Input::open(Some(&args.file))?;
    let paths = share_paths(args, scheme.n())?;
    redundancy::check(&scheme, "the file", &args.yes)?;
    private_folder(&args.out)?;
    let size = write_shares(args, &scheme, input, &paths).await?;

    if format == Format::Json {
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

/// `OUT/NAME.1.share` and so on. It fails if any of them exists.
fn share_paths(args: &SplitArgs, n: usize) -> Result<Vec<PathBuf>> {
    let input_name = match args.file.file_name() {
        Some(name) if args.file != Path::new("-") => name,
        _ => OsStr::new("secret"),
    };
    let mut paths = Vec::new();
    for number in 1..=n {
        let mut name = input_name.to_owned();
        name.push(format!(".{number}.share"));
        let path = args.out.join(name);
        if path.symlink_metadata().is_ok() {
            bail!("{path:?} exists, and may be the only copy of a share; choose another --out");
        }
        paths.push(path);
    }
    Ok(paths)
}

/// Seals the input into a share file at each of `paths`, and gives the input's size.
async fn write_shares(
    args: &SplitArgs,
    scheme: &Scheme,
    input: Input,
    paths: &[PathBuf],
) -> Result<u64> {
    let unwritable = || format!("cannot write share files in {:?}", args.out);
    let layout_for = |size| Layout::new(scheme, STRIPE_SIZE, size, 0);

    let mut files = Vec::new();
    for path in paths {
        files.push(private_file(path)?);
    }
    let expected = layout_for(input.len.unwrap_or(0))?;
    let writeback = if input.len.is_some() { Writeback::Early } else { Writeback::AtTheEnd };
    let mut writer = StepWriter::new(&files, expected, writeback).with_context(unwritable)?;

    let mut sealer = Sealer::new(scheme, STRIPE_SIZE, ShareHeader::CONTEXT, rand::rng())?;
    let key_hash = sealer.key_hash();
    let key_shares = sealer.key_shares().to_vec();

    let bar = input.progress();
    let mut chunks = input.chunks(bar.clone());
    let mut size = 0;
    let mut spare_buffers = ShareBytes::new();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.with_context(|| format!("cannot read {:?}", args.file))?;
        size += chunk.len() as u64;
        if size > writer.expected.size() {
            // Doubling keeps the bytes that are moved in proportion to the input's size.
            writer.rearrange(layout_for(2 * size)?).await.with_context(unwritable)?;
        }
        for plaintext in chunk.chunks(sealer.input_for(BATCH_BYTES)) {
            sealer.write(plaintext)?;
            let batch = sealer.take_reusing(spare_buffers);
            spare_buffers = writer.append(batch).await.with_context(unwritable)?;
        }
    }
    let (layout, last_batch) = sealer.finish(&[])?;
    writer.finish(layout.clone(), last_batch).await.with_context(unwritable)?;

    // Every file is synced before any is put in place, so a full disk leaves none behind.
    for (index, file) in files.iter().enumerate() {
        let header = ShareHeader::new(index + 1, &layout, key_hash)?;
        complete_file(file, &header, &key_shares[index]).with_context(unwritable)?;
    }
    for file in files {
        file.commit().with_context(unwritable)?;
    }
    bar.finish_and_clear();
    Ok(size)
}

/// Adds the header and the key shares to a file whose steps are in place, and syncs it.
fn complete_file(file: &File, header: &ShareHeader, key_shares: &[KeyShare]) -> io::Result<()> {
    let layout = header.layout();
    file.write_all_at(&header.to_bytes(), 0)?;
    for (step, key_share) in key_shares.iter().enumerate() {
        file.write_all_at(key_share.as_ref(), ShareHeader::step_offset(layout, step))?;
    }
    // The steps may have been further apart, and left bytes beyond the end.
    file.set_len(ShareHeader::step_offset(layout, key_shares.len()))?;
    file.sync_all()
}

/// When share bytes start on their way to the disk.
#[derive(Clone, Copy, PartialEq)]
enum Writeback {
    /// As they are written. The input's size is known, so they are unlikely to move.
    Early,
    AtTheEnd,
}

/// Writes the steps of all the share files.
///
/// Where a step starts depends on the input's size, which a pipe does not tell. So the steps are
/// placed for an expected size, moved apart if the input outgrows it, and closed up at the end.
struct StepWriter {
    files: Arc<[File]>,
    /// The layout that the steps are placed for.
    expected: Layout,
    writeback: Writeback,
    /// Bytes of each step that are written, or being written. They are the same for every file.
    step_lens: Vec<u64>,
    /// Oldest first. Each gives its buffers back.
    in_flight: VecDeque<JoinHandle<io::Result<ShareBytes>>>,
}

impl StepWriter {
    fn new(files: &[AtomicWriteFile], expected: Layout, writeback: Writeback) -> io::Result<Self> {
        let handles = files.iter().map(|file| file.as_file().try_clone());
        Ok(Self {
            files: handles.collect::<io::Result<_>>()?,
            step_lens: vec![0; expected.scheme().steps().len()],
            expected,
            writeback,
            in_flight: VecDeque::new(),
        })
    }

    /// Starts to write a batch. Returns the buffers of an earlier one, if it had to wait for that.
    async fn append(&mut self, batch: ShareBytes) -> io::Result<ShareBytes> {
        let mut offsets = Vec::new();
        for (step, bytes) in batch[0].iter().enumerate() {
            offsets.push(data_offset(&self.expected, step) + self.step_lens[step]);
            self.step_lens[step] += bytes.len() as u64;
        }
        let files = self.files.clone();
        let writeback = self.writeback;
        self.in_flight.push_back(spawn_blocking(move || {
            for (file, steps) in files.iter().zip(&batch) {
                for (bytes, &offset) in steps.iter().zip(&offsets) {
                    file.write_all_at(bytes, offset)?;
                    if writeback == Writeback::Early {
                        start_writeback(file, offset, bytes.len());
                    }
                }
            }
            Ok(batch)
        }));
        self.wait_until_in_flight(BATCHES_IN_FLIGHT).await
    }

    /// Moves the steps to where `layout` has them.
    async fn rearrange(&mut self, layout: Layout) -> io::Result<()> {
        self.wait_until_in_flight(0).await?;
        // No step may land on one that has yet to move. So when they move towards the end of the
        // file, the last goes first.
        let mut steps: Vec<usize> = (0..self.step_lens.len()).collect();
        if layout.size() > self.expected.size() {
            steps.reverse();
        }
        for step in steps {
            let from = data_offset(&self.expected, step);
            let to = data_offset(&layout, step);
            for file in self.files.iter() {
                move_bytes(file, from, to, self.step_lens[step])?;
            }
        }
        self.expected = layout;
        Ok(())
    }

    /// Places the steps for the input's true size, and writes the end of each.
    async fn finish(mut self, layout: Layout, last_batch: ShareBytes) -> io::Result<()> {
        self.rearrange(layout).await?;
        self.append(last_batch).await?;
        self.wait_until_in_flight(0).await?;
        Ok(())
    }

    /// Waits until no more than `limit` batches are being written. Returns the buffers of the last
    /// that it waited for, if any.
    async fn wait_until_in_flight(&mut self, limit: usize) -> io::Result<ShareBytes> {
        let excess = self.in_flight.len().saturating_sub(limit);
        let mut spare_buffers = ShareBytes::new();
        for write in self.in_flight.drain(..excess) {
            spare_buffers = write.await??;
        }
        Ok(spare_buffers)
    }
}

/// Where the bytes of `step` start in a share file: after its key share.
fn data_offset(layout: &Layout, step: usize) -> u64 {
    ShareHeader::step_offset(layout, step) + KeyShare::LEN as u64
}

/// Like `memmove`, within a file.
fn move_bytes(file: &File, from: u64, to: u64, len: u64) -> io::Result<()> {
    const PIECE_LEN: u64 = 1 << 20;
    if from == to {
        return Ok(());
    }
    let pieces = len.div_ceil(PIECE_LEN);
    for turn in 0..pieces {
        // The two ranges may overlap, so the piece that is nearest to the destination goes first.
        let index = if to < from { turn } else { pieces - 1 - turn };
        let start = index * PIECE_LEN;
        let mut piece = vec![0; PIECE_LEN.min(len - start) as usize];
        file.read_exact_at(&mut piece, from + start)?;
        file.write_all_at(&piece, to + start)?;
    }
    Ok(())
}
