//! The story of the simulator's ten years, with real processes and the commands of the manual. Each
//! node is replaced three times and restored twice. Only the waiting is left out.

use std::collections::BTreeMap;
use std::fs;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt, SeedableRng};
use rustix::process::Signal;
use staircase_integration_tests::Processes;

use crate::{outside, run, staircase};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// Shares in the database, shares in files, and more than one stripe.
const SIZES: [usize; 3] = [100, 150_000, 600_000];

#[derive(Debug, Clone, Copy)]
enum Event {
    Replacement,
    DeclaredRestore,
    SilentRestore,
}

struct Story {
    cluster: Processes,
    rng: StdRng,
    /// What has been acknowledged, and not deleted since.
    objects: BTreeMap<&'static str, Vec<u8>>,
    /// How often each command has changed something.
    changes: BTreeMap<&'static str, usize>,
}

#[test]
#[ignore = "takes a minute or two"]
fn every_node_is_replaced_three_times_and_restored_twice() {
    use Event::{DeclaredRestore, Replacement, SilentRestore};
    let mut cluster = Processes::init(staircase());
    // With no dealer, a node stays joining until the manual's own step, and is used in that state.
    (1..=6).for_each(|server| cluster.start_server(server));
    let rng = StdRng::seed_from_u64(10);
    let mut story = Story { cluster, rng, objects: BTreeMap::new(), changes: BTreeMap::new() };

    let life = [Replacement, Replacement, Replacement, DeclaredRestore, SilentRestore];
    let mut events: Vec<_> = (1..=6).flat_map(|node| life.map(|event| (node, event))).collect();
    events.shuffle(&mut story.rng);
    for (node, event) in events {
        println!("node {node}: {event:?}");
        story.live_through(node, event);
    }

    story.cluster.cli.run("verify").ok();
    for command in ["put", "rm", "threshold", "refresh"] {
        assert!(story.changes[command] >= 10, "{:?}", story.changes);
    }
}

#[test]
#[ignore = "belongs with the story above"]
fn after_every_node_is_restored_the_admin_must_end_the_joining() {
    let mut cluster = Processes::init(staircase());
    (1..=6).for_each(|node| cluster.start_server(node));
    cluster.cli.pipe("put name --direct", b"text").ok();
    for node in 1..=6 {
        cluster.stop(node, Signal::TERM);
        cluster.cli.run(&format!("node restored --config cluster/node-{node}/node.toml")).ok();
        cluster.start_server(node);
    }

    cluster.cli.run("get name").exits(4, "are joining");
    cluster.cli.run("repair name --end-joining").exits(2, "cannot be used with");
    cluster.cli.run("repair --quick --end-joining").exits(0, "node 6 is no longer joining");
    assert_eq!(cluster.cli.run("get name").text(), "text");
}

impl Story {
    fn live_through(&mut self, node: usize, event: Event) {
        self.back_up(node);
        (0..3).for_each(|_| self.change_something());
        self.cluster.cli.run("repair --quick").ok();

        self.cluster.lose_node(node);
        if matches!(event, Event::Replacement) {
            self.cluster.replace_node(node);
        } else {
            self.restore(node, event);
        }
        assert_eq!(self.joining(), [0; 0]);
        self.check();
    }

    fn restore(&mut self, node: usize, event: Event) {
        fs::rename(self.cluster.cli.path("backup"), self.cluster.data(node)).unwrap();
        let is_declared = matches!(event, Event::DeclaredRestore);
        if is_declared {
            self.cluster
                .cli
                .run(&format!("node restored --config cluster/node-{node}/node.toml"))
                .ok();
        }
        self.cluster.start_server(node);
        assert_eq!(self.joining(), if is_declared { vec![node] } else { vec![] });

        self.check();
        self.put_or_delete();
        self.cluster.cli.run("repair --quick").ok();
    }

    fn back_up(&mut self, node: usize) {
        let _ = fs::remove_dir_all(self.cluster.cli.path("backup"));
        self.cluster.stop(node, Signal::TERM);
        let data = format!("cluster/node-{node}/data");
        run(outside(&self.cluster.cli, "cp"), &["-a", &data, "backup"]).ok();
        self.cluster.start_server(node);
    }

    fn change_something(&mut self) {
        let names: Vec<_> = self.objects.keys().copied().collect();
        let (command, flags) = match self.rng.random_range(0..10) {
            0..2 => ("threshold", " --to 5 --yes"),
            2..4 => ("refresh", ""),
            _ => return self.put_or_delete(),
        };
        if let Some(name) = names.choose(&mut self.rng) {
            self.cluster.cli.run(&format!("{command} {name}{flags}")).ok();
            *self.changes.entry(command).or_default() += 1;
        }
    }

    fn put_or_delete(&mut self) {
        let name = *NAMES.choose(&mut self.rng).unwrap();
        let command = if self.objects.remove(name).is_some() && self.rng.random_bool(0.5) {
            self.cluster.cli.run(&format!("rm {name} --direct")).ok();
            "rm"
        } else {
            let mut content = vec![0; *SIZES.choose(&mut self.rng).unwrap()];
            self.rng.fill_bytes(&mut content);
            self.cluster.cli.pipe(&format!("put {name} --direct"), &content).ok();
            self.objects.insert(name, content);
            "put"
        };
        *self.changes.entry(command).or_default() += 1;
    }

    /// Nothing acknowledged is lost, and nothing deleted has returned.
    fn check(&self) {
        let cli = &self.cluster.cli;
        let name_in =
            |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["name"].take();
        let listing = cli.run("ls --json").text();
        let listed: Vec<_> = listing.lines().map(name_in).collect();
        assert_eq!(listed, self.objects.keys().copied().collect::<Vec<_>>());
        for name in NAMES {
            let got = cli.run(&format!("get {name}"));
            match self.objects.get(name) {
                Some(content) => assert!(got.ok().stdout == *content, "{name} has changed"),
                None => assert_eq!(got.code, 3, "{name}: {}", got.stderr),
            }
        }
    }

    fn joining(&self) -> Vec<usize> {
        let status = self.cluster.cli.run("status --json").json();
        let nodes = (1..).zip(status["nodes"].as_array().unwrap());
        nodes.filter(|(_, node)| node["joining"] == true).map(|(number, _)| number).collect()
    }
}
