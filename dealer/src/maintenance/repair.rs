//! The repair of one name, from top to bottom.
//!
//! 1. **Diagnose** from the nodes' records.
//! 2. **Check** the shares, as closely as was asked, and **rebuild** those that are missing or wrong.
//! 3. **Pass on** the commit, the delete or the threshold change that a node missed.
//! 4. **Erase** leftovers.
//!
//! A verify is a repair that writes nothing.

use staircase_client::Error;
use staircase_cluster::{CommitKind, Current, Depth, Found, Round, Survey, Verdict};
use staircase_proto::NodeNumber;

use super::{Maintainer, ObjectReport, Problem, RepairOptions, Scrutiny, diagnosis, leftovers};

/// How often a name that is being written is looked at again.
const ATTEMPTS: usize = 5;

impl Maintainer {
    /// Repairs a name that a listing showed. `None` if there is nothing to say of it.
    pub(super) async fn repair(
        self,
        listed: Survey,
        options: RepairOptions,
    ) -> Option<ObjectReport> {
        let name = listed.name.clone();
        let ask_again = || self.cluster.survey(&name, Depth::Thorough);
        // Pages are read at different moments, so only agreement in them can be taken at its word.
        let mut survey = if listed.is_unanimous(self.cluster.quorums.n) {
            listed
        } else {
            ask_again().await.unwrap_or(listed)
        };
        let mut report = self.repair_once(&survey, &options).await;
        // A write that came meanwhile looks like damage, and what it replaced no longer matters.
        for _ in 0..ATTEMPTS {
            if !report.is_damaged() {
                break;
            }
            match ask_again().await {
                Ok(now) if now.verdict != survey.verdict => survey = now,
                _ => break,
            }
            report = self.repair_once(&survey, &options).await;
        }
        self.joiners.note(&self.cluster, &survey, &report);
        report.findings.sort_by_key(|finding| finding.node);
        let worth_telling = report.exists || report.error.is_some() || !report.findings.is_empty();
        worth_telling.then_some(report)
    }

    async fn repair_once(&self, survey: &Survey, options: &RepairOptions) -> ObjectReport {
        let mut report = ObjectReport::new(&survey.name, &survey.tally.failures);
        if survey.verdict == Verdict::Unsure {
            report.error = Some(self.cluster.unsure(survey));
            return report;
        }
        for (node, problem) in diagnosis::problems(survey) {
            report.add_finding(node, problem);
        }
        if let Verdict::Current(current) = &survey.verdict {
            if let Some(found) = Found::new(survey, current) {
                report.exists = true;
                report.error = self.repair_shares(survey, &found, options, &mut report).await.err();
            }
            // With too few shares, what a node failed to drop may be all that still reads.
            if !options.dry_run && report.error.is_none() {
                self.pass_on_commit(survey, current, &mut report).await;
                self.pass_on_truncation(current, &mut report).await;
            }
        }
        leftovers::erase(&self.cluster, survey, options, &mut report).await;
        report
    }

    async fn repair_shares(
        &self,
        survey: &Survey,
        found: &Found,
        options: &RepairOptions,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let holders = found.holders();
        if options.scrutiny == Scrutiny::Checksums {
            self.check_checksums(found, &holders, report).await;
        }
        let needed = found.info.threshold;
        if holders.len() < needed {
            let failures = survey.tally.failures.clone();
            return Err(Error::TooFewNodes { needed, have: holders.len(), failures });
        }

        let mut must_read = options.scrutiny == Scrutiny::Bytes;
        let mut tried = Vec::new();
        // Making one share can show that another is wrong. Each node is tried once, so this ends.
        loop {
            let mut targets = report.nodes_with(Problem::needs_share);
            targets.retain(|node| !options.dry_run && !tried.contains(node));
            if !must_read && targets.is_empty() {
                return Ok(());
            }
            let rebuilt = self.rebuild(found, &holders, &targets, options.scrutiny, report).await;
            rebuilt.map_err(|error| diagnosis::explain(error, survey, found))?;
            must_read = false;
            tried.extend(targets);
        }
    }

    /// Has each holder check the steps that it says it has.
    async fn check_checksums(
        &self,
        found: &Found,
        holders: &[NodeNumber],
        report: &mut ObjectReport,
    ) {
        let links = self.cluster.links_to(holders.iter().copied());
        let round = Round::start(&links, |link| {
            let threshold = found.threshold_on(link.number);
            link.check(found.manifest.clone(), threshold)
        });
        let mut round = round.scoped();
        round.reach(found.info.threshold).await;
        round.linger_while_alive(self.cluster.busy_patience()).await;
        self.add_progress(found.info.size);
        for failure in round.end().failures {
            if failure.is_damage() {
                report.add_damage(&failure);
            } else {
                report.add_missed([failure]);
            }
        }
    }

    /// A commit erases what it replaces. More than z nodes vouch for `current`, so no z liars can
    /// have a repair erase anything.
    async fn pass_on_commit(&self, survey: &Survey, current: &Current, report: &mut ObjectReport) {
        let links = self.cluster.links_to(diagnosis::needing_commit(survey, current));
        let round = Round::start(&links, |link| {
            link.commit(current.manifest.clone(), CommitKind::WriteBack)
        });
        let tally = round.all(self.cluster.busy_patience()).await;
        report.mark_fixed(&tally.nodes(), |problem| *problem == Problem::MissedDelete);
        report.add_missed(tally.failures);
    }

    /// More than z nodes report this threshold or a higher one, so an honest node was told to
    /// truncate, by an admin who had proved that the object would still read.
    async fn pass_on_truncation(&self, current: &Current, report: &mut ObjectReport) {
        let missed_it = |problem: &Problem| *problem == Problem::MissedTruncation;
        let links = self.cluster.links_to(report.nodes_with(missed_it));
        let round =
            Round::start(&links, |link| link.truncate(current.manifest.clone(), current.threshold));
        let tally = round.all(self.cluster.busy_patience()).await;
        report.mark_fixed(&tally.nodes(), missed_it);
        report.add_missed(tally.failures);
    }
}
