//! Raising an object's threshold: first prove that it will still read, then truncate.

use std::sync::Arc;

use staircase_proto::{Name, v1};

use crate::cluster::{Cluster, Depth, Found, Link, Manifest, Round, threshold_in_force};
use crate::{Client, Download, Error, NodeFailure, ObjectInfo, ReadOptions};

/// A threshold change that has been shown to be safe, and not made yet.
pub struct ThresholdPlan {
    cluster: Arc<Cluster>,
    manifest: Manifest,
    object: ObjectInfo,
    threshold: usize,
    intact: Vec<usize>,
    /// The lowest threshold that each node's share may have, from node 1; `None` if it has none.
    before: Vec<Option<usize>>,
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
        let found = cluster.find(&Name::new(name)?, Depth::Thorough).await?;
        let object = found.info.clone();
        object.scheme.raised_to(threshold)?;
        if threshold < object.threshold {
            let (name, current) = (object.name, object.threshold);
            return Err(Error::LowerThreshold { name, current, wanted: threshold });
        }
        let intact = intact_nodes(&cluster, &found, threshold).await?;
        let options = ReadOptions::new().from_nodes(intact[..threshold].iter().copied());
        let (mut download, mut done) = (Download::start(&cluster, &found, &options).await?, 0);
        while let Some(chunk) = download.chunk().await? {
            done += chunk.len() as u64;
            progress(done, object.size);
        }

        let mut before = vec![Some(object.scheme.threshold()); cluster.quorums.n];
        for (node, answer) in &found.survey.tally.successes {
            let share = answer.holding(&found.manifest).filter(|held| held.staged);
            before[node - 1] = share.map(|held| held.threshold);
        }
        Ok(ThresholdPlan { cluster, manifest: found.manifest, object, threshold, intact, before })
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
    round.linger(cluster.quorums.n, cluster.write_patience()).await;
    let tally = round.end();
    if enough {
        return Ok(tally.nodes());
    }
    cluster.check_unchanged(&found.info).await?;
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
        let Self { cluster, manifest, object, threshold, before: mut shares, .. } = self;
        cluster.check_unchanged(&object).await?;
        let request = v1::TruncateRequest {
            name: object.name.as_str().to_owned(),
            version: Some(object.version),
            threshold: threshold as u32,
        };
        let mut round = Round::start(&cluster.links, |link| {
            let (manifest, request) = (manifest.clone(), request.clone());
            async move {
                // A node that missed the write must learn of it, to erase the version before it.
                link.clone().commit(manifest, true).await?;
                link.call(link.node().truncate(request)).await
            }
        });
        round.reach(threshold).await;
        round.linger(cluster.quorums.n, cluster.write_patience()).await;
        let tally = round.end();
        for (node, reply) in &tally.successes {
            shares[node - 1] = shares[node - 1].and(Some(threshold.max(reply.threshold as usize)));
        }
        // If the nodes have gone meanwhile, the report says more than that error would.
        if let Err(changed @ Error::Changed(_)) = cluster.check_unchanged(&object).await {
            return Err(changed);
        }
        let shares: Vec<_> = shares.into_iter().flatten().collect();
        let in_force = threshold_in_force(object.scheme.steps(), &shares).unwrap_or(threshold);
        Ok(ThresholdReport { threshold_in_force: in_force, missed: tally.failures })
    }
}
