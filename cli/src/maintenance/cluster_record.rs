//! `upgrade` and `record-scheme`, which change what the nodes record of their cluster.

use anyhow::Result;
use serde_json::json;
use staircase_client::{Client, ClusterRecordPlan};

use crate::redundancy;
use crate::reports::cluster_record_json;
use crate::shell::ask::YesArg;
use crate::shell::console::{Format, list, note, print};

pub(crate) async fn upgrade(client: &Client, yes: &YesArg, format: Format) -> Result<()> {
    let plan = client.plan_upgrade().await?;
    let warning = "Upgrade every dealer, gateway and reader first: those of older releases may not \
        understand what is written at the new level. A level cannot be lowered again.";
    carry_out(plan, warning, yes, format).await
}

pub(crate) async fn record_scheme(client: &Client, yes: &YesArg, format: Format) -> Result<()> {
    let plan = client.plan_scheme_record().await?;
    if !plan.nodes_too_old().is_empty() {
        note(format_args!(
            "warning: release 0.1.0 keeps no record, so these nodes are left out: {}",
            list(plan.nodes_too_old())
        ));
    }
    if !plan.nodes_to_change().is_empty() {
        redundancy::check_cluster(client.config().scheme(), yes)?;
    }
    let warning = "A writer whose config has another n, a lower z or a smaller write quorum will be \
        refused. Stored objects keep their own schemes.";
    carry_out(plan, warning, yes, format).await
}

async fn carry_out(
    plan: ClusterRecordPlan,
    warning: &str,
    yes: &YesArg,
    format: Format,
) -> Result<()> {
    let before = plan.before();
    let after = plan.after();
    let changed = plan.nodes_to_change();
    let report = json!({
        "before": before.map(cluster_record_json),
        "after": cluster_record_json(after),
        "changed": changed,
        "too_old": plan.nodes_too_old(),
    });
    if changed.is_empty() {
        note(format_args!("The nodes already record {after}."));
    } else {
        match before {
            Some(before) => note(format_args!("The nodes record {before}.")),
            None => note("The nodes record no scheme, and the cluster is at level 1."),
        }
        note(warning);
        yes.confirm(&format!("Have them all record {after}?"))?;
        plan.apply().await?;
        note(format_args!("The nodes now record {after}."));
    }
    if format == Format::Json {
        print(report)?;
    }
    Ok(())
}
