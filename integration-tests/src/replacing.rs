//! Replacing a node of a cluster of processes, by the steps in `docs/operations.md`.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::{GIVE_UP, Outcome, Processes};

/// A `staircase replace` that is running. Dropping it kills it.
pub struct Replacing {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Replacing {
    fn said(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// Waits until it has said `text`, and gives all that it has said.
    pub fn until_it_says(&mut self, text: &str) -> String {
        let started = Instant::now();
        loop {
            let is_running = self.child.try_wait().unwrap().is_none();
            let said = self.said();
            if said.contains(text) {
                return said;
            }
            assert!(is_running && started.elapsed() < GIVE_UP, "it never said {text:?}: {said}");
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits for it to end. A node may need a minute and a half to join while writes are unfinished.
    pub fn outcome(mut self) -> Outcome {
        let started = Instant::now();
        while self.child.try_wait().unwrap().is_none() {
            assert!(started.elapsed() < 3 * GIVE_UP, "it never ended: {}", self.said());
            std::thread::sleep(Duration::from_millis(5));
        }
        let code = self.child.wait().unwrap().code().unwrap();
        Outcome { code, stdout: fs::read(&self.stdout).unwrap(), stderr: self.said() }
    }
}

impl Drop for Replacing {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Processes {
    /// Loses a node with its data, and replaces it as the manual says. It returns once the
    /// node has joined. The new one is at the same address and in the same folder, `cluster/node-N`.
    pub fn replace_node(&mut self, node: usize) -> Outcome {
        self.lose_node(node);
        let mut replacing = self.start_replacing(&format!("--node {node} --out new-node"));
        replacing.until_it_says("Waiting for node");
        self.join_from("new-node", node);
        replacing.outcome().ok()
    }

    /// Kills a node if it is running, and deletes its data. Its config and credentials stay, as an
    /// admin's copy of them would.
    pub fn lose_node(&mut self, node: usize) {
        if self.is_running(node) {
            self.stop(node, Signal::KILL);
        }
        if self.data(node).exists() {
            fs::remove_dir_all(self.data(node)).unwrap();
        }
    }

    /// Starts the admin's side: `staircase replace cluster`, with `args`.
    pub fn start_replacing(&self, args: &str) -> Replacing {
        let [stdout, stderr] = ["replace.out", "replace.log"].map(|name| self.cli.path(name));
        let mut command = self.cli.command(&format!("replace cluster {args}"));
        command.stdin(Stdio::null());
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        Replacing { child: command.spawn().unwrap(), stdout, stderr }
    }

    /// The site's side: moves `folder` to `cluster/node-N`, and runs `staircase node join` there.
    pub fn join_from(&mut self, folder: &str, node: usize) {
        let site = self.cli.path(&format!("cluster/node-{node}"));
        if site.exists() {
            fs::remove_dir_all(&site).unwrap();
        }
        fs::rename(self.cli.path(folder), site).unwrap();
        let join = format!("node join --config cluster/node-{node}/node.toml");
        self.start_as(node, self.cli.command(&join));
    }
}
