//! `demo`: the whole product on one screen. Every figure is measured on a real cluster.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::digest;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{HumanBytes, HumanCount};
use staircase_client::{
    Address, Client, Error, ErrorKind, PutOptions, ReadOptions, ReadReport, Scheme,
};
use staircase_codec::Kernel;
use staircase_party_node::InlineLimit;

use crate::LocalCluster;
use crate::console::{self, print};
use crate::files::Input;
use crate::serve::stop_signal;

const NAME: &str = "demo";
const SAMPLE_MIB: usize = 24;
const PATIENCE: Duration = Duration::from_secs(30);

/// The object that the demo stored.
struct Stored {
    client: Client,
    size: u64,
    digest: digest::Digest,
}

pub(crate) async fn run(file: Option<&Path>) -> Result<()> {
    let input = file.map(|file| Input::open(Some(file))).transpose()?;
    let stop = stop_signal()?;
    let dir = tempfile::tempdir().context("cannot create a temporary folder")?;
    let (mut cluster, _) = LocalCluster::create(
        dir.path(),
        &Scheme::default(),
        Address::loopback(0),
        // In files, even a small share can be seen to shrink.
        |node| node.inline_limit = InlineLimit::bytes(0),
        // All the nodes share this machine, so one that lags is not a reason to leave it out.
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
    let (n, t, z) = (scheme.n(), scheme.threshold(), scheme.z());
    print(format_args!(
        "Staircase: {n} nodes and a dealer on loopback, with mutual TLS; kernel {}",
        Kernel::best().name()
    ))?;
    let started = Instant::now();
    let stored = Stored::put(client, input).await?;
    let (size, seconds) = (HumanBytes(stored.size), started.elapsed().as_secs_f64());
    print(format_args!(
        "Stored {size} in {seconds:.2} s. Any {z} nodes learn nothing; any {t} recover it."
    ))?;

    print(format_args!(
        "\n{:>6} {:>16} {:>9} {:>16} {:>16}",
        "nodes", "bytes read", "× size", "paper's bound", "classic read"
    ))?;
    let classic = (stored.size * t as u64).div_ceil(scheme.k() as u64);
    for &d in scheme.steps() {
        let report = stored.read(ReadOptions::new().from_nodes(1..=d)).await?;
        let bound = (stored.size * d as u64).div_ceil((d - z) as u64);
        let [read, bound, classic] =
            [report.downloaded_bytes(), bound, classic].map(|n| HumanCount(n).to_string());
        print(format_args!(
            "{:>6} {read:>16} {:>9} {bound:>16} {classic:>16}",
            report.d,
            stored.ratio(&report)
        ))?;
    }

    let spare = t + 1..=n;
    print(format_args!("\nStop nodes {}:", console::list(spare.clone())))?;
    for node in spare.clone() {
        cluster.stop_node(node).await;
    }
    stored.show_read().await?;

    for node in spare {
        cluster.start_node(node).await?;
    }
    print(format_args!("Restart them, and raise the threshold from {t} to {}:", t + 1))?;
    let before = disk_use(cluster)?;
    let report = stored.client.plan_threshold(NAME, t + 1, |_, _| ()).await?.apply().await?;
    ensure!(report.missed.is_empty(), "the change missed {}", console::list(&report.missed));
    print(format_args!("  a share on disk shrinks from {before} to {}", disk_use(cluster)?))?;
    stored.show_read().await?;
    for node in (t + 1..=n).rev() {
        print(format_args!("Stop node {node}:"))?;
        cluster.stop_node(node).await;
        if node > t + 1 {
            stored.show_read().await?;
        }
    }
    match stored.read(ReadOptions::new()).await.map_err(anyhow::Error::downcast::<Error>) {
        Err(Ok(error)) if error.kind() == ErrorKind::TooFewNodes => {
            let message = error.to_string();
            let reason = message.split(" (").next().unwrap_or(&message);
            print(format_args!("  the old threshold fails: {reason}"))?;
        }
        other => bail!("a read from {t} nodes should have failed for too few, but gave {other:?}"),
    }
    print("\nEvery read that succeeded matched the original's SHA-256.")
}

fn disk_use(cluster: &LocalCluster) -> Result<HumanBytes> {
    let sizes = cluster.share_files(1)?.into_iter().map(|file| Ok(file.metadata()?.len()));
    sizes.sum::<Result<u64>>().map(HumanBytes)
}

impl Stored {
    async fn put(client: Client, input: Option<Input>) -> Result<Self> {
        let bar = input.as_ref().map_or_else(indicatif::ProgressBar::hidden, Input::progress);
        let sample = |_| {
            let mut chunk = vec![0; 1 << 20];
            rand::fill(&mut chunk[..]);
            Ok(Bytes::from(chunk))
        };
        let data = match input {
            Some(input) => input.chunks(bar.clone()).left_stream(),
            None => stream::iter((0..SAMPLE_MIB).map(sample)).right_stream(),
        };
        let mut hash = digest::Context::new(&digest::SHA256);
        let data = data.inspect_ok(|chunk| hash.update(chunk));
        let report = client.put_stream(NAME, data, PutOptions::default()).await?;
        ensure!(report.missed.is_empty(), "the write missed {}", console::list(&report.missed));
        Ok(Self { client, size: report.object.size, digest: hash.finish() })
    }

    async fn read(&self, options: ReadOptions) -> Result<ReadReport> {
        let mut download = self.client.read(NAME, options).await?;
        let (mut hash, bar) =
            (digest::Context::new(&digest::SHA256), console::progress(Some(self.size)));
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

    fn ratio(&self, report: &ReadReport) -> String {
        match self.size {
            0 => "-".to_owned(),
            size => format!("{:.4}", report.downloaded_bytes() as f64 / size as f64),
        }
    }
}
