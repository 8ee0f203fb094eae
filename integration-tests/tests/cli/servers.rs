//! `demo`, `init`, `dev`, `node` and `dealer`.

use rustix::process::Signal;
use staircase_codec::Kernel;
use staircase_integration_tests::{Processes, random_bytes};

use crate::staircase;

#[test]
fn the_demo_fits_one_screen_and_measures_its_file() {
    let cli = staircase();
    cli.write("file", random_bytes(1, 3_000_000));
    let screen = cli.run("demo file").text();
    for expected in
        [Kernel::best().name(), "4,500,000", "5,000,000", "6,000,000", "5 nodes are needed"]
    {
        assert!(screen.contains(expected), "{screen}");
    }
    assert!(screen.lines().count() <= 23 && screen.lines().all(|line| line.chars().count() <= 80));
    cli.write("empty", "");
    cli.run("demo empty").ok();
    cli.run("demo missing").exits(1, "cannot open");
}

#[test]
fn init_refuses_bad_clusters_and_used_folders() {
    let cli = staircase();
    for (args, message) in [
        ("-n 3", "more than n = 3"),
        ("-n 256", "from 2 to 255"),
        ("--steps 7", "from k + z = 4 to n = 6"),
        ("--base-port 65530", "from 1 to 65528"),
        ("-n 6 --hosts localhost", "names 1 hosts, but n is 6"),
        ("-k 1 -z 1 --hosts localhost,a/b", "not an address"),
    ] {
        cli.run(&format!("init cluster {args}")).exits(2, message);
    }
    assert!(!cli.path("cluster").exists());
    cli.run("init cluster").ok();
    let config = cli.read("cluster/client.toml");
    cli.run("init cluster").exits(1, "is not empty");
    assert_eq!(cli.read("cluster/client.toml"), config);
}

#[test]
fn servers_name_a_port_in_use_and_a_missing_config() {
    let mut cluster = Processes::init(staircase());
    cluster.start_server(1);
    cluster.cli.run("node --config cluster/node-1/node.toml").exits(1, "in use");
    cluster.cli.run("dealer").exits(2, "pass --config");
}

#[test]
fn dev_keeps_its_data() {
    let mut cluster = Processes::init(staircase());
    cluster.start_as(0, cluster.cli.command("dev cluster"));
    cluster.cli.pipe("put name", b"secret").ok();
    assert!(cluster.log(0).contains(&format!("status page is at http://{}/", cluster.monitor(0))));
    assert!(cluster.stop(0, Signal::INT).success());
    cluster.cli.run("get name").exits(4, "4 nodes are needed");
    cluster.start_as(0, cluster.cli.command("dev cluster"));
    assert_eq!(cluster.cli.run("get name").text(), "secret");
}
