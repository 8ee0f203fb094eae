//! `init`: the config files and certificates of a new cluster.
//!
//! The files are written as text, not serialized, so that they can carry comments for the operator.

use std::fs;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use staircase_client::{Address, ClusterId, Role, Scheme};
use staircase_gateway::GatewayConfig;
use staircase_net::config;
use staircase_party_node::{Node, NodeConfig};
use staircase_proto::Identity;
use staircase_proto::limits::NEWEST_LEVEL;

use super::authority::{Authority, DEFAULT_DAYS};
use super::{folder, node_keys};
use crate::redundancy;
use crate::scheme_args::SchemeArgs;
use crate::shell::ask::YesArg;
use crate::shell::console::{list, note};
use crate::shell::exit::{Usage, usage};
use crate::shell::files::{private_folder, write_private};

const DEFAULT_BASE_PORT: u16 = 7400;

/// How far a monitoring port is from its server's, which keeps it clear of a cluster next door.
const MONITOR_OFFSET: u16 = 1000;

#[derive(Args)]
pub(crate) struct InitArgs {
    /// A new or empty folder
    dir: PathBuf,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    yes: YesArg,
}

/// The shape of a new cluster, for `init` and `dev`.
#[derive(Args, Default, PartialEq)]
pub(crate) struct ClusterArgs {
    /// The number of nodes [default: 6, or the number of hosts]
    #[arg(short)]
    n: Option<usize>,
    #[command(flatten)]
    scheme: SchemeArgs,
    /// The dealer's port; node i gets this plus i, and metrics 1,000 more [default: 7400]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    base_port: Option<u16>,
    /// Each node's host [default: 127.0.0.1]
    #[arg(long, value_delimiter = ',', value_name = "HOST,…")]
    hosts: Vec<String>,
    /// The dealer's host, which sees plaintext and should be no node's [default: 127.0.0.1]
    #[arg(long, value_name = "HOST")]
    dealer_host: Option<String>,
    /// Use the CA in this folder (ca.pem and ca-key.pem), and do not make one
    #[arg(long, value_name = "FOLDER")]
    ca: Option<PathBuf>,
    /// No TLS and no access control: whoever can connect can do anything
    #[arg(long, conflicts_with = "ca")]
    plaintext: bool,
}

pub(crate) fn run(InitArgs { dir, cluster, yes }: &InitArgs) -> Result<()> {
    let scheme = write_cluster(dir, cluster, yes)?;
    note(format_args!(
        "Wrote a cluster with {scheme}. To run it:\n  \
         staircase node --config {:?}    (and so on, up to node {})\n  \
         staircase dealer --config {:?}\n  \
         staircase gateway --config {:?}    (for S3 clients)\n  \
         export STAIRCASE_CONFIG={:?}",
        folder::node_file(dir, 1),
        scheme.n(),
        folder::dealer_file(dir),
        folder::gateway_file(dir),
        std::path::absolute(folder::client_file(dir))?,
    ));
    let made_a_ca = !cluster.plaintext && cluster.ca.is_none();
    if made_a_ca {
        note(format_args!(
            "Give each site only its own folder. {:?} can make any certificate, and nothing \
         needs it to run: keep it offline.",
            folder::ca_folder(dir)
        ));
    }
    Ok(())
}

/// Writes everything that a new cluster needs into `dir`, and gives the cluster's scheme.
pub(crate) fn write_cluster(dir: &Path, args: &ClusterArgs, yes: &YesArg) -> Result<Scheme> {
    let n = match args.n {
        None if !args.hosts.is_empty() => Some(args.hosts.len()),
        n => n,
    };
    let scheme = args.scheme.to_scheme(n).map_err(usage)?;
    let addresses = Addresses::choose(args, scheme.n())?;
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
        bail!("{dir:?} is not empty; a new cluster needs a new or empty folder");
    }
    redundancy::check_cluster(&scheme, yes)?;
    let id = new_cluster_id()?;
    let authority = choose_authority(dir, args, &id)?;

    let cluster = NewCluster { dir, id, scheme, addresses, authority };
    for (number, address) in (1..).zip(&cluster.addresses.nodes) {
        cluster.write_node(number, address)?;
    }
    cluster.write_dealer()?;
    cluster.write_gateway()?;
    // Last, because `dev` takes this file to mean that the folder is complete.
    cluster.write_client()?;
    Ok(cluster.scheme)
}

pub(crate) fn new_cluster_id() -> Result<ClusterId> {
    Ok(hex::encode(rand::random::<[u8; 8]>()).try_into()?)
}

/// The user's own CA, or a new one that is saved in `dir`, or none for a cluster without TLS.
fn choose_authority(dir: &Path, args: &ClusterArgs, id: &ClusterId) -> Result<Option<Authority>> {
    if args.plaintext {
        return Ok(None);
    }
    if let Some(ca_folder) = &args.ca {
        return Authority::load(ca_folder).map(Some);
    }
    let authority = Authority::new(id)?;
    authority.save(&folder::ca_folder(dir))?;
    Ok(Some(authority))
}

/// Where the servers are reached. Their ports follow each other, in the order of these fields.
struct Addresses {
    dealer: Address,
    nodes: Vec<Address>,
    gateway: Address,
}

impl Addresses {
    fn choose(args: &ClusterArgs, n: usize) -> Result<Self, Usage> {
        if !args.hosts.is_empty() && args.hosts.len() != n {
            return Err(Usage(format!("--hosts names {} hosts, but n is {n}", args.hosts.len())));
        }
        let base_port = usize::from(args.base_port.unwrap_or(DEFAULT_BASE_PORT));
        let Ok(gateway_port) = u16::try_from(base_port + n + 1) else {
            let highest = usize::from(u16::MAX) - n - 1;
            return Err(Usage(format!("with {n} nodes, --base-port must be from 1 to {highest}")));
        };

        let dealer = address(args.dealer_host.as_deref(), base_port)?;
        let mut nodes = Vec::new();
        for number in 1..=n {
            let host = args.hosts.get(number - 1).map(String::as_str);
            nodes.push(address(host, base_port + number)?);
        }
        // The gateway speaks plain HTTP until it is given a certificate.
        let gateway = on_loopback(&dealer, gateway_port);
        Ok(Self { dealer, nodes, gateway })
    }
}

fn address(host: Option<&str>, port: usize) -> Result<Address, Usage> {
    let host = host.unwrap_or("127.0.0.1");
    let needs_brackets = host.parse::<Ipv6Addr>().is_ok();
    let text = if needs_brackets { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    text.parse().map_err(usage)
}

/// An address on loopback: on the host of `near` if that is one, and else on the usual one.
fn on_loopback(near: &Address, port: u16) -> Address {
    if near.is_loopback() { near.with_port(port) } else { Address::loopback(port) }
}

/// A cluster whose files are being written.
struct NewCluster<'a> {
    dir: &'a Path,
    id: ClusterId,
    scheme: Scheme,
    addresses: Addresses,
    /// `None` for a cluster without TLS.
    authority: Option<Authority>,
}

impl NewCluster<'_> {
    /// Writes a node's config and credentials, and makes its data folder.
    fn write_node(&self, number: usize, address: &Address) -> Result<()> {
        let file = folder::node_file(self.dir, number);
        let security = self.issue_credentials(&Identity::Node(number), &file, "")?;
        let text = node_text(&self.id, number, address, &security);
        write(&file, &text)?;
        self.write_cluster_record(&file)?;
        Node::init_founding(&NodeConfig::load(&file)?)?;
        Ok(())
    }

    /// Writes what a node is to record of its cluster, beside its `config_file`.
    fn write_cluster_record(&self, config_file: &Path) -> Result<()> {
        let text = format!(
            "# What the node records of its cluster when it starts blank. After that, only\n\
             # `staircase record-scheme`, `staircase upgrade` and repairs change its record.\n\
             cluster = \"{cluster}\"\n\
             n = {n}\n\
             k = {k}\n\
             z = {z}\n\
             level = {NEWEST_LEVEL}\n",
            cluster = self.id,
            n = self.scheme.n(),
            k = self.scheme.k(),
            z = self.scheme.z(),
        );
        write(&config_file.with_file_name(NodeConfig::CLUSTER_RECORD_FILE), &text)
    }

    fn write_dealer(&self) -> Result<()> {
        let file = folder::dealer_file(self.dir);
        let listen = listen_lines(&self.addresses.dealer);
        let security = self.issue_credentials(&Identity::Dealer, &file, "")?;
        let cluster = self.cluster_lines();
        write(&file, &format!("{listen}\n[client]\n{security}{cluster}"))
    }

    /// Writes the gateway's files with a new access key, and the same key for S3 clients.
    fn write_gateway(&self) -> Result<()> {
        let file = folder::gateway_file(self.dir);
        let address = &self.addresses.gateway;
        let listen = listen_lines(address);
        let holder = Identity::client("gateway", &[Role::Reader, Role::Writer])?;
        let security = self.issue_credentials(&holder, &file, "")?;
        let cluster = self.cluster_lines();
        let key_id = format!("SC{}", hex::encode_upper(rand::random::<[u8; 9]>()));
        let secret = hex::encode(rand::random::<[u8; 20]>());
        let text = format!(
            "{listen}\
             # Off loopback it needs a certificate that S3 clients trust:\n\
             # https = {{ cert = \"https-cert.pem\", key = \"https-key.pem\" }}\n\n\
             [[keys]]\n\
             id = \"{key_id}\"\n\
             secret = \"{secret}\"\n\
             # Or \"read-only\".\n\
             access = \"read-write\"\n\n\
             [client]\n\
             {security}{cluster}"
        );
        write(&file, &text)?;

        let region = GatewayConfig::DEFAULT_REGION;
        let environment = format!(
            "AWS_ENDPOINT_URL=http://{address}\n\
             AWS_ACCESS_KEY_ID={key_id}\n\
             AWS_SECRET_ACCESS_KEY={secret}\n\
             AWS_REGION={region}\n\
             AWS_DEFAULT_REGION={region}\n"
        );
        write(&folder::s3_env_file(self.dir), &environment)
    }

    /// Writes the config of the cluster's owner, who is an admin.
    fn write_client(&self) -> Result<()> {
        let file = folder::client_file(self.dir);
        let dealer = &self.addresses.dealer;
        let holder = Identity::client("owner", &[Role::Admin])?;
        let security = self.issue_credentials(&holder, &file, "client/")?;
        let cluster = self.cluster_lines();
        write(&file, &format!("dealer = \"{dealer}\"\n{security}{cluster}"))
    }

    /// Saves new credentials for `holder` in `subfolder`, beside `config_file`. Gives that file's
    /// lines about them.
    fn issue_credentials(
        &self,
        holder: &Identity,
        config_file: &Path,
        subfolder: &str,
    ) -> Result<String> {
        let Some(authority) = &self.authority else {
            return Ok(security_lines(None));
        };
        let issued = authority.issue(&self.id, holder, DEFAULT_DAYS.into())?;
        issued.save(&config::beside(config_file, Path::new(subfolder)))?;
        if let Identity::Node(number) = holder {
            node_keys::add(self.dir, *number, issued.key_id()?)?;
        }
        Ok(security_lines(Some(subfolder)))
    }

    /// The config lines that describe the cluster to whoever calls its nodes.
    fn cluster_lines(&self) -> String {
        let nodes: String =
            self.addresses.nodes.iter().map(|node| format!("    \"{node}\",\n")).collect();
        format!(
            "cluster = \"{cluster}\"\n\
             # Node 1 comes first.\n\
             nodes = [\n{nodes}]\n\
             # Any z nodes learn nothing, and any k + z recover the data. Quorums follow from these\n\
             # two, so they must be the same for every client and dealer.\n\
             k = {k}\n\
             z = {z}\n\
             # The read sizes that new objects are optimal for, and the thresholds that they can have.\n\
             steps = [{steps}]\n",
            cluster = self.id,
            k = self.scheme.k(),
            z = self.scheme.z(),
            steps = list(self.scheme.steps()),
        )
    }
}

/// The config of a node that is to be reached at `address`.
pub(crate) fn node_text(
    cluster: &ClusterId,
    number: usize,
    address: &Address,
    security: &str,
) -> String {
    let listen = listen_lines(address);
    format!(
        "cluster = \"{cluster}\"\n\
         number = {number}\n\
         {listen}\
         # Paths are relative to this file.\n\
         data = \"data\"\n\
         {security}"
    )
}

/// The config lines for credentials in `subfolder`, or for none.
pub(crate) fn security_lines(subfolder: Option<&str>) -> String {
    let Some(subfolder) = subfolder else { return "plaintext = true\n".to_owned() };
    let tls = folder::tls_line(subfolder);
    format!(
        "{tls}\
         # Keys to refuse, as `staircase cert show` prints their ids.\n\
         revoked = []\n"
    )
}

/// The config lines for a server that is to be reached at `address`.
fn listen_lines(address: &Address) -> String {
    let port = address.port();
    let monitor_port = port.checked_add(MONITOR_OFFSET).unwrap_or_else(|| port - MONITOR_OFFSET);
    let monitor = on_loopback(address, monitor_port);
    let listen = address.for_listening();
    format!(
        "listen = \"{listen}\"\n\
         # For /metrics and /healthz: plain HTTP, open to whoever can connect.\n\
         monitor = \"{monitor}\"\n"
    )
}

/// Writes a private file, and makes its folder if need be.
fn write(path: &Path, text: &str) -> Result<()> {
    if let Some(parent) = path.parent() {
        private_folder(parent)?;
    }
    write_private(path, text)
}
