//! `put`, `get`, `ls`, `stat`, `rm` and `threshold`.

use std::fs;

use rustix::process::Signal;
use serde_json::json;
use staircase_integration_tests::{Dealt, Processes, random_bytes};

use crate::{assert_quiet_on_a_closed_pipe, mode, staircase};

#[test]
fn objects_are_stored_described_listed_and_removed() {
    let cluster = Processes::start_patient(staircase());
    let cli = &cluster.cli;
    cli.write("file", "0123456789");
    cli.run("put a/file file").ok();
    cli.pipe("put a/\u{1b}[2J --direct -k 1 -z 3 --steps 6", b"piped").ok();
    cli.run("put empty").ok();
    assert_eq!(cli.run("get a/file --range 2-4").text(), "234");
    assert_eq!(cli.run("get a/file --range 8-99").text(), "89");
    assert_eq!(cli.run("get empty").text(), "");

    let stat = cli.run("stat a/\u{1b}[2J --json").json();
    let fields = ["name", "size", "n", "k", "z", "threshold", "steps"].map(|key| stat[key].clone());
    assert_eq!(json!(fields), json!(["a/\u{1b}[2J", 5, 6, 1, 3, 4, [6, 4]]));
    let listed = cli.run("ls a/").text();
    assert_eq!(Vec::from_iter(listed.split_whitespace()), ["5", "a/\\u{1b}[2J", "10", "a/file"]);
    let lines = cli.run("ls --json").text();
    let size = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["size"].clone();
    assert_eq!(Vec::from_iter(lines.lines().map(size)), [5, 10, 0]);

    cli.run("rm a/file").ok();
    cli.run("rm empty --direct").ok();
    for command in ["get a/file", "stat a/file", "rm a/file", "threshold a/file --to 5 --yes"] {
        cli.run(command).exits(3, "no object named \"a/file\"");
    }
}

#[test]
fn mistakes_get_their_exit_code_and_the_valid_values() {
    let mut cluster = Processes::start_patient(staircase());
    cluster.cli.pipe("put name", b"0123456789").ok();
    cluster.stop(0, Signal::KILL);
    let too_long = format!("stat {}", "x".repeat(1025));
    for (args, code, message) in [
        (&*too_long, 2, "1 to 1024 bytes"),
        ("put x -k 5", 2, "more than n = 6"),
        ("put x -z 0", 2, "at least 1"),
        ("put x --steps 3", 2, "from k + z = 4 to n = 6"),
        ("put x missing", 1, "cannot open \"missing\""),
        ("put x cluster", 1, "is a folder"),
        ("put x", 1, "pass --direct"),
        ("get name --range 5", 2, "as in 0-1023"),
        ("get name --range 5-4", 2, "ends before it starts"),
        ("get name --range 10-11", 1, "only bytes 0-9"),
        ("get name --from 0,1,2,3", 2, "from 1 to 6"),
        ("get name --from 1,2,3", 4, "4 nodes are needed"),
        ("get name -o cluster", 1, "is a folder"),
        ("get name -o nowhere/file", 1, "cannot create \"nowhere/file\""),
        ("get name --config missing.toml", 1, "missing.toml"),
        ("threshold name --to 7", 2, "[6, 5, 4]"),
        ("threshold zz --prefix --to 5", 3, "no name starts with"),
    ] {
        cluster.cli.run(args).exits(code, message);
    }
}

#[test]
fn get_writes_privately_and_a_failure_leaves_the_destination_alone() {
    let cluster = Processes::start_patient(staircase());
    let cli = &cluster.cli;
    let secret = random_bytes(1, 20 << 20);
    cli.pipe("put name", &secret).ok();
    fs::create_dir(cli.path("out")).unwrap();
    cli.write("out/file", "before");
    std::os::unix::fs::symlink("file", cli.path("out/link")).unwrap();
    cli.run("get name -o out/link").ok();
    assert!(cli.read("out/file") == secret && mode(cli, "out/file") == 0o600);
    cli.run("get name -o /dev/null").ok();
    assert_quiet_on_a_closed_pipe(cli, "get name");

    // Cutting the shares' ends makes the read fail after most of it has been written.
    for file in (1..=3).flat_map(|node| fs::read_dir(cluster.data(node).join("shares")).unwrap()) {
        let file = fs::File::options().write(true).open(file.unwrap().path()).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    }
    assert!(!cli.run("get name").exits(4, "checksum").stdout.is_empty());
    cli.write("out/file", "before");
    cli.run("get name -o out/file").exits(4, "checksum");
    cli.run("get name -o out/new").exits(4, "checksum");
    assert_eq!(cli.read("out/file"), b"before");
    assert_eq!(fs::read_dir(cli.path("out")).unwrap().count(), 2);
}

#[test]
fn threshold_asks_first_and_can_take_a_prefix() {
    let cluster = Processes::start_patient(staircase());
    let cli = &cluster.cli;
    for args in ["a/1", "a/2", "a/3 --steps 6", "a/4", "b"] {
        cli.pipe(&format!("put {args}"), b"secret").ok();
    }
    let thresholds = || {
        ["a/1", "a/2", "a/3", "a/4", "b"]
            .map(|name| cli.run(&format!("stat {name} --json")).json()["threshold"].clone())
    };
    for answer in [&b""[..], b"\n", b"no\n"] {
        cli.pipe("threshold a/1 --to 6", answer).exits(1, "cannot be undone");
        cli.pipe("threshold --prefix a/ --to 6", answer).exits(1, "nothing was changed");
    }
    assert_eq!(thresholds(), [4; 5]);
    cli.pipe("threshold a/1 --to 6", b"y\n").ok();
    cli.run("threshold a/1 --to 5 --yes").exits(2, "cannot be lowered");

    cli.pipe("threshold --prefix a/ --to 5", b"yes\n").exits(2, "not complete for 1 of 4 objects");
    assert_eq!(thresholds(), [6, 5, 4, 5, 4]);
    cli.run("threshold a/ --prefix --to 6 --yes").ok();
    assert_eq!(thresholds(), [6, 6, 6, 6, 4]);
}

#[test]
fn ls_names_an_undecided_object_and_lists_the_rest() {
    let mut cluster = Processes::init(staircase());
    (1..=6).for_each(|node| cluster.start_server(node));
    for name in ["a", "c"] {
        cluster.cli.pipe(&format!("put {name} --direct"), b"text").ok();
    }
    tokio_test::block_on(async {
        // A write of which only two nodes know. With a third down, too few can deny it.
        let remnant = Dealt::new("b", 3, 0, b"remnant");
        for node in [1, 2] {
            let share = tokio_stream::iter([remnant.shares[node - 1].clone()]);
            cluster.node(node).stage(share).await.unwrap();
            cluster.node(node).commit(remnant.commit_request(false)).await.unwrap();
        }
    });
    cluster.stop(6, Signal::KILL);

    let listing = cluster.cli.run("ls").exits(4, "do not agree on the current version of \"b\"");
    let text = String::from_utf8(listing.stdout).unwrap();
    let names: Vec<_> = text.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    assert_eq!(names, ["a", "c"]);
}
