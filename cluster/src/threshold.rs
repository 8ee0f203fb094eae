//! Raising an object's threshold: first prove that it will still read, then truncate.

use std::sync::Arc;

use staircase_proto::{Name, NodeNumber, Role};

use crate::copies::StagedCopy;
use crate::per_node::PerNode;
use crate::quorum::threshold_in_force;
use crate::{Audit, Cluster, Depth, Error, Found, NodeFailure, ObjectInfo, Quorums, Round, Survey};

/// A threshold change that has been shown to be safe, and not made yet.
pub struct ThresholdPlan {
    cluster: Arc<Cluster>,
    object: ObjectInfo,
    threshold: usize,
    /// Nodes' numbers, in the type that [`intact_nodes`](Self::intact_nodes) lends them as.
    intact: Vec<usize>,
}

/// What came of a threshold change.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ThresholdReport {
    /// The fewest nodes that may still be able to read, counting the missed ones as unchanged. It
    /// covers the copies that unfinished refreshes have staged.
    pub threshold_in_force: usize,
    /// The change is unfinished on these nodes. Plan and apply it again to complete it.
    pub missed: Vec<NodeFailure>,
}

impl Cluster {
    /// Proves that an object will still read with its threshold raised to `threshold`, which must
    /// be one of its steps. Nothing changes until [`ThresholdPlan::apply`].
    ///
    /// It reads what would be left of every share, and checks them against the seal and each other.
    /// `progress` is told how many of the object's bytes are done, of how many.
    #[tracing::instrument(skip_all, fields(name = ?name, threshold))]
    pub async fn plan_threshold(
        self: &Arc<Self>,
        name: &str,
        threshold: usize,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<ThresholdPlan, Error> {
        let cluster = self.clone();
        cluster.require(Role::Admin)?;
        let found = cluster.find(&Name::new(name)?, Depth::Thorough).await?;
        cluster.check_scheme_in(&found.survey)?;
        let object = found.info.clone();
        object.scheme.raised_to(threshold)?;
        if threshold < object.threshold {
            return Err(Error::LowerThreshold {
                name: object.name,
                current: object.threshold,
                wanted: threshold,
            });
        }
        // Truncation erases for good what a read from fewer nodes would need. So it rests on no
        // node's word: `threshold` shares must be fetched, and must open the seal.
        let mut intact = found.holders();
        intact.retain(|&node| found.threshold_on(node) <= threshold);
        let mut failures = found.survey.tally.failures.clone();
        if intact.len() >= threshold {
            let mut audit = Audit::start(&cluster, &found, &intact, threshold).await?;
            while let Some(window) = audit.next().await.transpose() {
                if let Err(error) = window {
                    // If the object was replaced meanwhile, that is the better error.
                    cluster.find_again(&object, Depth::Quick).await?;
                    return Err(error);
                }
                progress(audit.done(), object.size);
            }
            failures.extend(audit.failures());
            intact.retain(|&node| failures.iter().all(|failure| failure.node() != node.get()));
        }
        if intact.len() < threshold {
            return Err(Error::TooFewNodes { needed: threshold, have: intact.len(), failures });
        }
        let intact = intact.into_iter().map(NodeNumber::get).collect();
        Ok(ThresholdPlan { cluster, object, threshold, intact })
    }
}

impl ThresholdPlan {
    /// The object as it is now.
    pub fn object(&self) -> &ObjectInfo {
        &self.object
    }

    /// The nodes whose shares are intact.
    pub fn intact_nodes(&self) -> &[usize] {
        &self.intact
    }

    /// How many of those nodes can be lost after the change, without losing the object.
    pub fn losses_survived(&self) -> usize {
        self.intact.len() - self.threshold
    }

    /// Tells every node to truncate its share. This cannot be undone.
    ///
    /// It names the version that was checked, so it cannot touch one that was written since.
    #[tracing::instrument(skip_all, fields(name = %self.object.name, threshold = self.threshold))]
    pub async fn apply(self) -> Result<ThresholdReport, Error> {
        let Self { cluster, object, threshold, intact } = self;
        let Found { manifest, survey, .. } = cluster.find_again(&object, Depth::Thorough).await?;
        // The lowest threshold that each node's share may have; `None` if it has no share. A
        // node that does not answer is taken to have its whole share, which is the worst for secrecy.
        let mut shares = PerNode::new(cluster.quorums.n, |_| Some(object.scheme.threshold()));
        let mut have = 0;
        for (node, answer) in &survey.tally.successes {
            shares[*node] = answer.share(&manifest).map(|share| share.threshold);
            let long_enough = shares[*node].is_some_and(|own| own <= threshold);
            have += usize::from(long_enough && intact.contains(&node.get()));
        }
        // The plan may have waited long for a person to approve it.
        if have < threshold {
            return Err(Error::TooFewNodes {
                needed: threshold,
                have,
                failures: survey.tally.failures,
            });
        }
        let mut round =
            Round::start(&cluster.links, |link| link.truncate(manifest.clone(), threshold));
        round.reach(threshold).await;
        round.linger_while_alive(cluster.busy_patience()).await;
        let tally = round.end();
        for (node, now) in &tally.successes {
            if let Some(own) = &mut shares[*node] {
                *own = threshold.max(*now);
            }
        }
        let shares: Vec<_> = shares.values().flatten().copied().collect();
        let in_force = threshold_in_force(object.scheme.steps(), &shares).unwrap_or(threshold);
        let mut report = ThresholdReport { threshold_in_force: in_force, missed: tally.failures };

        // Copies are looked for after the truncation. A node refuses those that come later still.
        let mut survey = look_again(&cluster, &object, survey).await?;
        let copies = StagedCopy::below(&survey, &manifest, threshold);
        for copy in &copies {
            if let Err(error) = copy.raise(&cluster, threshold).await {
                tracing::debug!(%error, "cannot truncate a staged copy");
            }
        }
        if !copies.is_empty() {
            survey = look_again(&cluster, &object, survey).await?;
        }
        for copy in StagedCopy::below(&survey, &manifest, threshold) {
            report.count(&copy, threshold, &cluster.quorums);
        }
        Ok(report)
    }
}

/// What the nodes hold of `object` now. If they have gone meanwhile, the report says more than that
/// error would, so it is then made from the `earlier` survey.
async fn look_again(
    cluster: &Cluster,
    object: &ObjectInfo,
    earlier: Survey,
) -> Result<Survey, Error> {
    match cluster.find_again(object, Depth::Thorough).await {
        Ok(found) => Ok(found.survey),
        Err(changed @ Error::Changed(_)) => Err(changed),
        Err(_) => Ok(earlier),
    }
}

impl ThresholdReport {
    /// Takes account of a copy that was not truncated, if fewer than `threshold` nodes can read it.
    fn count(&mut self, copy: &StagedCopy, threshold: usize, quorums: &Quorums) {
        let Some(in_force) = copy.threshold_in_force(quorums).filter(|&own| own < threshold) else {
            return;
        };
        self.threshold_in_force = self.threshold_in_force.min(in_force);
        self.missed.extend(copy.missed(threshold));
        self.missed.sort_by_key(NodeFailure::node);
        self.missed.dedup_by_key(|failure| failure.node());
    }
}
