//! `replace`: the admin's side of putting a blank node in the place of a lost one. The site's side is
//! `node join`.
//!
//! 1. `prepare` writes the new node's folder, revokes the old keys, and edits the configs.
//! 2. The operator is told what to carry where.
//! 3. `fill` waits for the node, and repairs until it has joined. It shows its `progress`, and takes
//!    `turns` with a dealer.
//!
//! Every step can be done twice, and `record` lets a second run go on with the first one's key.

mod config_text;
mod fill;
mod prepare;
mod progress;
mod record;
mod turns;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use staircase_client::{Address, Client, ClientConfig};
use staircase_proto::{CertificateError, KeyId};

use crate::setup::cert::SigningArgs;
use crate::setup::folder;
use crate::shell::console::{Format, note, print};
use prepare::Prepared;
use record::Record;

#[derive(Args)]
pub(crate) struct ReplaceArgs {
    #[command(flatten)]
    signing: SigningArgs,
    /// The node to replace
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    node: u8,
    /// Where the new node will be reached [default: where the old one was]
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<Address>,
    /// A new folder for its config and credentials; give the same one to go on after a break
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// A key of the old node that DIR does not know of, as `cert show` prints its id
    #[arg(long, value_name = "KEY_ID", value_parser = parse_key)]
    revoke: Vec<KeyId>,
    /// A further config of a client, a dealer or a gateway to edit, beside those in DIR
    #[arg(long, value_name = "FILE")]
    also: Vec<PathBuf>,
    /// Go on even though the old node still answers, or an earlier replacement may be over
    #[arg(short, long)]
    yes: bool,
}

fn parse_key(text: &str) -> Result<KeyId, CertificateError> {
    text.to_owned().try_into()
}

impl ReplaceArgs {
    fn node(&self) -> usize {
        self.node.into()
    }
}

pub(crate) async fn run(args: &ReplaceArgs, format: Format) -> Result<()> {
    let dir = &args.signing.dir;
    let node = args.node();
    let prepared = prepare::run(args).await?;
    say_what_to_carry(args, &prepared);

    // This one has the new address, and refuses the old keys.
    let client = Client::new(ClientConfig::follow(folder::client_file(dir))?)?;
    let status = fill::wait_for(&client, node, prepared.key).await?;
    Record::note_seen_up(dir, node, prepared.key)?;
    fill::run(client, node, prepared.key, status).await?;
    Record::remove(dir, node)?;

    if format == Format::Json {
        return print(json!({
            "node": node,
            "address": prepared.address.to_string(),
            "key_id": prepared.key.map(|key| key.to_string()),
            "revoked": Vec::from_iter(prepared.old_keys.iter().map(KeyId::to_string)),
        }));
    }
    note(format_args!(
        "Node {node} has joined. If someone else may have its old disk, run `staircase refresh`."
    ));
    Ok(())
}

fn say_what_to_carry(args: &ReplaceArgs, prepared: &Prepared) {
    let node = args.node();
    let Prepared { address, key, old_keys, refused, edited } = prepared;
    for file in edited {
        note(format_args!("Edited {file:?}."));
    }
    note(format_args!(
        "\nCarry {:?} to the site of node {node}, and to no other. With its disk mounted, run there:\n  \
         staircase node join --config node.toml",
        args.out
    ));

    if key.is_some() {
        say_whom_it_refuses(refused.as_deref());
    }

    let mut changes = Vec::new();
    if args.address.is_some() {
        changes.push(format!("in `nodes`, make entry {node} \"{address}\""));
    }
    changes.extend(old_keys.iter().map(|key| format!("to `revoked`, add \"{key}\"")));
    if !changes.is_empty() {
        note(format_args!(
            "\nNo other machine has been told. In every other config of a dealer, a gateway or a \
             client:\n  {}\nThose that are running take it up at once, unless they are of release \
             0.1.0. The other nodes need no change.",
            changes.join("\n  ")
        ));
    }
    if key.is_some() && old_keys.is_empty() {
        note(format_args!(
            "\nwarning: no key of the old node {node} is known here, so none was revoked. If someone \
             else may have it, run this again with --revoke and the id from `staircase cert show`."
        ));
    }
    note("");
}

/// A key that was revoked only at the sites is in no config here, and would work on the new node.
fn say_whom_it_refuses(refused: Option<&[KeyId]>) {
    match refused {
        None => note("\nThe new node refuses only the keys under `revoked` in its node.toml."),
        Some([]) => note("\nThe new node refuses no key."),
        Some(keys) => {
            note("\nThe new node refuses only these keys:");
            keys.iter().for_each(|key| note(format_args!("  {key}")));
        }
    }
    note(
        "Compare that with `revoked` in another node's config, and add any that it lacks to the new \
         node.toml and to the client.toml here. A revoked key that is left out works on the new node.",
    );
}
