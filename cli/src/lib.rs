//! The `staircase` command. It is a library only so that tests can run it; nothing here is a stable
//! API. It may use every other Staircase crate.

mod args;
mod authority;
mod bench;
mod care;
mod cert;
mod combine;
mod console;
mod demo;
mod exit;
mod files;
mod health;
mod help;
mod init;
mod local;
mod objects;
mod process;
mod serve;
mod split;
mod threshold;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::FromArgMatches;
use staircase_client::{Client, ClientConfig, RequestId};
use tracing::Instrument;

use args::{Cli, Command};
#[doc(hidden)]
pub use authority::{Authority, Issued};
use exit::Usage;
#[doc(hidden)]
pub use local::LocalCluster;

/// Runs the command that the process's arguments name.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let cli = Cli::from_arg_matches(&help::command().get_matches()).unwrap_or_else(|e| e.exit());
    let serves = matches!(
        cli.command,
        Command::Node { action: None } | Command::Dealer | Command::Gateway | Command::Dev(_)
    );
    console::start_logging(if serves { "info" } else { "warn" }, cli.log_format);
    let result = process::prepare()
        .and_then(|()| tokio::runtime::Runtime::new())
        .map_err(Into::into)
        .and_then(|runtime| {
            // The command itself runs on this thread and not on a worker, so it may block on output.
            let (id, work) = (RequestId::random(), Box::pin(run(cli)));
            let result = match serves {
                true => runtime.block_on(work),
                false => runtime
                    .block_on(id.clone().scope(work.instrument(staircase_net::request::span(&id)))),
            };
            runtime.shutdown_background();
            result
        });
    exit::report(result)
}

async fn run(Cli { config, json, command, .. }: Cli) -> Result<()> {
    tracing::debug!(release = env!("CARGO_PKG_VERSION"), "starting");
    let own_config = |file| config.clone().ok_or(Usage(format!("pass --config {file}")));
    let client = || connect(config.clone());
    match command {
        Command::Demo { file } => demo::run(file.as_deref()).await,
        Command::Dev(args) => serve::dev(&args).await,
        Command::Init { dir, cluster } => init::run(&dir, &cluster),
        Command::Cert(command) => cert::run(&command, json),
        Command::Node { action } => {
            serve::node(&own_config("DIR/node-1/node.toml")?, action, json).await
        }
        Command::Status { prefix } => care::status(&client()?, &prefix, json).await,
        Command::Verify(args) => care::verify(client()?, &args, json).await,
        Command::Repair(args) => care::repair(client()?, &args, json).await,
        Command::Refresh { prefix, code } => care::refresh(client()?, &prefix, code, json).await,
        Command::Dealer => serve::dealer(&own_config("DIR/dealer/dealer.toml")?).await,
        Command::Gateway => serve::gateway(&own_config("DIR/gateway/gateway.toml")?).await,
        Command::Put(args) => objects::put(client()?, args, json).await,
        Command::Get(args) => objects::get(&client()?, args, json).await,
        Command::Ls { prefix } => objects::ls(&client()?, &prefix.unwrap_or_default(), json).await,
        Command::Stat { name } => objects::stat(&client()?, &name, json).await,
        Command::Rm { name, direct } => objects::rm(client()?, &name, direct, json).await,
        Command::Threshold(args) => threshold::run(&client()?, &args, json).await,
        Command::Bench(args) => bench::run(client()?, &args, json).await,
        Command::Split(args) => split::run(&args, json).await,
        Command::Combine(args) => combine::run(&args, json),
        Command::Health { address } => health::run(&address).await,
        Command::Completions { shell } => help::completions(shell),
    }
}

fn connect(config: Option<PathBuf>) -> Result<Client> {
    let from_env = || std::env::var_os("STAIRCASE_CONFIG").filter(|path| !path.is_empty());
    let path = config.or_else(|| from_env().map(PathBuf::from)).ok_or(Usage(
        "no cluster is named: pass --config DIR/client.toml or set STAIRCASE_CONFIG \
         (`staircase dev` starts a local cluster)"
            .to_owned(),
    ))?;
    Ok(Client::new(ClientConfig::load(path)?)?)
}
