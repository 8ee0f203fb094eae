//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use staircase_client::{Address, PutOptions, Role, Scheme};

/// Keeps secrets and files on n nodes that you do not fully trust.
///
/// Any z nodes learn nothing, any k + z recover the data, and a read from more nodes downloads less.
#[derive(Parser)]
#[command(name = "staircase", version)]
pub(crate) struct Cli {
    /// The config file; client commands also take it from STAIRCASE_CONFIG
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,

    /// The form of the log lines on standard error; RUST_LOG sets their level
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "STAIRCASE_LOG_FORMAT",
        default_value = "text"
    )]
    pub(crate) log_format: LogFormat,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Store a file in a temporary cluster, and show what reads cost
    Demo {
        /// The file to store [default: a sample]
        file: Option<PathBuf>,
    },
    /// Run a whole local cluster in one process; it keeps its data
    Dev(DevArgs),
    /// Write the config files and certificates of a new cluster
    Init {
        /// A new or empty folder
        dir: PathBuf,
        #[command(flatten)]
        cluster: ClusterArgs,
    },
    /// Issue, renew and show certificates
    #[command(subcommand)]
    Cert(CertCommand),
    /// Run a party node, given --config DIR/node-N/node.toml
    Node {
        #[command(subcommand)]
        action: Option<NodeAction>,
    },
    /// Run a dealer, given --config DIR/dealer/dealer.toml
    Dealer,
    /// Run an S3 gateway, given --config DIR/gateway/gateway.toml
    Gateway,
    /// Store a file or standard input
    Put(PutArgs),
    /// Fetch an object, or a range of it
    Get(GetArgs),
    /// List objects: size in bytes, and name
    Ls {
        /// List only the names that start with this
        prefix: Option<String>,
    },
    /// Describe an object
    Stat {
        /// The object's name
        name: String,
    },
    /// Delete an object, and erase its shares
    Rm {
        /// The object's name
        name: String,
        /// Talk to the nodes from this process, not through the dealer
        #[arg(long)]
        direct: bool,
    },
    /// Raise the number of nodes that a read needs; this cannot be undone
    Threshold(ThresholdArgs),
    /// Show each node, and how many more failures reads and writes will survive
    Status {
        /// Count only the objects whose names start with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Find missing and damaged shares, and change nothing
    Verify(VerifyArgs),
    /// Rebuild missing and damaged shares, and bring stale nodes up to date
    Repair(RepairArgs),
    /// Deal objects again with new keys; -k, -z and --steps change their schemes
    Refresh {
        /// Only the objects whose names start with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
        #[command(flatten)]
        code: CodeArgs,
    },
    /// Measure the cluster with random data, which is deleted afterwards
    Bench(BenchArgs),
    /// Split a file into share files, without a cluster
    Split(SplitArgs),
    /// Recover a file from share files
    Combine(CombineArgs),
    /// Ask a server on its monitoring port whether it is healthy
    Health {
        /// The `monitor` address in its config
        address: Address,
    },
    /// Print a script that completes commands in your shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub(crate) enum NodeAction {
    /// Make the data folder of a blank node, to take the place of one whose data is lost
    Init,
    /// Rewrite the database of a stopped node, to give back disk space
    Compact,
}

#[derive(Args)]
pub(crate) struct VerifyArgs {
    /// Only the objects whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    pub(crate) prefix: String,
    /// Use the nodes' own checksums to find damage; that moves no share bytes, and misses lies
    #[arg(long)]
    pub(crate) quick: bool,
}

#[derive(Args)]
pub(crate) struct RepairArgs {
    #[command(flatten)]
    pub(crate) verify: VerifyArgs,
    /// Only say what would be done
    #[arg(long)]
    pub(crate) dry_run: bool,
}

#[derive(Args, Default, PartialEq)]
pub(crate) struct CodeArgs {
    /// Each share is 1/k of the data, and k + z shares recover it [default: 2, or the cluster's]
    #[arg(short)]
    pub(crate) k: Option<usize>,
    /// This many shares reveal nothing [default: 2, or the cluster's]
    #[arg(short)]
    pub(crate) z: Option<usize>,
    /// The read sizes to be optimal for, and the possible thresholds [default: k + z to n]
    #[arg(long, value_delimiter = ',', value_name = "D,…")]
    pub(crate) steps: Vec<usize>,
}

impl CodeArgs {
    pub(crate) fn into_options(self) -> PutOptions {
        let mut options = PutOptions::default();
        (options.k, options.z, options.steps) = (self.k, self.z, self.steps);
        options
    }

    pub(crate) fn scheme(&self, n: Option<usize>) -> Result<Scheme, staircase_codec::Error> {
        let default = Scheme::default();
        let n = n.unwrap_or(default.n());
        let (k, z) = (self.k.unwrap_or(default.k()), self.z.unwrap_or(default.z()));
        if self.steps.is_empty() {
            Scheme::new(n, k, z)
        } else {
            Scheme::with_steps(n, k, z, &self.steps)
        }
    }
}

#[derive(Args, Default, PartialEq)]
pub(crate) struct ClusterArgs {
    /// The number of nodes [default: 6, or the number of hosts]
    #[arg(short)]
    pub(crate) n: Option<usize>,
    #[command(flatten)]
    pub(crate) code: CodeArgs,
    /// The dealer's port; node i gets this plus i, and metrics 1,000 more [default: 7400]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) base_port: Option<u16>,
    /// Each node's host [default: 127.0.0.1]
    #[arg(long, value_delimiter = ',', value_name = "HOST,…")]
    pub(crate) hosts: Vec<String>,
    /// The dealer's host, which sees plaintext and should be no node's [default: 127.0.0.1]
    #[arg(long, value_name = "HOST")]
    pub(crate) dealer_host: Option<String>,
    /// Use the CA in this folder (ca.pem and ca-key.pem), and do not make one
    #[arg(long, value_name = "FOLDER")]
    pub(crate) ca: Option<PathBuf>,
    /// No TLS and no access control: whoever can connect can do anything
    #[arg(long, conflicts_with = "ca")]
    pub(crate) plaintext: bool,
}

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
    pub(crate) ca: Option<PathBuf>,
    /// How long the certificate lasts
    #[arg(long, default_value_t = crate::authority::DAYS, value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) days: u16,
}

#[derive(Args)]
pub(crate) struct HolderArgs {
    /// For a client, whom the logs call this
    #[arg(long, requires = "role", conflicts_with_all = ["node", "dealer"])]
    pub(crate) name: Option<String>,
    /// What the client may do: reader, writer or admin
    #[arg(long, value_delimiter = ',', requires = "name")]
    pub(crate) role: Vec<Role>,
    /// For this node
    #[arg(long, value_name = "N", conflicts_with = "dealer", value_parser = clap::value_parser!(u8).range(1..))]
    pub(crate) node: Option<u8>,
    /// For a dealer
    #[arg(long)]
    pub(crate) dealer: bool,
}

#[derive(Args)]
pub(crate) struct DevArgs {
    /// The cluster's folder; it is set up on first use
    #[arg(default_value = "staircase-dev")]
    pub(crate) dir: PathBuf,
    #[command(flatten)]
    pub(crate) cluster: ClusterArgs,
}

#[derive(Args)]
pub(crate) struct PutArgs {
    /// Any UTF-8 of 1 to 1,024 bytes
    pub(crate) name: String,
    /// The file to store [default: standard input]
    pub(crate) file: Option<PathBuf>,
    /// Deal in this process, not through the dealer
    #[arg(long)]
    pub(crate) direct: bool,
    #[command(flatten)]
    pub(crate) code: CodeArgs,
}

#[derive(Args)]
pub(crate) struct GetArgs {
    /// The object's name
    pub(crate) name: String,
    /// Write to this file, privately and atomically [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Only these bytes, counted from 0 and inclusive; FIRST- reads to the end
    #[arg(long, value_name = "FIRST-LAST", value_parser = range, allow_hyphen_values = true)]
    pub(crate) range: Option<(u64, Option<u64>)>,
    /// Read share bytes from exactly these nodes
    #[arg(long, value_delimiter = ',', value_name = "NODE,…")]
    pub(crate) from: Vec<usize>,
}

fn range(text: &str) -> Result<(u64, Option<u64>), &'static str> {
    let parse = |(first, last): (&str, &str)| {
        let last = if last.is_empty() { None } else { Some(last.parse().ok()?) };
        Some((first.parse().ok()?, last))
    };
    text.split_once('-').and_then(parse).ok_or("write byte positions as in 0-1023, or 1024-")
}

#[derive(Args)]
pub(crate) struct ThresholdArgs {
    /// The object's name, or with --prefix the start of many
    pub(crate) name: String,
    /// The new threshold: one of the object's steps
    #[arg(long, value_name = "T")]
    pub(crate) to: usize,
    /// Change every object whose name starts with NAME
    #[arg(long)]
    pub(crate) prefix: bool,
    /// Do not ask first
    #[arg(short, long)]
    pub(crate) yes: bool,
}

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// The size of the large object
    #[arg(long, default_value = "256MiB")]
    pub(crate) size: bytesize::ByteSize,
    /// How often to put it, and to get it from each number of nodes
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    pub(crate) runs: u8,
    /// How long to spend on each measure of 1 KiB secrets; 0 leaves them out
    #[arg(long, default_value_t = 3)]
    pub(crate) seconds: u16,
    /// Deal in this process, not through the dealer
    #[arg(long)]
    pub(crate) direct: bool,
}

#[derive(Args)]
pub(crate) struct SplitArgs {
    /// The file to split, or - for standard input
    pub(crate) file: PathBuf,
    /// The number of shares [default: 6]
    #[arg(short)]
    pub(crate) n: Option<usize>,
    #[command(flatten)]
    pub(crate) code: CodeArgs,
    /// The folder for the share files
    #[arg(long, value_name = "DIR")]
    pub(crate) out: PathBuf,
}

#[derive(Args)]
pub(crate) struct CombineArgs {
    /// Share files of one split; the more there are, the less is read of each
    #[arg(required = true, value_name = "SHARE")]
    pub(crate) shares: Vec<PathBuf>,
    /// Write to this file, privately and atomically [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
}
