//! `combine`: share files to the file that they came from.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use staircase_codec::sealed::{KeyShare, Layout, Opened, Opener, ShareHeader};
use staircase_codec::{Error, SecretBuf};
use staircase_net::Pool;

use crate::args::CombineArgs;
use crate::console::{list, note};
use crate::files::Output;
use crate::objects::{Cost, finish_read};

/// Share bytes, over all files, that are read at a time.
const BATCH_BYTES: usize = 4 << 20;

struct ShareFile<'a> {
    path: &'a Path,
    file: File,
    header: ShareHeader,
    /// How many steps the file is long enough for.
    steps: usize,
    buffers: Pool<SecretBuf>,
}

fn warn(path: &Path, problem: impl std::fmt::Display) {
    note(format_args!("warning: {path:?}: {problem}"));
}

impl<'a> ShareFile<'a> {
    /// `None`, and a warning, for a file whose header is of no use.
    fn open(path: &'a Path) -> Result<Option<Self>> {
        let unreadable = || format!("cannot read {path:?}");
        let metadata = fs::metadata(path).with_context(unreadable)?;
        if !metadata.is_file() {
            bail!("{path:?} is not a regular file; name the share files themselves");
        }
        let (file, mut start) = (File::open(path).with_context(unreadable)?, Vec::new());
        (&file).take(ShareHeader::LEN as u64).read_to_end(&mut start).with_context(unreadable)?;
        let Ok(header) = ShareHeader::parse(&start).inspect_err(|error| warn(path, error)) else {
            return Ok(None);
        };
        let fits =
            |&steps: &usize| ShareHeader::step_offset(header.layout(), steps) <= metadata.len();
        let steps = (1..=header.layout().scheme().steps().len()).take_while(fits).count();
        Ok(Some(Self { path, file, header, steps, buffers: Pool::new(steps) }))
    }

    fn number(&self) -> usize {
        self.header.number()
    }

    /// Reads from the start of a step's key share. What cannot be read is zeros, and is then found to
    /// be wrong like any other damage.
    fn read(&self, step: usize, offset: u64, len: usize) -> Bytes {
        let (start, mut bytes) =
            (ShareHeader::step_offset(self.header.layout(), step), self.buffers.take());
        bytes.set_len(len);
        if let Err(error) = self.file.read_exact_at(&mut bytes, start + offset) {
            warn(self.path, error);
            bytes.fill(0);
        }
        self.buffers.lend(bytes)
    }

    fn key_shares(&self, steps: usize) -> Vec<KeyShare> {
        let read = |step| KeyShare::from_bytes(&self.read(step, 0, KeyShare::LEN));
        (0..steps.min(self.steps)).filter_map(read).collect()
    }

    fn stripes(&self, stripes: &Range<u64>, steps: usize) -> Vec<Bytes> {
        let read = |step| {
            let range = self.header.layout().range_in_step(step, stripes.clone());
            self.read(step, KeyShare::LEN as u64 + range.start, (range.end - range.start) as usize)
        };
        (0..steps.min(self.steps)).map(read).collect()
    }
}

fn names<'a>(shares: impl IntoIterator<Item = &'a ShareFile<'a>>) -> String {
    list(shares.into_iter().map(|share| format!("{:?}", share.path)))
}

fn check_one_split(shares: &[ShareFile<'_>]) -> Result<()> {
    let mut groups: Vec<Vec<&ShareFile<'_>>> = Vec::new();
    for share in shares {
        match groups.iter_mut().find(|group| group[0].header.belongs_with(&share.header)) {
            Some(group) => group.push(share),
            None => groups.push(vec![share]),
        }
    }
    if groups.len() > 1 {
        let listed: Vec<_> =
            groups.into_iter().map(|group| format!("[{}]", names(group))).collect();
        bail!(
            "these shares come from {} different splits; those that belong together are {}",
            listed.len(),
            listed.join(" and "),
        );
    }
    Ok(())
}

/// Distinct shares of one split. One that is found to be damaged is dropped.
struct Shares<'a> {
    files: Vec<ShareFile<'a>>,
    layout: &'a Layout,
    /// The fewest files that any stripe came from, and the bytes read of each.
    d: usize,
    bytes_read: BTreeMap<usize, u64>,
}

impl Shares<'_> {
    /// How many steps to read, and of which files: the least that will do.
    fn choose(&self) -> Result<(usize, Vec<usize>)> {
        let (files, sizes) = (&self.files, self.layout.scheme().steps());
        let largest = self.layout.scheme().step_for(files.len())?;
        let holders = |step| (0..files.len()).filter(move |&at| files[at].steps > step);
        if let Some(step) =
            (largest..sizes.len()).find(|&step| holders(step).count() >= sizes[step])
        {
            return Ok((step + 1, holders(step).take(sizes[step]).collect()));
        }
        let short = names(files.iter().filter(|file| file.steps <= largest));
        let too_few =
            Error::TooFewShares { have: holders(largest).count(), needed: sizes[largest] };
        Err(too_few).context(format!("{short} cannot be used, being cut short"))
    }

    fn opener(&self, header: &ShareHeader) -> Result<Opener> {
        let attempt = |steps| {
            let held: Vec<_> = self.files.iter().map(|file| file.key_shares(steps)).collect();
            let keys: Vec<_> = self
                .files
                .iter()
                .zip(&held)
                .map(|(file, keys)| (file.number(), &keys[..]))
                .collect();
            let opener = Opener::new(self.layout, ShareHeader::CONTEXT, header.key_hash(), &keys)?;
            for (file, keys) in self.files.iter().zip(&held) {
                if !opener.are_genuine(file.number(), keys) {
                    warn(file.path, "a key share in it is damaged");
                }
            }
            Ok::<_, Error>(opener)
        };
        attempt(self.choose()?.0).or_else(|_| attempt(usize::MAX)).with_context(|| self.hopeless())
    }

    fn hopeless(&self) -> String {
        format!("cannot combine {}", names(&self.files))
    }

    fn read(
        &mut self,
        stripes: &Range<u64>,
        steps: usize,
        files: &[usize],
    ) -> Vec<(usize, Vec<Bytes>)> {
        let read = |&at: &usize| {
            let (number, steps) = (self.files[at].number(), self.files[at].stripes(stripes, steps));
            *self.bytes_read.entry(number).or_default() +=
                steps.iter().map(|s| s.len() as u64).sum::<u64>();
            (number, steps)
        };
        files.iter().map(read).collect()
    }

    fn open(
        &mut self,
        opener: &mut Opener,
        stripes: Range<u64>,
        spare: SecretBuf,
    ) -> Result<Opened> {
        fn borrow(read: &[(usize, Vec<Bytes>)]) -> Vec<(usize, &[Bytes])> {
            read.iter().map(|(number, steps)| (*number, &steps[..])).collect()
        }
        let (steps, chosen) = self.choose()?;
        self.d = self.d.min(chosen.len());
        if let Ok(opened) = opener.open_reusing(
            stripes.clone(),
            &borrow(&self.read(&stripes, steps, &chosen)),
            spare,
        ) {
            return Ok(opened);
        }
        let all = self.read(&stripes, usize::MAX, &Vec::from_iter(0..self.files.len()));
        let (opened, wrong) =
            opener.open_despite_damage(stripes, &borrow(&all)).with_context(|| self.hopeless())?;
        for file in self.files.extract_if(.., |file| wrong.contains(&file.number())) {
            warn(file.path, "it is damaged, and was left out");
        }
        self.d = self.d.min(self.files.len());
        Ok(opened)
    }
}

pub(crate) fn run(args: &CombineArgs, json: bool) -> Result<()> {
    let files = args.shares.iter().filter_map(|path| ShareFile::open(path).transpose());
    let mut files: Vec<_> = files.collect::<Result<_>>()?;
    check_one_split(&files)?;
    let header = files.first().context("none of these is a usable share file")?.header.clone();
    files.sort_by_key(|file| (file.number(), std::cmp::Reverse(file.steps)));
    files.dedup_by_key(|file| file.number());
    let (layout, d) = (header.layout(), files.len());
    let mut shares = Shares { files, layout, d, bytes_read: BTreeMap::new() };
    let mut opener = shares.opener(&header)?;

    let mut output = Output::create(args.output.as_deref())?;
    let (bar, batch) = (output.progress(layout.size()), layout.stripes_within(BATCH_BYTES, d));
    std::thread::scope(|scope| {
        let (sender, batches) = std::sync::mpsc::sync_channel::<Bytes>(1);
        let pool = Pool::new(3);
        let (output, bar) = (&mut output, &bar);
        let write = move || {
            batches
                .iter()
                .try_for_each(|data| output.write(&data).map(|()| bar.inc(data.len() as u64)))
        };
        let writer = std::thread::Builder::new().spawn_scoped(scope, write)?;
        for first in (0..layout.stripes()).step_by(batch as usize) {
            let opened = shares.open(
                &mut opener,
                first..layout.stripes().min(first + batch),
                pool.take(),
            )?;
            if sender.send(pool.lend(opened.data)).is_err() {
                break;
            }
        }
        drop(sender);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    drop(bar);
    let sources = &Vec::from_iter(shares.bytes_read);
    finish_read(output, layout.size(), Cost { d: shares.d, sources, suspects: &[] }, json)
}
