//! `bench`: how fast the user's own cluster is.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Client, Error, ErrorKind, PutOptions, ReadOptions, Role};
use staircase_dealer::Dealer;
use tokio::task::JoinSet;

use crate::args::BenchArgs;
use crate::console::{self, list, note, print};
use crate::objects::suggest_direct;
use crate::serve::stop_signal;

/// The large object is this much random data, over and over.
const BLOCK: u64 = 1 << 20;
const SMALL: u64 = 1 << 10;
const WRITERS: usize = 64;

#[derive(Clone)]
struct Bench {
    client: Client,
    dealer: Option<Dealer>,
    prefix: String,
    block: Bytes,
}

fn median(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times.get(times.len() / 2).map_or(0.0, Duration::as_secs_f64)
}

/// Runs `work` at least once and until `done`, which is told how many runs there have been.
async fn times(
    done: impl Fn(usize) -> bool,
    mut work: impl AsyncFnMut() -> Result<()>,
) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    while times.is_empty() || !done(times.len()) {
        let started = Instant::now();
        work().await?;
        times.push(started.elapsed());
    }
    Ok(times)
}

pub(crate) async fn run(client: Client, args: &BenchArgs, json: bool) -> Result<()> {
    [Role::Reader, Role::Writer].into_iter().try_for_each(|role| client.as_ref().require(role))?;
    let (stop, bar) = (stop_signal()?, console::spinner());
    let bench = Bench {
        dealer: args.direct.then(|| Dealer::new(client.clone())),
        client,
        prefix: format!("staircase-bench/{:016x}/", rand::random::<u64>()),
        block: rand::random_iter().take(BLOCK as usize).collect(),
    };
    bar.set_message("measuring");
    bar.enable_steady_tick(Duration::from_millis(200));
    let measure = async {
        let small = if args.seconds > 0 { bench.small(args.seconds).await? } else { Value::Null };
        let mut all = bench.large(args).await?;
        all["small"] = small;
        Ok(all)
    };
    let figures = tokio::select! {
        figures = measure => figures,
        () = stop => Err(anyhow!("interrupted")),
    };
    drop(bar);
    if let Err(error) = bench.clean_up().await {
        note(format_args!("warning: objects may be left under {}: {error}", bench.prefix));
    }
    if json { print(figures?) } else { show(&figures?) }
}

impl Bench {
    async fn put(&self, name: &str, size: u64) -> Result<()> {
        let block = self.block.clone();
        let chunk = move |at: u64| Ok(block.slice(..BLOCK.min(size - at) as usize));
        let data = stream::iter((0..size).step_by(BLOCK as usize)).map(chunk);
        let (name, options) = (self.prefix.clone() + name, PutOptions::default());
        let report = match &self.dealer {
            Some(dealer) => dealer.put_stream(&name, data, options).await?,
            None => self.client.put_stream(&name, data, options).await.map_err(suggest_direct)?,
        };
        ensure!(
            report.missed.is_empty(),
            "a write missed {}; the figures would mislead",
            list(&report.missed)
        );
        Ok(())
    }

    /// Gives the share bytes that it took. The seal checks what comes back.
    async fn get(&self, name: &str, options: ReadOptions) -> Result<u64> {
        let mut download = self.client.read(&(self.prefix.clone() + name), options).await?;
        while download.chunk().await?.is_some() {}
        Ok(download.report().downloaded_bytes())
    }

    async fn large(&self, args: &BenchArgs) -> Result<Value> {
        let (size, done) = (args.size.as_u64(), |runs| runs == usize::from(args.runs));
        let put = median(times(done, async || self.put("large", size).await).await?);
        let mut gets = Vec::new();
        for &d in self.client.config().scheme().steps() {
            let mut bytes = 0;
            let get = async || {
                self.get("large", ReadOptions::new().from_nodes(1..=d)).await.map(|got| bytes = got)
            };
            let seconds = median(times(done, get).await?);
            gets.push(json!({"d": d, "seconds": seconds, "downloaded_bytes": bytes}));
        }
        Ok(json!({"size": size, "put_seconds": put, "gets": gets}))
    }

    async fn small(&self, seconds: u16) -> Result<Value> {
        let length = Duration::from_secs(seconds.into());
        let until = |started: Instant| move |_| started.elapsed() >= length;
        // The first call opens the connections.
        self.put("0", SMALL).await?;
        let get = async || self.get("0", ReadOptions::new()).await.map(drop);
        let gets = times(until(Instant::now()), get).await?;
        let puts = times(until(Instant::now()), async || self.put("0", SMALL).await).await?;

        let started = Instant::now();
        let write = |writer: usize| {
            let (bench, name) = (self.clone(), writer.to_string());
            async move {
                let mut count = 0;
                while started.elapsed() < length {
                    bench.put(&name, SMALL).await?;
                    count += 1;
                }
                anyhow::Ok(count)
            }
        };
        let counts = JoinSet::from_iter((0..WRITERS).map(write)).join_all().await;
        let total: u32 = counts.into_iter().sum::<Result<_>>()?;
        Ok(json!({
            "get_seconds": median(gets),
            "one_writer_per_second": puts.len() as f64 / puts.iter().sum::<Duration>().as_secs_f64(),
            "put_seconds": median(puts),
            "writers": WRITERS,
            "all_writers_per_second": f64::from(total) / started.elapsed().as_secs_f64(),
        }))
    }

    async fn clean_up(&self) -> Result<(), Error> {
        let delete = async |name: String| {
            let deleted = match &self.dealer {
                Some(dealer) => dealer.delete(&name).await,
                None => self.client.delete(&name).await,
            };
            deleted.map(drop).or_else(|error| {
                if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) }
            })
        };
        let (mut listing, mut deletes) = (self.client.list(&self.prefix), Vec::new());
        while let Some(object) = listing.next().await? {
            deletes.push(delete(object.name.as_str().to_owned()));
        }
        try_join_all(deletes).await.map(drop)
    }
}

fn show(figures: &Value) -> Result<()> {
    let number = |value: &Value| value.as_f64().unwrap_or_default();
    let size = number(&figures["size"]);
    let timed = |seconds: &Value| {
        format!("{:>8.3} s {:>8.1} MiB/s", number(seconds), size / number(seconds) / BLOCK as f64)
    };
    print(format_args!("{}, medians:", HumanBytes(size as u64)))?;
    print(format_args!("  {:<20}{}", "put", timed(&figures["put_seconds"])))?;
    for get in figures["gets"].as_array().into_iter().flatten() {
        let (what, bytes) =
            (format!("get from {} nodes", get["d"]), number(&get["downloaded_bytes"]));
        print(format_args!(
            "  {what:<20}{}, downloading {}",
            timed(&get["seconds"]),
            HumanBytes(bytes as u64)
        ))?;
    }
    let small = |field| number(&figures["small"][field]);
    if figures["small"].is_null() {
        return Ok(());
    }
    print(format_args!(
        "1 KiB:\n  get {:.2} ms and put {:.2} ms, medians\n  {:.0} puts a second from one writer, and {:.0} from {WRITERS}",
        small("get_seconds") * 1e3,
        small("put_seconds") * 1e3,
        small("one_writer_per_second"),
        small("all_writers_per_second"),
    ))
}
