//! The list of commands, the options that all of them take, and which code runs each.
//!
//! Here and in each command's arguments, the doc comment of a field or a variant is its `--help`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use staircase_client::{Client, ClientConfig};

use crate::help;
use crate::maintenance::{cluster_record, repair, status};
use crate::objects::{get, inspect, put, remove, threshold};
use crate::replacement;
use crate::servers::{self, health};
use crate::setup::{cert, init};
use crate::share_files::{combine, split};
use crate::shell::ask::YesArg;
use crate::shell::console::Format;
use crate::shell::exit::{Usage, usage};
use crate::trial::{bench, demo, dev};

/// Keeps secrets and files on n nodes that you do not fully trust.
///
/// Any z nodes learn nothing, any k + z recover the data, and a read from more nodes downloads less.
#[derive(Parser)]
#[command(name = "staircase", version)]
pub(crate) struct Cli {
    /// The config file; client commands also take it from STAIRCASE_CONFIG
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
    /// The form of the log lines on standard error; RUST_LOG sets their level
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "STAIRCASE_LOG_FORMAT",
        default_value = "text"
    )]
    pub(crate) log_format: Format,
    #[command(subcommand)]
    command: Command,
}

/// The commands, in the order in which `--help` lists them.
#[derive(Subcommand)]
enum Command {
    /// Store a file in a temporary cluster, and show what reads cost
    Demo(demo::DemoArgs),
    /// Run a whole local cluster in one process; it keeps its data
    Dev(dev::DevArgs),
    /// Write the config files and certificates of a new cluster
    Init(init::InitArgs),
    /// Issue, renew and show certificates
    #[command(subcommand)]
    Cert(cert::CertCommand),
    /// Run a party node, given --config DIR/node-N/node.toml
    Node(servers::run::NodeArgs),
    /// Run a dealer, given --config DIR/dealer/dealer.toml
    Dealer,
    /// Run an S3 gateway, given --config DIR/gateway/gateway.toml
    Gateway,
    /// Store a file or standard input
    Put(put::PutArgs),
    /// Fetch an object, or a range of it
    Get(get::GetArgs),
    /// List objects: size in bytes, and name
    Ls(inspect::LsArgs),
    /// Describe an object
    Stat(inspect::StatArgs),
    /// Delete an object, and erase its shares
    Rm(remove::RmArgs),
    /// Raise the number of nodes that a read needs; this cannot be undone
    Threshold(threshold::ThresholdArgs),
    /// Show each node, and how many more failures reads and writes will survive
    Status(status::StatusArgs),
    /// Find missing and damaged shares, and change nothing
    Verify(repair::VerifyArgs),
    /// Rebuild missing and damaged shares, and bring stale nodes up to date
    Repair(repair::RepairArgs),
    /// Deal objects again with new keys; -k, -z and --steps change their schemes
    Refresh(repair::RefreshArgs),
    /// Put a blank node in the place of a lost one, and fill it
    Replace(replacement::ReplaceArgs),
    /// Raise the cluster to the newest level, once no older release is in use
    Upgrade(YesArg),
    /// Have the nodes record the n, k and z of this config as the cluster's
    RecordScheme(YesArg),
    /// Measure the cluster with random data, which is deleted afterwards
    Bench(bench::BenchArgs),
    /// Split a file into share files, without a cluster
    Split(split::SplitArgs),
    /// Recover a file from share files
    Combine(combine::CombineArgs),
    /// Ask a server on its monitoring port whether it is healthy
    Health(health::HealthArgs),
    /// Print a script that completes commands in your shell
    Completions(help::CompletionsArgs),
}

/// The whole command line, as clap describes it.
fn definition() -> clap::Command {
    help::with_examples(Cli::command())
}

impl Cli {
    /// Ends the process if the arguments are wrong, or only ask for help.
    pub(crate) fn from_process_args() -> Self {
        let matches = definition().get_matches();
        Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
    }

    /// Whether the command serves calls until it is stopped.
    pub(crate) fn runs_a_server(&self) -> bool {
        match &self.command {
            Command::Node(args) => args.runs_the_node(),
            Command::Dealer | Command::Gateway | Command::Dev(_) => true,
            _ => false,
        }
    }

    pub(crate) async fn run(self) -> Result<()> {
        tracing::debug!(release = env!("CARGO_PKG_VERSION"), "starting");
        let format = if self.json { Format::Json } else { Format::Text };
        let config = self.config.as_deref();
        match self.command {
            Command::Put(args) => {
                put::run(args.rate.applied_to(client(config)?)?, args, format).await
            }
            Command::Get(args) => {
                get::run(&args.rate.applied_to(client(config)?)?, args, format).await
            }
            Command::Ls(args) => inspect::ls(&client(config)?, &args, format).await,
            Command::Stat(args) => inspect::stat(&client(config)?, &args, format).await,
            Command::Rm(args) => remove::run(client(config)?, &args, format).await,
            Command::Threshold(args) => {
                threshold::run(&args.rate.applied_to(client(config)?)?, &args, format).await
            }

            Command::Status(args) => status::run(&client(config)?, &args, format).await,
            Command::Verify(args) => {
                repair::verify(args.rate.applied_to(client(config)?)?, &args, format).await
            }
            Command::Repair(args) => {
                repair::repair(args.verify.rate.applied_to(client(config)?)?, &args, format).await
            }
            Command::Refresh(args) => {
                repair::refresh(args.rate.applied_to(client(config)?)?, args, format).await
            }
            Command::Replace(args) => replacement::run(&args, format).await,
            Command::Upgrade(yes) => cluster_record::upgrade(&client(config)?, &yes, format).await,
            Command::RecordScheme(yes) => {
                cluster_record::record_scheme(&client(config)?, &yes, format).await
            }

            Command::Split(args) => split::run(&args, format).await,
            Command::Combine(args) => combine::run(&args, format),

            Command::Init(args) => init::run(&args),
            Command::Cert(command) => cert::run(&command, format),

            Command::Node(args) => {
                servers::run::node(server_config(config, "DIR/node-1/node.toml")?, &args, format)
                    .await
            }
            Command::Dealer => {
                servers::run::dealer(server_config(config, "DIR/dealer/dealer.toml")?).await
            }
            Command::Gateway => {
                servers::run::gateway(server_config(config, "DIR/gateway/gateway.toml")?).await
            }
            Command::Health(args) => health::run(&args).await,

            Command::Demo(args) => demo::run(&args).await,
            Command::Dev(args) => dev::run(&args).await,
            Command::Bench(args) => bench::run(client(config)?, &args, format).await,

            Command::Completions(args) => help::completions(definition(), &args),
        }
    }
}

/// A server takes its config from `--config` alone: `STAIRCASE_CONFIG` names a client's.
fn server_config<'a>(config: Option<&'a Path>, example: &str) -> Result<&'a Path, Usage> {
    config.ok_or_else(|| Usage(format!("pass --config {example}")))
}

/// A client of the cluster that `--config` names, or else `STAIRCASE_CONFIG`.
fn client(config: Option<&Path>) -> Result<Client> {
    let path = match (config, std::env::var_os("STAIRCASE_CONFIG")) {
        (Some(path), _) => path.to_owned(),
        (None, Some(path)) if !path.is_empty() => PathBuf::from(path),
        _ => {
            let advice = "no cluster is named: pass --config DIR/client.toml or set \
                STAIRCASE_CONFIG (`staircase dev` starts a local cluster)";
            return Err(usage(advice).into());
        }
    };
    // A repair or a large transfer can run for days.
    Ok(Client::new(ClientConfig::follow(path)?)?)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let mut shown = BTreeSet::new();
        for example in help::EXAMPLES {
            let matches = definition().try_get_matches_from(help::our_words(example)).unwrap();
            shown.extend(matches.subcommand_name().map(str::to_owned));
        }
        assert_eq!(
            shown,
            definition().get_subcommands().map(|c| c.get_name().to_owned()).collect()
        );
    }
}
