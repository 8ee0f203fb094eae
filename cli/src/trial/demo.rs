//! `demo`: the whole product on one screen. Every figure is measured on a real cluster.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use bytes::Bytes;
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use staircase_client::{
    Address, Client, Error, ErrorKind, PutOptions, ReadOptions, ReadReport, Scheme,
};
use staircase_codec::Kernel;
use staircase_party_node::InlineLimit;

use super::local_cluster::LocalCluster;
use crate::shell::console::{self, print};
use crate::shell::files::Input;
use crate::shell::process::stop_signal;

const OBJECT_NAME: &str = "demo";
const SAMPLE_MIB: usize = 24;

/// All the nodes share this machine, so one that lags is not a reason to leave it out.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Args)]
pub(crate) struct DemoArgs {
    /// The file to store [default: a sample]
    file: Option<PathBuf>,
}

pub(crate) async fn run(args: &DemoArgs) -> Result<()> {
    let input = match &args.file {
        Some(file) => Some(Input::open(Some(file))?),
        None => None,
    };
    // Ctrl-C is caught so that the temporary folder is removed.
    let stop = stop_signal()?;
    let dir = tempfile::tempdir().context("cannot create a temporary folder")?;
    let (mut cluster, _authority) = LocalCluster::create(
        dir.path(),
        &Scheme::default(),
        Address::loopback(0),
        // In files, even a small share can be seen to shrink.
        |node| node.inline_limit = InlineLimit::bytes(0),
        |dealer| dealer.client = dealer.client.clone().with_patience(PATIENCE, PATIENCE),
    )
    .await?;
    let result = tokio::select! {
        result = show(&mut cluster, input) => result,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    cluster.stop(Duration::ZERO).await;
    result
}

async fn show(cluster: &mut LocalCluster, input: Option<Input>) -> Result<()> {
    let client = Client::new(cluster.client_config())?;
    let scheme = client.config().scheme().clone();
    print(format_args!(
        "Staircase: {} nodes and a dealer on loopback, with mutual TLS; kernel {}",
        scheme.n(),
        Kernel::best().name()
    ))?;

    let started = Instant::now();
    let stored = Stored::put(client, input).await?;
    print(format_args!(
        "Stored {} in {:.2} s. Any {} nodes learn nothing; any {} recover it.",
        HumanBytes(stored.size),
        started.elapsed().as_secs_f64(),
        scheme.z(),
        scheme.threshold()
    ))?;

    show_read_costs(&stored, &scheme).await?;
    show_lost_nodes(cluster, &stored, &scheme).await?;
    show_raised_threshold(cluster, &stored, &scheme).await?;
    show_old_threshold_failing(cluster, &stored, &scheme).await?;
    print("\nEvery read that succeeded matched the original's SHA-256.")
}

/// A table of what a read from each number of nodes downloads.
async fn show_read_costs(stored: &Stored, scheme: &Scheme) -> Result<()> {
    print("")?;
    print_row(["nodes", "bytes read", "× size", "paper's bound", "classic read"])?;
    // A classic scheme reads t whole shares of size / k each, however many nodes are up.
    let classic = (stored.size * scheme.threshold() as u64).div_ceil(scheme.k() as u64);
    for &d in scheme.steps() {
        let report = stored.read(ReadOptions::new().from_nodes(1..=d)).await?;
        // What any z of the d nodes send reveals nothing, so the other d − z must send at least the
        // size between them.
        let bound = (stored.size * d as u64).div_ceil((d - scheme.z()) as u64);
        print_row([
            &report.d.to_string(),
            &HumanCount(report.downloaded_bytes()).to_string(),
            &stored.ratio(&report),
            &HumanCount(bound).to_string(),
            &HumanCount(classic).to_string(),
        ])?;
    }
    Ok(())
}

fn print_row([nodes, read, ratio, bound, classic]: [&str; 5]) -> Result<()> {
    print(format_args!("{nodes:>6} {read:>16} {ratio:>9} {bound:>16} {classic:>16}"))
}

/// Reads with only t nodes up, and starts the others again.
async fn show_lost_nodes(
    cluster: &mut LocalCluster,
    stored: &Stored,
    scheme: &Scheme,
) -> Result<()> {
    let spare_nodes = scheme.threshold() + 1..=scheme.n();
    print(format_args!("\nStop nodes {}:", console::list(spare_nodes.clone())))?;
    for node in spare_nodes.clone() {
        cluster.stop_node(node).await;
    }
    stored.show_read().await?;
    for node in spare_nodes {
        cluster.start_node(node).await?;
    }
    Ok(())
}

/// Raises the threshold by one, and shows that shares shrink and still read.
async fn show_raised_threshold(
    cluster: &LocalCluster,
    stored: &Stored,
    scheme: &Scheme,
) -> Result<()> {
    let t = scheme.threshold();
    print(format_args!("Restart them, and raise the threshold from {t} to {}:", t + 1))?;
    let before = share_size_on_disk(cluster)?;
    let plan = stored.client.plan_threshold(OBJECT_NAME, t + 1, |_, _| ()).await?;
    let report = plan.apply().await?;
    ensure!(report.missed.is_empty(), "the change missed {}", console::list(&report.missed));
    let after = share_size_on_disk(cluster)?;
    print(format_args!("  a share on disk shrinks from {before} to {after}"))?;
    stored.show_read().await
}

/// Stops nodes one by one until t are left, which are no longer enough.
async fn show_old_threshold_failing(
    cluster: &mut LocalCluster,
    stored: &Stored,
    scheme: &Scheme,
) -> Result<()> {
    let t = scheme.threshold();
    for node in (t + 1..=scheme.n()).rev() {
        print(format_args!("Stop node {node}:"))?;
        cluster.stop_node(node).await;
        let nodes_up = node - 1;
        if nodes_up > t {
            stored.show_read().await?;
        }
    }
    let outcome = stored.read(ReadOptions::new()).await;
    match outcome.map_err(anyhow::Error::downcast::<Error>) {
        Err(Ok(error)) if error.kind() == ErrorKind::TooFewNodes => {
            // The message goes on to list each node's failure, in brackets.
            let message = error.to_string();
            let reason = message.split(" (").next().unwrap_or(&message);
            print(format_args!("  the old threshold fails: {reason}"))
        }
        other => bail!("a read from {t} nodes should have failed for too few, but gave {other:?}"),
    }
}

/// The size of node 1's share. The cluster has no other object.
fn share_size_on_disk(cluster: &LocalCluster) -> Result<HumanBytes> {
    let mut size = 0;
    for file in cluster.share_files(1)? {
        size += file.metadata()?.len();
    }
    Ok(HumanBytes(size))
}

fn random_mib() -> Bytes {
    let mut chunk = vec![0; 1 << 20];
    rand::fill(&mut chunk[..]);
    Bytes::from(chunk)
}

/// The object that the demo stored.
struct Stored {
    client: Client,
    size: u64,
    digest: digest::Digest,
}

impl Stored {
    /// Stores the input, or else a random sample.
    async fn put(client: Client, input: Option<Input>) -> Result<Self> {
        let bar = match &input {
            Some(input) => input.progress(),
            None => ProgressBar::hidden(),
        };
        let data = match input {
            Some(input) => input.chunks(bar.clone()).left_stream(),
            None => stream::repeat_with(|| Ok(random_mib())).take(SAMPLE_MIB).right_stream(),
        };
        let mut hash = digest::Context::new(&digest::SHA256);
        let data = data.inspect_ok(|chunk| hash.update(chunk));
        let report = client.put_stream(OBJECT_NAME, data, PutOptions::default()).await?;
        ensure!(report.missed.is_empty(), "the write missed {}", console::list(&report.missed));
        Ok(Self { client, size: report.object.size, digest: hash.finish() })
    }

    /// Reads the whole object, and checks it against the original.
    async fn read(&self, options: ReadOptions) -> Result<ReadReport> {
        let mut download = self.client.read(OBJECT_NAME, options).await?;
        let mut hash = digest::Context::new(&digest::SHA256);
        let bar = console::progress(Some(self.size));
        while let Some(chunk) = download.chunk().await? {
            hash.update(&chunk);
            bar.inc(chunk.len() as u64);
        }
        ensure!(hash.finish().as_ref() == self.digest.as_ref(), "a read gave the wrong bytes");
        Ok(download.report())
    }

    async fn show_read(&self) -> Result<()> {
        let report = self.read(ReadOptions::new()).await?;
        let read = HumanBytes(report.downloaded_bytes());
        print(format_args!(
            "  a read uses {} nodes and downloads {read} ({} × size)",
            report.d,
            self.ratio(&report)
        ))
    }

    /// What a read downloaded, as a multiple of the object's size.
    fn ratio(&self, report: &ReadReport) -> String {
        match self.size {
            0 => "-".to_owned(),
            size => format!("{:.4}", report.downloaded_bytes() as f64 / size as f64),
        }
    }
}
