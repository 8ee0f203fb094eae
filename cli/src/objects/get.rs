//! `get`: an object, or a range of it, to a file or standard output.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use staircase_client::{Client, ReadOptions};

use crate::rate_arg::RateArg;
use crate::reports::{ReadSummary, finish_read};
use crate::shell::console::Format;
use crate::shell::files::Output;
use crate::shell::transfer::Mover;

#[derive(Args)]
pub(crate) struct GetArgs {
    /// The object's name
    name: String,
    /// Write to this file, privately and atomically [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only these bytes, counted from 0 and inclusive; FIRST- reads to the end
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range, allow_hyphen_values = true)]
    range: Option<ByteRange>,
    /// Read share bytes from exactly these nodes
    #[arg(long, value_delimiter = ',', value_name = "NODE,…")]
    from: Vec<usize>,
    #[command(flatten)]
    pub(crate) rate: RateArg,
}

#[derive(Clone)]
struct ByteRange {
    first: u64,
    /// `None` is the object's last byte.
    last: Option<u64>,
}

fn parse_range(text: &str) -> Result<ByteRange, &'static str> {
    const ADVICE: &str = "write byte positions as in 0-1023, or 1024-";
    let (first, last) = text.split_once('-').ok_or(ADVICE)?;
    let first = first.parse().map_err(|_| ADVICE)?;
    let last = match last {
        "" => None,
        digits => Some(digits.parse().map_err(|_| ADVICE)?),
    };
    Ok(ByteRange { first, last })
}

pub(crate) async fn run(client: &Client, args: GetArgs, format: Format) -> Result<()> {
    let mut options = ReadOptions::new();
    if let Some(range) = args.range {
        options = options.range(range.first, range.last);
    }
    if !args.from.is_empty() {
        options = options.from_nodes(args.from);
    }
    let mut output = Output::create(args.output.as_deref())?;
    let transfer = output.transfer(Mover::ThisProcess(client.clone()));
    let mut download = client.read(&args.name, options).await?;

    let size = download.range().end - download.range().start;
    transfer.bar.set_length(size);
    while let Some(chunk) = download.chunk().await? {
        output.write(&chunk)?;
        transfer.bar.inc(chunk.len() as u64);
    }
    drop(transfer);

    let report = download.report();
    let read =
        ReadSummary { size, d: report.d, sources: &report.nodes, suspects: &report.suspects };
    finish_read(output, &read, format)
}
