//! `combine`: share files to the file that they came from.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use staircase_codec::sealed::{KeyShare, Layout, Opener, ShareHeader};
use staircase_codec::{Error, SecretBuf};

use crate::args::CombineArgs;
use crate::console::list;
use crate::files::Output;
use crate::objects::finish_read;

/// Share bytes, over all files, that are read at a time.
const BATCH_BYTES: usize = 4 << 20;

struct ShareFile<'a> {
    path: &'a Path,
    file: File,
    len: u64,
    header: ShareHeader,
}

impl<'a> ShareFile<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        let unreadable = || format!("cannot read {path:?}");
        let metadata = fs::metadata(path).with_context(unreadable)?;
        if !metadata.is_file() {
            bail!("{path:?} is not a regular file; name the share files themselves");
        }
        let (file, mut start) = (File::open(path).with_context(unreadable)?, Vec::new());
        (&file).take(ShareHeader::LEN as u64).read_to_end(&mut start).with_context(unreadable)?;
        let header = ShareHeader::parse(&start).with_context(|| format!("{path:?}"))?;
        Ok(Self { path, file, len: metadata.len(), header })
    }

    fn has_step(&self, step: usize) -> bool {
        self.len >= ShareHeader::step_offset(self.header.layout(), step + 1)
    }

    /// Reads from the start of a step's key share.
    fn read(&self, step: usize, offset: u64, len: usize) -> Result<SecretBuf> {
        let (at, mut bytes) =
            (ShareHeader::step_offset(self.header.layout(), step), SecretBuf::zeroed(len));
        let read = self.file.read_exact_at(&mut bytes, at + offset);
        read.with_context(|| format!("cannot read {:?}", self.path))?;
        Ok(bytes)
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

/// Keeps d distinct shares for the largest step that they are long enough for, and gives that step.
fn choose(shares: &mut Vec<ShareFile<'_>>, layout: &Layout) -> Result<usize> {
    shares.sort_by_key(|share| (share.header.number(), std::cmp::Reverse(share.len)));
    shares.dedup_by_key(|share| share.header.number());
    let sizes = layout.scheme().steps();
    let largest = layout.scheme().step_for(shares.len())?;
    let enough = |&step: &usize| shares.iter().filter(|s| s.has_step(step)).count() >= sizes[step];
    let Some(step) = (largest..sizes.len()).find(enough) else {
        let short = || shares.iter().filter(|share| !share.has_step(largest));
        let too_few =
            Error::TooFewShares { have: shares.len() - short().count(), needed: sizes[largest] };
        return Err(too_few).context(format!("{} cannot be used, being cut short", names(short())));
    };
    shares.retain(|share| share.has_step(step));
    shares.truncate(sizes[step]);
    Ok(step)
}

pub(crate) fn run(args: &CombineArgs, json: bool) -> Result<()> {
    let mut shares =
        args.shares.iter().map(|path| ShareFile::open(path)).collect::<Result<Vec<_>>>()?;
    check_one_split(&shares)?;
    let header = shares.first().context("name at least one share file")?.header.clone();
    let layout = header.layout();
    let step = choose(&mut shares, layout)?;
    let numbers = || shares.iter().map(|share| share.header.number());
    let damaged = || format!("cannot combine {}", names(&shares));

    let key_shares = shares.iter().map(|share| share.read(step, 0, KeyShare::LEN));
    let key_shares: Vec<_> = key_shares.collect::<Result<_>>()?;
    let key_shares: Vec<_> =
        key_shares.iter().filter_map(|bytes| KeyShare::from_bytes(bytes)).collect();
    let key_shares: Vec<_> = numbers().zip(&key_shares).collect();
    let mut opener = Opener::new(layout, ShareHeader::CONTEXT, header.key_hash(), &key_shares)
        .with_context(damaged)?;

    let mut output = Output::create(args.output.as_deref())?;
    let bar = output.progress(layout.size());
    let batch = layout.stripes_within(BATCH_BYTES, shares.len());
    for first in (0..layout.stripes()).step_by(batch as usize) {
        let stripes = first..layout.stripes().min(first + batch);
        let read_steps = |share: &ShareFile<'_>| {
            let read = |step| {
                let range = layout.range_in_step(step, stripes.clone());
                share.read(
                    step,
                    KeyShare::LEN as u64 + range.start,
                    (range.end - range.start) as usize,
                )
            };
            (0..=step).map(read).collect::<Result<Vec<_>>>()
        };
        let steps: Vec<_> = shares.iter().map(read_steps).collect::<Result<_>>()?;
        let steps: Vec<_> = numbers().zip(steps.iter().map(Vec::as_slice)).collect();
        let opened = opener.open(stripes, &steps).with_context(damaged)?;
        output.write(&opened.data)?;
        bar.inc(opened.data.len() as u64);
    }
    drop(bar);
    let read: Vec<_> = numbers().map(|number| (number, layout.prefix_len(step + 1))).collect();
    finish_read(output, layout.size(), (shares.len(), &read), json)
}
