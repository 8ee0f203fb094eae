//! What the tests and benchmarks share: clusters in this process, and clusters of processes.
#![allow(clippy::unwrap_used, clippy::print_stdout)]

mod by_hand;
mod in_process;
mod processes;
mod proxy;
mod replacing;
mod s3;
mod valve;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub use by_hand::Dealt;
pub use in_process::{TestCluster, findings};
pub use processes::{Outcome, Processes, Staircase};
pub use proxy::{Passage, Proxy};
pub use replacing::Replacing;
pub use s3::{S3, S3Reply};
pub use valve::Valve;

/// The longest that any condition is waited for.
const GIVE_UP: Duration = Duration::from_secs(60);

/// The same `len` bytes for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// A number from the environment, for making a test run longer or replaying its seed.
pub fn setting(name: &str, default: u64) -> u64 {
    let value = std::env::var(name).map_or(default, |text| text.parse().unwrap());
    println!("{name}={value}");
    value
}

/// Waits for a condition.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(tokio::time::timeout(GIVE_UP, wait).await.is_ok(), "never happened: {what}");
}

/// Sends one HTTP request, given without its version, and gives the whole reply.
pub fn http(address: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut reply = String::new();
    write!(stream, "{request} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

/// Every file under `path`.
pub fn files_under(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else { return vec![path.to_owned()] };
    entries.flatten().flat_map(|entry| files_under(&entry.path())).collect()
}

/// The total length of the files under `path`.
pub fn disk_use(path: &Path) -> u64 {
    files_under(path).iter().flat_map(|file| file.metadata()).map(|file| file.len()).sum()
}

/// A loopback address for one cluster alone, so that no other test takes the port of a node that is
/// stopped. Systems other than Linux have just the one.
pub fn own_host() -> String {
    let [a, b, c] = [(); 3].map(|()| rand::random_range(1..255));
    let host = format!("127.{a}.{b}.{c}");
    if TcpListener::bind((&*host, 0)).is_ok() { host } else { "127.0.0.1".to_owned() }
}
