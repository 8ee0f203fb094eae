//! `threshold`: raising the number of nodes that a read needs.
//!
//! The nodes truncate their shares, which cannot be undone. So each object is checked first, and the
//! user is told how many losses it will survive, and is asked.

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use staircase_client::{Client, Error, Name, ThresholdPlan};

use crate::rate_arg::RateArg;
use crate::reports::failures_json;
use crate::shell::ask;
use crate::shell::console::{self, Format, count, list, note, print};
use crate::shell::exit::NoMatch;

#[derive(Args)]
pub(crate) struct ThresholdArgs {
    /// The object's name, or with --prefix the start of many
    name: String,
    /// The new threshold: one of the object's steps
    #[arg(long, value_name = "T")]
    to: usize,
    /// Change every object whose name starts with NAME
    #[arg(long)]
    prefix: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    pub(crate) rate: RateArg,
}

pub(crate) async fn run(client: &Client, args: &ThresholdArgs, format: Format) -> Result<()> {
    if args.prefix {
        raise_all(client, args, format).await
    } else {
        raise_one(client, args, format).await
    }
}

async fn raise_one(client: &Client, args: &ThresholdArgs, format: Format) -> Result<()> {
    let plan = check(client, &args.name, args.to).await?;
    if !args.yes {
        confirm(&format!("Raise its threshold from {} to {}?", plan.object().threshold, args.to))?;
    }
    apply(plan, args.to, format).await
}

/// One object that cannot be changed does not stop the others.
async fn raise_all(client: &Client, args: &ThresholdArgs, format: Format) -> Result<()> {
    let mut found = 0;
    let mut failures = Failures::default();
    // The user is asked once, for all of these together.
    let mut unconfirmed = Vec::new();

    let mut listing = client.list(&args.name);
    while let Some(object) = listing.next().await? {
        found += 1;
        // An object that is at the new threshold is not skipped: its change may have missed a node.
        if object.threshold > args.to {
            note(format_args!("{} has threshold {} already", object.name, object.threshold));
            continue;
        }
        match check(client, object.name.as_str(), args.to).await {
            Ok(plan) if args.yes => {
                if let Err(error) = apply(plan, args.to, format).await {
                    failures.add(&object.name, error);
                }
            }
            Ok(plan) => unconfirmed.push(plan),
            Err(error) => failures.add(&object.name, error.into()),
        }
    }
    if found == 0 {
        return Err(NoMatch(args.name.clone()).into());
    }

    if !unconfirmed.is_empty() {
        let objects = count(unconfirmed.len(), "object");
        confirm(&format!("Raise the threshold of {objects} to {}?", args.to))?;
    }
    for plan in unconfirmed {
        let name = plan.object().name.clone();
        if let Err(error) = apply(plan, args.to, format).await {
            failures.add(&name, error);
        }
    }

    match failures.last {
        None => Ok(()),
        Some(error) => Err(error.context(format!(
            "the change is not complete for {} of {}; the last",
            failures.count,
            count(found, "object")
        ))),
    }
}

/// The objects that could not be changed.
#[derive(Default)]
struct Failures {
    count: usize,
    /// It decides the exit code.
    last: Option<anyhow::Error>,
}

impl Failures {
    fn add(&mut self, name: &Name, error: anyhow::Error) {
        note(format_args!("{name}: {error}"));
        self.count += 1;
        self.last = Some(error);
    }
}

/// Finds which nodes hold the object intact, and tells the user what the change would leave.
async fn check(client: &Client, name: &str, to: usize) -> Result<ThresholdPlan, Error> {
    // The size comes with the first news of progress.
    let mut bar = None;
    let show_progress = |done, size| {
        let bar = bar.get_or_insert_with(|| console::progress(Some(size)));
        bar.set_position(done);
    };
    let plan = client.plan_threshold(name, to, show_progress).await?;
    drop(bar);

    let survives = match plan.losses_survived() {
        0 => "it will survive 0 node losses: losing any one of them will lose it".to_owned(),
        1 => "it will survive 1 node loss".to_owned(),
        losses => format!("it will survive {losses} node losses"),
    };
    let name = &plan.object().name;
    let intact = list(plan.intact_nodes());
    note(format_args!("{name} is intact on nodes {intact}; at threshold {to} {survives}"));
    Ok(plan)
}

/// Fails unless the user answers yes.
fn confirm(question: &str) -> Result<()> {
    ask::confirm(&format!("{question} This cannot be undone."))
}

/// Has the nodes truncate their shares, and fails if it missed any.
async fn apply(plan: ThresholdPlan, to: usize, format: Format) -> Result<()> {
    let name = plan.object().name.clone();
    let losses_survived = plan.losses_survived();
    let report = plan.apply().await?;
    if format == Format::Json {
        print(json!({
            "name": name.as_str(),
            "threshold": report.threshold_in_force,
            "losses_survived": losses_survived,
            "missed": failures_json(&report.missed),
        }))?;
    }
    if !report.missed.is_empty() {
        bail!(
            "the change is unfinished: it missed {}; the threshold in force is {}; run the command \
             again when that is put right",
            list(&report.missed),
            report.threshold_in_force,
        );
    }
    note(format_args!("{name} now has threshold {to}"));
    Ok(())
}
