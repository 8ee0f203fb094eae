//! `bench`: how fast the user's own cluster is.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use clap::Args;
use futures_util::future::try_join_all;
use futures_util::stream;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Client, Error, ErrorKind, PutOptions, ReadOptions, Role};
use tokio::task::JoinSet;

use crate::objects::writer::{Writer, WriterArgs, suggest_direct};
use crate::shell::console::{self, Format, list, note, print};
use crate::shell::process::stop_signal;

const MIB: u64 = 1 << 20;

/// The large object is this much random data, over and over.
const BLOCK_LEN: u64 = MIB;

/// The size of a small object: a key or a password.
const SMALL_LEN: u64 = 1 << 10;

/// How many put small objects at once, to find the rate that the cluster can take.
const WRITERS: usize = 64;

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// The size of the large object
    #[arg(long, default_value = "256MiB")]
    size: bytesize::ByteSize,
    /// How often to put it, and to get it from each number of nodes
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long to spend on each measure of 1 KiB secrets; 0 leaves them out
    #[arg(long, default_value_t = 3)]
    seconds: u16,
    #[command(flatten)]
    route: WriterArgs,
}

pub(crate) async fn run(client: Client, args: &BenchArgs, format: Format) -> Result<()> {
    // Cleaning up takes a listing and deletes. Without both roles, objects would be left behind.
    client.as_ref().require(Role::Reader)?;
    client.as_ref().require(Role::Writer)?;
    let stop = stop_signal()?;
    let bench = Bench {
        writer: args.route.writer(client.clone()),
        client,
        prefix: format!("staircase-bench/{:016x}/", rand::random::<u64>()),
        block: rand::random_iter().take(BLOCK_LEN as usize).collect(),
    };

    let bar = console::spinner();
    bar.set_message("measuring");
    bar.enable_steady_tick(Duration::from_millis(200));
    let figures = tokio::select! {
        figures = bench.measure(args) => figures,
        () = stop => Err(anyhow!("interrupted")),
    };
    drop(bar);

    // This comes before any error is returned, so that a failed run cleans up too.
    if let Err(error) = bench.clean_up().await {
        note(format_args!("warning: objects may be left under {}: {error}", bench.prefix));
    }
    let figures = figures?;
    match format {
        Format::Json => print(figures.to_json()),
        Format::Text => figures.print(),
    }
}

#[derive(Clone)]
struct Bench {
    client: Client,
    writer: Writer,
    /// Every name of this run starts with it.
    prefix: String,
    block: Bytes,
}

impl Bench {
    async fn measure(&self, args: &BenchArgs) -> Result<Figures> {
        let small = match args.seconds {
            0 => None,
            seconds => Some(self.measure_small(Duration::from_secs(seconds.into())).await?),
        };

        let size = args.size.as_u64();
        let runs = Repeat::Times(args.runs.into());
        let put_times = time_each(runs, async || self.put("large", size).await).await?;
        let mut gets = Vec::new();
        for &d in self.client.config().scheme().steps() {
            let mut downloaded_bytes = 0;
            let get = async || {
                downloaded_bytes = self.get("large", ReadOptions::new().from_nodes(1..=d)).await?;
                Ok(())
            };
            let seconds = median_seconds(time_each(runs, get).await?);
            gets.push(GetFigures { d, seconds, downloaded_bytes });
        }
        Ok(Figures { size, put_seconds: median_seconds(put_times), gets, small })
    }

    /// Spends `period` on each of gets, puts, and puts from many writers.
    async fn measure_small(&self, period: Duration) -> Result<SmallFigures> {
        let put = async || self.put("0", SMALL_LEN).await;
        let get = async || self.get("0", ReadOptions::new()).await.map(drop);
        // The first call opens the connections, so it is not timed.
        put().await?;
        let get_times = time_each(Repeat::For(period), get).await?;
        let put_times = time_each(Repeat::For(period), put).await?;
        let time_putting: Duration = put_times.iter().sum();
        Ok(SmallFigures {
            get_seconds: median_seconds(get_times),
            one_writer_per_second: put_times.len() as f64 / time_putting.as_secs_f64(),
            put_seconds: median_seconds(put_times),
            all_writers_per_second: self.rate_of_many_writers(period).await?,
        })
    }

    /// Puts a second, when each of [`WRITERS`] tasks puts to a name of its own.
    async fn rate_of_many_writers(&self, period: Duration) -> Result<f64> {
        let started = Instant::now();
        let mut writers = JoinSet::new();
        for writer in 0..WRITERS {
            let bench = self.clone();
            let name = writer.to_string();
            writers.spawn(async move {
                let mut puts = 0_u32;
                while started.elapsed() < period {
                    bench.put(&name, SMALL_LEN).await?;
                    puts += 1;
                }
                anyhow::Ok(puts)
            });
        }
        let mut total = 0;
        for puts in writers.join_all().await {
            total += puts?;
        }
        Ok(f64::from(total) / started.elapsed().as_secs_f64())
    }

    async fn put(&self, name: &str, size: u64) -> Result<()> {
        let block = self.block.clone();
        let chunk_at = move |offset: u64| Ok(block.slice(..BLOCK_LEN.min(size - offset) as usize));
        let data = stream::iter((0..size).step_by(BLOCK_LEN as usize).map(chunk_at));
        let name = self.full_name(name);
        let report =
            self.writer.put(&name, data, PutOptions::default()).await.map_err(suggest_direct)?;
        ensure!(
            report.missed.is_empty(),
            "a write missed {}; the figures would mislead",
            list(&report.missed)
        );
        Ok(())
    }

    /// Gives the share bytes that it took. The seal checks what comes back.
    async fn get(&self, name: &str, options: ReadOptions) -> Result<u64> {
        let mut download = self.client.read(&self.full_name(name), options).await?;
        while download.chunk().await?.is_some() {}
        Ok(download.report().downloaded_bytes())
    }

    fn full_name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Deletes all that this run stored.
    async fn clean_up(&self) -> Result<(), Error> {
        let mut listing = self.client.list(&self.prefix);
        let mut deletes = Vec::new();
        while let Some(object) = listing.next().await? {
            deletes.push(async move {
                match self.writer.delete(object.name.as_str()).await {
                    Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                    _ => Ok(()),
                }
            });
        }
        try_join_all(deletes).await?;
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Repeat {
    Times(usize),
    For(Duration),
}

/// Runs `work` at least once, and gives the time that each run took.
async fn time_each(
    repeat: Repeat,
    mut work: impl AsyncFnMut() -> Result<()>,
) -> Result<Vec<Duration>> {
    let first_started = Instant::now();
    let mut times = Vec::new();
    loop {
        let started = Instant::now();
        work().await?;
        times.push(started.elapsed());
        let is_done = match repeat {
            Repeat::Times(runs) => times.len() >= runs,
            Repeat::For(period) => first_started.elapsed() >= period,
        };
        if is_done {
            return Ok(times);
        }
    }
}

fn median_seconds(mut times: Vec<Duration>) -> f64 {
    times.sort_unstable();
    times.get(times.len() / 2).map_or(0.0, Duration::as_secs_f64)
}

/// What was measured. Every time is a median.
struct Figures {
    /// The size of the large object.
    size: u64,
    put_seconds: f64,
    gets: Vec<GetFigures>,
    small: Option<SmallFigures>,
}

/// Gets of the large object from `d` nodes.
struct GetFigures {
    d: usize,
    seconds: f64,
    downloaded_bytes: u64,
}

struct SmallFigures {
    get_seconds: f64,
    put_seconds: f64,
    one_writer_per_second: f64,
    all_writers_per_second: f64,
}

impl Figures {
    fn to_json(&self) -> Value {
        let get_json = |get: &GetFigures| {
            json!({
                "d": get.d,
                "seconds": get.seconds,
                "downloaded_bytes": get.downloaded_bytes,
            })
        };
        let small_json = |small: &SmallFigures| {
            json!({
                "get_seconds": small.get_seconds,
                "one_writer_per_second": small.one_writer_per_second,
                "put_seconds": small.put_seconds,
                "writers": WRITERS,
                "all_writers_per_second": small.all_writers_per_second,
            })
        };
        json!({
            "size": self.size,
            "put_seconds": self.put_seconds,
            "gets": Value::from_iter(self.gets.iter().map(get_json)),
            "small": self.small.as_ref().map(small_json),
        })
    }

    fn print(&self) -> Result<()> {
        print(format_args!("{}, medians:", HumanBytes(self.size)))?;
        print(format_args!("  {:<20}{}", "put", self.time_and_rate(self.put_seconds)))?;
        for get in &self.gets {
            let label = format!("get from {} nodes", get.d);
            print(format_args!(
                "  {label:<20}{}, downloading {}",
                self.time_and_rate(get.seconds),
                HumanBytes(get.downloaded_bytes)
            ))?;
        }
        if let Some(small) = &self.small {
            print(format_args!(
                "1 KiB:\n  \
                 get {:.2} ms and put {:.2} ms, medians\n  \
                 {:.0} puts a second from one writer, and {:.0} from {WRITERS}",
                small.get_seconds * 1e3,
                small.put_seconds * 1e3,
                small.one_writer_per_second,
                small.all_writers_per_second,
            ))?;
        }
        Ok(())
    }

    fn time_and_rate(&self, seconds: f64) -> String {
        let mib_per_second = self.size as f64 / seconds / MIB as f64;
        format!("{seconds:>8.3} s {mib_per_second:>8.1} MiB/s")
    }
}
