//! `node`, `dealer` and `dev`: run until told to stop.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_gateway::{Gateway, GatewayConfig};
use staircase_party_node::{Node, NodeConfig};
use tokio::signal::unix::{SignalKind, signal};

use crate::args::{ClusterArgs, DevArgs, NodeAction};
use crate::console::{note, print};
use crate::{LocalCluster, init};

/// How long calls under way get to finish. Docker kills a container ten seconds after SIGTERM.
const DRAIN: Duration = Duration::from_secs(4);

/// Completes on SIGINT or SIGTERM. They are caught from the moment that this is called.
pub(crate) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        tracing::info!("stopping");
    })
}

pub(crate) async fn node(config: &Path, action: Option<NodeAction>, json: bool) -> Result<()> {
    let config = NodeConfig::load(config)?;
    match action {
        None => {
            let (stop, node) = (stop_signal()?, Node::start(config).await?);
            stop.await;
            node.stop(DRAIN).await;
        }
        Some(NodeAction::Init) => {
            Node::init(&config)?;
            note(format_args!(
                "node {} is blank; start it, and a repair will fill it",
                config.number
            ));
        }
        Some(NodeAction::Compact) => match Node::compact(&config)? {
            (before, after) if json => print(json!({"before": before, "after": after}))?,
            (before, after) => note(format_args!(
                "the database went from {} to {}",
                HumanBytes(before),
                HumanBytes(after)
            )),
        },
    }
    Ok(())
}

pub(crate) async fn dealer(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let dealer = DealerServer::start(DealerConfig::load(config)?).await?;
    stop.await;
    dealer.stop(DRAIN).await;
    Ok(())
}

pub(crate) async fn gateway(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let gateway = Gateway::start(GatewayConfig::load(config)?).await?;
    stop.await;
    gateway.stop(DRAIN).await;
    Ok(())
}

pub(crate) async fn dev(DevArgs { dir, cluster }: &DevArgs) -> Result<()> {
    let (stop, client_file) = (stop_signal()?, init::client_file(dir));
    if !client_file.exists() {
        init::write_configs(dir, cluster)?;
    } else if *cluster != ClusterArgs::default() {
        note(format_args!("warning: {dir:?} has a cluster already; its own config files apply"));
    }
    let cluster = LocalCluster::open(dir).await?;
    let gateway = Gateway::start(GatewayConfig::load(init::gateway_file(dir))?).await?;
    note(format_args!(
        "A cluster with {} is running; Ctrl-C stops it. In another shell:\n  \
         export STAIRCASE_CONFIG={:?}\n  \
         echo secret | staircase put hello\n  \
         staircase get hello",
        cluster.client_config().scheme(),
        std::path::absolute(client_file)?,
    ));
    if let Some(address) = cluster.page_address() {
        note(format_args!("Its status page is at http://{address}/"));
    }
    // The secret stays in its file: this output often ends up in a log.
    note(format_args!(
        "Its S3 gateway is at {}. For an S3 client:\n  set -a; . {:?}; set +a\n  aws s3 mb s3://backups",
        gateway.url(),
        std::path::absolute(init::s3_env_file(dir))?
    ));
    stop.await;
    gateway.stop(DRAIN).await;
    cluster.stop(DRAIN).await;
    Ok(())
}
