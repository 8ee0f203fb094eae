//! Servers that are killed, or told to stop, under load.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use staircase_client::{Client, Error, ErrorKind};
use staircase_dealer::Dealer;
use staircase_integration_tests::{Processes, disk_use, eventually, random_bytes, setting};

use crate::staircase;

const WORKERS: usize = 6;

fn content(seed: u64) -> Bytes {
    random_bytes(seed, [16, 1000, 100_000, 200_000, 3_000_000][(seed % 5) as usize])
}

/// The only writer of one name.
struct Worker {
    name: String,
    rng: SmallRng,
    /// What the name may hold: the last acknowledged write, and any that failed since.
    possible: Vec<Option<u64>>,
    acknowledged: u64,
}

impl Worker {
    /// Reads the name, and checks that it holds something that it may.
    async fn read(&self, client: &Client) -> Result<(), Error> {
        let bytes = match client.get(&self.name).await {
            Err(Error::NotFound(_)) => None,
            other => Some(other?),
        };
        let expected = self.possible.iter().any(|seed| seed.map(content) == bytes);
        assert!(expected, "{} lost an acknowledged write, or gave wrong bytes", self.name);
        Ok(())
    }

    async fn step(&mut self, client: &Client) -> Result<(), Error> {
        let name = &self.name;
        let seed = self.rng.random();
        let (value, result) = match self.rng.random_range(0..12) {
            0..3 => (Some(seed), client.put(name, content(seed)).await.map(drop)),
            3..6 => {
                (Some(seed), Dealer::new(client.clone()).put(name, content(seed)).await.map(drop))
            }
            6 => (None, client.delete(name).await.map(drop)),
            7 => return client.plan_threshold(name, 5, |_, _| ()).await?.apply().await.map(drop),
            8 => {
                return Dealer::new(client.clone())
                    .refresh(name, Default::default())
                    .try_for_each(async |_| Ok(()))
                    .await;
            }
            9 => {
                return Dealer::new(client.clone())
                    .repair(name, Default::default())
                    .try_for_each(async |_| Ok(()))
                    .await;
            }
            _ => return self.read(client).await,
        };
        if result.is_ok() {
            self.possible.clear();
            self.acknowledged += 1;
        }
        self.possible.push(value);
        result
    }
}

/// `STAIRCASE_ROUNDS` makes it run longer.
#[tokio::test(flavor = "multi_thread")]
async fn killing_servers_under_load_loses_no_acknowledged_write() {
    let mut rng = SmallRng::seed_from_u64(setting("STAIRCASE_SEED", 1));
    let mut cluster = Processes::init(staircase());
    cluster.configure("node-1/node.toml", "inline_limit = \"unlimited\"");
    (0..=6).for_each(|server| cluster.start_server(server));
    let new_worker = |i| {
        let rng = SmallRng::from_rng(&mut rng);
        Worker { name: format!("name {i}"), rng, possible: vec![None], acknowledged: 0 }
    };
    let mut workers: Vec<_> = (0..WORKERS).map(new_worker).collect();
    let mut kills = 0;
    for _ in 0..setting("STAIRCASE_ROUNDS", 12) {
        let client = cluster.client();
        let stop = Arc::new(AtomicBool::new(false));
        let spawn = |mut worker: Worker| {
            let client = client.clone();
            let stop = stop.clone();
            tokio::spawn(async move {
                while !stop.load(Ordering::Relaxed) {
                    let failure = worker.step(&client).await.err();
                    assert!(
                        failure.as_ref().map(Error::kind) != Some(ErrorKind::Damaged),
                        "{failure:?}"
                    );
                }
                worker
            })
        };
        let tasks: Vec<_> = workers.drain(..).map(spawn).collect();
        let chance = [0.2, 0.5, 1.0][rng.random_range(0..3)];
        let surely = rng.random_range(0..=6);
        let victims: Vec<_> = (0..=6).filter(|&i| rng.random_bool(chance) || i == surely).collect();
        tokio::time::sleep(Duration::from_millis(rng.random_range(50..600))).await;
        victims.iter().for_each(|&server| cluster.signal(server, Signal::KILL));
        stop.store(true, Ordering::Relaxed);
        for task in tasks {
            workers.push(task.await.unwrap());
        }
        for &server in &victims {
            cluster.stop(server, Signal::KILL);
            cluster.start_server(server);
        }
        kills += victims.len();
        let client = cluster.client();
        for worker in &workers {
            worker.read(&client).await.unwrap();
        }
    }
    let acknowledged: u64 = workers.iter().map(|worker| worker.acknowledged).sum();
    println!("{kills} processes killed; {acknowledged} writes acknowledged");
    assert!(acknowledged > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_lets_a_write_finish_but_does_not_wait_for_ever() {
    let mut cluster = Processes::start_patient(staircase());
    let dealer = Dealer::new(cluster.client());
    let mut uploads = Vec::new();
    for name in ["finishes", "stalls"] {
        let mut upload = dealer.upload(name, &Default::default()).await.unwrap();
        upload.write(random_bytes(1, 1 << 20)).await.unwrap();
        uploads.push(upload);
    }
    let shares = cluster.data(1).join("shares");
    eventually("both arrive", async || disk_use(&shares) > 1_000_000).await;
    cluster.signal(1, Signal::TERM);
    let report = uploads.remove(0).finish(Default::default()).await.unwrap();
    assert!(report.missed.iter().all(|failure| failure.node() == 1));
    assert!(tokio::task::block_in_place(|| cluster.stop(1, Signal::TERM)).success());

    // Its commit was a new call, and may have been refused; but the share was stored.
    cluster.start_server(1);
    cluster.cli.run("get finishes --from 1,2,3,4 -o out").ok();
    assert!(disk_use(&shares) < 600_000);
}

#[test]
fn the_command_says_which_nodes_a_write_or_a_threshold_change_missed() {
    let mut cluster = Processes::start_patient(staircase());
    cluster.cli.pipe("put name", b"secret").ok();
    cluster.stop(3, Signal::KILL);
    cluster.cli.pipe("put other", b"secret").exits(0, "the write missed node 3");
    let change = cluster.cli.run("threshold name --to 5 --yes").exits(1, "missed node 3");
    assert!(change.stderr.contains("the threshold in force is 5"));
    cluster.start_server(3);
    cluster.cli.run("threshold name --to 5 --yes").ok();
}
