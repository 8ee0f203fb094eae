//! Slips in configs and on the command line, which are refused or warned of.

use staircase_integration_tests::Processes;

use crate::staircase;

#[test]
fn a_write_with_five_or_seven_nodes_or_a_lower_z_is_refused() {
    let cluster = Processes::start(staircase());
    let cli = &cluster.cli;
    let right = String::from_utf8(cli.read("cluster/client.toml")).unwrap();
    let right = right.replace("\nsteps =", "\n# steps =");
    let nodes = cli.run("status --json").json()["nodes"].clone();
    let last = nodes[5]["address"].to_string();
    let five = right.replace(&format!("{last},"), "");
    let seven = right.replace(&last, &format!("{last}, \"{}\"", cluster.monitor(6)));
    for wrong in [five, seven, right.replace("z = 2", "z = 1")] {
        assert_ne!(wrong, right);
        cli.write("cluster/wrong.toml", wrong);
        let put = cli.pipe("put name --direct --config cluster/wrong.toml", b"secret");
        put.exits(2, "but the nodes record n = 6, k = 2, z = 2");
    }
    assert_eq!(cli.run("ls").text(), "");
    assert_eq!(cli.pipe("put name -z 1 --json", b"secret").json()["z"], 1);
    cli.run("upgrade").exits(0, "already record n = 6, k = 2, z = 2, at level 2");
}

#[test]
fn a_script_is_warned_when_redundancy_goes_and_goes_on() {
    let cluster = Processes::start(staircase());
    let cli = &cluster.cli;
    let warns = |args| cli.pipe(args, b"secret").ok().stderr.contains("warning: no redundancy");
    for (args, expected) in [
        ("init four -n 4", true),
        ("init five -n 5", false),
        ("split - -n 4 --out shares", true),
        ("put a", false),
        ("refresh a -k 4", true),
        // The overwrite inherits the threshold.
        ("put a", true),
        ("put b -k 3 -z 3", true),
        // A refresh keeps each object's own z.
        ("put c -z 1", false),
        ("refresh c -k 4", false),
        ("refresh c -k 5", true),
    ] {
        assert_eq!(warns(args), expected, "{args}");
    }
    assert_eq!(cli.run("stat a --json").json()["threshold"], 6);
    assert!(cluster.log(0).contains("no redundancy"));
    cli.run("init three -n 3 -k 1 -z 1").exits(0, "writes will need all 3 nodes");
    cli.pipe("put d", b"secret").ok();
    cli.run("threshold d --to 6 --yes").exits(0, "it will survive 0 node losses");
}
