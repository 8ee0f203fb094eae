//! `status`: each node, how many more failures the cluster will survive, and what to do next.

use std::time::UNIX_EPOCH;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Address, Client, ClusterStatus, Concern, Error, NodeFailure, NodeStatus};

use crate::reports::cluster_record_json;
use crate::shell::console::{self, Format, count, print};

#[derive(Args)]
pub(crate) struct StatusArgs {
    /// Count only the objects whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    /// Fail unless the cluster is healthy
    #[arg(long)]
    check: bool,
}

/// One node's line of the report.
struct NodeLine<'a> {
    number: usize,
    address: String,
    answer: &'a Result<NodeStatus, NodeFailure>,
}

pub(crate) async fn run(client: &Client, args: &StatusArgs, format: Format) -> Result<()> {
    let bar = console::spinner();
    let show_progress = |objects| bar.set_message(count(objects as usize, "object"));
    let status = client.status(&args.prefix, show_progress).await?;
    drop(bar);

    let nodes = node_lines(client.config().nodes(), &status);
    match format {
        Format::Json => print(status_json(&nodes, &status))?,
        Format::Text => {
            print_table(&nodes)?;
            print_summary(&status)?;
            print_concerns(&status)?;
        }
    }

    // The exit code tells a script whether enough nodes are up to read.
    let failures: Vec<_> = status.nodes.iter().filter_map(|node| node.clone().err()).collect();
    let have = status.nodes.len() - failures.len();
    let needed = client.config().scheme().threshold();
    if have < needed {
        return Err(Error::TooFewNodes { needed, have, failures }.into());
    }
    if args.check && !status.is_healthy() {
        bail!("the cluster is not healthy: {}", status.headline());
    }
    Ok(())
}

fn node_lines<'a>(addresses: &[Address], status: &'a ClusterStatus) -> Vec<NodeLine<'a>> {
    let mut lines = Vec::new();
    for (index, (address, answer)) in addresses.iter().zip(&status.nodes).enumerate() {
        lines.push(NodeLine { number: index + 1, address: address.to_string(), answer });
    }
    lines
}

fn status_json(nodes: &[NodeLine<'_>], status: &ClusterStatus) -> Value {
    json!({
        "nodes": Value::from_iter(nodes.iter().map(node_json)),
        "objects": status.objects,
        "degraded": status.degraded,
        "reads_survive": status.reads_survive,
        "writes_survive": status.writes_survive,
        "writes_survive_without_joining": status.writes_survive_without_joining,
        "objects_counted": status.objects_counted,
        "cluster_record": status.cluster_record.map(cluster_record_json),
        "healthy": status.is_healthy(),
        "concerns": Value::from_iter(status.concerns().iter().map(concern_json)),
    })
}

fn concern_json(concern: &Concern) -> Value {
    json!({
        "kind": concern.kind(),
        "severity": concern.severity().name(),
        "index": concern.node(),
        "problem": concern.problem(),
        "next_step": concern.next_step(),
    })
}

fn node_json(line: &NodeLine<'_>) -> Value {
    match line.answer {
        Err(failure) => json!({
            "index": line.number,
            "address": line.address,
            "up": false,
            "cause": failure.cause(),
        }),
        Ok(node) => json!({
            "index": line.number,
            "address": line.address,
            "up": true,
            "latency_ms": node.latency.as_micros() as f64 / 1000.0,
            "version": node.release,
            "objects": node.objects,
            "bytes": node.bytes,
            "free_bytes": node.free_bytes,
            "damaged": node.damaged,
            "read_only": node.read_only,
            "joining": node.joining,
            "stalling": node.stalling,
            "certificate_expires_ms": node.certificate_expires.map(|time| {
                let since_1970 = time.duration_since(UNIX_EPOCH).unwrap_or_default();
                since_1970.as_secs().saturating_mul(1000)
            }),
        }),
    }
}

fn print_table(nodes: &[NodeLine<'_>]) -> Result<()> {
    let width = nodes.iter().map(|line| line.address.len()).max().unwrap_or(0);
    let print_row = |number: &str, address: &str, rest: &str| {
        print(format_args!("{number:>4}  {address:<width$}  {rest}"))
    };
    let headings = columns(["latency", "version", "objects", "shares", "free", "damaged"]);
    print_row("node", "address", &headings)?;
    for line in nodes {
        let rest = match line.answer {
            Ok(node) => node_columns(node),
            Err(failure) => format!("DOWN: {}", failure.cause()),
        };
        print_row(&line.number.to_string(), &line.address, &rest)?;
    }
    Ok(())
}

fn node_columns(node: &NodeStatus) -> String {
    let mut text = columns([
        &format!("{:.1?}", node.latency),
        &node.release,
        &node.objects.to_string(),
        &HumanBytes(node.bytes).to_string(),
        &HumanBytes(node.free_bytes).to_string(),
        &node.damaged.to_string(),
    ]);
    if node.read_only {
        text += "  REFUSES WRITES";
    }
    if node.joining {
        text += "  JOINING";
    }
    if node.stalling {
        text += "  STALLING";
    }
    text
}

fn columns([latency, version, objects, shares, free, damaged]: [&str; 6]) -> String {
    format!("{latency:>9} {version:>8} {objects:>9} {shares:>11} {free:>11} {damaged:>8}")
}

fn print_summary(status: &ClusterStatus) -> Result<()> {
    if status.objects_counted {
        let objects = count(status.objects as usize, "object");
        print(format_args!("\n{objects}, {} in need of repair.", status.degraded))?;
    } else {
        print("\nThe objects cannot be counted.")?;
    }
    print_margin("Reads", status.reads_survive)?;
    match (status.writes_survive, status.writes_survive_without_joining) {
        (Some(_), None) => print("Writes depend on nodes that are joining."),
        (_, spare) => print_margin("Writes", spare),
    }
}

fn print_concerns(status: &ClusterStatus) -> Result<()> {
    print(format_args!("\nStatus: {}.", status.headline()))?;
    for concern in status.concerns() {
        print(format_args!("{}: {}", concern.severity().name(), concern.problem()))?;
        print(format_args!("  next: {}", concern.next_step()))?;
    }
    Ok(())
}

fn print_margin(operations: &str, failures_survived: Option<usize>) -> Result<()> {
    match failures_survived {
        Some(failures) => {
            print(format_args!("{operations} will survive {}.", count(failures, "more failure")))
        }
        None => print(format_args!("{operations} are failing.")),
    }
}
