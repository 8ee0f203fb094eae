//! `cert`: issuing, renewing and showing certificates.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde_json::json;
use staircase_net::config;
use staircase_proto::{ClusterId, Identity, Role};

use super::authority::{Authority, DEFAULT_DAYS, Issued, parse_certificate};
use super::folder::{self, CERT_FILE};
use super::node_keys;
use crate::shell::console::{Format, note, print};
use crate::shell::exit::{Usage, usage};
use crate::shell::files::write_private;

#[derive(Subcommand)]
pub(crate) enum CertCommand {
    /// Make a key and a certificate; for a client, a client.toml too
    Issue {
        #[command(flatten)]
        signing: SigningArgs,
        #[command(flatten)]
        holder: HolderArgs,
        /// The folder to write them to
        #[arg(long, value_name = "FOLDER")]
        out: PathBuf,
    },
    /// Replace certificates with ones that last longer; their keys stay
    Renew {
        #[command(flatten)]
        signing: SigningArgs,
        /// Certificates, or folders that have a cert.pem
        #[arg(required = true, value_name = "CERT")]
        certificates: Vec<PathBuf>,
    },
    /// Print the holder, the expiry and the key id that `revoked` lists
    Show {
        /// Certificates, or folders that have a cert.pem
        #[arg(required = true, value_name = "CERT")]
        certificates: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct SigningArgs {
    /// The folder that `init` wrote
    pub(crate) dir: PathBuf,
    /// The CA's folder [default: DIR/ca]
    #[arg(long, value_name = "FOLDER")]
    ca: Option<PathBuf>,
    /// How long the certificate lasts
    #[arg(long, default_value_t = DEFAULT_DAYS, value_parser = clap::value_parser!(u16).range(1..))]
    days: u16,
}

impl SigningArgs {
    /// A new key, and its certificate.
    pub(crate) fn issue(&self, cluster: &ClusterId, holder: &Identity) -> Result<Issued> {
        self.load_authority()?.issue(cluster, holder, self.days.into())
    }

    fn load_authority(&self) -> Result<Authority> {
        match &self.ca {
            Some(ca_folder) => Authority::load(ca_folder),
            None => Authority::load(&folder::ca_folder(&self.dir)),
        }
    }
}

#[derive(Args)]
pub(crate) struct HolderArgs {
    /// For a client, whom the logs call this
    #[arg(long, requires = "role", conflicts_with_all = ["node", "dealer"])]
    name: Option<String>,
    /// What the client may do: reader, writer or admin
    #[arg(long, value_delimiter = ',', requires = "name")]
    role: Vec<Role>,
    /// For this node
    #[arg(long, value_name = "N", conflicts_with = "dealer", value_parser = clap::value_parser!(u8).range(1..))]
    node: Option<u8>,
    /// For a dealer
    #[arg(long)]
    dealer: bool,
}

impl HolderArgs {
    fn identity(&self) -> Result<Identity, Usage> {
        if let Some(number) = self.node {
            Ok(Identity::Node(number.into()))
        } else if let Some(name) = &self.name {
            Identity::client(name, &self.role).map_err(usage)
        } else if self.dealer {
            Ok(Identity::Dealer)
        } else {
            Err(usage("say whom it is for: --name and --role, --node or --dealer"))
        }
    }

    fn is_client(&self) -> bool {
        self.name.is_some()
    }
}

pub(crate) fn run(command: &CertCommand, format: Format) -> Result<()> {
    match command {
        CertCommand::Issue { signing, holder, out } => issue(signing, holder, out, format),
        CertCommand::Renew { signing, certificates } => renew(signing, certificates, format),
        CertCommand::Show { certificates } => {
            certificates.iter().try_for_each(|path| show(&certificate_file(path), format))
        }
    }
}

fn issue(signing: &SigningArgs, holder: &HolderArgs, out: &Path, format: Format) -> Result<()> {
    let identity = holder.identity()?;
    // The owner's config names the cluster, and is the model for a new client's.
    let owner_file = folder::client_file(&signing.dir);
    let mut settings: toml::Table = config::load(&owner_file)?;
    let cluster = settings.get("cluster").and_then(toml::Value::as_str).unwrap_or_default();
    let cluster =
        ClusterId::try_from(cluster.to_owned()).with_context(|| format!("{owner_file:?}"))?;

    let issued = signing.issue(&cluster, &identity)?;
    issued.save(out)?;
    // Issuing has never needed to write to DIR, so it must not fail for that.
    if let Identity::Node(node) = identity
        && let Err(error) = node_keys::add(&signing.dir, node, issued.key_id()?)
    {
        note(format_args!("warning: `staircase replace` will not know of this key: {error:#}"));
    }
    if holder.is_client() {
        settings.remove("tls");
        let tls = folder::tls_line("");
        write_private(&folder::client_file(out), &format!("{tls}{settings}"))?;
    }
    show(&out.join(CERT_FILE), format)
}

fn renew(signing: &SigningArgs, certificates: &[PathBuf], format: Format) -> Result<()> {
    let authority = signing.load_authority()?;
    for path in certificates {
        let path = certificate_file(path);
        let old = config::read(&path)?;
        let renewed = authority
            .renew(old.as_bytes(), signing.days.into())
            .with_context(|| format!("cannot renew {path:?}"))?;
        write_private(&path, &renewed)?;
        show(&path, format)?;
    }
    Ok(())
}

fn show(path: &Path, format: Format) -> Result<()> {
    let pem = config::read(path)?;
    let certificate = parse_certificate(pem.as_bytes()).with_context(|| format!("{path:?}"))?;
    let holder = certificate.identity.to_string();
    let cluster = certificate.cluster.to_string();
    let key_id = certificate.key_id.to_string();
    let expires = time::OffsetDateTime::from(certificate.expires).date().to_string();
    match format {
        Format::Json => print(
            json!({"holder": holder, "cluster": cluster, "expires": expires, "key_id": key_id}),
        ),
        Format::Text => print(format_args!(
            "{path:?}: {holder} of cluster {cluster}, until {expires}\n  key id {key_id}"
        )),
    }
}

/// A holder's folder stands for the certificate in it.
fn certificate_file(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(CERT_FILE) } else { path.to_owned() }
}
