//! `rm`: deleting an object.

use anyhow::Result;
use clap::Args;
use serde_json::json;
use staircase_client::Client;
use staircase_dealer::Dealer;

use super::writer::{Writer, suggest_direct};
use crate::reports::failures_json;
use crate::shell::console::{Format, note, print};

#[derive(Args)]
pub(crate) struct RmArgs {
    /// The object's name
    name: String,
    /// Talk to the nodes from this process, not through the dealer
    #[arg(long)]
    direct: bool,
}

pub(crate) async fn run(client: Client, args: &RmArgs, format: Format) -> Result<()> {
    let writer =
        if args.direct { Writer::Direct(Dealer::new(client)) } else { Writer::ViaDealer(client) };
    let missed = writer.delete(&args.name).await.map_err(suggest_direct)?;
    for failure in &missed {
        note(format_args!("warning: the delete missed {failure}; it keeps its share for now"));
    }
    if format == Format::Json {
        print(json!({"name": args.name, "missed": failures_json(&missed)}))?;
    }
    Ok(())
}
