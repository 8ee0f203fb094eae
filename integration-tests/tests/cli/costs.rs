//! Bytes on the wire and on disk, against the paper's bounds.

use rustix::process::Signal;
use staircase_integration_tests::{Processes, disk_use, random_bytes};

use crate::staircase;

const SIZE: usize = 64 << 20;

async fn sent_by_nodes(cluster: &Processes) -> Vec<u64> {
    let statuses = cluster.client().node_status().await;
    statuses.into_iter().map(|status| status.unwrap().share_bytes_sent).collect()
}

/// Reads from `nodes` (all, if empty), and checks the cost as the client and the nodes count it.
async fn assert_minimal(cluster: &Processes, nodes: &str, d: usize, secret: &[u8]) {
    let from = if nodes.is_empty() { String::new() } else { format!(" --from {nodes}") };
    let before = sent_by_nodes(cluster).await;
    let report = cluster.cli.run(&format!("get big -o out --json{from}")).json();
    let after = sent_by_nodes(cluster).await;
    assert!(cluster.cli.read("out") == secret);
    assert_eq!((&report["size"], &report["d"]), (&SIZE.into(), &d.into()));

    let sent = (1..).zip(before.iter().zip(after).map(|(before, after)| after - before));
    let sent: Vec<(u64, u64)> = sent.filter(|&(_, bytes)| bytes > 0).collect();
    let claimed =
        sent.iter().map(|(index, bytes)| serde_json::json!({"index": index, "bytes": bytes}));
    assert_eq!(report["nodes"], serde_json::Value::from_iter(claimed));
    let total: u64 = sent.iter().map(|(_, bytes)| bytes).sum();
    assert_eq!(report["downloaded_bytes"], total);
    let over_bound = total as f64 / (SIZE * d) as f64 * (d - 2) as f64;
    println!("d = {d}: {total} bytes, {over_bound:.6} of the bound");
    assert!((1.0..1.001).contains(&over_bound));
}

fn assert_disk_use(cluster: &Processes, fraction: usize) {
    for node in 1..=6 {
        let [shares, all] =
            [cluster.data(node).join("shares"), cluster.data(node)].map(|p| disk_use(&p));
        let over = shares as f64 / (SIZE / fraction) as f64;
        println!(
            "node {node}: {shares} bytes of shares, {over:.5} of size/{fraction}; {all} in all"
        );
        assert!((1.0..1.002).contains(&over) && all - shares < 1 << 20);
    }
}

#[tokio::test]
async fn reads_and_shares_are_minimal_before_and_after_raising_the_threshold() {
    let mut cluster = Processes::start_patient(staircase());
    let secret = random_bytes(1, SIZE);
    cluster.cli.pipe("put big", &secret).ok();
    for (nodes, d) in [("", 6), ("1,2,3,5,6", 5), ("1,2,5,6", 4)] {
        assert_minimal(&cluster, nodes, d, &secret).await;
    }
    assert_disk_use(&cluster, 2);

    // A threshold change needs no dealer.
    cluster.stop(0, Signal::TERM);
    cluster.cli.run("threshold big --to 5 --yes").exits(0, "survive 1 node loss");
    assert_disk_use(&cluster, 3);
    assert_minimal(&cluster, "", 6, &secret).await;
    for nodes in ["2,3,4,5,6", "1,3,4,5,6", "1,2,4,5,6", "1,2,3,5,6", "1,2,3,4,6", "1,2,3,4,5"] {
        assert_minimal(&cluster, nodes, 5, &secret).await;
    }
    cluster.cli.run("get big --from 1,2,5,6").exits(4, "5 nodes are needed");
    for node in [1, 2] {
        assert!(cluster.stop(node, Signal::TERM).success());
    }
    cluster.cli.run("get big").exits(4, "5 nodes are needed");
    [1, 2].into_iter().for_each(|node| cluster.start_server(node));

    cluster.cli.run("threshold big --to 6 --yes").exits(0, "survive 0 node losses");
    assert_disk_use(&cluster, 4);
    assert_minimal(&cluster, "", 6, &secret).await;
    cluster.cli.run("get big --from 1,2,3,4,5").exits(4, "6 nodes are needed");
}

#[test]
fn bench_measures_each_step_and_leaves_nothing() {
    let mut cluster = Processes::start_patient(staircase());
    let figures = cluster.cli.run("bench --size 3MB --runs 1 --seconds 1 --json").json();
    for (get, d) in figures["gets"].as_array().unwrap().iter().zip([6.0, 5.0, 4.0]) {
        let bound = 3e6 * d / (d - 2.0);
        assert!((get["downloaded_bytes"].as_f64().unwrap() / bound - 1.0).abs() < 0.001, "{get}");
    }
    assert!(figures["small"]["all_writers_per_second"].as_f64() > Some(0.0));
    assert!(
        cluster.cli.run("bench --size 1 --seconds 0 --direct").text().contains("get from 4 nodes")
    );
    cluster.stop(3, rustix::process::Signal::KILL);
    cluster.cli.run("bench").exits(1, "a write missed node 3");
    assert_eq!(cluster.cli.run("ls").text(), "");
}
