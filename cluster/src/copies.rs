//! The copies of an object that refreshes have staged, and not committed.
//!
//! A copy is a later generation of the object's version. It has the same content under a key of its
//! own, so truncating the object leaves the copy's threshold as it was.
//!
//! A rival completion of the upload that the object was made from is a copy too: its index has the
//! keys of the same parts. Once the object has been refreshed, nothing says which upload that was, so
//! every later link that is staged counts as one.
//!
//! A threshold change does not erase a copy. Its refresh may be alive, or may have committed it on a
//! node that is down, and then the copy is about to be all that is left of the object. It treats the
//! copy as it does the object: it proves that the copy will still read, and then truncates it.

use std::sync::Arc;

use staircase_proto::NodeNumber;
use staircase_proto::internal::is_later_generation;
use staircase_proto::v1::Version;

use crate::quorum::threshold_in_force;
use crate::{Audit, Cluster, Error, Found, Manifest, NodeFailure, Quorums, Round, Survey};

/// One copy, as the nodes report it.
pub(crate) struct StagedCopy {
    manifest: Manifest,
    /// Each node that has a share of it, and that share's threshold.
    shares: Vec<(NodeNumber, usize)>,
    /// The nodes that did not answer, and so may have a whole share.
    unknown: usize,
}

impl Found {
    /// The latest generation of this version, staged or committed, that more than z nodes vouch for.
    pub fn latest_generation(&self, quorums: &Quorums) -> Version {
        let own = self.manifest.version();
        let latest_of_each = self.survey.tally.successes.iter().filter_map(|(_, answer)| {
            let versions = answer.all().map(|held| held.manifest.version());
            versions.filter(|&version| is_later_generation(version, own)).max()
        });
        quorums.vouched(latest_of_each).unwrap_or(own)
    }
}

fn is_copy(other: &Manifest, original: &Manifest) -> bool {
    let is_rival = other.linked_upload().is_some() && other.version() > original.version();
    is_rival || is_later_generation(other.version(), original.version())
}

impl StagedCopy {
    /// The copies of `original` that have a share with a threshold below `threshold`. One node's word
    /// is enough here, since nothing is cut on it: it only makes us look, and report.
    pub(crate) fn below(survey: &Survey, original: &Manifest, threshold: usize) -> Vec<Self> {
        let mut copies: Vec<Self> = Vec::new();
        for (node, answer) in &survey.tally.successes {
            for held in answer.all().filter(|held| held.staged && !held.manifest.is_tombstone()) {
                if !is_copy(&held.manifest, original) {
                    continue;
                }
                let share = (*node, held.threshold);
                match copies.iter_mut().find(|copy| copy.manifest == held.manifest) {
                    // A node that lists it twice still has one share.
                    Some(copy) if copy.shares.iter().any(|(holder, _)| holder == node) => {}
                    Some(copy) => copy.shares.push(share),
                    None => copies.push(Self {
                        manifest: held.manifest.clone(),
                        shares: vec![share],
                        unknown: survey.tally.failures.len(),
                    }),
                }
            }
        }
        copies.retain(|copy| copy.shares.iter().any(|&(_, own)| own < threshold));
        copies
    }

    /// The fewest nodes that may be able to read it. `None` if too few have a share.
    pub(crate) fn threshold_in_force(&self, quorums: &Quorums) -> Option<usize> {
        let scheme = self.manifest.layout()?.scheme();
        let mut shares: Vec<_> = self.shares.iter().map(|&(_, threshold)| threshold).collect();
        // If the copy is real, up to z of the nodes that deny it may be hiding their shares.
        let deniers = quorums.n.saturating_sub(shares.len() + self.unknown);
        let hidden = if shares.len() > quorums.z { deniers.min(quorums.z) } else { 0 };
        shares.extend(vec![scheme.threshold(); self.unknown + hidden]);
        threshold_in_force(scheme.steps(), &shares)
    }

    /// The nodes whose shares of it are still below `threshold`.
    pub(crate) fn missed(&self, threshold: usize) -> impl Iterator<Item = NodeFailure> {
        let cause = if self.manifest.linked_upload().is_some() {
            "keeps a share from an unfinished completion, which cannot take the new threshold; \
             `staircase repair` erases it once it is an hour old"
        } else {
            "keeps a share from an unfinished refresh, which cannot take the new threshold; run \
             `staircase refresh` on the object first"
        };
        let longer = self.shares.iter().filter(move |&&(_, own)| own < threshold);
        longer.map(move |&(node, _)| NodeFailure::new(node, cause))
    }

    /// Truncates it, if `threshold` is one of its steps and that many of its shares are sound.
    pub(crate) async fn raise(
        &self,
        cluster: &Arc<Cluster>,
        threshold: usize,
    ) -> Result<(), Error> {
        self.manifest.layout().ok_or(Error::Manifest)?.scheme().raised_to(threshold)?;
        let long_enough = self.shares.iter().filter(|&&(_, own)| own <= threshold);
        let holders: Vec<_> = long_enough.map(|&(node, _)| node).collect();
        // Liars could make up a copy that a few of them open. They cannot make up z + 1 shares.
        let needed = threshold.max(cluster.quorums.z + 1);
        if holders.len() < needed {
            return Err(Error::TooFewNodes { needed, have: holders.len(), failures: Vec::new() });
        }
        let found = Found::staged(&self.manifest, threshold, &holders).ok_or(Error::Manifest)?;
        let mut audit = Audit::start(cluster, &found, &holders, threshold).await?;
        while audit.next().await?.is_some() {}
        let failures = audit.failures();
        let have = holders.len().saturating_sub(failures.len());
        if have < needed {
            return Err(Error::TooFewNodes { needed, have, failures });
        }
        let round = Round::start(&cluster.links_to(holders), |link| {
            link.truncate_staged(self.manifest.clone(), threshold)
        });
        round.all(cluster.busy_patience()).await;
        Ok(())
    }
}
