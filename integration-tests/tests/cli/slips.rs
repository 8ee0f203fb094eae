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
