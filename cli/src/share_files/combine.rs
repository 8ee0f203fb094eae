//! `combine`: share files to the file that they came from.
//!
//! It reads as little as will do: with more files, fewer steps of each. Only if that fails the seal
//! does it read all that the files have, to find which of them are damaged.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use clap::Args;
use staircase_codec::sealed::{KeyShare, Opened, Opener, ShareHeader};
use staircase_codec::{Error, SecretBuf};
use staircase_net::Pool;

use crate::reports::{ReadSummary, finish_read};
use crate::shell::console::{Format, list, note};
use crate::shell::files::Output;

/// Share bytes, over all files, that are read at a time.
const BATCH_BYTES: usize = 4 << 20;

/// As a number of steps to read: as many as each file has.
const ALL_STEPS: usize = usize::MAX;

#[derive(Args)]
pub(crate) struct CombineArgs {
    /// Share files of one split; the more there are, the less is read of each
    #[arg(required = true, value_name = "SHARE")]
    shares: Vec<PathBuf>,
    /// Write to this file, privately and atomically [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(crate) fn run(args: &CombineArgs, format: Format) -> Result<()> {
    let mut shares = Shares::open(&args.shares)?;
    let mut opener = shares.recover_key()?;
    let mut output = Output::create(args.output.as_deref())?;
    write_plaintext(&mut shares, &mut opener, &mut output)?;

    let read = ReadSummary {
        size: shares.header.layout().size(),
        d: shares.fewest_used,
        sources: &Vec::from_iter(shares.bytes_read),
        // A damaged file was warned of by its path, when it was found.
        suspects: &[],
    };
    finish_read(output, &read, format)
}

/// Decodes batches of stripes on this thread, while another writes the ones before.
fn write_plaintext(shares: &mut Shares, opener: &mut Opener, output: &mut Output) -> Result<()> {
    let layout = shares.header.layout().clone();
    let batch_len = layout.stripes_within(BATCH_BYTES, shares.files.len());
    let bar = output.progress(layout.size());
    // One buffer is being filled, one waits in the channel, and one is being written.
    let pool = Pool::new(3);
    std::thread::scope(|scope| {
        let (sender, batches) = mpsc::sync_channel::<Bytes>(1);
        let writer = std::thread::Builder::new().spawn_scoped(scope, || {
            for plaintext in batches {
                output.write(&plaintext)?;
                bar.inc(plaintext.len() as u64);
            }
            Ok(())
        })?;
        for first in (0..layout.stripes()).step_by(batch_len as usize) {
            let end = layout.stripes().min(first + batch_len);
            let opened = shares.decode(opener, first..end, pool.take())?;
            if sender.send(pool.lend(opened.data)).is_err() {
                // The writer has failed, and joining it gives the reason.
                break;
            }
        }
        drop(sender);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Distinct shares of one split. One that is found to be damaged is dropped.
struct Shares {
    /// In order of their numbers.
    files: Vec<ShareFile>,
    /// The header of one of them. The others' differ only in the share's number.
    header: ShareHeader,
    /// The fewest files that any stripe came from.
    fewest_used: usize,
    /// By share number.
    bytes_read: BTreeMap<usize, u64>,
}

/// What to read of a stripe.
struct ReadPlan {
    /// How many steps, from the first on.
    steps: usize,
    /// Positions in [`Shares::files`].
    files: Vec<usize>,
}

/// A share's number, and a piece for each of its first steps.
type Numbered<T> = (usize, Vec<T>);

/// The same, in the form that the codec takes.
fn borrowed<T>(shares: &[Numbered<T>]) -> Vec<(usize, &[T])> {
    shares.iter().map(|(number, steps)| (*number, steps.as_slice())).collect()
}

impl Shares {
    fn open(paths: &[PathBuf]) -> Result<Self> {
        let mut files = Vec::new();
        for path in paths {
            if let Some(file) = ShareFile::open(path)? {
                files.push(file);
            }
        }
        require_one_split(&files)?;
        let first = files.first().context("none of these is a usable share file")?;
        let header = first.header.clone();
        // Of two copies of a share, the one with more steps stays.
        files.sort_by_key(|file| (file.number(), Reverse(file.steps)));
        files.dedup_by_key(|file| file.number());
        Ok(Self { fewest_used: files.len(), files, header, bytes_read: BTreeMap::new() })
    }

    /// The cheapest read that the files allow.
    ///
    /// Each step has a read size d: any d shares decode from their steps up to that one. The sizes
    /// fall as the steps go on, and a read from more shares is smaller in total. So the cheapest is
    /// that of the earliest step which d files are long enough for.
    fn plan(&self) -> Result<ReadPlan> {
        let scheme = self.header.layout().scheme();
        let read_sizes = scheme.steps();
        let earliest = scheme.step_for(self.files.len())?;
        for (step, &d) in read_sizes.iter().enumerate().skip(earliest) {
            let mut files = self.files_with(step);
            if files.len() >= d {
                files.truncate(d);
                return Ok(ReadPlan { steps: step + 1, files });
            }
        }
        let cut_short = paths_of(self.files.iter().filter(|file| !file.has(earliest)));
        let have = self.files_with(earliest).len();
        let too_few = Error::TooFewShares { have, needed: read_sizes[earliest] };
        Err(too_few).context(format!("{cut_short} cannot be used, being cut short"))
    }

    /// The positions of the files that are long enough for `step`.
    fn files_with(&self, step: usize) -> Vec<usize> {
        (0..self.files.len()).filter(|&position| self.files[position].has(step)).collect()
    }

    fn recover_key(&self) -> Result<Opener> {
        if let Ok(opener) = self.recover_key_from(self.plan()?.steps) {
            return Ok(opener);
        }
        // Later steps need fewer shares, which may be few enough to leave out the damaged ones.
        self.recover_key_from(ALL_STEPS).with_context(|| self.cannot_combine())
    }

    /// Recovers the key from the key shares of every file's first `steps` steps.
    fn recover_key_from(&self, steps: usize) -> Result<Opener, Error> {
        let key_shares: Vec<Numbered<KeyShare>> =
            self.files.iter().map(|file| (file.number(), file.key_shares(steps))).collect();
        let opener = Opener::new(
            self.header.layout(),
            ShareHeader::CONTEXT,
            self.header.key_hash(),
            &borrowed(&key_shares),
        )?;
        for (file, (number, own)) in self.files.iter().zip(&key_shares) {
            if !opener.are_genuine(*number, own) {
                warn(&file.path, "a key share in it is damaged");
            }
        }
        Ok(opener)
    }

    /// The plaintext of `stripes`, in `buffer` unless damage gets in the way.
    fn decode(
        &mut self,
        opener: &mut Opener,
        stripes: Range<u64>,
        buffer: SecretBuf,
    ) -> Result<Opened> {
        let plan = self.plan()?;
        self.fewest_used = self.fewest_used.min(plan.files.len());
        let shares = self.read(&stripes, &plan);
        if let Ok(opened) = opener.open_reusing(stripes.clone(), &borrowed(&shares), buffer) {
            return Ok(opened);
        }
        // Their buffers serve the next read.
        drop(shares);
        self.decode_despite_damage(opener, stripes)
    }

    /// Reads `stripes` whole from every file, and drops the files that prove to be wrong.
    fn decode_despite_damage(
        &mut self,
        opener: &mut Opener,
        stripes: Range<u64>,
    ) -> Result<Opened> {
        let everything = ReadPlan { steps: ALL_STEPS, files: (0..self.files.len()).collect() };
        let shares = self.read(&stripes, &everything);
        let (opened, damaged) = opener
            .open_despite_damage(stripes, &borrowed(&shares))
            .with_context(|| self.cannot_combine())?;
        for file in self.files.extract_if(.., |file| damaged.contains(&file.number())) {
            warn(&file.path, "it is damaged, and was left out");
        }
        self.fewest_used = self.fewest_used.min(self.files.len());
        Ok(opened)
    }

    fn read(&mut self, stripes: &Range<u64>, plan: &ReadPlan) -> Vec<Numbered<Bytes>> {
        let mut shares = Vec::new();
        for &position in &plan.files {
            let file = &self.files[position];
            let steps = file.stripes(stripes, plan.steps);
            let len: u64 = steps.iter().map(|bytes| bytes.len() as u64).sum();
            *self.bytes_read.entry(file.number()).or_default() += len;
            shares.push((file.number(), steps));
        }
        shares
    }

    fn cannot_combine(&self) -> String {
        format!("cannot combine {}", paths_of(&self.files))
    }
}

/// Fails if the files come from several splits, and says which belong together.
fn require_one_split(files: &[ShareFile]) -> Result<()> {
    let mut splits: Vec<Vec<&ShareFile>> = Vec::new();
    for file in files {
        match splits.iter_mut().find(|split| split[0].header.belongs_with(&file.header)) {
            Some(split) => split.push(file),
            None => splits.push(vec![file]),
        }
    }
    if splits.len() > 1 {
        let groups: Vec<_> =
            splits.into_iter().map(|split| format!("[{}]", paths_of(split))).collect();
        bail!(
            "these shares come from {} different splits; those that belong together are {}",
            groups.len(),
            groups.join(" and "),
        );
    }
    Ok(())
}

struct ShareFile {
    path: PathBuf,
    file: File,
    header: ShareHeader,
    /// How many steps the file is long enough for.
    steps: usize,
    buffers: Pool<SecretBuf>,
}

impl ShareFile {
    /// `None`, and a warning, for a file whose header is of no use: the others may be enough.
    fn open(path: &Path) -> Result<Option<Self>> {
        let unreadable = || format!("cannot read {path:?}");
        // This comes before the file is opened, which for a named pipe could block for ever.
        let metadata = fs::metadata(path).with_context(unreadable)?;
        if !metadata.is_file() {
            bail!("{path:?} is not a regular file; name the share files themselves");
        }
        let file = File::open(path).with_context(unreadable)?;
        let mut start = Vec::new();
        (&file).take(ShareHeader::LEN as u64).read_to_end(&mut start).with_context(unreadable)?;
        let header = match ShareHeader::parse(&start) {
            Ok(header) => header,
            Err(error) => {
                warn(path, error);
                return Ok(None);
            }
        };

        let layout = header.layout();
        let all_steps = layout.scheme().steps().len();
        // A step ends where the next would start.
        let is_whole = |step: &usize| ShareHeader::step_offset(layout, step + 1) <= metadata.len();
        let steps = (0..all_steps).take_while(is_whole).count();
        Ok(Some(Self { path: path.to_owned(), file, header, steps, buffers: Pool::new(steps) }))
    }

    fn number(&self) -> usize {
        self.header.number()
    }

    fn has(&self, step: usize) -> bool {
        step < self.steps
    }

    /// The key shares of the first `steps` steps, or of as many as the file has.
    fn key_shares(&self, steps: usize) -> Vec<KeyShare> {
        let read = |step| KeyShare::from_bytes(&self.read(step, 0, KeyShare::LEN));
        (0..steps.min(self.steps)).filter_map(read).collect()
    }

    /// The bytes of `stripes` in the first `steps` steps, or in as many as the file has.
    fn stripes(&self, stripes: &Range<u64>, steps: usize) -> Vec<Bytes> {
        let read = |step| {
            let range = self.header.layout().range_in_step(step, stripes.clone());
            let len = (range.end - range.start) as usize;
            self.read(step, KeyShare::LEN as u64 + range.start, len)
        };
        (0..steps.min(self.steps)).map(read).collect()
    }

    /// Reads at `offset` from the start of a step's key share. What cannot be read is zeros, and is
    /// then found to be wrong like any other damage.
    fn read(&self, step: usize, offset: u64, len: usize) -> Bytes {
        let step_start = ShareHeader::step_offset(self.header.layout(), step);
        let mut buffer = self.buffers.take();
        buffer.set_len(len);
        if let Err(error) = self.file.read_exact_at(&mut buffer, step_start + offset) {
            warn(&self.path, error);
            buffer.fill(0);
        }
        self.buffers.lend(buffer)
    }
}

fn paths_of<'a>(files: impl IntoIterator<Item = &'a ShareFile>) -> String {
    list(files.into_iter().map(|file| format!("{:?}", file.path)))
}

fn warn(path: &Path, problem: impl Display) {
    note(format_args!("warning: {path:?}: {problem}"));
}
