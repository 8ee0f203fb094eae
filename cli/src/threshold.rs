//! `threshold`: check, ask, truncate.

use std::io::{self, BufRead, Read, Write};

use anyhow::{Result, bail};
use serde_json::json;
use staircase_client::{Client, Error, Name, ThresholdPlan};

use crate::args::ThresholdArgs;
use crate::console::{self, count, list, note, print};
use crate::exit::NoMatch;
use crate::objects::failures_json;

pub(crate) async fn run(client: &Client, args: &ThresholdArgs, json: bool) -> Result<()> {
    if args.prefix {
        return many(client, args, json).await;
    }
    let plan = check(client, &args.name, args.to).await?;
    if !args.yes {
        confirm(&format!("Raise its threshold from {} to {}?", plan.object().threshold, args.to))?;
    }
    apply(plan, args.to, json).await
}

/// One object that cannot be changed does not stop the others.
async fn many(client: &Client, args: &ThresholdArgs, json: bool) -> Result<()> {
    let (mut listing, mut found, mut plans) = (client.list(&args.name), 0, Vec::new());
    let (mut failed, mut last_error) = (0, None);
    let mut attempt = |name: &Name, result: Result<()>| {
        if let Err(error) = result {
            note(format_args!("{name}: {error}"));
            (failed, last_error) = (failed + 1, Some(error));
        }
    };
    while let Some(object) = listing.next().await? {
        found += 1;
        if object.threshold > args.to {
            note(format_args!("{} has threshold {} already", object.name, object.threshold));
            continue;
        }
        match check(client, object.name.as_str(), args.to).await {
            Ok(plan) if args.yes => attempt(&object.name, apply(plan, args.to, json).await),
            Ok(plan) => plans.push(plan),
            Err(error) => attempt(&object.name, Err(error.into())),
        }
    }
    if found == 0 {
        return Err(NoMatch(args.name.clone()).into());
    }
    if !plans.is_empty() {
        confirm(&format!(
            "Raise the threshold of {} to {}?",
            count(plans.len(), "object"),
            args.to
        ))?;
    }
    for plan in plans {
        let name = plan.object().name.clone();
        attempt(&name, apply(plan, args.to, json).await);
    }
    let summary =
        format!("the change is not complete for {failed} of {}; the last", count(found, "object"));
    last_error.map_or(Ok(()), |error| Err(error.context(summary)))
}

async fn check(client: &Client, name: &str, to: usize) -> Result<ThresholdPlan, Error> {
    let mut bar = None;
    let show =
        |done, size| bar.get_or_insert_with(|| console::progress(Some(size))).set_position(done);
    let plan = client.plan_threshold(name, to, show).await?;
    drop(bar);
    let survives = match plan.losses_survived() {
        0 => "it will survive 0 node losses: losing any one of them will lose it".to_owned(),
        1 => "it will survive 1 node loss".to_owned(),
        losses => format!("it will survive {losses} node losses"),
    };
    let (name, intact) = (&plan.object().name, list(plan.intact_nodes()));
    note(format_args!("{name} is intact on nodes {intact}; at threshold {to} {survives}"));
    Ok(plan)
}

fn confirm(question: &str) -> Result<()> {
    let _ = write!(io::stderr(), "{question} This cannot be undone. [y/N] ");
    let mut answer = Vec::new();
    if io::stdin().lock().take(100).read_until(b'\n', &mut answer)? == 0 {
        note("");
    }
    if !matches!(&answer.trim_ascii().to_ascii_lowercase()[..], b"y" | b"yes") {
        bail!("nothing was changed; answer y, or pass --yes");
    }
    Ok(())
}

async fn apply(plan: ThresholdPlan, to: usize, json: bool) -> Result<()> {
    let (name, losses) = (plan.object().name.clone(), plan.losses_survived());
    let report = plan.apply().await?;
    if json {
        print(json!({
            "name": name.as_str(),
            "threshold": report.threshold_in_force,
            "losses_survived": losses,
            "missed": failures_json(&report.missed),
        }))?;
    }
    if !report.missed.is_empty() {
        bail!(
            "the change is unfinished: it missed {}; the threshold in force is {}; run the command \
             again when every node is back",
            list(&report.missed),
            report.threshold_in_force,
        );
    }
    note(format_args!("{name} now has threshold {to}"));
    Ok(())
}
