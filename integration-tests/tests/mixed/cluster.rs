//! A cluster of processes in which each server may be of either release.

use std::fs;
use std::process::Command;

use rustix::process::Signal;
use staircase_integration_tests::{Processes, S3, Staircase, eventually};

use crate::callers::{BUCKET, Callers};
use crate::release::Release;

/// A server's place in [`Processes`]. A node's is its number.
pub(crate) type Server = usize;

pub(crate) const DEALER: Server = 0;
pub(crate) const NODES: [Server; 6] = [1, 2, 3, 4, 5, 6];
pub(crate) const GATEWAY: Server = Processes::GATEWAY;

/// The release of each server.
#[derive(Clone, Copy)]
pub(crate) struct Mix {
    pub(crate) nodes: [Release; 6],
    pub(crate) dealer: Release,
    pub(crate) gateway: Release,
}

impl Mix {
    pub(crate) fn all(release: Release) -> Self {
        Self { nodes: [release; 6], dealer: release, gateway: release }
    }

    /// The nodes come first, since the others call them.
    pub(crate) fn servers(self) -> impl Iterator<Item = (Server, Release)> {
        NODES.into_iter().zip(self.nodes).chain([(DEALER, self.dealer), (GATEWAY, self.gateway)])
    }
}

pub(crate) struct MixedCluster {
    processes: Processes,
    pub(crate) callers: Callers,
}

impl MixedCluster {
    /// The release of node 1 writes the configs and certificates. The dealer repairs nothing until
    /// it is [told to](Self::let_the_dealer_repair).
    pub(crate) fn start(mix: Mix) -> Self {
        let processes = Processes::init_unchanged(Staircase::new(mix.nodes[0].binary()), "");
        // However busy the machine is, a write then misses only the nodes that a test has stopped.
        for file in ["client.toml", "dealer/dealer.toml", "gateway/gateway.toml"] {
            processes.configure(file, "write_patience_ms = 60000");
        }
        let no_repairs = "repair = false\nwatch_interval_seconds = 1\n[client]";
        processes.edit("dealer/dealer.toml", "[client]", no_repairs);

        let mut cluster = Self { callers: Callers::new(&processes), processes };
        for (server, release) in mix.servers() {
            cluster.start_server(server, release);
        }
        cluster.s3().send(&format!("PUT /{BUCKET}"), "").is(200, "");
        cluster
    }

    /// Takes effect when the dealer next starts.
    pub(crate) fn let_the_dealer_repair(&self) {
        self.processes.edit("dealer/dealer.toml", "repair = false", "repair = true");
    }

    pub(crate) fn start_server(&mut self, server: Server, release: Release) {
        let usual = self.processes.server_command(server);
        let mut command = Command::new(release.binary());
        command.args(usual.get_args()).current_dir(self.processes.cli.path(""));
        command.env_remove("RUST_LOG");
        self.processes.start_as(server, command);

        let running = fs::read_link(format!("/proc/{}/exe", self.processes.pid(server))).unwrap();
        assert_eq!(running, release.binary());
    }

    /// Stops a server as a service manager does.
    pub(crate) fn stop_server(&mut self, server: Server) {
        let status = self.processes.stop(server, Signal::TERM);
        assert!(status.success(), "{status}: {}", self.processes.log(server));
    }

    /// Starts a release on the config and the data that the server has.
    pub(crate) fn restart(&mut self, server: Server, release: Release) {
        self.stop_server(server);
        self.start_server(server, release);
    }

    /// Puts a blank node of this release in a node's place.
    pub(crate) fn replace_with_blank(&mut self, node: Server, release: Release) {
        self.stop_server(node);
        fs::remove_dir_all(self.processes.data(node)).unwrap();
        let init = format!("node init --config cluster/node-{node}/node.toml");
        self.callers.run(release, &init).ok();
        self.start_server(node, release);
    }

    pub(crate) fn s3(&self) -> S3 {
        S3::new(&self.processes)
    }

    /// Expects both releases to find every share of every object on its node, and sound.
    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        for release in Release::BOTH {
            assert_eq!(self.callers.run(release, "verify").text(), "", "by {release:?}");
        }
    }
}

/// [`eventually`], for a test that has no runtime.
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    tokio_test::block_on(eventually(what, async || condition()));
}
