//! `node`, `dealer` and `dev`: run until told to stop.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_party_node::{Node, NodeConfig};
use tokio::signal::unix::{SignalKind, signal};

use crate::args::{ClusterArgs, DevArgs};
use crate::console::note;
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

pub(crate) async fn node(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let node = Node::start(NodeConfig::load(config)?).await?;
    stop.await;
    node.stop(DRAIN).await;
    Ok(())
}

pub(crate) async fn dealer(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let dealer = DealerServer::start(DealerConfig::load(config)?).await?;
    stop.await;
    dealer.stop(DRAIN).await;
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
    note(format_args!(
        "A cluster with {} is running; Ctrl-C stops it. In another shell:\n  \
         export STAIRCASE_CONFIG={:?}\n  \
         echo secret | staircase put hello\n  \
         staircase get hello",
        cluster.client_config().scheme(),
        std::path::absolute(client_file)?,
    ));
    stop.await;
    cluster.stop(DRAIN).await;
    Ok(())
}
