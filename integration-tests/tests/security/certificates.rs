//! `init`, `cert`, and the config keys for TLS.

use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use staircase_integration_tests::{Processes, files_under};

use crate::staircase;

#[test]
fn each_folder_holds_only_its_own_key_and_nothing_needs_the_cas() {
    let mut cluster = Processes::init(staircase());
    let root = cluster.cli.path("cluster");
    let mut keys = files_under(&root);
    keys.retain(|file| std::fs::read_to_string(file).unwrap().contains("PRIVATE KEY"));
    keys.sort();
    assert!(keys.iter().all(|key| key.metadata().unwrap().mode() & 0o777 == 0o600));
    let folders =
        keys.iter().map(|key| key.parent().unwrap().strip_prefix(&root).unwrap().to_str().unwrap());
    assert_eq!(
        Vec::from_iter(folders).join(" "),
        "ca client dealer gateway node-1 node-2 node-3 node-4 node-5 node-6"
    );

    std::fs::remove_dir_all(root.join("ca")).unwrap();
    (0..=6).for_each(|server| cluster.start_server(server));
    cluster.cli.pipe("put name", b"secret").ok();
    assert_eq!(cluster.cli.run("get name").text(), "secret");
}

#[test]
fn certificates_are_issued_renewed_and_revoked() {
    let mut cluster = Processes::start_patient(staircase());
    let cli = &cluster.cli;
    let issued = cli
        .run("cert issue cluster --name backup --role writer --days 2 --out backup --json")
        .json();
    assert_eq!(issued["holder"], "backup (writer)");
    cli.run("cert issue cluster --name backup --role admin --out backup").exits(1, "exists");
    cli.run("cert issue cluster --name Back_up --role admin --out other").exits(2, "lower-case");
    cli.run("cert issue cluster --name backup --role root --out other")
        .exits(2, "reader, writer or admin");
    cli.pipe("put name --config backup/client.toml", b"secret").exits(0, "expires soon");
    cli.run("get name --config backup/client.toml").exits(1, "needs the role reader");

    let renewed = cli.run("cert renew cluster backup --json").json();
    assert!(
        renewed["key_id"] == issued["key_id"]
            && renewed["expires"].as_str() > issued["expires"].as_str()
    );
    assert!(
        !cli.pipe("put name --config backup/client.toml", b"secret")
            .ok()
            .stderr
            .contains("expires")
    );
    cli.run("init foreign").ok();
    cli.run("cert renew cluster foreign/client").exits(1, "this CA did not issue it");

    for server in 0..=6 {
        let file = if server == 0 {
            "dealer/dealer.toml".into()
        } else {
            format!("node-{server}/node.toml")
        };
        cluster.edit(&file, "revoked = []", &format!("revoked = [{}]", issued["key_id"]));
        cluster.stop(server, Signal::KILL);
        cluster.start_server(server);
    }
    for args in ["rm name", "rm name --direct", "ls"] {
        cluster
            .cli
            .run(&format!("{args} --config backup/client.toml"))
            .exits(1, "backup (writer) is revoked");
    }
    assert_eq!(cluster.cli.run("get name").text(), "secret");
}

#[test]
fn plaintext_needs_an_explicit_flag() {
    let mut cluster = Processes::init_with(staircase(), "--plaintext ");
    (0..=6).for_each(|server| cluster.start_server(server));
    assert!(
        String::from_utf8(cluster.cli.read("server-1.log"))
            .unwrap()
            .contains("serving in plaintext")
    );
    cluster.cli.pipe("put name", b"secret").ok();

    // Even then, a node refuses what was meant for another.
    let config =
        staircase_client::ClientConfig::load(cluster.cli.path("cluster/client.toml")).unwrap();
    let [first, second] = [0, 1].map(|i| config.nodes()[i].to_string());
    cluster.edit(
        "client.toml",
        &format!("\"{first}\",\n    \"{second}\""),
        &format!("\"{second}\", \"{first}\""),
    );
    cluster.cli.pipe("put name --direct", b"x").exits(4, "this is node 2");

    for (file, args) in
        [("client.toml", "ls"), ("node-1/node.toml", "node --config cluster/node-1/node.toml")]
    {
        cluster.edit(file, "plaintext = true", "");
        cluster.cli.run(args).exits(1, "set either `tls`, or `plaintext = true`");
    }
}

#[test]
fn hosts_that_are_not_loopback_are_listened_for_on_every_interface() {
    let cli = staircase();
    cli.run("init cluster -k 1 -z 1 --hosts a.example,2001:db8::1").ok();
    let text = |file: &str| String::from_utf8(cli.read(file)).unwrap();
    assert!(text("cluster/node-1/node.toml").contains("\"0.0.0.0:7401\""));
    assert!(text("cluster/client.toml").contains("\"[2001:db8::1]:7402\""));
}
