//! Making one object of an upload's parts: by a link if they allow it, or else by dealing them again.

use bytes::Bytes;
use staircase_codec::Scheme;
use staircase_codec::sealed::{IndexEntry, MAX_SIZE};
use staircase_net::in_request;
use staircase_proto::{NodeNumber, v1};

use super::origin::LinkedParts;
use super::{Multipart, Origin, Part, mend};
use crate::staging::wait_for_disks;
use crate::{
    Attributes, Cluster, Coding, CommitKind, Depth, Error, Lowering, Manifest, NodeFailure,
    ObjectInfo, PutOptions, PutReport, Round, StagedObject, Survey, Tally, Upload, named_scheme,
    options_no_weaker_than,
};

/// An object whose content is all on its way to the nodes. Dropping it stores nothing, and leaves
/// the parts as they were.
pub struct Completion {
    multipart: Multipart,
    upload: Upload,
    is_link: bool,
}

/// How a link of `parts` is coded, if that is what the object should have: the scheme that was
/// `named`, or else one that is no weaker than the cluster's or the `current` version's.
fn link_coding(
    parts: &[Part],
    named: Option<&Scheme>,
    cluster: &Scheme,
    current: Option<&ObjectInfo>,
) -> Option<Coding> {
    let scheme = &parts.first()?.info.scheme;
    if parts.iter().any(|part| part.info.scheme != *scheme) {
        return None;
    }
    // A link takes only the steps for its own threshold, so it can be above its parts'.
    let highest = parts.iter().map(|part| part.info.threshold).max()?;
    let (threshold, lowering) = match named {
        Some(named) => (Some(highest).filter(|_| named == scheme)?, Lowering::IfSchemeNamed),
        None => {
            let z = cluster.z().max(current.map_or(0, |current| current.scheme.z()));
            let lowest = cluster.threshold().max(current.map_or(0, |current| current.threshold));
            let is_as_secret = scheme.n() == cluster.n() && scheme.z() >= z;
            (Some(highest.max(lowest)).filter(|_| is_as_secret)?, Lowering::Never)
        }
    };
    let mut coding = Coding::named(scheme.clone(), lowering);
    coding.threshold = threshold;
    scheme.steps().contains(&threshold).then_some(coding)
}

impl Multipart {
    /// Steps 3 and 4, short of the attributes. `options` are as for a put.
    #[tracing::instrument(name = "complete", skip_all, fields(name = %self.name, parts = parts.len()))]
    pub async fn join(&self, parts: &[Part], options: &PutOptions) -> Result<Completion, Error> {
        let cluster = &self.cluster;
        let named = named_scheme(options, cluster.config.scheme())?;
        if parts.iter().map(|part| part.info.size).sum::<u64>() > MAX_SIZE {
            return Err(staircase_codec::Error::ObjectTooLarge.into());
        }
        in_request(async {
            let survey = cluster.look_up_for_write(&self.name).await?;
            let current = cluster.quorums.latest_credible(&survey.tally.successes);
            let current = current.and_then(|current| current.info());
            let coding =
                link_coding(parts, named.as_ref(), cluster.config.scheme(), current.as_ref());
            let link = match coding {
                Some(coding) if self.may_link(&survey) => self.link(parts, &survey, coding).await?,
                _ => None,
            };
            let is_link = link.is_some();
            let upload = match link {
                Some(upload) => upload,
                None => self.deal_again(parts, options, current.as_ref()).await?,
            };
            Ok(Completion { multipart: self.clone(), upload, is_link })
        })
        .await
    }

    /// Starts the put of an index of `parts`. `None` if they cannot be linked.
    async fn link(
        &self,
        parts: &[Part],
        survey: &Survey,
        mut coding: Coding,
    ) -> Result<Option<Upload>, Error> {
        let cluster = &self.cluster;
        let entries: Option<Vec<_>> = parts.iter().map(|part| part.entry.as_ref()).collect();
        let quorum = cluster.quorums.write_for(coding.threshold);
        let (Some(entries), Some(nodes)) = (entries, mend::plan(parts, cluster.quorums.n, quorum))
        else {
            return Ok(None);
        };
        let version = cluster.next_version(survey)?;
        self.mend(parts, nodes).await;

        let step_len = |step| parts.iter().filter_map(|part| part.manifest.step_len(step)).sum();
        coding.origin = Origin::Index(LinkedParts {
            upload: self.prefix.clone(),
            versions: parts.iter().map(Part::version).collect(),
            size: parts.iter().map(|part| part.info.size).sum(),
            step_lengths: (0..coding.scheme.steps().len()).map(step_len).collect(),
        });
        let mut upload = cluster.upload_version(&self.name, version, &coding)?;
        upload.write(Bytes::from_owner(IndexEntry::encode_all(&entries))).await?;
        Ok(Some(upload))
    }

    /// Streams the plaintext of `parts` into an ordinary put.
    async fn deal_again(
        &self,
        parts: &[Part],
        options: &PutOptions,
        current: Option<&ObjectInfo>,
    ) -> Result<Upload, Error> {
        tracing::debug!("the parts cannot be linked, and are dealt again");
        let cluster = &self.cluster;
        let sources = parts.iter().map(|part| &part.info).chain(current);
        let (options, lowering) = if options.names_a_scheme() {
            (options.clone(), Lowering::IfSchemeNamed)
        } else {
            (options_no_weaker_than(cluster.config.scheme(), sources), Lowering::Never)
        };
        let mut upload = cluster.upload(self.name.as_str(), &options, lowering).await?;
        for part in parts {
            let mut download = self.read(part).await?;
            while let Some(chunk) = download.chunk().await? {
                upload.write(chunk).await?;
            }
        }
        Ok(upload)
    }

    /// For a completion that is tried again: if the current version was linked from the parts with
    /// these `numbers`, sees to it that a quorum has committed it, and reports that.
    pub async fn confirm_link(&self, numbers: &[u32]) -> Result<Option<PutReport>, Error> {
        let cluster = &self.cluster;
        let numbers_hash = v1::Linked::hash_of_numbers(numbers.iter().copied());
        let is_ours = |it: &v1::Linked| it.upload == self.prefix && it.numbers_hash == numbers_hash;
        let found = match in_request(cluster.find(&self.name, Depth::Thorough)).await {
            Ok(found) if found.manifest.checked().linked().is_some_and(is_ours) => found,
            Ok(_) | Err(Error::NotFound(_)) => return Ok(None),
            Err(error) => return Err(error),
        };
        // The link's commit deleted every part. One that is there now was put afterwards, so the
        // object is not what the caller means.
        if let Ok(Some(_)) = cluster.list(&self.prefix, "").next().await {
            return Ok(None);
        }
        let needed = cluster.quorums.write_for(found.info.threshold);
        let holders = found.holders();
        let round = Round::start(&cluster.links_to(holders.iter().copied()), |link| {
            link.commit(found.manifest.clone(), CommitKind::WriteBack)
        });
        let mut commits = wait_for_disks(cluster, round, needed).await;
        let overtaken = commits.overtaken(|receipt| *receipt);
        if !overtaken.is_empty() && !cluster.has_stand_in(&found.manifest, &overtaken).await {
            commits.count_as_missed(&overtaken);
        }

        let Tally { successes, failures: mut missed } = commits;
        let others = NodeNumber::all(cluster.quorums.n).filter(|node| !holders.contains(node));
        missed.extend(others.map(|node| NodeFailure::new(node, "has no share, or did not answer")));
        if successes.len() < needed {
            return Err(Error::Unconfirmed { needed, have: successes.len(), failures: missed });
        }
        Ok(Some(PutReport { object: found.info, missed }))
    }
}

impl Completion {
    /// Stages the object on a quorum, and leaves its commit to the caller.
    pub async fn stage(self, attributes: Attributes) -> Result<StagedObject, Error> {
        StagedObject::stage(self.upload, attributes, self.multipart.cluster.host.now()).await
    }

    /// Step 5: makes the object the current version, as [`Upload::finish`] does.
    pub async fn finish(self, attributes: Attributes) -> Result<PutReport, Error> {
        let Multipart { cluster, name, .. } = &self.multipart;
        let report = self.upload.finish(attributes).await?;
        if self.is_link && !report.missed.is_empty() {
            // A node that lacked a part got no commit, and still has the key shares of the others.
            // A lookup writes the commit back. If this one fails, a later one or a repair will.
            let _ = in_request(cluster.find(name, Depth::Thorough)).await;
        }
        Ok(report)
    }
}

impl Cluster {
    /// After a delete: if what `survey` found was linked, has the nodes that took the delete end its
    /// upload too. Gives those that did not.
    ///
    /// A node that was down for the link's commit still has the parts, and no tombstone of the
    /// object's name tells it of them. The link's commit does, even though it has been overtaken.
    pub(crate) async fn end_upload_of_deleted(
        &self,
        survey: &Survey,
        missed: &[NodeFailure],
    ) -> Vec<NodeFailure> {
        let deleted = self.quorums.latest_credible(&survey.tally.successes);
        let deleted: Option<Manifest> = deleted.map(|deleted| deleted.manifest);
        let Some(link) = deleted.filter(|deleted| deleted.linked_upload().is_some()) else {
            return Vec::new();
        };
        let took_it = |node: &NodeNumber| missed.iter().all(|failure| failure.node() != node.get());
        let nodes = self.links_to(NodeNumber::all(self.quorums.n).filter(took_it));
        let round = Round::start(&nodes, |node| node.commit(link.clone(), CommitKind::WriteBack));
        wait_for_disks(self, round, self.quorums.write).await.failures
    }
}
