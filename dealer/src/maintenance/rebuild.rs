//! One pass over an object's shares, which checks them all and sends some nodes theirs again.

use std::sync::Arc;

use bytes::Bytes;
use staircase_client::Error;
use staircase_cluster::{
    Audit, Cluster, CommitKind, Depth, Found, Manifest, Round, Staging, share_end,
};
use staircase_codec::sealed::ShareBytes;
use staircase_proto::NodeNumber;
use staircase_proto::v1::{StageFinish, StageRequest};

use super::{Maintainer, ObjectReport, Problem, Scrutiny};

/// The streams to the nodes that get their shares again.
struct Replacement {
    staging: Staging,
    /// For each stream, where its node's share is in a list of all the shares.
    places: Vec<usize>,
}

impl Maintainer {
    /// Reads from `holders`, and stages on `targets`, which may be none.
    pub(super) async fn rebuild(
        &self,
        found: &Found,
        holders: &[NodeNumber],
        targets: &[NodeNumber],
        scrutiny: Scrutiny,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let mut audit = Audit::start(&self.cluster, found, holders, found.info.threshold).await?;
        let result = self.stream_shares(&mut audit, found, targets, scrutiny, report).await;
        // What the audit found is worth reporting even if the pass failed.
        for failure in audit.damaged.to_vec() {
            report.add_damage(&failure);
        }
        report.add_missed(audit.unchecked.to_vec());
        result
    }

    async fn stream_shares(
        &self,
        audit: &mut Audit,
        found: &Found,
        targets: &[NodeNumber],
        scrutiny: Scrutiny,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let mut replacement = Replacement::start(&self.cluster, &found.manifest, targets);
        let mut counted = 0;
        while let Some(shares) = audit.next().await? {
            self.add_progress(audit.done() - counted);
            counted = audit.done();
            self.position.reach(counted);
            if let Some(streams) = &mut replacement
                && let Err(Error::TooFewNodes { failures, .. }) = streams.send(shares).await
            {
                report.add_missed(failures);
                replacement = None;
                // With no node left to send to, only a check of every byte has reason to go on.
                if scrutiny != Scrutiny::Bytes {
                    break;
                }
            }
        }
        match replacement {
            Some(replacement) => replacement.finish(&self.cluster, audit, found, report).await,
            None => Ok(()),
        }
    }
}

impl Replacement {
    /// `None` if the manifest gives none of `targets` a share.
    fn start(cluster: &Arc<Cluster>, manifest: &Manifest, targets: &[NodeNumber]) -> Option<Self> {
        let mut links = Vec::new();
        let mut places = Vec::new();
        for &node in targets {
            if let Some(share) = manifest.share_of(node) {
                links.push(cluster.link(node).clone());
                places.push(share - 1);
            }
        }
        if links.is_empty() {
            return None;
        }
        // One node that cannot take its share must not cost the others theirs.
        let quorum = 1;
        Some(Self { staging: Staging::start(cluster, links, quorum), places })
    }

    /// Sends each node its own of `shares`, and no other.
    async fn send(&mut self, mut shares: ShareBytes) -> Result<(), Error> {
        let message = |&place: &usize| {
            let steps = std::mem::take(&mut shares[place]);
            StageRequest { steps: steps.into_iter().map(Bytes::from).collect(), finish: None }
        };
        let messages = self.places.iter().map(message).collect();
        self.staging.send(messages).await
    }

    /// Ends the shares with their key shares, and commits them.
    async fn finish(
        self,
        cluster: &Cluster,
        audit: &Audit,
        found: &Found,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        // The pass may have taken hours, in which the object was deleted or its threshold raised.
        let now = cluster.find_again(&found.info, Depth::Thorough).await?;
        let threshold = now.info.threshold;
        let raised_meanwhile = threshold > found.info.threshold;

        let key_shares = audit.key_shares();
        let last_message = |&place: &usize| {
            let end =
                StageFinish { replace: true, ..share_end(&found.manifest, key_shares[place]) };
            StageRequest { steps: Vec::new(), finish: Some(end) }
        };
        let staged = self.staging.finish(self.places.iter().map(last_message).collect()).await;

        let round = Round::start(&cluster.links_to(staged.nodes()), |link| {
            let manifest = found.manifest.clone();
            async move {
                if raised_meanwhile {
                    // This commits too.
                    link.truncate(manifest, threshold).await.map(drop)
                } else {
                    link.commit(manifest, CommitKind::WriteBack).await.map(drop)
                }
            }
        });
        let committed = round.all(cluster.busy_patience()).await;
        report.mark_fixed(&committed.nodes(), |problem| {
            problem.needs_share() || *problem == Problem::MissedTruncation
        });
        report.add_missed(staged.failures);
        report.add_missed(committed.failures);
        Ok(())
    }
}
