//! `verify`, `repair` and `refresh`. Each walks over the objects under a prefix, in this process and
//! without the dealer service, and all three report in the same way.

use std::collections::BTreeMap;
use std::pin::pin;

use anyhow::{Result, bail};
use clap::Args;
use futures_util::{FutureExt, TryStreamExt};
use serde_json::{Value, json};
use staircase_client::{Client, Error, NodeFailure};
use staircase_dealer::{Dealer, Finding, ObjectReport, RepairOptions, Scrutiny, Walk};

use crate::rate_arg::RateArg;
use crate::redundancy;
use crate::reports::failures_json;
use crate::scheme_args::SchemeArgs;
use crate::shell::ask::YesArg;
use crate::shell::console::{Format, count, list, note, print};
use crate::shell::transfer::{Data, Mover, REDRAW, Transfer, WORTH_SHOWING};

#[derive(Args)]
pub(crate) struct VerifyArgs {
    /// Only the objects whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    /// Use the nodes' own checksums to find damage; that moves no share bytes, and misses lies
    #[arg(long)]
    quick: bool,
    #[command(flatten)]
    pub(crate) rate: RateArg,
}

impl VerifyArgs {
    fn scrutiny(&self) -> Scrutiny {
        if self.quick { Scrutiny::Checksums } else { Scrutiny::Bytes }
    }
}

pub(crate) async fn verify(client: Client, args: &VerifyArgs, format: Format) -> Result<()> {
    let walk = Dealer::new(client.clone()).verify(&args.prefix, args.scrutiny());
    follow(&client, walk, Task::Verify, format).await
}

#[derive(Args)]
pub(crate) struct RepairArgs {
    #[command(flatten)]
    pub(crate) verify: VerifyArgs,
    /// Only say what would be done
    #[arg(long)]
    dry_run: bool,
    /// End the joining of nodes that cannot be filled; this can undo puts and deletes
    #[arg(long, conflicts_with_all = ["dry_run", "prefix"])]
    end_joining: bool,
}

pub(crate) async fn repair(client: Client, args: &RepairArgs, format: Format) -> Result<()> {
    let mut options = RepairOptions::default();
    options.scrutiny = args.verify.scrutiny();
    options.dry_run = args.dry_run;
    let dealer = Dealer::new(client);
    if args.end_joining {
        // A node that has joined denies what it lacks, so it first gets all that can be had.
        let walk = dealer.repair("", options.clone());
        match walk.try_for_each(|_| std::future::ready(Ok(()))).await {
            Ok(()) | Err(Error::Joining { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        for node in dealer.end_joining().await? {
            note(format_args!("node {node} is no longer joining"));
        }
    }
    let walk = dealer.repair(&args.verify.prefix, options);
    if args.dry_run {
        return follow(dealer.client(), walk, Task::DryRun, format).await;
    }
    let result = follow(dealer.client(), walk, Task::Repair, format).await;
    if args.verify.prefix.is_empty() {
        note_joining_nodes(dealer.client(), &result).await;
    }
    result
}

async fn note_joining_nodes(client: &Client, repaired: &Result<()>) {
    let advice = match repaired {
        Ok(()) => "a write is unfinished, so repair again in a minute, with all nodes up",
        Err(_) => "put right what is left and repair again, or accept the loss with --end-joining",
    };
    for (node, status) in (1..).zip(client.node_status().await) {
        if status.is_ok_and(|status| status.joining) {
            note(format_args!("node {node} is still joining; {advice}"));
        }
    }
}

#[derive(Args)]
pub(crate) struct RefreshArgs {
    /// Only the objects whose names start with this
    #[arg(default_value = "", hide_default_value = true)]
    prefix: String,
    #[command(flatten)]
    scheme: SchemeArgs,
    #[command(flatten)]
    yes: YesArg,
    #[command(flatten)]
    pub(crate) rate: RateArg,
}

pub(crate) async fn refresh(client: Client, args: RefreshArgs, format: Format) -> Result<()> {
    let options = args.scheme.into_options();
    redundancy::check_refresh(&client, &args.prefix, &options, &args.yes).await?;
    let walk = Dealer::new(client.clone()).refresh(&args.prefix, options);
    follow(&client, walk, Task::Refresh, format).await
}

/// What a walk was asked to do, which decides what is said of a problem that it leaves.
#[derive(Clone, Copy)]
enum Task {
    Verify,
    DryRun,
    Repair,
    Refresh,
}

/// Runs a walk to its end, and prints each report that has news. It fails if anything is left wrong
/// or unchecked.
async fn follow(client: &Client, mut walk: Walk, task: Task, format: Format) -> Result<()> {
    let transfer = Transfer::start(Mover::ThisProcess(client.clone()), None, Data::Elsewhere);
    let bar = &transfer.bar;
    let total_bytes = walk.total_bytes();
    // The total costs a second listing, so it is found only once somebody is watching.
    let find_total = async {
        while bar.is_hidden() {
            tokio::time::sleep(WORTH_SHOWING).await;
        }
        total_bytes.await
    };
    let mut find_total = pin!(find_total.fuse());
    let mut redraw = tokio::time::interval(REDRAW);
    let mut totals = Totals::default();
    loop {
        tokio::select! {
            report = walk.try_next() => {
                let Some(report) = report? else { break };
                totals.add(&report);
                if has_news(&report) {
                    bar.suspend(|| match format {
                        Format::Json => print(report_json(&report)),
                        Format::Text => print_report(&report, task),
                    })?;
                }
            }
            Ok(total) = &mut find_total => bar.set_length(total),
            _ = redraw.tick() => {
                bar.set_prefix(format!("{}, ", count(totals.objects, "object")));
                bar.set_position(walk.position());
            }
        }
    }
    bar.finish_and_clear();
    totals.conclude()
}

#[derive(Default)]
struct Totals {
    objects: usize,
    /// Objects that were repaired or refreshed.
    changed: usize,
    /// Objects that still have problems.
    damaged: usize,
    /// The latest failure of each node that was missed, by its number.
    missed: BTreeMap<usize, NodeFailure>,
}

impl Totals {
    fn add(&mut self, report: &ObjectReport) {
        // A walk also reports on names that have only a tombstone or leftovers.
        if report.exists {
            self.objects += 1;
        }
        let repaired =
            report.findings.iter().any(|finding| finding.fixed && finding.problem.is_damage());
        if repaired || report.refreshed {
            self.changed += 1;
        }
        if report.is_damaged() {
            self.damaged += 1;
        }
        for failure in &report.missed {
            self.missed.insert(failure.node(), failure.clone());
        }
    }

    fn conclude(&self) -> Result<()> {
        note(format_args!(
            "{}: {} put right or refreshed, {} with problems left",
            count(self.objects, "object"),
            self.changed,
            self.damaged
        ));
        if !self.missed.is_empty() {
            bail!("some nodes were missed: {}", list(self.missed.values()));
        }
        if self.damaged > 0 {
            bail!("{} left with problems", count(self.damaged, "object"));
        }
        Ok(())
    }
}

fn has_news(report: &ObjectReport) -> bool {
    report.refreshed || report.error.is_some() || !report.findings.is_empty()
}

fn report_json(report: &ObjectReport) -> Value {
    json!({
        "name": report.name.as_str(),
        "findings": Value::from_iter(report.findings.iter().map(finding_json)),
        "refreshed": report.refreshed,
        "missed": failures_json(&report.missed),
        "error": report.error.as_ref().map(Error::to_string),
    })
}

fn finding_json(finding: &Finding) -> Value {
    json!({
        "index": finding.node,
        "kind": finding.problem.kind(),
        "detail": finding.problem.to_string(),
        "fixed": finding.fixed,
    })
}

fn print_report(report: &ObjectReport, task: Task) -> Result<()> {
    let name = &report.name;
    let if_not_fixed = match task {
        // The error gets a line of its own, which says what became of the object.
        _ if report.error.is_some() => "",
        Task::Verify | Task::Refresh => "",
        Task::DryRun => "; would repair",
        Task::Repair => "; not repaired",
    };
    for finding in &report.findings {
        let outcome = if finding.fixed { "; repaired" } else { if_not_fixed };
        print(format_args!("{name}: node {}: {}{outcome}", finding.node, finding.problem))?;
    }
    match &report.error {
        Some(error) => print(format_args!("{name}: left as it is: {error}")),
        None if report.refreshed => print(format_args!("{name}: refreshed")),
        None => Ok(()),
    }
}
