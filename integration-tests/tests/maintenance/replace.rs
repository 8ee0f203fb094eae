//! `staircase replace` and `staircase node join`, with real processes.

use std::fs;

use rustix::process::Signal;
use staircase_client::Address;
use staircase_integration_tests::{Processes, Staircase, eventually, files_under, random_bytes};

fn init(flags: &str) -> Processes {
    Processes::init_with(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")), flags)
}

/// Six nodes with one object, and no dealer to repair behind the command's back.
fn nodes_with_an_object(flags: &str) -> Processes {
    let mut cluster = init(flags);
    cluster.configure("client.toml", "write_patience_ms = 60000 # A busy machine.");
    (1..=6).for_each(|node| cluster.start_server(node));
    cluster.cli.pipe("put name --direct", &random_bytes(1, 300_000)).ok();
    cluster
}

fn text(cluster: &Processes, file: &str) -> String {
    String::from_utf8(cluster.cli.read(file)).unwrap()
}

fn key_id(cluster: &Processes, folder: &str) -> String {
    let shown = cluster.cli.run(&format!("cert show {folder} --json")).json();
    shown["key_id"].as_str().unwrap().to_owned()
}

fn address(cluster: &Processes, node: usize) -> Address {
    cluster.client().config().nodes()[node - 1].clone()
}

async fn assert_has_joined(cluster: &Processes, node: usize) {
    let status = cluster.client().node_status().await.remove(node - 1).unwrap();
    assert!(!status.joining);
    let read = cluster.cli.run(&format!("get name --from {node},4,5,6")).ok();
    assert_eq!(read.stdout, random_bytes(1, 300_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_replaced_at_a_new_address_across_an_interruption() {
    let mut cluster = nodes_with_an_object("");
    cluster.edit("dealer/dealer.toml", "[client]", "repair = false\n[client]");
    cluster.configure("dealer/dealer.toml", "write_patience_ms = 60000");
    cluster.start_server(0);
    cluster.cli.run("cert issue cluster --name app --role reader --out app").ok();
    cluster.cli.run("cert issue cluster --name thief --role reader --out thief").ok();
    let thief = key_id(&cluster, "thief");
    cluster.edit("node-1/node.toml", "revoked = []", &format!("revoked = ['{thief}']"));
    // The manual tells the admin to keep no copy of a node's folder.
    let old_key = key_id(&cluster, "cluster/node-3");
    cluster.lose_node(3);
    fs::rename(cluster.cli.path("cluster/node-3"), cluster.cli.path("old")).unwrap();
    let moved = address(&cluster, 6).with_port(address(&cluster, 6).port() + 3);

    let args = format!("--node 3 --address {moved} --out new --also app/client.toml");
    let said = cluster.start_replacing(&args).until_it_says("not yet: ");
    assert!(said.contains("No other machine has been told") && said.contains(&old_key), "{said}");
    for file in ["cluster/client.toml", "cluster/gateway/gateway.toml", "app/client.toml"] {
        let text = text(&cluster, file);
        assert!(text.contains(&old_key) && text.contains(&moved.to_string()), "{text}");
    }
    assert!(text(&cluster, "cluster/client.toml").contains("60000 # A busy machine.\n"));

    // The command was killed, and the folder leaves before it is run again, without the CA.
    let new_key = key_id(&cluster, "new");
    cluster.join_from("new", 3);
    fs::remove_dir_all(cluster.cli.path("cluster/ca")).unwrap();
    let done = cluster.start_replacing(&format!("{args} --json")).outcome();
    assert!(done.stderr.contains("100%: 1 of 1 objects"), "{}", done.stderr);
    let done = done.json();
    assert_eq!(done["key_id"], new_key);
    assert_eq!(done["revoked"], serde_json::json!([old_key]));
    assert_has_joined(&cluster, 3).await;
    cluster.cli.run("ls --config app/client.toml").ok();
    assert!(text(&cluster, "cluster/node-3/node.toml").contains(&thief));

    // The dealer was never restarted, and needs node 3 now.
    eventually("the dealer follows", async || cluster.log(0).contains("took up")).await;
    cluster.stop(1, Signal::KILL);
    cluster.cli.pipe("put other", b"secret").ok();

    cluster.stop(3, Signal::TERM);
    cluster.cli.run("node join --config cluster/node-3/node.toml").exits(1, "without `join`");
    cluster.start_server(3);
    assert_has_joined(&cluster, 3).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn each_replacement_revokes_every_earlier_key_of_the_node() {
    let mut cluster = nodes_with_an_object("");
    cluster.configure("node-2/node.toml", "scrub_rate = 0 # Kept.");
    let mut keys = vec![key_id(&cluster, "cluster/node-2")];
    assert!(cluster.replace_node(2).stderr.contains("Node 2 has joined"));
    keys.push(key_id(&cluster, "cluster/node-2"));
    cluster.cli.run("cert issue cluster --node 2 --out by-hand").ok();
    keys.push(key_id(&cluster, "by-hand"));

    cluster.replace_node(2);
    assert_has_joined(&cluster, 2).await;
    let dealer = text(&cluster, "cluster/dealer/dealer.toml");
    assert!(keys.iter().all(|key| dealer.matches(key).count() == 1), "{dealer}");
    assert!(text(&cluster, "cluster/node-2/node.toml").contains("scrub_rate = 0 # Kept."));
    let again = cluster.cli.run("replace cluster --node 2 --out cluster/node-2");
    again.exits(0, "already");
    assert_eq!(text(&cluster, "cluster/dealer/dealer.toml"), dealer);
}

#[tokio::test(flavor = "multi_thread")]
async fn slips_change_nothing_and_a_live_node_goes_only_when_told() {
    let mut cluster = init("");
    cluster.start_server(1);
    let cli = &cluster.cli;
    cli.run("init foreign").ok();
    cli.write(
        "broken.toml",
        text(&cluster, "cluster/dealer/dealer.toml").replace("k = 2", "k = '2'"),
    );
    let files = || {
        let mut files = files_under(&cli.path("cluster"));
        files.retain(|file| !file.starts_with(cluster.data(1)));
        files.sort();
        Vec::from_iter(files.into_iter().map(|file| (fs::read(&file).unwrap(), file)))
    };
    let before = files();
    let taken = address(&cluster, 4);
    let others_key = key_id(&cluster, "cluster/dealer");
    for (args, code, message) in [
        ("--node 7 --out new", 2, "there is no node 7"),
        ("--node 1 --out new", 1, "node 1 still answers"),
        ("--node 2 --out cluster/node-2", 1, "is not empty"),
        ("--node 2 --out new --ca nowhere", 1, "cannot read"),
        ("--node 2 --out new --ca foreign/ca", 1, "does not trust"),
        ("--node 2 --out new --also broken.toml", 1, "invalid type"),
        ("--node 2 --out new --also foreign/client.toml", 1, "is not a config of cluster"),
        (&format!("--node 2 --out new --address {taken}"), 1, "is the address of node 4"),
        (&format!("--node 2 --out new --revoke {others_key}"), 1, "not of node 2"),
    ] {
        cluster.start_replacing(args).outcome().exits(code, message);
        assert!(files() == before && !cli.path("new").exists(), "{args}");
    }

    // As in a folder of release 0.1.0 without the nodes' folders: only the node knows its key.
    let old_key = key_id(&cluster, "cluster/node-1");
    for (file, away) in [("keys-of-nodes.toml", "list"), ("node-2", "node-2")] {
        fs::rename(cli.path(&format!("cluster/{file}")), cli.path(away)).unwrap();
    }
    fs::remove_file(cli.path("cluster/node-1/cert.pem")).unwrap();
    cluster.start_replacing("--node 1 --out new --yes").until_it_says("node 1 is revoked");
    assert!(text(&cluster, "cluster/client.toml").contains(&old_key));
    cluster.start_replacing("--node 2 --out new-2").until_it_says("so none was revoked");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn it_fails_while_an_object_cannot_be_rebuilt_and_goes_on_later() {
    let mut cluster = nodes_with_an_object("--plaintext ");
    cluster.cli.pipe("put fragile --direct", b"secret").ok();
    cluster.cli.run("threshold fragile --to 6 --yes").ok();
    cluster.cli.run("replace cluster --node 1 --out new --yes").exits(1, "stop it first");
    cluster.lose_node(1);
    let mut replacing = cluster.start_replacing("--node 1 --out new");
    replacing.until_it_says("Waiting for node");
    cluster.join_from("new", 1);
    let failed = replacing.outcome().exits(1, "1 object could not be rebuilt on node 1");
    assert!(failed.stderr.contains("\"fragile\": "), "{}", failed.stderr);

    cluster.cli.run("rm fragile --direct").ok();
    cluster.start_replacing("--node 1 --out new").outcome().ok();
    assert_has_joined(&cluster, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_node_tells_a_dealers_repairs_from_the_commands() {
    let mut cluster = nodes_with_an_object("");
    let client = cluster.client();
    let dealer_repairs = async |node: usize| {
        client.node_status().await.remove(node - 1).map(|status| status.dealer_repairs).ok()
    };
    cluster.replace_node(1);
    eventually("node 1 answers", async || dealer_repairs(1).await.is_some()).await;
    assert_eq!(dealer_repairs(1).await, Some(0));

    cluster.edit("dealer/dealer.toml", "[client]", "watch_interval_seconds = 1\n[client]");
    cluster.start_server(0);
    cluster.lose_node(2);
    cluster.start_replacing("--node 2 --out new").until_it_says("Waiting for node");
    cluster.join_from("new", 2);
    eventually("the dealer fills node 2", async || dealer_repairs(2).await >= Some(1)).await;
    cluster.start_replacing("--node 2 --out new").outcome().ok();
    assert_has_joined(&cluster, 2).await;
}

#[test]
fn it_lists_the_keys_that_the_new_node_refuses() {
    let cluster = init("");
    cluster.cli.run("cert issue cluster --name thief --role reader --out thief").ok();
    let thief = key_id(&cluster, "thief");
    cluster.edit("client.toml", "revoked = []", &format!("revoked = ['{thief}']"));
    for _first_and_again in 0..2 {
        let said = cluster.start_replacing("--node 3 --out new").until_it_says("Waiting for node");
        let (_, list) = said.split_once("refuses only these keys").unwrap();
        assert!(list.contains(&thief) && list.contains("another node's config"), "{said}");
    }
    assert!(text(&cluster, "new/node.toml").contains(&thief));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_earlier_replacement_does_not_quietly_keep_a_stolen_key_valid() {
    const SAME: &str = "--node 3 --out new";
    let mut cluster = init("");
    cluster.start_replacing(SAME).until_it_says("Waiting for node");
    let key = key_id(&cluster, "new");
    let said = cluster.start_replacing(SAME).until_it_says("Waiting for node");
    assert!(said.contains("began on 2") && said.contains(&format!("{key} stays valid")), "{said}");
    let revoking = cluster.start_replacing(&format!("{SAME} --revoke {key}"));
    revoking.outcome().exits(1, "--revoke names");

    let record = "cluster/replacing-node-3.toml";
    let fresh = text(&cluster, record);
    let began = fresh.lines().find(|line| line.starts_with("began")).unwrap();
    cluster.cli.write(record, fresh.replace(began, "began = 86400"));
    let refused = cluster.start_replacing(SAME).outcome().exits(1, "more than a week ago");
    assert!(refused.stderr.contains("1970-01-02 at 00:00 UTC"), "{}", refused.stderr);
    cluster.cli.write(record, fresh);

    // The node comes up, the admin stops the command, and later the disk is stolen.
    cluster.join_from("new", 3);
    let replacing = cluster.start_replacing(SAME);
    eventually("it sees the node", async || text(&cluster, record).contains("up = true")).await;
    drop(replacing);
    cluster.lose_node(3);
    cluster.start_replacing(SAME).outcome().exits(1, "has been up with that key");
    cluster.start_replacing(&format!("{SAME} --yes")).until_it_says("Waiting for node");
    assert!(!text(&cluster, "cluster/client.toml").contains(&key));
    cluster.start_replacing("--node 3 --out newer").until_it_says("Waiting for node");
    assert!(text(&cluster, "cluster/client.toml").contains(&key));
}
