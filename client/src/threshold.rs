//! Raising an object's threshold: first prove that it will still read, then truncate.

use std::sync::Arc;

use staircase_proto::{Name, Role, v1};

use crate::cluster::{Cluster, Depth, Found, Link, Round, threshold_in_force};
use crate::{Client, Download, Error, NodeFailure, ObjectInfo, ReadOptions};

/// A threshold change that has been shown to be safe, and not made yet.
pub struct ThresholdPlan {
    cluster: Arc<Cluster>,
    object: ObjectInfo,
    threshold: usize,
    intact: Vec<usize>,
}

/// What came of a threshold change.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ThresholdReport {
    /// The fewest nodes that may still be able to read, counting the missed ones as unchanged.
    pub threshold_in_force: usize,
    /// The change is unfinished on these nodes. Plan and apply it again to complete it.
    pub missed: Vec<NodeFailure>,
}

impl Client {
    /// Proves that an object will still read with its threshold raised to `threshold`, which must
    /// be one of its steps. Nothing changes until [`ThresholdPlan::apply`].
    ///
    /// Every node checks its share, and then the whole object is read from `threshold` of them.
    /// `progress` is told how many bytes of how many have been read.
    #[tracing::instrument(skip_all, fields(name = ?name, threshold))]
    pub async fn plan_threshold(
        &self,
        name: &str,
        threshold: usize,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<ThresholdPlan, Error> {
        let cluster = self.cluster.clone();
        cluster.require(Role::Admin)?;
        let found = cluster.find(&Name::new(name)?, Depth::Thorough).await?;
        let object = found.info.clone();
        object.scheme.raised_to(threshold)?;
        if threshold < object.threshold {
            let (name, current) = (object.name, object.threshold);
            return Err(Error::LowerThreshold { name, current, wanted: threshold });
        }
        let mut intact = intact_nodes(&cluster, &found, threshold).await?;
        let options = ReadOptions::new().from_nodes(intact.iter().copied()).at_threshold(threshold);
        let (mut download, mut done) = (Download::start(&cluster, &found, &options).await?, 0);
        while let Some(chunk) = download.chunk().await? {
            done += chunk.len() as u64;
            progress(done, object.size);
        }

        // A node can lie with right checksums. One that only reports another threshold is intact.
        let mut failures = download.report().suspects;
        failures.retain(|suspect| !found.suspects.contains(suspect));
        intact.retain(|&node| failures.iter().all(|suspect| suspect.node() != node));
        if intact.len() < threshold {
            return Err(Error::TooFewNodes { needed: threshold, have: intact.len(), failures });
        }
        Ok(ThresholdPlan { cluster, object, threshold, intact })
    }
}

async fn intact_nodes(
    cluster: &Cluster,
    found: &Found,
    threshold: usize,
) -> Result<Vec<usize>, Error> {
    let request = v1::CheckRequest {
        name: found.info.name.as_str().to_owned(),
        version: Some(found.info.version),
        threshold: threshold as u32,
    };
    let steps = found.info.scheme.step_for(threshold)? + 1;
    let len = found.manifest.layout().map_or(0, |layout| layout.prefix_len(steps));
    let mut round = Round::start(&cluster.links, |link| check(link, request.clone(), len));
    let enough = round.reach(threshold).await;
    round.linger_while_alive(cluster.busy_patience()).await;
    let tally = round.end();
    if enough {
        return Ok(tally.nodes());
    }
    cluster.find_again(&found.info, Depth::Quick).await?;
    Err(tally.too_few(threshold))
}

async fn check(link: Arc<Link>, request: v1::CheckRequest, len: u64) -> Result<(), NodeFailure> {
    let (mut replies, mut checked) = (link.call(link.node().check(request)).await?, 0);
    while let Some(reply) = link.wait(replies.message()).await? {
        if !(checked + 1..=len).contains(&reply.checked_bytes) {
            return Err(link.malformed());
        }
        checked = reply.checked_bytes;
    }
    if checked == len { Ok(()) } else { Err(link.malformed()) }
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
        // The lowest threshold that each node's share may have; `None` if it has no share.
        let mut shares = vec![Some(object.scheme.threshold()); cluster.quorums.n];
        let mut have = 0;
        for (node, answer) in &survey.tally.successes {
            let share = answer.holding(&manifest).filter(|held| held.staged);
            shares[node - 1] = share.map(|held| held.threshold);
            have += usize::from(
                intact.contains(node) && share.is_some_and(|s| s.threshold <= threshold),
            );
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
            shares[node - 1] = shares[node - 1].and(Some(threshold.max(*now)));
        }
        // If the nodes have gone meanwhile, the report says more than that error would.
        if let Err(changed @ Error::Changed(_)) = cluster.find_again(&object, Depth::Quick).await {
            return Err(changed);
        }
        let shares: Vec<_> = shares.into_iter().flatten().collect();
        let in_force = threshold_in_force(object.scheme.steps(), &shares).unwrap_or(threshold);
        Ok(ThresholdReport { threshold_in_force: in_force, missed: tally.failures })
    }
}
