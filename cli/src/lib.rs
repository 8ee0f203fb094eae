//! The `staircase` command. It may use every other Staircase crate.
//!
//! This library is internal to Staircase: it exists so that tests can run the command, and any of it
//! may change in any release.
//!
//! `command_line` lists the commands and runs the one that is asked for. They are grouped by what a
//! user does, and each has its arguments beside its code:
//!
//! | Module | Commands |
//! |---|---|
//! | `objects` | `put`, `get`, `ls`, `stat`, `rm`, `threshold` |
//! | `maintenance` | `status`, `verify`, `repair`, `refresh`, `upgrade`, `record-scheme` |
//! | `replacement` | `replace` |
//! | `share_files` | `split`, `combine` |
//! | `setup` | `init`, `cert` |
//! | `servers` | `node`, `dealer`, `gateway`, `health` |
//! | `trial` | `demo`, `dev`, `bench` |
//!
//! Beneath them are `scheme_args`, `redundancy` and `reports`, which several groups share, and
//! `shell`: files, the console, signals and exit codes.

mod command_line;
mod help;
mod maintenance;
mod objects;
mod rate_arg;
mod redundancy;
mod replacement;
mod reports;
mod scheme_args;
mod servers;
mod setup;
mod share_files;
mod shell;
mod trial;

use std::process::ExitCode;

use anyhow::Result;
use staircase_client::RequestId;
use tracing::Instrument;

use command_line::Cli;
pub use setup::authority::{Authority, Issued};
use shell::{exit, logging, process};
pub use trial::local_cluster::LocalCluster;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::from_process_args();
    let default_level = if cli.runs_a_server() { "info" } else { "warn" };
    logging::start(default_level, cli.log_format);
    exit::report(run(cli))
}

fn run(cli: Cli) -> Result<()> {
    process::prepare()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let runs_a_server = cli.runs_a_server();
    // The command itself runs on this thread and not on a worker, so it may block on output.
    let command = Box::pin(cli.run());
    let result = if runs_a_server {
        runtime.block_on(command)
    } else {
        // All of the command's calls carry one id, by which the servers' logs can be searched.
        let id = RequestId::random();
        let span = staircase_net::request::span(&id);
        runtime.block_on(id.scope(command.instrument(span)))
    };
    // Dropping the runtime would wait for its blocking tasks, whose results nobody needs now.
    runtime.shutdown_background();
    result
}
