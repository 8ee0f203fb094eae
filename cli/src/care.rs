//! `status`, `verify`, `repair` and `refresh`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::TryStreamExt;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use staircase_client::{Client, Error, NodeFailure, NodeStatus};
use staircase_dealer::{Dealer, Finding, ObjectReport, RepairOptions, Scrutiny, Walk};

use crate::args::{CodeArgs, RepairArgs, VerifyArgs};
use crate::console::{self, count, list, note, print};
use crate::objects::failures_json;

pub(crate) async fn status(client: &Client, prefix: &str, json: bool) -> Result<()> {
    let bar = console::spinner();
    let status =
        client.status(prefix, |objects| bar.set_message(count(objects as usize, "object"))).await?;
    drop(bar);
    let nodes = || (1..).zip(client.config().nodes()).zip(&status.nodes);
    if json {
        let nodes: Value = nodes()
            .map(|((index, address), node)| node_json(index, &address.to_string(), node))
            .collect();
        print(json!({
            "nodes": nodes,
            "objects": status.objects,
            "degraded": status.degraded,
            "reads_survive": status.reads_survive,
            "writes_survive": status.writes_survive,
        }))?;
    } else {
        let width =
            client.config().nodes().iter().map(|node| node.to_string().len()).max().unwrap_or(0);
        let row = |first: &str, address: &str, rest: String| {
            print(format_args!("{first:>4}  {address:<width$}  {rest}"))
        };
        let cells = |c: [String; 6]| {
            format!("{:>9} {:>8} {:>9} {:>11} {:>11} {:>8}", c[0], c[1], c[2], c[3], c[4], c[5])
        };
        row(
            "node",
            "address",
            cells(["latency", "version", "objects", "shares", "free", "damaged"].map(String::from)),
        )?;
        for ((index, address), node) in nodes() {
            let rest = match node {
                Err(failure) => format!("DOWN: {}", failure.cause()),
                Ok(node) => {
                    cells([
                        format!("{:.1?}", node.latency),
                        node.release.clone(),
                        node.objects.to_string(),
                        HumanBytes(node.bytes).to_string(),
                        HumanBytes(node.free_bytes).to_string(),
                        node.damaged.to_string(),
                    ]) + if node.read_only { "  REFUSES WRITES" } else { "" }
                }
            };
            row(&index.to_string(), &address.to_string(), rest)?;
        }
        print(format_args!(
            "\n{}, {} in need of repair.",
            count(status.objects as usize, "object"),
            status.degraded
        ))?;
        for (what, survive) in [("Reads", status.reads_survive), ("Writes", status.writes_survive)]
        {
            match survive {
                Some(more) => {
                    print(format_args!("{what} will survive {}.", count(more, "more failure")))?
                }
                None => print(format_args!("{what} are failing."))?,
            }
        }
    }
    let failures: Vec<_> = status.nodes.iter().filter_map(|node| node.clone().err()).collect();
    let (needed, have) =
        (client.config().scheme().threshold(), status.nodes.len() - failures.len());
    if have < needed { Err(Error::TooFewNodes { needed, have, failures }.into()) } else { Ok(()) }
}

fn node_json(index: usize, address: &str, node: &Result<NodeStatus, NodeFailure>) -> Value {
    match node {
        Err(failure) => {
            json!({"index": index, "address": address, "up": false, "cause": failure.cause()})
        }
        Ok(node) => json!({
            "index": index,
            "address": address,
            "up": true,
            "latency_ms": node.latency.as_micros() as f64 / 1000.0,
            "version": node.release,
            "objects": node.objects,
            "bytes": node.bytes,
            "free_bytes": node.free_bytes,
            "damaged": node.damaged, "read_only": node.read_only,
        }),
    }
}

impl VerifyArgs {
    fn scrutiny(&self) -> Scrutiny {
        if self.quick { Scrutiny::Checksums } else { Scrutiny::Bytes }
    }
}

pub(crate) async fn verify(client: Client, args: &VerifyArgs, json: bool) -> Result<()> {
    follow(Dealer::new(client).verify(&args.prefix, args.scrutiny()), "", json).await
}

pub(crate) async fn repair(client: Client, args: &RepairArgs, json: bool) -> Result<()> {
    let mut options = RepairOptions::default();
    (options.scrutiny, options.dry_run) = (args.verify.scrutiny(), args.dry_run);
    let unfixed = if args.dry_run { "; would repair" } else { "; not repaired" };
    follow(Dealer::new(client).repair(&args.verify.prefix, options), unfixed, json).await
}

pub(crate) async fn refresh(
    client: Client,
    prefix: &str,
    code: CodeArgs,
    json: bool,
) -> Result<()> {
    follow(Dealer::new(client).refresh(prefix, code.into_options()), "", json).await
}

/// Prints each report that has news. It fails if anything is left wrong or unchecked.
async fn follow(mut walk: Walk, unfixed: &str, json: bool) -> Result<()> {
    let (bar, mut tick) = (console::spinner(), tokio::time::interval(Duration::from_millis(200)));
    let [mut objects, mut changed, mut damaged] = [0; 3];
    let mut missed = BTreeMap::new();
    loop {
        let report = tokio::select! {
            report = walk.try_next() => report?,
            _ = tick.tick() => {
                bar.set_message(format!("{}, {}", count(objects, "object"), HumanBytes(walk.bytes_done())));
                continue;
            }
        };
        let Some(report) = report else { break };
        objects += usize::from(report.exists);
        changed += usize::from(
            report.refreshed || report.findings.iter().any(|f| f.fixed && f.problem.is_damage()),
        );
        damaged += usize::from(report.is_damaged());
        missed.extend(report.missed.iter().map(|failure| (failure.node(), failure.clone())));
        if report.refreshed || report.error.is_some() || !report.findings.is_empty() {
            bar.suspend(|| show(&report, unfixed, json))?;
        }
    }
    drop(bar);
    note(format_args!(
        "{}: {changed} put right or refreshed, {damaged} with problems left",
        count(objects, "object")
    ));
    match (damaged, missed.is_empty()) {
        (0, true) => Ok(()),
        (_, true) => bail!("{} left with problems", count(damaged, "object")),
        (_, false) => bail!("some nodes were missed: {}", list(missed.values())),
    }
}

fn show(report: &ObjectReport, unfixed: &str, json: bool) -> Result<()> {
    let name = &report.name;
    if json {
        let finding = |f: &Finding| json!({"index": f.node, "kind": f.problem.kind(), "detail": f.problem.to_string(), "fixed": f.fixed});
        return print(json!({
            "name": name.as_str(),
            "findings": Value::from_iter(report.findings.iter().map(finding)),
            "refreshed": report.refreshed,
            "missed": failures_json(&report.missed),
            "error": report.error.as_ref().map(Error::to_string),
        }));
    }
    for Finding { node, problem, fixed, .. } in &report.findings {
        let outcome = if *fixed {
            "; repaired"
        } else if report.error.is_some() {
            ""
        } else {
            unfixed
        };
        print(format_args!("{name}: node {node}: {problem}{outcome}"))?;
    }
    match &report.error {
        Some(error) => print(format_args!("{name}: left as it is: {error}")),
        None if report.refreshed => print(format_args!("{name}: refreshed")),
        None => Ok(()),
    }
}
