//! `put`, `get`, `ls`, `stat` and `rm`.

use std::time::UNIX_EPOCH;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Client, Error, NodeFailure, ObjectInfo, ReadOptions};
use staircase_dealer::Dealer;
use staircase_proto::internal::Escaped;

use crate::args::{GetArgs, PutArgs};
use crate::console::{note, print};
use crate::files::{Input, Output};

fn describe(object: &ObjectInfo) -> Value {
    let written = object.written_at().duration_since(UNIX_EPOCH).unwrap_or_default();
    json!({
        "name": object.name.as_str(),
        "size": object.size,
        "n": object.scheme.n(),
        "k": object.scheme.k(),
        "z": object.scheme.z(),
        "threshold": object.threshold,
        "steps": object.scheme.steps(),
        "version": object.version(),
        "written_at_ms": written.as_millis() as u64,
    })
}

pub(crate) fn failures_json(missed: &[NodeFailure]) -> Value {
    missed
        .iter()
        .map(|failure| json!({"index": failure.node(), "cause": failure.cause()}))
        .collect()
}

/// A dealer that is missing need not stop anyone.
pub(crate) fn suggest_direct(error: Error) -> anyhow::Error {
    match error {
        Error::DealerUnreachable { .. } | Error::NoDealer => {
            anyhow::anyhow!("{error}; start `staircase dealer`, or pass --direct")
        }
        other => other.into(),
    }
}

pub(crate) async fn put(client: Client, args: PutArgs, json: bool) -> Result<()> {
    let options = args.code.into_options();
    let input = Input::open(args.file.as_deref())?;
    let bar = input.progress();
    let data = input.chunks(bar.clone());
    let report = match args.direct {
        true => Dealer::new(client).put_stream(&args.name, data, options).await?,
        false => client.put_stream(&args.name, data, options).await.map_err(suggest_direct)?,
    };
    bar.finish_and_clear();
    for failure in &report.missed {
        note(format_args!("warning: the write missed {failure}"));
    }
    let object = &report.object;
    if json {
        let mut value = describe(object);
        value["missed"] = failures_json(&report.missed);
        return print(value);
    }
    let (size, holders) =
        (HumanBytes(object.size), object.scheme.n().saturating_sub(report.missed.len()));
    note(format_args!(
        "stored {}: {size} on {holders} nodes; any {} recover it",
        object.name, object.threshold
    ));
    Ok(())
}

pub(crate) async fn get(client: &Client, args: GetArgs, json: bool) -> Result<()> {
    let mut options = ReadOptions::new();
    if let Some((first, last)) = args.range {
        options = options.range(first, last);
    }
    if !args.from.is_empty() {
        options = options.from_nodes(args.from);
    }
    let mut output = Output::create(args.output.as_deref())?;
    let mut download = client.read(&args.name, options).await?;
    let size = download.range().end - download.range().start;
    let bar = output.progress(size);
    while let Some(chunk) = download.chunk().await? {
        output.write(&chunk)?;
        bar.inc(chunk.len() as u64);
    }
    drop(bar);
    let report = download.report();
    finish_read(
        output,
        size,
        Cost { d: report.d, sources: &report.nodes, suspects: &report.suspects },
        json,
    )
}

/// What was read from each node or share file.
pub(crate) struct Cost<'a> {
    pub(crate) d: usize,
    pub(crate) sources: &'a [(usize, u64)],
    pub(crate) suspects: &'a [NodeFailure],
}

/// Commits the output of `get` or `combine`, and says what it cost.
pub(crate) fn finish_read(
    output: Output,
    size: u64,
    Cost { d, sources, suspects }: Cost<'_>,
    json: bool,
) -> Result<()> {
    let standard = output.is_standard();
    output.commit()?;
    for suspect in suspects {
        note(format_args!("warning: {suspect}"));
    }
    let total: u64 = sources.iter().map(|(_, bytes)| bytes).sum();
    let nodes: Value =
        sources.iter().map(|(i, bytes)| json!({"index": i, "bytes": bytes})).collect();
    let report = json!({"size": size, "d": d, "downloaded_bytes": total, "nodes": nodes, "suspects": failures_json(suspects)});
    match (json, standard) {
        (true, false) => print(report)?,
        (true, true) => note(report),
        (false, false) => note(format_args!(
            "wrote {}, from {} of {d} shares",
            HumanBytes(size),
            HumanBytes(total)
        )),
        (false, true) => {}
    }
    Ok(())
}

pub(crate) async fn ls(client: &Client, prefix: &str, json: bool) -> Result<()> {
    let mut listing = client.list(prefix);
    while let Some(object) = listing.next().await? {
        match json {
            true => print(describe(&object))?,
            false => print(format_args!("{:>13}  {}", object.size, Escaped(object.name.as_str())))?,
        }
    }
    Ok(())
}

pub(crate) async fn stat(client: &Client, name: &str, json: bool) -> Result<()> {
    let object = client.stat(name).await?;
    if json {
        return print(describe(&object));
    }
    print(format_args!(
        "name       {}\nsize       {} bytes ({})\nscheme     {}\nthreshold  {}\nversion    {}",
        Escaped(name),
        object.size,
        HumanBytes(object.size),
        object.scheme,
        object.threshold,
        object.version(),
    ))
}

pub(crate) async fn rm(client: Client, name: &str, direct: bool, json: bool) -> Result<()> {
    let missed = match direct {
        true => Dealer::new(client).delete(name).await?,
        false => client.delete(name).await.map_err(suggest_direct)?,
    };
    for failure in &missed {
        note(format_args!("warning: the delete missed {failure}; it keeps its share for now"));
    }
    if json { print(json!({"name": name, "missed": failures_json(&missed)})) } else { Ok(()) }
}
