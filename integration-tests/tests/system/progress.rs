//! What the command says while it works, at a terminal and without one.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use staircase_integration_tests::{Processes, random_bytes};

use crate::{outside, staircase};

/// A running command, and what it says, piece by piece.
struct Watched {
    child: Child,
    said: Receiver<String>,
}

impl Watched {
    /// A piece ends with `separator`.
    fn new(child: Child, output: impl Read + Send + 'static, separator: u8) -> Self {
        let (sender, said) = mpsc::channel();
        thread::spawn(move || {
            for piece in BufReader::new(output).split(separator).map_while(Result::ok) {
                let _ = sender.send(String::from_utf8_lossy(&piece).into_owned());
            }
        });
        Self { child, said }
    }

    fn without_terminal(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = child.stderr.take().unwrap();
        Self::new(child, stderr, b'\n')
    }

    /// In `line`, the command is `$staircase`.
    fn at_a_terminal(cluster: &Processes, line: &str) -> Self {
        let mut script = outside(&cluster.cli, "script");
        script.env("staircase", env!("CARGO_BIN_EXE_staircase-under-test"));
        script.env("STAIRCASE_CONFIG", "cluster/client.toml").env("TERM", "xterm");
        let line = format!("stty cols 120 rows 24; {line}");
        script.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
        let mut child = script.spawn().unwrap();
        let screen = child.stdout.take().unwrap();
        Self::new(child, screen, b'\r')
    }

    /// Waits for a piece that has all of `texts`.
    #[track_caller]
    fn says(&self, texts: &[&str]) {
        let deadline = Instant::now() + Duration::from_secs(60);
        let mut last = String::new();
        while !texts.iter().all(|text| last.contains(text)) {
            match self.said.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(piece) => last = piece,
                Err(_) => panic!("it never said {texts:?}; its last words were {last:?}"),
            }
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn start() -> Processes {
    let mut cluster = Processes::init_unchanged(staircase(), "");
    (0..=6).for_each(|server| cluster.start_server(server));
    cluster
}

#[test]
#[ignore = "waits for ten seconds"]
fn a_put_by_way_of_a_dealer_says_which_nodes_it_has_long_been_waiting_for() {
    let mut cluster = start();
    let secret = random_bytes(1, 48 << 20);
    let (first, second) = secret.split_at(32 << 20);
    let mut put = Watched::without_terminal(cluster.cli.command("put name"));
    let mut input = put.child.stdin.take().unwrap();
    // More than buffers hold, so the nodes have had some of it.
    input.write_all(first).unwrap();
    for node in [2, 5] {
        cluster.stop(node, Signal::KILL);
    }
    let second = second.to_vec();
    let feeder = thread::spawn(move || input.write_all(&second));
    put.says(&["waiting for node 5 (1"]);
    for node in [2, 5] {
        cluster.start_server(node);
    }
    feeder.join().unwrap().unwrap();
    assert!(put.child.wait().unwrap().success());
    assert!(cluster.cli.run("get name").ok().stdout == secret);
}

#[test]
#[ignore = "needs script, of util-linux"]
fn a_terminal_shows_the_rate_the_time_left_and_the_awaited_nodes() {
    let mut cluster = start();
    cluster.cli.write("file", random_bytes(1, 24 << 20));
    cluster.cli.run("put name file").ok();
    for args in ["put other file --direct", "repair name", "refresh name"] {
        let line = format!("$staircase {args} --limit-rate 4MiB");
        Watched::at_a_terminal(&cluster, &line).says(&["MiB of 24.00 MiB, ", "iB/s, ", " left"]);
    }

    let get = Watched::at_a_terminal(&cluster, "$staircase get name -o copy --limit-rate 2MiB");
    get.says(&["MiB of 24.00 MiB, ", "iB/s, ", " left"]);
    for node in [1, 2, 3] {
        cluster.stop(node, Signal::KILL);
    }
    get.says(&["waiting for nodes 1, 2, 3 ("]);
}
