//! `status`: each node, and how many more failures the cluster will survive.

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Address, Client, ClusterStatus, Error, NodeFailure, NodeStatus};

use crate::shell::console::{self, Format, count, print};

#[derive(Args)]
pub(crate) struct StatusArgs {
    /// Count only the objects whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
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
        }
    }

    // The exit code tells a script whether enough nodes are up to read.
    let failures: Vec<_> = status.nodes.iter().filter_map(|node| node.clone().err()).collect();
    let have = status.nodes.len() - failures.len();
    let needed = client.config().scheme().threshold();
    if have < needed {
        return Err(Error::TooFewNodes { needed, have, failures }.into());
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
    text
}

fn columns([latency, version, objects, shares, free, damaged]: [&str; 6]) -> String {
    format!("{latency:>9} {version:>8} {objects:>9} {shares:>11} {free:>11} {damaged:>8}")
}

fn print_summary(status: &ClusterStatus) -> Result<()> {
    let objects = count(status.objects as usize, "object");
    print(format_args!("\n{objects}, {} in need of repair.", status.degraded))?;
    print_margin("Reads", status.reads_survive)?;
    print_margin("Writes", status.writes_survive)
}

fn print_margin(operations: &str, failures_survived: Option<usize>) -> Result<()> {
    match failures_survived {
        Some(failures) => {
            print(format_args!("{operations} will survive {}.", count(failures, "more failure")))
        }
        None => print(format_args!("{operations} are failing.")),
    }
}
