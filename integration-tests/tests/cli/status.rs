//! `status`, the Dealer service, the status page, the metrics and the alerts, which must agree.

use std::collections::BTreeSet;
use std::fs;

use rustix::process::Signal;
use serde_json::Value;
use staircase_integration_tests::{Processes, eventually, http, random_bytes};
use staircase_proto::v1;

use crate::{docs, staircase};

/// A cluster that repairs nothing by itself, and in which a write misses only stopped nodes.
fn idle_cluster() -> Processes {
    let cluster = Processes::init(staircase());
    cluster.edit("dealer/dealer.toml", "[client]", "repair = false\n[client]");
    for file in ["client.toml", "dealer/dealer.toml"] {
        cluster.configure(file, "write_patience_ms = 60000");
    }
    cluster
}

/// A concern as its kind, and then its node if it has one.
fn label(kind: &str, node: u64) -> String {
    if node == 0 { kind.to_owned() } else { format!("{kind} {node}") }
}

fn concerns_of_the_command(status: &Value) -> Vec<String> {
    let concerns = status["concerns"].as_array().unwrap().iter();
    concerns.map(|c| label(c["kind"].as_str().unwrap(), c["index"].as_u64().unwrap_or(0))).collect()
}

fn concerns_in_metrics(metrics: &str) -> BTreeSet<String> {
    let raised = metrics.lines().filter(|line| line.ends_with(" 1"));
    let labels = raised.filter_map(|line| line.strip_prefix("staircase_cluster_concern{"));
    let concern = |labels: &str| {
        let parts: Vec<_> = labels.split('"').collect();
        label(parts[1], parts[5].parse().unwrap_or(0))
    };
    labels.map(concern).collect()
}

/// Expects every view to show this headline and just these concerns. Gives the command's JSON.
async fn all_show(cluster: &Processes, headline: &str, expected: &[&str]) -> Value {
    let healthy = headline == "healthy";
    let status = cluster.cli.run("status --json").json();
    assert_eq!(concerns_of_the_command(&status), expected, "{status}");
    assert_eq!(status["healthy"], healthy);
    let checked = cluster.cli.run("status --check");
    assert_eq!(checked.code, i32::from(!healthy));
    let text = String::from_utf8(checked.stdout).unwrap();
    assert!(text.contains(&format!("Status: {headline}.")), "{text}");
    assert_eq!(text.matches("\n  next: ").count(), expected.len(), "{text}");

    // The dealer must first connect again to nodes that have restarted, and count again.
    eventually("the dealer's Status agrees", async || {
        let reply = cluster.dealer_service().status(v1::ClusterStatusRequest::default()).await;
        let reply = reply.unwrap().into_inner();
        let concerns = reply.concerns.iter().map(|c| label(&c.kind, c.node.into()));
        reply.healthy == healthy && concerns.eq(expected.iter().copied())
    })
    .await;
    eventually("the metrics agree", async || {
        let metrics = http(&cluster.monitor(0), "GET /metrics");
        metrics.contains(&format!("staircase_cluster_healthy {}", u8::from(healthy)))
            && concerns_in_metrics(&metrics) == expected.iter().map(|&c| c.to_owned()).collect()
    })
    .await;
    let page = http(&cluster.monitor(0), "GET /");
    assert!(page.contains(&format!("<title>Staircase: {headline}<")), "{page}");
    assert_eq!(page.matches("Next: ").count(), expected.len(), "{page}");
    status
}

#[tokio::test(flavor = "multi_thread")]
async fn no_view_is_green_while_a_node_is_behind_joining_damaged_or_full() {
    let mut cluster = idle_cluster();
    (0..=6).for_each(|server| cluster.start_server(server));
    for name in ["kept", "deleted"] {
        cluster.cli.pipe(&format!("put {name}"), &random_bytes(1, 300_000)).ok();
    }
    all_show(&cluster, "healthy", &[]).await;

    cluster.stop(3, Signal::KILL);
    cluster.cli.run("rm deleted").ok();
    all_show(&cluster, "degraded", &["node_down 3"]).await;
    cluster.start_server(3);
    all_show(&cluster, "degraded", &["unerased_shares"]).await;

    cluster.stop(3, Signal::KILL);
    fs::remove_dir_all(cluster.data(3)).unwrap();
    cluster.cli.run("node init --config cluster/node-3/node.toml").ok();
    cluster.start_server(3);
    let status = all_show(&cluster, "degraded", &["joining 3", "degraded_objects"]).await;
    assert_eq!(status["writes_survive_without_joining"], 0);
    assert!(cluster.cli.run("status").text().contains("Writes will survive 0 more"));
    cluster.cli.run("repair --quick").ok();
    all_show(&cluster, "healthy", &[]).await;

    cluster.stop(4, Signal::TERM);
    fs::remove_dir_all(cluster.data(4).join("shares")).unwrap();
    cluster.start_server(4);
    all_show(&cluster, "degraded", &["damaged_shares 4", "degraded_objects"]).await;
    cluster.cli.run("repair --quick").ok();

    for node in [1, 2] {
        cluster.stop(node, Signal::TERM);
        cluster.configure(&format!("node-{node}/node.toml"), "reserve = \"1000TiB\"");
        cluster.start_server(node);
    }
    all_show(&cluster, "read-only", &["writes_failing", "cannot_write 1", "cannot_write 2"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn certificates_are_warned_of_weeks_ahead() {
    let mut cluster = idle_cluster();
    cluster.cli.run("cert renew cluster cluster/node-2 cluster/dealer --days 21").ok();
    (0..=6).for_each(|server| cluster.start_server(server));
    all_show(&cluster, "needs attention", &["certificate_expiring 2", "certificate_expiring"])
        .await;

    cluster.cli.run("cert renew cluster cluster/client --days 21").ok();
    let text = cluster.cli.run("status").text();
    for which in ["the certificate of node 2", "the dealer's certificate", "your certificate"] {
        assert!(text.contains(&format!("warning: {which} expires within 21 days")), "{text}");
    }

    let metrics = [0, 1].map(|server| http(&cluster.monitor(server), "GET /metrics")).concat();
    let alerts = docs::read("deploy/alerts.yml");
    let words = alerts.split(|c: char| !c.is_alphanumeric() && c != '_');
    let mut names: Vec<_> = words.filter(|word| word.starts_with("staircase_")).collect();
    // Only a gateway with `https` has that one.
    names.retain(|name| !name.starts_with("staircase_https_"));
    assert!(!names.is_empty());
    for name in names {
        assert!(metrics.contains(&format!("\n{name}")), "the alerts use {name}");
    }
}

#[test]
fn notices_leave_a_cluster_healthy_and_a_wrong_config_does_not() {
    let mut cluster = idle_cluster();
    for node in 1..=6 {
        // As 0.1.0 would have made it.
        fs::remove_file(cluster.cli.path(&format!("cluster/node-{node}/cluster-record.toml")))
            .unwrap();
        cluster.start_server(node);
    }
    let cli = &cluster.cli;
    let notices = || concerns_of_the_command(&cli.run("status --check --json").json());
    assert_eq!(notices(), ["dealer_unreachable", "no_record"]);
    cli.run("record-scheme").ok();
    assert_eq!(notices(), ["dealer_unreachable", "old_level"]);
    cli.run("upgrade").exits(0, "Upgrade every dealer, gateway and reader first");
    cli.pipe("put name --direct -k 4", b"secret").ok();
    assert_eq!(notices(), ["no_redundancy", "dealer_unreachable"]);

    cluster.edit("client.toml", "\nz = 2", "\nz = 1");
    cli.run("status --check").exits(1, "wrong config");
    assert_eq!(cli.run("status --json").json()["writes_survive"], Value::Null);
}
