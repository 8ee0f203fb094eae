//! `dev`: the nodes, a dealer and a gateway in one process, with data that lasts.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use staircase_gateway::{Gateway, GatewayConfig};

use super::local_cluster::LocalCluster;
use crate::servers::run::DRAIN;
use crate::setup::folder;
use crate::setup::init::{self, ClusterArgs};
use crate::shell::ask::YesArg;
use crate::shell::console::note;
use crate::shell::process::stop_signal;

#[derive(Args)]
pub(crate) struct DevArgs {
    /// The cluster's folder; it is set up on first use
    #[arg(default_value = "staircase-dev")]
    dir: PathBuf,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    yes: YesArg,
}

pub(crate) async fn run(args: &DevArgs) -> Result<()> {
    let dir = &args.dir;
    if !folder::client_file(dir).exists() {
        init::write_cluster(dir, &args.cluster, &args.yes)?;
    } else if args.cluster != ClusterArgs::default() {
        note(format_args!("warning: {dir:?} has a cluster already; its own config files apply"));
    }
    // Not earlier, so that Ctrl-C still ends a question.
    let stop = stop_signal()?;
    let cluster = LocalCluster::open(dir).await?;
    let gateway = Gateway::start(GatewayConfig::follow(folder::gateway_file(dir))?).await?;
    say_how_to_use(dir, &cluster, &gateway)?;

    stop.await;
    // The gateway goes first, because its requests need the nodes to finish.
    gateway.stop(DRAIN).await;
    cluster.stop(DRAIN).await;
    Ok(())
}

fn say_how_to_use(dir: &Path, cluster: &LocalCluster, gateway: &Gateway) -> Result<()> {
    note(format_args!(
        "A cluster with {} is running; Ctrl-C stops it. In another shell:\n  \
         export STAIRCASE_CONFIG={:?}\n  \
         echo secret | staircase put hello\n  \
         staircase get hello",
        cluster.client_config().scheme(),
        std::path::absolute(folder::client_file(dir))?,
    ));
    if let Some(address) = cluster.page_address() {
        note(format_args!("Its status page is at http://{address}/"));
    }
    // The secret stays in its file: this output often ends up in a log.
    note(format_args!(
        "Its S3 gateway is at {}. For an S3 client:\n  \
         set -a; . {:?}; set +a\n  \
         aws s3 mb s3://backups",
        gateway.url(),
        std::path::absolute(folder::s3_env_file(dir))?
    ));
    Ok(())
}
