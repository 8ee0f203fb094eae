//! `node`, `dealer` and `gateway`: each serves until the process is told to stop.
//!
//! Each catches signals before it starts its server, so that one which comes early still ends in an
//! orderly stop.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use indicatif::HumanBytes;
use serde_json::json;
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_gateway::{Gateway, GatewayConfig};
use staircase_party_node::{Node, NodeConfig, Salvaged};

use crate::shell::console::{Format, count, note, print};
use crate::shell::process::stop_signal;

/// How long calls under way get to finish. Docker kills a container ten seconds after SIGTERM.
pub(crate) const DRAIN: Duration = Duration::from_secs(4);

#[derive(Args)]
pub(crate) struct NodeArgs {
    #[command(subcommand)]
    action: Option<NodeAction>,
}

/// What can be done to a node's data folder.
#[derive(Subcommand)]
enum NodeAction {
    /// Make a blank data folder and run the node; for the first start after `staircase replace`
    Join,
    /// Make the data folder of a blank node, to take the place of one whose data is lost
    Init,
    /// Declare that the data folder of a stopped node was restored from a backup
    Restored,
    /// Rewrite the database of a stopped node, to give back disk space
    Compact,
    /// Rebuild the damaged database of a stopped node, and keep its sound shares
    Salvage {
        /// Give up the parts of the database that the disk will not read, and the shares they record
        #[arg(long)]
        accept_read_errors: bool,
    },
}

impl NodeArgs {
    pub(crate) fn runs_the_node(&self) -> bool {
        matches!(self.action, None | Some(NodeAction::Join))
    }
}

pub(crate) async fn node(config: &Path, args: &NodeArgs, format: Format) -> Result<()> {
    let config = NodeConfig::follow(config)?;
    match args.action {
        None => serve_node(config).await,
        Some(NodeAction::Join) => join(config).await,
        Some(NodeAction::Init) => init_node(&config),
        Some(NodeAction::Restored) => declare_restored(&config),
        Some(NodeAction::Compact) => compact_node(&config, format),
        Some(NodeAction::Salvage { accept_read_errors }) => {
            salvage_node(&config, accept_read_errors, format)
        }
    }
}

async fn serve_node(config: NodeConfig) -> Result<()> {
    let stop = stop_signal()?;
    let node = Node::start(config).await?;
    stop.await;
    node.stop(DRAIN).await;
    Ok(())
}

/// It refuses a folder that has data, even this node's, so nobody can leave it in a service's unit.
/// And once the node has run it refuses an empty one, which is what shows when a disk fails to mount.
async fn join(config: NodeConfig) -> Result<()> {
    let later = "`staircase node --config`, without `join`";
    match Node::init_unless_started(&config) {
        Err(error @ staircase_party_node::Error::NotEmpty(_)) => {
            bail!("{error}. If `node join` has run here before, start the node with {later}")
        }
        made => made?,
    }
    note(format_args!("node {} is blank; from now on, start it with {later}", config.number));
    serve_node(config).await
}

fn init_node(config: &NodeConfig) -> Result<()> {
    Node::init(config)?;
    note(format_args!("node {} is blank; start it, and a repair will fill it", config.number));
    Ok(())
}

fn declare_restored(config: &NodeConfig) -> Result<()> {
    Node::declare_restored(config)?;
    let number = config.number;
    note(format_args!("node {number} is joining; start it, and a repair will bring it up to date"));
    Ok(())
}

fn compact_node(config: &NodeConfig, format: Format) -> Result<()> {
    let (before, after) = Node::compact(config)?;
    if format == Format::Json {
        return print(json!({"before": before, "after": after}));
    }
    note(format_args!("the database went from {} to {}", HumanBytes(before), HumanBytes(after)));
    Ok(())
}

fn salvage_node(config: &NodeConfig, accept_read_errors: bool, format: Format) -> Result<()> {
    let salvage =
        if accept_read_errors { Node::salvage_despite_read_errors } else { Node::salvage };
    let Salvaged { shares, bytes, damaged, ownerless_files, read_errors, .. } = salvage(config)?;
    if format == Format::Json {
        return print(json!({
            "shares": shares,
            "bytes": bytes,
            "damaged": damaged,
            "ownerless_files": ownerless_files,
            "read_errors": read_errors,
        }));
    }
    note(format_args!(
        "met {}, and left {} without a record, for the next start to erase",
        count(read_errors as usize, "read error"),
        count(ownerless_files as usize, "share file"),
    ));
    note(format_args!(
        "kept {} ({}), and found {damaged} damaged; start node {}, and a repair will do the rest",
        count(shares as usize, "share"),
        HumanBytes(bytes),
        config.number,
    ));
    Ok(())
}

pub(crate) async fn dealer(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let dealer = DealerServer::start(DealerConfig::follow(config)?).await?;
    stop.await;
    dealer.stop(DRAIN).await;
    Ok(())
}

pub(crate) async fn gateway(config: &Path) -> Result<()> {
    let stop = stop_signal()?;
    let gateway = Gateway::start(GatewayConfig::follow(config)?).await?;
    stop.await;
    gateway.stop(DRAIN).await;
    Ok(())
}
