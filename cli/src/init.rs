//! `init`: the config files and certificates of a new cluster.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use staircase_client::{Address, ClusterId, Role, Scheme};
use staircase_gateway::GatewayConfig;
use staircase_net::config;
use staircase_party_node::{Node, NodeConfig};
use staircase_proto::Identity;

use crate::args::ClusterArgs;
use crate::authority::{Authority, CA_FILE, CERT_FILE, DAYS, KEY_FILE, write_private};
use crate::console::{list, note};
use crate::exit::{Usage, usage};
use crate::files::private_folder;

const BASE_PORT: u16 = 7400;

/// How far a monitoring port is from its server's, which keeps it clear of a cluster next door.
const MONITOR_OFFSET: u16 = 1000;

pub(crate) fn client_file(dir: &Path) -> PathBuf {
    dir.join("client.toml")
}

pub(crate) fn dealer_file(dir: &Path) -> PathBuf {
    dir.join("dealer").join("dealer.toml")
}

pub(crate) fn gateway_file(dir: &Path) -> PathBuf {
    dir.join("gateway").join("gateway.toml")
}

pub(crate) fn s3_env_file(dir: &Path) -> PathBuf {
    dir.join("gateway").join("s3.env")
}

pub(crate) fn node_file(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("node-{number}")).join("node.toml")
}

pub(crate) fn ca_folder(dir: &Path) -> PathBuf {
    dir.join("ca")
}

/// The config line for credentials whose paths start with `folder`.
pub(crate) fn tls_line(folder: &str) -> String {
    format!(
        "tls = {{ ca = \"{folder}{CA_FILE}\", cert = \"{folder}{CERT_FILE}\", key = \"{folder}{KEY_FILE}\" }}\n"
    )
}

fn on_loopback(near: &Address, port: u16) -> Address {
    if near.is_loopback() { near.with_port(port) } else { Address::loopback(port) }
}

/// The config lines for a server that is to be reached at `address`.
fn listen_lines(address: &Address) -> String {
    let port = address.port();
    let port = port.checked_add(MONITOR_OFFSET).unwrap_or_else(|| port - MONITOR_OFFSET);
    let monitor = on_loopback(address, port);
    format!(
        "listen = \"{}\"\n\
         # For /metrics and /healthz: plain HTTP, open to whoever can connect.\n\
         monitor = \"{monitor}\"\n",
        address.for_listening()
    )
}

pub(crate) fn new_cluster_id() -> Result<ClusterId> {
    Ok(hex::encode(rand::random::<[u8; 8]>()).try_into()?)
}

pub(crate) fn run(dir: &Path, args: &ClusterArgs) -> Result<()> {
    let scheme = write_configs(dir, args)?;
    note(format_args!(
        "Wrote a cluster with {scheme}. To run it:\n  \
         staircase node --config {:?}    (and so on, up to node {})\n  \
         staircase dealer --config {:?}\n  \
         staircase gateway --config {:?}    (for S3 clients)\n  \
         export STAIRCASE_CONFIG={:?}",
        node_file(dir, 1),
        scheme.n(),
        dealer_file(dir),
        gateway_file(dir),
        std::path::absolute(client_file(dir))?,
    ));
    if !args.plaintext && args.ca.is_none() {
        note(format_args!(
            "Give each site only its own folder. {:?} can make any certificate, and nothing \
         needs it to run: keep it offline.",
            ca_folder(dir)
        ));
    }
    Ok(())
}

/// The dealer's address, and then each node's.
fn addresses(args: &ClusterArgs, n: usize) -> Result<Vec<Address>, Usage> {
    if !args.hosts.is_empty() && args.hosts.len() != n {
        return Err(Usage(format!("--hosts names {} hosts, but n is {n}", args.hosts.len())));
    }
    let (base, most) =
        (usize::from(args.base_port.unwrap_or(BASE_PORT)), usize::from(u16::MAX) - n - 1);
    if base > most {
        return Err(Usage(format!("with {n} nodes, --base-port must be from 1 to {most}")));
    }
    let address = |i: usize| {
        let host = if i == 0 { args.dealer_host.as_ref() } else { args.hosts.get(i - 1) };
        let host = host.map_or("127.0.0.1", String::as_str);
        let bare_ipv6 = host.parse::<std::net::Ipv6Addr>().is_ok();
        let host = if bare_ipv6 { format!("[{host}]") } else { host.to_owned() };
        format!("{host}:{}", base + i).parse().map_err(usage)
    };
    (0..=n).map(address).collect()
}

pub(crate) fn write_configs(dir: &Path, args: &ClusterArgs) -> Result<Scheme> {
    let n = args.n.or(Some(args.hosts.len()).filter(|&hosts| hosts > 0));
    let scheme = args.code.scheme(n).map_err(usage)?;
    let addresses = addresses(args, scheme.n())?;
    if fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()) {
        bail!("{dir:?} is not empty; a new cluster needs a new or empty folder");
    }
    let (cluster, dealer, nodes) = (new_cluster_id()?, &addresses[0], &addresses[1..]);
    let authority = match &args.ca {
        _ if args.plaintext => None,
        Some(folder) => Some(Authority::load(folder)?),
        None => {
            let authority = Authority::new(&cluster)?;
            authority.save(&ca_folder(dir))?;
            Some(authority)
        }
    };
    // Saves a holder's credentials beside a config file, and gives that file's lines about them.
    let security = |holder: Identity, config: &Path, folder: &str| {
        let Some(authority) = &authority else { return Ok("plaintext = true\n".to_owned()) };
        authority
            .issue(&cluster, &holder, DAYS.into())?
            .save(&config::beside(config, folder.as_ref()))?;
        let revoked =
            "# Keys to refuse, as `staircase cert show` prints their ids.\nrevoked = []\n";
        anyhow::Ok(tls_line(folder) + revoked)
    };
    let view = format!(
        "cluster = \"{cluster}\"\n\
         # Node 1 comes first.\n\
         nodes = [\n{}]\n\
         # Any z nodes learn nothing, and any k + z recover the data. Quorums follow from these\n\
         # two, so they must be the same for every client and dealer.\n\
         k = {}\n\
         z = {}\n\
         # The read sizes that new objects are optimal for, and the thresholds that they can have.\n\
         steps = [{}]\n",
        nodes.iter().map(|node| format!("    \"{node}\",\n")).collect::<String>(),
        scheme.k(),
        scheme.z(),
        list(scheme.steps()),
    );
    for (number, address) in (1..).zip(nodes) {
        let (file, listen) = (node_file(dir, number), listen_lines(address));
        let security = security(Identity::Node(number), &file, "")?;
        let text = format!(
            "cluster = \"{cluster}\"\n\
             number = {number}\n\
             {listen}\
             # Paths are relative to this file.\n\
             data = \"data\"\n\
             {security}"
        );
        write(&file, &text)?;
        Node::init(&NodeConfig::load(&file)?)?;
    }
    let (file, listen) = (dealer_file(dir), listen_lines(dealer));
    let own = security(Identity::Dealer, &file, "")?;
    write(&file, &format!("{listen}\n[client]\n{own}{view}"))?;
    let own = security(
        Identity::client("gateway", &[Role::Reader, Role::Writer])?,
        &gateway_file(dir),
        "",
    )?;
    let port = dealer.port() + scheme.n() as u16 + 1;
    write_gateway(dir, &on_loopback(dealer, port), &format!("{own}{view}"))?;
    // Last, because `dev` takes this file to mean that the folder is complete.
    let own = security(Identity::client("owner", &[Role::Admin])?, &client_file(dir), "client/")?;
    write(&client_file(dir), &format!("dealer = \"{dealer}\"\n{own}{view}"))?;
    Ok(scheme)
}

fn write_gateway(dir: &Path, address: &Address, client: &str) -> Result<()> {
    let id = format!("SC{}", hex::encode_upper(rand::random::<[u8; 9]>()));
    let (secret, region) = (hex::encode(rand::random::<[u8; 20]>()), GatewayConfig::DEFAULT_REGION);
    let config = format!(
        "{}# Off loopback it needs a certificate that S3 clients trust:\n\
         # https = {{ cert = \"https-cert.pem\", key = \"https-key.pem\" }}\n\n\
         [[keys]]\n\
         id = \"{id}\"\n\
         secret = \"{secret}\"\n\
         # Or \"read-only\".\n\
         access = \"read-write\"\n\n\
         [client]\n{client}",
        listen_lines(address)
    );
    write(&gateway_file(dir), &config)?;
    let env = format!(
        "AWS_ENDPOINT_URL=http://{address}\nAWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}\n\
         AWS_REGION={region}\nAWS_DEFAULT_REGION={region}\n"
    );
    write(&s3_env_file(dir), &env)
}

fn write(path: &Path, text: &str) -> Result<()> {
    path.parent().map_or(Ok(()), private_folder)?;
    write_private(path, text)
}
