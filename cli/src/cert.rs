//! `cert`: issuing, renewing and showing certificates.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;
use staircase_net::config;
use staircase_proto::{ClusterId, Identity};

use crate::args::{CertCommand, HolderArgs, SigningArgs};
use crate::authority::{Authority, CERT_FILE, inspect, write_private};
use crate::console::print;
use crate::exit::{Usage, usage};
use crate::init;

pub(crate) fn run(command: &CertCommand, json: bool) -> Result<()> {
    match command {
        CertCommand::Issue { signing, holder, out } => issue(signing, holder, out, json),
        CertCommand::Renew { signing, certificates } => {
            let authority = authority(signing)?;
            certificates.iter().map(|path| file(path)).try_for_each(|path| {
                let renewed = authority.renew(config::read(&path)?.as_bytes(), signing.days.into());
                write_private(&path, &renewed.with_context(|| format!("cannot renew {path:?}"))?)?;
                show(&path, json)
            })
        }
        CertCommand::Show { certificates } => {
            certificates.iter().try_for_each(|path| show(&file(path), json))
        }
    }
}

/// A holder's folder stands for the certificate in it.
fn file(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(CERT_FILE) } else { path.to_owned() }
}

fn authority(args: &SigningArgs) -> Result<Authority> {
    Authority::load(&args.ca.clone().unwrap_or_else(|| init::ca_folder(&args.dir)))
}

fn issue(signing: &SigningArgs, holder: &HolderArgs, out: &Path, json: bool) -> Result<()> {
    let identity = match (holder.node, &holder.name) {
        (Some(number), _) => Identity::Node(number.into()),
        (_, Some(name)) => Identity::client(name, &holder.role).map_err(usage)?,
        _ if holder.dealer => Identity::Dealer,
        _ => Err(Usage("say whom it is for: --name and --role, --node or --dealer".into()))?,
    };
    let template = init::client_file(&signing.dir);
    let mut settings: toml::Table = config::load(&template)?;
    let cluster = settings.get("cluster").and_then(toml::Value::as_str).unwrap_or_default();
    let cluster =
        ClusterId::try_from(cluster.to_owned()).with_context(|| format!("{template:?}"))?;
    authority(signing)?.issue(&cluster, &identity, signing.days.into())?.save(out)?;
    if holder.name.is_some() {
        settings.remove("tls");
        write_private(&init::client_file(out), &format!("{}{settings}", init::tls_line("")))?;
    }
    show(&out.join(CERT_FILE), json)
}

fn show(path: &Path, json: bool) -> Result<()> {
    let facts = inspect(config::read(path)?.as_bytes()).with_context(|| format!("{path:?}"))?;
    let (holder, cluster, key_id) =
        (facts.identity.to_string(), facts.cluster.to_string(), facts.key_id.to_string());
    let expires = time::OffsetDateTime::from(facts.expires).date().to_string();
    if json {
        return print(
            json!({"holder": holder, "cluster": cluster, "expires": expires, "key_id": key_id}),
        );
    }
    print(format_args!(
        "{path:?}: {holder} of cluster {cluster}, until {expires}\n  key id {key_id}"
    ))
}
