//! `put`: a file or standard input to an object.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use staircase_client::{Client, PutReport};

use super::writer::{WriterArgs, suggest_direct};
use crate::rate_arg::RateArg;
use crate::redundancy;
use crate::reports::{failures_json, object_json};
use crate::scheme_args::SchemeArgs;
use crate::shell::ask::YesArg;
use crate::shell::console::{Format, note, print};
use crate::shell::files::Input;

#[derive(Args)]
pub(crate) struct PutArgs {
    /// Any UTF-8 of 1 to 1,024 bytes
    name: String,
    /// The file to store [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    route: WriterArgs,
    #[command(flatten)]
    scheme: SchemeArgs,
    #[command(flatten)]
    yes: YesArg,
    #[command(flatten)]
    pub(crate) rate: RateArg,
}

pub(crate) async fn run(client: Client, args: PutArgs, format: Format) -> Result<()> {
    let options = args.scheme.into_options();
    let input = Input::open(args.file.as_deref())?;
    let names_a_scheme = options.names_a_scheme();
    if names_a_scheme {
        let scheme = options.applied_to(client.config().scheme())?;
        redundancy::check(&scheme, "the object", &args.yes)?;
    }
    let writer = args.route.writer(client);
    let transfer = input.transfer(writer.mover());
    let data = input.chunks(transfer.bar.clone());
    let report = writer.put(&args.name, data, options).await.map_err(suggest_direct)?;
    drop(transfer);
    // The threshold was then the cluster's or the old version's, and whoever chose it was asked.
    if !names_a_scheme && report.object.threshold == report.object.scheme.n() {
        redundancy::warn("the object", report.object.threshold);
    }
    show(&report, format)
}

fn show(report: &PutReport, format: Format) -> Result<()> {
    for failure in &report.missed {
        note(format_args!("warning: the write missed {failure}"));
    }
    let object = &report.object;
    if format == Format::Json {
        let mut value = object_json(object);
        value["missed"] = failures_json(&report.missed);
        return print(value);
    }
    let size = HumanBytes(object.size);
    let holders = object.scheme.n().saturating_sub(report.missed.len());
    note(format_args!(
        "stored {}: {size} on {holders} nodes; any {} recover it",
        object.name, object.threshold
    ));
    Ok(())
}
