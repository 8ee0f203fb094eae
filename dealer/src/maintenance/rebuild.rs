//! One pass over an object's shares, which checks them all and sends some nodes theirs again.

use bytes::Bytes;
use staircase_client::Error;
use staircase_cluster::{Audit, CommitKind, Depth, Found, Round, Staging, share_end};
use staircase_codec::sealed::ShareBytes;
use staircase_proto::NodeNumber;
use staircase_proto::v1::{StageFinish, StageRequest};

use super::{Caretaker, ObjectReport, Problem, Scrutiny};

impl Caretaker {
    /// Reads from `holders`, and stages on `targets`, which may be none.
    pub(super) async fn rebuild(
        &self,
        found: &Found,
        holders: &[NodeNumber],
        targets: &[NodeNumber],
        scrutiny: Scrutiny,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let mut audit =
            Audit::start(self.dealer.client.as_ref(), found, holders, found.info.threshold)?;
        let result = self.pass(&mut audit, found, targets, scrutiny, report).await;
        for failure in audit.damaged.to_vec() {
            report.add_damage(&failure);
        }
        report.add_missed(audit.unchecked.to_vec());
        result
    }

    async fn pass(
        &self,
        audit: &mut Audit,
        found: &Found,
        targets: &[NodeNumber],
        scrutiny: Scrutiny,
        report: &mut ObjectReport,
    ) -> Result<(), Error> {
        let (cluster, manifest) = (self.dealer.client.as_ref(), &found.manifest);
        let (targets, places): (Vec<_>, Vec<_>) =
            targets.iter().filter_map(|&node| Some((node, manifest.share_of(node)? - 1))).unzip();
        let messages = |mut shares: ShareBytes| {
            let steps = |&place: &usize| {
                std::mem::take(&mut shares[place]).into_iter().map(Bytes::from).collect()
            };
            places.iter().map(steps).map(|steps| StageRequest { steps, finish: None }).collect()
        };
        // One node that cannot take its share must not cost the others theirs.
        let mut staging =
            (!targets.is_empty()).then(|| Staging::start(cluster, cluster.links_to(targets), 1));
        let mut counted = 0;
        while let Some(shares) = audit.next().await? {
            self.count((audit.done() - std::mem::replace(&mut counted, audit.done())) as usize);
            if let Some(open) = &mut staging
                && let Err(Error::TooFewNodes { failures, .. }) = open.send(messages(shares)).await
            {
                report.add_missed(failures);
                staging = None;
                if scrutiny != Scrutiny::Bytes {
                    break;
                }
            }
        }
        let Some(staging) = staging else { return Ok(()) };
        // The pass may have taken hours, in which the object was deleted or its threshold raised.
        let now = cluster.find_again(&found.info, Depth::Thorough).await?;
        let key_shares = audit.key_shares();
        let finish = |&place: &usize| StageRequest {
            steps: Vec::new(),
            finish: Some(StageFinish { replace: true, ..share_end(manifest, key_shares[place]) }),
        };
        let staged = staging.finish(places.iter().map(finish).collect()).await;
        let threshold = now.info.threshold;
        let done = Round::start(&cluster.links_to(staged.nodes()), |link| {
            let (manifest, raised) = (manifest.clone(), threshold > found.info.threshold);
            async move {
                if raised {
                    link.truncate(manifest, threshold).await.map(drop)
                } else {
                    link.commit(manifest, CommitKind::WriteBack).await
                }
            }
        });
        let done = done.all(cluster.busy_patience()).await;
        report.mark_fixed(&done.nodes(), |problem| {
            problem.needs_share() || *problem == Problem::MissedTruncation
        });
        report.add_missed(staged.failures);
        report.add_missed(done.failures);
        Ok(())
    }
}
