//! A put, from top to bottom.
//!
//! 1. **Look up** the name on a write quorum.
//! 2. **Choose the counter**, above that of every acknowledged version.
//! 3. **Stage** one share on each node, as the plaintext arrives. No reader can see it yet.
//! 4. **Commit**, once a quorum has its share on disk.
//! 5. **Count** the commits. The put is acknowledged only if a quorum has kept it, or has a later
//!    version that may stand in for it.
//!
//! A delete takes the same steps with a tombstone. The details are elsewhere: `quorum` and `counter`
//! have the rules, `sealing` turns plaintext into share bytes, `staging` streams them to the nodes,
//! and `overtaken` deals with nodes that have a later version.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use staircase_codec::Scheme;
use staircase_net::in_request;
use staircase_proto::internal::Receipt;
use staircase_proto::{Name, NodeNumber, RequestId, Role, v1};
use tracing::{Instrument, Span};

use crate::counter::NoCounter;
use crate::heartbeat::Heartbeat;
use crate::multipart::Origin;
use crate::protection::Coding;
use crate::sealing::Sealing;
use crate::staging::{Stragglers, wait_for_disks};
use crate::{
    Abandonment, Attributes, Cluster, Depth, Error, Found, Lowering, Manifest, NodeFailure,
    ObjectInfo, PutOptions, Round, StageReply, Staging, Survey, Tally, named_scheme, seal_context,
    share_end,
};

impl Cluster {
    /// Starts a put. The attributes in `options` are not used: [`Upload::finish`] takes them.
    #[tracing::instrument(name = "put", skip_all, fields(name = ?name))]
    pub async fn upload(
        self: &Arc<Self>,
        name: &str,
        options: &PutOptions,
        lowering: Lowering,
    ) -> Result<Upload, Error> {
        let name = Name::new(name)?;
        let named = named_scheme(options, self.config.scheme())?;
        in_request(async {
            let survey = self.look_up_for_write(&name).await?;
            let version = self.next_version(&survey)?;
            let coding = self.coding_for(&survey, named, lowering)?;
            self.upload_version(&name, version, &coding)
        })
        .await
    }

    /// The scheme that was `named`, or else the one that the name's current version leaves.
    pub(crate) fn coding_for(
        &self,
        survey: &Survey,
        named: Option<Scheme>,
        lowering: Lowering,
    ) -> Result<Coding, Error> {
        if let Some(scheme) = named {
            return Ok(Coding::named(scheme, lowering));
        }
        let current = self.quorums.latest_credible(&survey.tally.successes);
        Coding::inherited(self.config.scheme(), current.and_then(|current| current.info()))
    }

    /// Step 1: asks a write quorum what it holds of `name`.
    pub(crate) async fn look_up_for_write(&self, name: &Name) -> Result<Survey, Error> {
        self.require(Role::Writer)?;
        let survey = self.survey(name, Depth::Quorum).await?;
        self.check_scheme_in(&survey)?;
        self.require_memory(&survey.tally, |answer| answer.standing)?;
        Ok(survey)
    }

    /// Step 2: picks a version that is later than every acknowledged one. Writers that race may
    /// pick the same counter, and their random ids then put them in order.
    pub(crate) fn next_version(&self, survey: &Survey) -> Result<v1::Version, Error> {
        let counter = match self.quorums.next_counter(&survey.tally.successes, self.host.now()) {
            Ok(counter) => counter,
            Err(NoCounter::UsedUp) => return Err(Error::VersionsExhausted(survey.name.clone())),
            Err(NoCounter::OpenClaim) => return Err(self.unsure(survey)),
        };
        Ok(v1::Version { counter, writer: self.host.random_u64(), generation: 0 })
    }

    /// Step 3 begins: opens a stream to every node. A refresh, which has its version, starts here.
    pub fn upload_version(
        self: &Arc<Self>,
        name: &Name,
        version: v1::Version,
        coding: &Coding,
    ) -> Result<Upload, Error> {
        let sealing = Sealing::new(&self.host, coding, &seal_context(name, version))?;
        let write = Write {
            cluster: self.clone(),
            quorum: self.quorums.write_for(coding.threshold),
            ceiling: coding.ceiling(),
        };
        Ok(Upload {
            name: name.clone(),
            version,
            threshold: coding.threshold,
            origin: coding.origin.clone(),
            sealing: Some(sealing),
            staging: Staging::start_write(self, write.quorum, &coding.node_ceilings),
            write,
            span: Span::current(),
            id: RequestId::current(),
        })
    }
}

/// A put under way. Nothing is visible until [`finish`](Self::finish), and dropping it stores
/// nothing.
pub struct Upload {
    write: Write,
    name: Name,
    version: v1::Version,
    threshold: usize,
    origin: Origin,
    /// `None` while a write is under way, and for good if that write fails or is cancelled: some
    /// plaintext would be missing from the object.
    sealing: Option<Sealing>,
    staging: Staging,
    span: Span,
    id: RequestId,
}

impl Upload {
    /// Adds plaintext. It waits while the nodes are behind, so memory stays bounded.
    pub async fn write(&mut self, mut data: Bytes) -> Result<(), Error> {
        let mut sealing = self.sealing.take().ok_or(Error::Stopped)?;
        while !data.is_empty() {
            if let Some(batch) = sealing.consume(&mut data).await? {
                self.staging.send(batch).instrument(self.span.clone()).await?;
            }
        }
        self.sealing = Some(sealing);
        Ok(())
    }

    /// Ends the object, and makes it the current version once a quorum has it on disk.
    pub async fn finish(self, attributes: Attributes) -> Result<PutReport, Error> {
        let span = self.span.clone();
        let id = self.id.clone();
        let now = self.write.cluster.host.now();
        let work = async move {
            let staged = StagedObject::stage(self, attributes, now).await?;
            staged.commit().await
        };
        // As a task it runs to its end even if the caller goes away, and leaves nothing staged.
        tokio::spawn(id.scope(work.instrument(span))).await.map_err(|_| Error::Stopped)?
    }
}

/// An object that is staged on a quorum.
pub struct StagedObject {
    staged: Staged,
    object: ObjectInfo,
}

impl StagedObject {
    /// Ends `upload`, and stages it on a quorum.
    pub async fn stage(
        upload: Upload,
        attributes: Attributes,
        written_at: SystemTime,
    ) -> Result<StagedObject, Error> {
        let Upload { write, name, version, threshold, origin, sealing, staging, .. } = upload;
        let sealed = sealing.ok_or(Error::Stopped)?.finish(attributes).await?;
        let content = Some(origin.describe(sealed.content)?);
        let manifest = Manifest::author(&*write.cluster.host, &name, version, content, written_at)?;
        let object = manifest.info(threshold).ok_or(Error::Manifest)?;

        let mut last = sealed.last_batch;
        for (message, key_shares) in last.iter_mut().zip(&sealed.key_shares) {
            let parts = origin.parts().to_vec();
            message.finish = Some(v1::StageFinish { parts, ..share_end(&manifest, key_shares) });
        }
        let staged = write.finish_staging(staging, last, manifest).await?;
        Ok(StagedObject { staged, object })
    }

    /// What a read of it needs, and the nodes that have it.
    pub fn as_found(&self) -> Result<(Found, Vec<NodeNumber>), Error> {
        let nodes = self.staged.tally.nodes();
        let found = Found::staged(&self.staged.manifest, self.object.threshold, &nodes);
        Ok((found.ok_or(Error::Manifest)?, nodes))
    }

    /// Erases it from the nodes.
    pub async fn abandon(self) {
        self.staged.abandon().await;
    }

    /// Makes it the current version.
    pub async fn commit(self) -> Result<PutReport, Error> {
        let missed = self.staged.commit().await?;
        tracing::debug!(
            version = self.object.version(),
            size = self.object.size,
            missed = missed.len(),
            "stored"
        );
        Ok(PutReport { object: self.object, missed })
    }
}

/// What a new version, with content or without, must achieve.
pub(crate) struct Write {
    pub(crate) cluster: Arc<Cluster>,
    /// How many nodes must stage it, and then commit it.
    pub(crate) quorum: usize,
    /// It fails if the name's threshold has come to be above this, rather than undo that change.
    pub(crate) ceiling: Option<usize>,
}

impl Write {
    pub(crate) fn open_streams(&self) -> Staging {
        Staging::start_write(&self.cluster, self.quorum, &[])
    }

    /// Step 3 ends: sends each node its `last` message. Unless a quorum then has the version on
    /// disk, it is abandoned.
    pub(crate) async fn finish_staging(
        self,
        staging: Staging,
        last: Vec<v1::StageRequest>,
        manifest: Manifest,
    ) -> Result<Staged, Error> {
        let heartbeat = Heartbeat::start(&self.cluster.links, staging.arrivals(), &manifest);
        let (mut tally, stragglers) = staging.finish_write(last).await;
        // A node that has a later tombstone takes no share. A delete has none to lose, and must go on
        // to its commit whatever a node says here, since it is the commit that erases.
        let overtaken = if manifest.is_tombstone() {
            Vec::new()
        } else {
            tally.overtaken(|reply| reply.receipt)
        };
        let is_replaced =
            !overtaken.is_empty() && self.cluster.commit_stand_in(&manifest, self.quorum).await;
        if !is_replaced {
            tally.count_as_missed(&overtaken);
        }
        let staged =
            Staged { write: self, manifest, tally, stragglers, is_replaced, _heartbeat: heartbeat };
        match staged.check() {
            Ok(()) => Ok(staged),
            Err(error) => {
                staged.abandon().await;
                Err(error)
            }
        }
    }
}

/// A version that nodes have on disk, and that none has committed.
pub(crate) struct Staged {
    write: Write,
    manifest: Manifest,
    tally: Tally<StageReply>,
    stragglers: Stragglers,
    _heartbeat: Heartbeat,
    /// Whether a quorum has committed a later version, so that no read will ever want this one.
    is_replaced: bool,
}

impl Staged {
    /// Whether the version may be committed.
    fn check(&self) -> Result<(), Error> {
        let Write { cluster, quorum, ceiling } = &self.write;
        if self.is_replaced {
            return Ok(());
        }
        // A commit reveals the proof, and readers take the proof to mean that a quorum has its
        // share. Any quorum that they reach meets that one in at least t nodes: enough to decode.
        if self.tally.successes.len() < *quorum {
            return Err(self.tally.too_few(*quorum));
        }
        // A completed threshold change is on every node, so each honest one of these reports it. That
        // is more than z, unless q ≤ 2z and some lie. z liars alone cannot make a put fail.
        let thresholds = self.tally.successes.iter().map(|(_, reply)| reply.current_threshold);
        let threshold_now = cluster.quorums.vouched(thresholds);
        if ceiling.is_some_and(|ceiling| threshold_now > Some(ceiling)) {
            return Err(Error::RaisedMeanwhile(self.manifest.name().clone()));
        }
        Ok(())
    }

    /// Steps 4 and 5. Returns the nodes that the write missed. Once it is polled, every node that
    /// staged the version gets the commit, even if the caller goes away.
    pub(crate) async fn commit(self) -> Result<Vec<NodeFailure>, Error> {
        if self.is_replaced {
            self.abandon().await;
            return Ok(Vec::new());
        }
        let Write { cluster, quorum, .. } = self.write;
        let holders = cluster.links_to(self.tally.nodes());
        let mut commits =
            self.stragglers.commit_on(&cluster, &holders, &self.manifest, quorum).await;
        let overtaken = commits.overtaken(|receipt| *receipt);
        if !overtaken.is_empty() && !cluster.has_stand_in(&self.manifest, &overtaken).await {
            commits.count_as_missed(&overtaken);
        }

        let mut unstaged = self.tally.failures;
        if commits.successes.len() < quorum {
            // A node that the write went on without is needed after all.
            let late = self.stragglers.commit_late(&cluster, &self.manifest, &mut commits, quorum);
            for node in late.await {
                unstaged.retain(|failure| failure.node() != node.get());
                commits.successes.push((node, Receipt::Kept));
            }
        }

        let mut missed = commits.failures;
        missed.extend(unstaged);
        missed.sort_by_key(NodeFailure::node);
        // With q commits, at most n − q honest nodes can deny the version, which is what every
        // later lookup relies on. With fewer it cannot be taken back either: a reader that meets
        // one commit will write it back.
        let confirmed = commits.successes.len();
        if confirmed < quorum {
            return Err(Error::Unconfirmed { needed: quorum, have: confirmed, failures: missed });
        }
        for failure in &missed {
            tracing::info!(%failure, "the write missed a node");
        }
        Ok(missed)
    }

    /// Erasing at once is safe: the proof has not left this process, so no node has committed the
    /// version or ever can.
    async fn abandon(self) {
        let cluster = &self.write.cluster;
        let holders = cluster.links_to(self.tally.nodes());
        let round =
            Round::start(&holders, |link| link.abandon(self.manifest.clone(), Abandonment::Erase));
        // No node must answer. What one keeps is a leftover, which a repair erases.
        wait_for_disks(cluster, round, 0).await;
    }
}

/// A put that reached its quorum.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PutReport {
    /// What was stored.
    pub object: ObjectInfo,
    /// The nodes that it did not reach. The object has that much less redundancy.
    pub missed: Vec<NodeFailure>,
}

/// The report in a dealer's reply to a put.
pub fn put_report_from_wire(reply: v1::WriteResponse) -> Result<PutReport, Error> {
    let object = reply.object.unwrap_or_default().try_into()?;
    let missed = reply.missed.into_iter().map(Into::into).collect();
    Ok(PutReport { object, missed })
}
