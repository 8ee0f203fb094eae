//! Reading the nodes' cluster records, and changing them.

use std::sync::Arc;

use staircase_proto::limits::{FIRST_LEVEL, NEWEST_LEVEL};
use staircase_proto::{NodeNumber, Role, v1};

use super::{ClusterRecord, check};
use crate::{Cluster, Error, NodeFailure, Round, Survey, Tally};

/// What one node says of its record.
#[derive(Clone, Copy)]
struct Recorded {
    record: Option<ClusterRecord>,
    /// The highest level that the node's release knows. It is 0 for release 0.1.0.
    newest_level: u32,
}

impl Recorded {
    fn can_keep_one(&self) -> bool {
        self.newest_level >= FIRST_LEVEL
    }
}

fn records(tally: &Tally<Recorded>) -> Vec<ClusterRecord> {
    tally.successes.iter().filter_map(|(_, recorded)| recorded.record).collect()
}

/// The change to one node's record.
#[derive(Clone, Copy)]
struct Change {
    node: NodeNumber,
    from: Option<ClusterRecord>,
    to: ClusterRecord,
}

/// A change to what the nodes record of their cluster, which has not been made yet.
pub struct ClusterRecordPlan {
    cluster: Arc<Cluster>,
    before: Option<ClusterRecord>,
    after: ClusterRecord,
    changes: Vec<Change>,
    too_old: Vec<usize>,
}

impl Cluster {
    /// Fails if the answers in `survey` show that this caller's config must not be used to write.
    pub(crate) fn check_scheme_in(&self, survey: &Survey) -> Result<(), Error> {
        let answers = survey.tally.successes.iter();
        let records: Vec<_> = answers.filter_map(|(_, answer)| answer.cluster_record).collect();
        check(self.config.scheme(), &records)
    }

    /// Asks the nodes, and fails if this caller's config must not be used to write.
    pub async fn check_scheme(&self) -> Result<(), Error> {
        let tally = self.ask_for_records(self.quorums.t).await?;
        check(self.config.scheme(), &records(&tally))
    }

    /// Gives the record that more than z nodes vouch for to each node that lacks it, such as one
    /// that is blank or was restored. Returns the nodes that did not answer, or did not take it.
    pub async fn repair_cluster_record(&self) -> Result<Vec<NodeFailure>, Error> {
        let tally = self.ask_for_records(self.quorums.t).await?;
        let records = records(&tally);
        check(self.config.scheme(), &records)?;
        let Some(vouched) = ClusterRecord::vouched(&self.quorums, &records) else {
            return Ok(tally.failures);
        };
        let mut changes = Vec::new();
        for &(node, own) in tally.successes.iter().filter(|(_, own)| own.can_keep_one()) {
            let update = vouched.update_for(own.record);
            changes.extend(update.map(|to| Change { node, from: own.record, to }));
        }
        let mut missed = self.change_records(&changes).await;
        missed.extend(tally.failures);
        Ok(missed)
    }

    /// Plans to raise the cluster to the newest level. If it has no record, it gets this caller's
    /// scheme.
    pub async fn plan_upgrade(self: &Arc<Self>) -> Result<ClusterRecordPlan, Error> {
        self.require(Role::Admin)?;
        // A node that is left out may be of an old release, and would meet what it cannot read.
        let tally = self.ask_for_records(self.quorums.n).await?;
        let records = records(&tally);
        check(self.config.scheme(), &records)?;
        let too_old = tally.nodes_where(|own| own.newest_level < NEWEST_LEVEL);
        if !too_old.is_empty() {
            return Err(Error::OldNodes(too_old.into_iter().map(NodeNumber::get).collect()));
        }
        let before = ClusterRecord::vouched(&self.quorums, &records);
        let current = before.unwrap_or_else(|| self.next_revision(&records));
        let after = ClusterRecord { level: current.level.max(NEWEST_LEVEL), ..current };
        Ok(ClusterRecordPlan::new(self, &tally, before, after))
    }

    /// Plans to have the nodes record this caller's scheme. The level stays.
    pub async fn plan_scheme_record(self: &Arc<Self>) -> Result<ClusterRecordPlan, Error> {
        self.require(Role::Admin)?;
        // Needing every node also shows that the config lists none that is not there.
        let tally = self.ask_for_records(self.quorums.n).await?;
        let records = records(&tally);
        let scheme = self.config.scheme();
        let before = ClusterRecord::vouched(&self.quorums, &records);
        let after = match before {
            // That many nodes answered once, and n is fixed, so it is the config that lacks some.
            Some(recorded) if recorded.n > scheme.n() => {
                return Err(Error::OtherScheme { config: scheme.clone(), recorded });
            }
            Some(recorded) if recorded.describes(scheme) => recorded,
            _ => self.next_revision(&records),
        };
        let plan = ClusterRecordPlan::new(self, &tally, before, after);
        if plan.too_old.len() == self.quorums.n {
            return Err(Error::OldNodes(plan.too_old));
        }
        Ok(plan)
    }

    /// This caller's scheme, as a record that is later than any that is vouched for.
    fn next_revision(&self, records: &[ClusterRecord]) -> ClusterRecord {
        let revision = self.quorums.vouched(records.iter().map(|record| record.revision));
        let level = self.quorums.vouched(records.iter().map(|record| record.level));
        let revision = revision.unwrap_or(0).saturating_add(1);
        ClusterRecord::new(self.config.scheme(), revision, level.unwrap_or(FIRST_LEVEL))
    }

    /// Asks every node, and fails unless `needed` answer.
    async fn ask_for_records(&self, needed: usize) -> Result<Tally<Recorded>, Error> {
        let mut round = Round::start(&self.links, |link| async move {
            let reply = link.probe(link.node().status(v1::StatusRequest {})).await?;
            let record = ClusterRecord::from_wire(reply.cluster_record);
            Ok(Recorded { record, newest_level: reply.newest_level })
        });
        round.reach(needed).await;
        round.linger(self.quorums.n, self.config.write_patience).await;
        let tally = round.end();
        if tally.successes.len() < needed {
            return Err(tally.too_few(needed));
        }
        Ok(tally)
    }

    /// Returns the nodes that did not confirm their change.
    async fn change_records(&self, changes: &[Change]) -> Vec<NodeFailure> {
        let links = self.links_to(changes.iter().map(|change| change.node));
        let round = Round::start(&links, |link| {
            let change = changes.iter().find(|change| change.node == link.number);
            let request = v1::SetClusterRecordRequest {
                record: change.map(|change| change.to.into()),
                replaces: change.and_then(|change| change.from).map(Into::into),
            };
            async move { link.call(link.node().set_cluster_record(request)).await }
        });
        round.all(self.busy_patience()).await.failures
    }
}

impl ClusterRecordPlan {
    fn new(
        cluster: &Arc<Cluster>,
        tally: &Tally<Recorded>,
        before: Option<ClusterRecord>,
        after: ClusterRecord,
    ) -> Self {
        let mut changes = Vec::new();
        let mut too_old = Vec::new();
        for &(node, own) in &tally.successes {
            if !own.can_keep_one() {
                too_old.push(node.get());
            } else if own.record != Some(after) {
                changes.push(Change { node, from: own.record, to: after });
            }
        }
        Self { cluster: cluster.clone(), before, after, changes, too_old }
    }

    /// What more than z nodes record now. A cluster that has no such record is at level 1.
    pub fn before(&self) -> Option<ClusterRecord> {
        self.before
    }

    /// What the nodes will record.
    pub fn after(&self) -> ClusterRecord {
        self.after
    }

    /// The nodes that lack that. If there are none, there is nothing to do.
    pub fn nodes_to_change(&self) -> Vec<usize> {
        self.changes.iter().map(|change| change.node.get()).collect()
    }

    /// The nodes that run release 0.1.0, and so keep no record. Once such a node has been upgraded,
    /// a repair gives it one.
    pub fn nodes_too_old(&self) -> &[usize] {
        &self.too_old
    }

    /// Makes the change. If this fails or is cut off, plan and apply it again.
    pub async fn apply(self) -> Result<(), Error> {
        let failures = self.cluster.change_records(&self.changes).await;
        if failures.is_empty() { Ok(()) } else { Err(Error::RecordUnfinished { failures }) }
    }
}
