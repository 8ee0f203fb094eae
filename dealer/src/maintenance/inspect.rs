//! One name: what is wrong with it, and putting that right.

use staircase_client::Error;
use staircase_cluster::{CommitKind, Current, Depth, Found, Round, Survey, Verdict};
use staircase_proto::NodeNumber;

use super::{Caretaker, ObjectReport, Problem, RepairOptions, Scrutiny, leftovers};

/// How often a name that is being written is looked at again.
const ATTEMPTS: usize = 5;

/// What the nodes' records alone show to be wrong with `current`.
fn judge(survey: &Survey, current: &Current, report: &mut ObjectReport) {
    let version = Some(current.manifest.version());
    for (node, answer) in &survey.tally.successes {
        let problem = match answer.holding(&current.manifest) {
            // A tombstone that the others have dropped is a leftover, and no lie.
            _ if !report.exists && answer.head() > version && answer.tombstone().is_some() => {
                continue;
            }
            _ if answer.head() > version => Problem::Invented,
            None if answer.head() == version => Problem::Damaged("has a wrong manifest".into()),
            // A node that has nothing of a deleted name needs no tombstone.
            _ if !report.exists && answer.has_before(current.manifest.version()) => {
                Problem::MissedDelete
            }
            _ if !report.exists => continue,
            Some(held) if held.damaged => Problem::Damaged("found its own share damaged".into()),
            Some(held) if held.staged && held.threshold < current.threshold => {
                Problem::MissedTruncation
            }
            // A higher threshold than the others' is a change under way, and never damage.
            Some(held) if held.staged => continue,
            _ => Problem::Missing,
        };
        report.add_finding(*node, problem);
    }
}

impl Caretaker {
    /// `None` for a name of which there is nothing to say.
    pub(super) async fn repair(
        self,
        listed: Survey,
        options: RepairOptions,
    ) -> Option<ObjectReport> {
        let cluster = self.dealer.client.as_ref();
        let name = listed.name.clone();
        let ask = || cluster.survey(&name, Depth::Thorough);
        // Pages are read at different moments, so only agreement in them can be taken at its word.
        let mut survey = if listed.is_unanimous(cluster.quorums.n) {
            listed
        } else {
            ask().await.unwrap_or(listed)
        };
        let mut report = self.tend(&survey, &options).await;
        // A write that came meanwhile looks like damage, and what it replaced no longer matters.
        for _ in 0..ATTEMPTS {
            if !report.is_damaged() {
                break;
            }
            match ask().await {
                Ok(now) if now.verdict != survey.verdict => survey = now,
                _ => break,
            }
            report = self.tend(&survey, &options).await;
        }
        report.findings.sort_by_key(|finding| finding.node);
        (report.exists || report.error.is_some() || !report.findings.is_empty()).then_some(report)
    }

    async fn tend(&self, survey: &Survey, options: &RepairOptions) -> ObjectReport {
        let cluster = self.dealer.client.as_ref();
        let mut report = ObjectReport::new(&survey.name, &survey.tally.failures);
        match &survey.verdict {
            Verdict::Unsure => {
                return ObjectReport { error: Some(cluster.unsure(survey)), ..report };
            }
            Verdict::Absent => {
                let claims = survey
                    .tally
                    .successes
                    .iter()
                    .filter(|(_, a)| a.committed.is_some() && a.tombstone().is_none());
                claims.for_each(|(node, _)| report.add_finding(*node, Problem::Invented));
            }
            Verdict::Current(current) => {
                report.exists = current.manifest.layout().is_some();
                judge(survey, current, &mut report);
                if let Some(found) = Found::new(survey, current) {
                    report.error =
                        self.tend_shares(survey, &found, options, &mut report).await.err();
                }
                // With too few shares, what a node failed to drop may be all that still reads.
                if !options.dry_run && report.error.is_none() {
                    self.commit_where_behind(survey, current, &mut report).await;
                    self.truncate_where_long(current, &mut report).await;
                }
            }
        }
        leftovers::tend(cluster, survey, options, &mut report).await;
        report
    }

    async fn tend_shares(
        &self,
        survey: &Survey,
        found: &Found,
        options: &RepairOptions,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let holders = found.holders();
        if options.scrutiny == Scrutiny::Checksums {
            self.check(found, &holders, report).await;
        }
        let (needed, have) = (found.info.threshold, holders.len());
        if have < needed {
            return Err(Error::TooFewNodes {
                needed,
                have,
                failures: survey.tally.failures.clone(),
            });
        }
        let (mut unread, mut tried) = (options.scrutiny == Scrutiny::Bytes, Vec::new());
        // Making one share can show that another is wrong.
        loop {
            let mut targets = report.nodes_with(Problem::needs_share);
            targets.retain(|node| !options.dry_run && !tried.contains(node));
            if !std::mem::take(&mut unread) && targets.is_empty() {
                return Ok(());
            }
            self.rebuild(found, &holders, &targets, options.scrutiny, report).await?;
            tried.extend(targets);
        }
    }

    async fn truncate_where_long(&self, current: &Current, report: &mut ObjectReport) {
        let (cluster, long) = (self.dealer.client.as_ref(), |problem: &Problem| {
            *problem == Problem::MissedTruncation
        });
        let links = cluster.links_to(report.nodes_with(long));
        let round =
            Round::start(&links, |link| link.truncate(current.manifest.clone(), current.threshold));
        let tally = round.all(cluster.busy_patience()).await;
        report.mark_fixed(&tally.nodes(), long);
        report.add_missed(tally.failures);
    }

    /// Commits on the nodes that have the version only staged, or that missed a delete.
    async fn commit_where_behind(
        &self,
        survey: &Survey,
        current: &Current,
        report: &mut ObjectReport,
    ) {
        let behind = survey.tally.successes.iter().filter(|(_, answer)| {
            let needs_it = answer.holding(&current.manifest).is_some()
                || (!report.exists && answer.has_before(current.manifest.version()));
            needs_it && answer.head() < Some(current.manifest.version())
        });
        let cluster = self.dealer.client.as_ref();
        let links = cluster.links_to(behind.map(|(node, _)| *node));
        let tally = Round::start(&links, |link| {
            link.commit(current.manifest.clone(), CommitKind::WriteBack)
        })
        .all(cluster.busy_patience())
        .await;
        report.mark_fixed(&tally.nodes(), |problem| *problem == Problem::MissedDelete);
        report.add_missed(tally.failures);
    }

    /// Has each holder check the steps that it says it has.
    async fn check(&self, found: &Found, holders: &[NodeNumber], report: &mut ObjectReport) {
        let cluster = self.dealer.client.as_ref();
        let mut round = Round::start(&cluster.links_to(holders.iter().copied()), |link| {
            let threshold = found.threshold_on(link.number);
            link.check(found.manifest.clone(), threshold)
        })
        .scoped();
        round.reach(found.info.threshold).await;
        round.linger_while_alive(cluster.busy_patience()).await;
        self.count(found.info.size as usize);
        for failure in round.end().failures {
            match failure.is_damage() {
                true => report.add_damage(&failure),
                false => report.add_missed([failure]),
            }
        }
    }
}
