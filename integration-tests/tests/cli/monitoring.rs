//! Metrics, health checks, the status page and logs.

use rustix::process::Signal;
use serde_json::Value;
use staircase_integration_tests::{Outcome, Processes, eventually, http, random_bytes};

use crate::staircase;

fn metric(cluster: &Processes, server: usize, name: &str) -> Option<f64> {
    let text = http(&cluster.monitor(server), "GET /metrics");
    let start = format!("staircase_{name} ");
    text.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok())
}

#[tokio::test]
async fn metrics_count_what_happened_and_name_no_object() {
    let mut cluster = Processes::init(staircase());
    cluster.edit("dealer/dealer.toml", "\n[client]", "watch_interval_seconds = 1\n[client]");
    cluster.configure("client.toml", "read_patience_ms = 60000");
    cluster.configure("dealer/dealer.toml", "write_patience_ms = 60000");
    (0..=6).for_each(|server| cluster.start_server(server));
    cluster.cli.pipe("put private-name", &random_bytes(1, 1_200_000)).ok();
    for args in ["get private-name", "get private-name --from 1,2,3,4"] {
        cluster.cli.run(args).ok();
    }
    cluster.cli.run("rm other-private-name").exits(3, "no object");
    for (server, name, expected) in [
        (0, r#"requests_total{method="Put",code="Ok"}"#, 1.0),
        (0, r#"requests_total{method="Delete",code="NotFound"}"#, 1.0),
        (0, r#"request_seconds_count{method="Put"}"#, 1.0),
        (0, r#"received_bytes_total{method="Put"}"#, 1_200_000.0),
        (0, "cluster_reads_survive", 2.0),
        (1, r#"node_reads_total{d="6"}"#, 1.0),
        (1, r#"node_reads_total{d="4"}"#, 1.0),
        (1, r#"node_read_bytes_total{d="6"}"#, 300_000.0),
        (1, r#"node_classic_bytes_total{d="6"}"#, 400_000.0),
        (1, r#"node_classic_bytes_total{d="4"}"#, 600_000.0),
        (1, r#"sent_bytes_total{method="Read"}"#, 900_000.0),
        (1, "node_share_bytes", 600_000.0),
        (1, "node_objects", 1.0),
    ] {
        let near = |value: f64| (value / expected - 1.0).abs() < 0.001;
        eventually(name, async || metric(&cluster, server, name).is_some_and(near)).await;
    }
    assert!(http(&cluster.monitor(0), "GET /").contains("586.0 KiB saved"));

    for file in std::fs::read_dir(cluster.data(2).join("shares")).unwrap() {
        std::fs::write(file.unwrap().path(), "rot").unwrap();
    }
    cluster.cli.run("get private-name").exits(0, "node 2");
    for (server, name) in [
        (2, "node_damage_found_total"),
        (2, "node_repairs_total"),
        (0, r#"dealer_repairs_total{kind="damaged"}"#),
    ] {
        eventually(name, async || metric(&cluster, server, name) == Some(1.0)).await;
    }

    cluster.cli.run("threshold private-name --to 5 --yes").ok();
    cluster.stop(6, Signal::KILL);
    assert_eq!(metric(&cluster, 0, r#"cluster_node_up{node="6"}"#), Some(0.0));
    eventually("the weakest object counts", async || {
        metric(&cluster, 0, "cluster_reads_survive") == Some(0.0)
    })
    .await;
    for (server, path) in [(0, "GET /"), (0, "GET /metrics"), (2, "GET /metrics")] {
        let reply = http(&cluster.monitor(server), path);
        assert!(reply.contains(" 200 OK") && !reply.contains("private"), "{reply}");
    }
}

#[test]
fn the_monitoring_port_is_read_only_and_answers_health_checks() {
    let mut cluster = Processes::init(staircase());
    let check = format!("health {}", cluster.monitor(1));
    cluster.cli.run(&check).exits(1, "cannot reach");
    let taken = std::net::TcpListener::bind(cluster.monitor(1)).unwrap();
    let refusal = Outcome::of(cluster.server_command(1), b"").exits(1, &cluster.monitor(1));
    assert_eq!(refusal.stderr.lines().count(), 1);
    drop(taken);
    cluster.start_server(1);
    assert_eq!(cluster.cli.run(&check).text(), "ok\n");
    assert!(http(&cluster.monitor(1), "POST /metrics").contains(" 405 "));
    assert!(http(&cluster.monitor(1), "GET /../node.toml").contains(" 404 "));
}

#[tokio::test]
async fn json_logs_carry_one_id_from_the_client_to_the_nodes() {
    let mut cluster = Processes::init(staircase());
    let verbose = |mut command: std::process::Command| {
        command.env("RUST_LOG", "debug").env("STAIRCASE_LOG_FORMAT", "json");
        command
    };
    (0..=6).for_each(|server| cluster.start_as(server, verbose(cluster.server_command(server))));
    let methods = |server, id: &Value| -> Vec<Value> {
        let log = cluster.log(server);
        let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let lines = whole.map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines
            .filter(|line| line["spans"][0]["id"] == *id)
            .map(|line| line["method"].clone())
            .collect()
    };
    for (args, at_dealer, at_nodes) in [
        ("put a\"\nb", Some("Put"), &["Stat", "Stage", "Commit"][..]),
        ("get a\"\nb", None, &["Open"]),
        ("verify", None, &["List", "Read"]),
    ] {
        let log = Outcome::of(verbose(cluster.cli.command(args)), b"secret").ok().stderr;
        let first: Value = serde_json::from_str(log.lines().next().unwrap()).unwrap();
        let id = &first["spans"][0]["id"];
        assert!(id.is_string(), "{log}");
        let expected = (1..=6).flat_map(|node| at_nodes.iter().map(move |method| (node, *method)));
        for (server, method) in expected.chain(at_dealer.map(|method| (0, method))) {
            eventually(method, async || methods(server, id).contains(&method.into())).await;
        }
    }
}
