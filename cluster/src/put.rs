//! One put, from plaintext to share bytes.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use prost::Message;
use rand::rngs::StdRng;
use staircase_codec::Scheme;
use staircase_codec::sealed::{STRIPE_SIZE, Sealer, ShareBytes};
use staircase_net::host::Host;
use staircase_net::in_request;
use staircase_proto::{Name, RequestId, Role, v1};
use tracing::{Instrument, Span};

use crate::protection::inherited;
use crate::staging::Staged;
use crate::{
    Attributes, Cluster, Depth, Error, Found, Lowering, Manifest, NodeFailure, ObjectInfo,
    PutOptions, Staging, Survey, Verdict, named_scheme, scheme_to_wire, seal_context, share_end,
};

/// Share bytes, over all nodes, that are made at a time. At n = 2 a node's part still fits a message.
const BATCH_BYTES: usize = 3100 << 10;

/// Plaintext up to this size is sealed in less time than a trip to a blocking thread takes.
const INLINE_LEN: usize = 16 << 10;

/// Chunks held unsealed. A tiny one may be a slice that keeps a large buffer alive.
const MAX_CHUNKS: usize = 32;

/// A put under way. Nothing is visible until [`finish`](Self::finish), and dropping it stores
/// nothing.
pub struct Upload {
    host: Arc<dyn Host>,
    name: Name,
    version: v1::Version,
    threshold: usize,
    /// `None` while a write is under way, and for good if that write fails or is cancelled.
    sealer: Option<Sealer<StdRng>>,
    batch: Vec<Bytes>,
    /// Plaintext that the batch still has room for.
    room: usize,
    staging: Staging,
    span: Span,
    id: RequestId,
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
    let missed = reply.missed.into_iter().map(Into::into).collect();
    Ok(PutReport { object: reply.object.unwrap_or_default().try_into()?, missed })
}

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
        let default = self.config.scheme();
        let named = named_scheme(options, default)?;
        in_request(async {
            let (survey, version) = self.next_version(&name).await?;
            let current = self.quorums.latest_credible(&survey.tally.successes);
            let old = current.and_then(|current| current.manifest.info(current.threshold));
            let mut upload = self.upload_version(&name, version, named, inherited(default, old))?;
            if lowering == Lowering::Never {
                upload.staging.keep_threshold(upload.threshold);
            }
            Ok(upload)
        })
        .await
    }

    /// Deletes an object, and returns the nodes that still hold a share of it.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(self: &Arc<Self>, name: &str) -> Result<Vec<NodeFailure>, Error> {
        in_request(self.write_tombstone(&Name::new(name)?)).await
    }

    async fn write_tombstone(self: &Arc<Self>, name: &Name) -> Result<Vec<NodeFailure>, Error> {
        let (survey, version) = self.next_version(name).await?;
        // An object that the nodes cannot agree on can still be deleted.
        let gone = match &survey.verdict {
            Verdict::Current(current) => current.manifest.layout().is_none(),
            verdict => *verdict == Verdict::Absent,
        };
        if gone {
            self.settle(&survey).await?;
            return Err(Error::NotFound(survey.name));
        }
        let tombstone = manifest(&self.host, &survey.name, version, None, self.host.now())?;
        let last = v1::StageRequest { steps: Vec::new(), finish: Some(share_end(&tombstone, &[])) };
        let staging = Staging::start(self, self.links.clone(), self.quorums.write);
        let missed =
            staging.stage_on_quorum(vec![last; self.quorums.n], tombstone).await?.commit().await?;
        tracing::debug!(%version, missed = missed.len(), "deleted");
        Ok(missed)
    }

    /// Asks a quorum about `name`, and picks a version that is later than all it has.
    async fn next_version(self: &Arc<Self>, name: &Name) -> Result<(Survey, v1::Version), Error> {
        self.require(Role::Writer)?;
        let survey = self.survey(name, Depth::Quorum).await?;

        let decided = survey.verdict != Verdict::Unsure;
        let Some(counter) = self.quorums.next_counter(&survey.tally.successes, decided) else {
            return Err(if decided {
                Error::VersionsExhausted(name.clone())
            } else {
                self.unsure(&survey)
            });
        };
        Ok((survey, v1::Version { counter, writer: self.host.random_u64(), generation: 0 }))
    }
}

fn manifest(
    host: &Arc<dyn Host>,
    name: &Name,
    version: v1::Version,
    content: Option<v1::Content>,
    written_at: SystemTime,
) -> Result<Manifest, Error> {
    let written_at_ms = written_at
        .duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64);
    let (name, version) = (name.as_str().to_owned(), Some(version));
    let proof = Bytes::copy_from_slice(&host.random_bytes::<32>());
    let proof_hash = v1::Manifest::hash_of_proof(&proof);
    let manifest =
        Manifest::new(v1::Manifest { name, version, content, written_at_ms, proof_hash });
    manifest.and_then(|manifest| manifest.with_proof(proof)).ok_or(Error::Manifest)
}

/// An object that is staged on a quorum.
pub struct StagedObject {
    staged: Staged,
    object: ObjectInfo,
}

impl StagedObject {
    /// What a read of it needs, and the nodes that have it.
    pub fn as_found(&self) -> Result<(Found, Vec<usize>), Error> {
        let nodes = self.staged.tally.nodes();
        Ok((
            Found::staged(&self.staged.manifest, self.object.threshold, &nodes)
                .ok_or(Error::Manifest)?,
            nodes,
        ))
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

fn messages(shares: ShareBytes) -> Vec<v1::StageRequest> {
    let steps = |share: Vec<Vec<u8>>| share.into_iter().map(Bytes::from).collect();
    shares.into_iter().map(|share| v1::StageRequest { steps: steps(share), finish: None }).collect()
}

/// Feeds `batch` to the sealer and then runs `then`, off the async threads unless it is small.
async fn seal<T: Send + 'static>(
    host: &Arc<dyn Host>,
    mut sealer: Sealer<StdRng>,
    batch: Vec<Bytes>,
    then: impl FnOnce(Sealer<StdRng>) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let len = batch.iter().map(Bytes::len).sum();
    let work = move || {
        sealer.reserve(len);
        batch.iter().try_for_each(|chunk| sealer.write(chunk))?;
        then(sealer)
    };
    if len <= INLINE_LEN { work() } else { host.run_blocking(work).await? }
}

impl Cluster {
    /// Starts a version with the `named` scheme, or else with the `unnamed` scheme and threshold.
    pub fn upload_version(
        self: &Arc<Self>,
        name: &Name,
        version: v1::Version,
        named: Option<Scheme>,
        unnamed: (Scheme, usize),
    ) -> Result<Upload, Error> {
        let (scheme, threshold) =
            named.as_ref().map_or(unnamed, |scheme| (scheme.clone(), scheme.threshold()));
        let sealer = Sealer::raised(
            &scheme,
            threshold,
            STRIPE_SIZE,
            &seal_context(name, version),
            self.host.rng(),
        )?;
        let mut staging =
            Staging::start(self, self.links.clone(), self.quorums.write_for(threshold));
        if named.is_none() {
            staging.keep_threshold(threshold);
        }
        let (name, room) = (name.clone(), sealer.input_for(BATCH_BYTES));
        Ok(Upload {
            host: self.host.clone(),
            name,
            version,
            threshold,
            batch: Vec::new(),
            room,
            sealer: Some(sealer),
            staging,
            span: Span::current(),
            id: RequestId::current(),
        })
    }
}

impl Upload {
    /// Adds plaintext. It waits while the nodes are behind, so memory stays bounded.
    pub async fn write(&mut self, mut data: Bytes) -> Result<(), Error> {
        let mut sealer = self.sealer.take().ok_or(Error::Stopped)?;
        while !data.is_empty() {
            let part = data.split_to(data.len().min(self.room));
            self.room -= part.len();
            self.batch.push(part);
            if self.room == 0 || self.batch.len() == MAX_CHUNKS {
                sealer = seal(&self.host, sealer, std::mem::take(&mut self.batch), Ok).await?;
            }
            if self.room == 0 {
                self.room = sealer.input_for(BATCH_BYTES);
                self.staging.send(messages(sealer.take())).instrument(self.span.clone()).await?;
            }
        }
        self.sealer = Some(sealer);
        Ok(())
    }

    /// Ends the object, and makes it the current version once a quorum has it on disk.
    pub async fn finish(self, attributes: Attributes) -> Result<PutReport, Error> {
        // As a task it runs to its end even if the caller goes away, and leaves nothing staged.
        let (span, id) = (self.span.clone(), self.id.clone());
        let now = self.host.now();
        let work = async move { StagedObject::stage(self, attributes, now).await?.commit().await };
        tokio::spawn(id.scope(work.instrument(span))).await.map_err(|_| Error::Stopped)?
    }
}

impl StagedObject {
    /// Ends `upload`, and stages it on a quorum.
    pub async fn stage(
        upload: Upload,
        attributes: Attributes,
        written_at: SystemTime,
    ) -> Result<StagedObject, Error> {
        let Upload { host, name, version, threshold, sealer, batch, staging, .. } = upload;
        let sealer = sealer.ok_or(Error::Stopped)?;
        let attributes = v1::Attributes::from(attributes).encode_to_vec();
        let (key_hash, key_shares) = (sealer.key_hash(), sealer.key_shares().to_vec());
        let (layout, shares) =
            seal(&host, sealer, batch, move |s| Ok(s.finish(&attributes)?)).await?;

        let content = v1::Content {
            scheme: Some(scheme_to_wire(layout.scheme())),
            nodes: (1..).take(layout.scheme().n()).collect(),
            size: layout.size(),
            stripe_size: layout.stripe_size() as u32,
            attributes_len: layout.attributes_len() as u32,
            key_hash: key_hash.to_vec().into(),
        };
        let manifest = manifest(&host, &name, version, Some(content), written_at)?;
        let object = manifest.info(threshold).ok_or(Error::Manifest)?;
        let mut last = messages(shares);
        for (message, key_shares) in last.iter_mut().zip(key_shares) {
            message.finish = Some(share_end(&manifest, &key_shares));
        }
        Ok(StagedObject { staged: staging.stage_on_quorum(last, manifest).await?, object })
    }
}
