//! What several commands report in the same form. Scripts depend on the JSON.

use std::time::UNIX_EPOCH;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{ClusterRecord, NodeFailure, ObjectInfo};

use crate::shell::console::{Format, note, print};
use crate::shell::files::Output;

pub(crate) fn object_json(object: &ObjectInfo) -> Value {
    let written_at = object.written_at().duration_since(UNIX_EPOCH).unwrap_or_default();
    json!({
        "name": object.name.as_str(),
        "size": object.size,
        "n": object.scheme.n(),
        "k": object.scheme.k(),
        "z": object.scheme.z(),
        "threshold": object.threshold,
        "steps": object.scheme.steps(),
        "version": object.version(),
        "written_at_ms": written_at.as_millis() as u64,
    })
}

pub(crate) fn cluster_record_json(record: ClusterRecord) -> Value {
    json!({"n": record.n, "k": record.k, "z": record.z, "level": record.level})
}

pub(crate) fn failures_json(failures: &[NodeFailure]) -> Value {
    let one = |failure: &NodeFailure| json!({"index": failure.node(), "cause": failure.cause()});
    failures.iter().map(one).collect()
}

/// What a `get` or a `combine` read.
pub(crate) struct ReadSummary<'a> {
    /// The bytes of plaintext that it gave.
    pub(crate) size: u64,
    /// The fewest shares that any part of it was decoded from.
    pub(crate) d: usize,
    /// The number of each node or share file, and the bytes that were read from it.
    pub(crate) sources: &'a [(usize, u64)],
    /// Nodes that gave wrong bytes.
    pub(crate) suspects: &'a [NodeFailure],
}

impl ReadSummary<'_> {
    fn downloaded_bytes(&self) -> u64 {
        self.sources.iter().map(|(_, bytes)| bytes).sum()
    }

    fn to_json(&self) -> Value {
        let source = |(number, bytes): &(usize, u64)| json!({"index": number, "bytes": bytes});
        json!({
            "size": self.size,
            "d": self.d,
            "downloaded_bytes": self.downloaded_bytes(),
            "nodes": Value::from_iter(self.sources.iter().map(source)),
            "suspects": failures_json(self.suspects),
        })
    }
}

/// Commits the output of `get` or `combine`, and says what the read cost.
pub(crate) fn finish_read(output: Output, read: &ReadSummary<'_>, format: Format) -> Result<()> {
    let data_is_on_stdout = output.is_standard();
    output.commit()?;
    for suspect in read.suspects {
        note(format_args!("warning: {suspect}"));
    }
    match format {
        Format::Json if data_is_on_stdout => note(read.to_json()),
        Format::Json => print(read.to_json())?,
        Format::Text if data_is_on_stdout => {}
        Format::Text => note(format_args!(
            "wrote {}, from {} of {} shares",
            HumanBytes(read.size),
            HumanBytes(read.downloaded_bytes()),
            read.d
        )),
    }
    Ok(())
}
