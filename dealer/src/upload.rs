//! One put, from plaintext to share bytes.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use prost::Message;
use rand::rngs::StdRng;
use staircase_client::cluster::{Cluster, Current, Found, scheme_to_wire, seal_context};
use staircase_client::{Attributes, Error, ObjectInfo, PutOptions, PutReport, Scheme};
use staircase_codec::sealed::{STRIPE_SIZE, Sealer, ShareBytes};
use staircase_net::in_request;
use staircase_proto::{Name, RequestId, v1};
use tracing::{Instrument, Span};

use crate::Dealer;
use crate::staging::{Staged, Staging, share_end};

/// Share bytes, over all nodes, that are made at a time. At n = 2 a node's part still fits a message.
const BATCH_BYTES: usize = 3100 << 10;

/// Plaintext up to this size is sealed in less time than a trip to a blocking thread takes.
const INLINE_LEN: usize = 16 << 10;

/// Chunks held unsealed. A tiny one may be a slice that keeps a large buffer alive.
const MAX_CHUNKS: usize = 32;

/// A put under way. Nothing is visible until [`finish`](Self::finish), and dropping it stores
/// nothing.
pub struct Upload {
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

/// An overwrite never weakens a name by accident.
fn inherited(default: &Scheme, current: Option<Current>) -> (Scheme, usize) {
    let old = current.and_then(|current| current.manifest.info(current.threshold));
    let stronger = old.filter(|old| {
        let raised = old.threshold > old.scheme.threshold().min(default.threshold());
        old.scheme.n() == default.n() && (raised || old.scheme.z() > default.z())
    });
    stronger
        .map_or_else(|| (default.clone(), default.threshold()), |old| (old.scheme, old.threshold))
}

impl Dealer {
    /// Starts a put. The attributes in `options` are not used: [`Upload::finish`] takes them, so
    /// that they can hold a digest of the content.
    #[tracing::instrument(name = "put", skip_all, fields(name = ?name))]
    pub async fn upload(&self, name: &str, options: &PutOptions) -> Result<Upload, Error> {
        let (name, cluster) = (Name::new(name)?, self.client.cluster());
        let default = self.client.config().scheme();
        let named = options.scheme(default)?;
        in_request(async {
            let (survey, version) = self.next_version(&name).await?;
            let current = cluster.quorums.latest_credible(&survey.tally.successes);
            Upload::start(cluster, &name, version, named, inherited(default, current))
        })
        .await
    }
}

/// An object that is staged on a quorum.
pub(crate) struct StagedObject {
    staged: Staged,
    object: ObjectInfo,
}

impl StagedObject {
    /// What a read of it needs, and the nodes that have it.
    pub(crate) fn as_found(&self) -> Result<(Found, Vec<usize>), Error> {
        let nodes = self.staged.tally.nodes();
        Ok((
            Found::staged(&self.staged.manifest, self.object.threshold, &nodes)
                .ok_or(Error::Manifest)?,
            nodes,
        ))
    }

    pub(crate) async fn abandon(self) {
        self.staged.abandon().await;
    }

    pub(crate) async fn commit(self) -> Result<PutReport, Error> {
        let missed = self.staged.commit().await?;
        tracing::debug!(
            version = self.object.version(),
            size = self.object.size,
            missed = missed.len(),
            "stored"
        );
        Ok(PutReport::new(self.object, missed))
    }
}

fn messages(shares: ShareBytes) -> Vec<v1::StageRequest> {
    let steps = |share: Vec<Vec<u8>>| share.into_iter().map(Bytes::from).collect();
    shares.into_iter().map(|share| v1::StageRequest { steps: steps(share), finish: None }).collect()
}

/// Feeds `batch` to the sealer and then runs `then`, off the async threads unless it is small.
async fn seal<T: Send + 'static>(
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
    if len <= INLINE_LEN {
        work()
    } else {
        tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?
    }
}

impl Upload {
    /// Starts a version with the `named` scheme, or else with the `unnamed` scheme and threshold.
    pub(crate) fn start(
        cluster: &Arc<Cluster>,
        name: &Name,
        version: v1::Version,
        named: Option<Scheme>,
        unnamed: (Scheme, usize),
    ) -> Result<Self, Error> {
        let (scheme, threshold) =
            named.as_ref().map_or(unnamed, |scheme| (scheme.clone(), scheme.threshold()));
        let sealer = Sealer::raised(
            &scheme,
            threshold,
            STRIPE_SIZE,
            &seal_context(name, version),
            rand::make_rng(),
        )?;
        let mut staging =
            Staging::start(cluster, cluster.links.clone(), cluster.quorums.write_for(threshold));
        if named.is_none() {
            staging.keep_threshold(threshold);
        }
        let (name, room) = (name.clone(), sealer.input_for(BATCH_BYTES));
        Ok(Self {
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
    /// Makes the put fail rather than lower the name's threshold, even if it names a scheme.
    #[doc(hidden)]
    pub fn keep_threshold(&mut self) {
        self.staging.keep_threshold(self.threshold);
    }

    /// Adds plaintext. It waits while the nodes are behind, so memory stays bounded.
    pub async fn write(&mut self, mut data: Bytes) -> Result<(), Error> {
        let mut sealer = self.sealer.take().ok_or(Error::Stopped)?;
        while !data.is_empty() {
            let part = data.split_to(data.len().min(self.room));
            self.room -= part.len();
            self.batch.push(part);
            if self.room == 0 || self.batch.len() == MAX_CHUNKS {
                sealer = seal(sealer, std::mem::take(&mut self.batch), Ok).await?;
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
        let work = async { self.stage(attributes, SystemTime::now()).await?.commit().await };
        tokio::spawn(id.scope(work.instrument(span))).await.map_err(|_| Error::Stopped)?
    }

    pub(crate) async fn stage(
        self,
        attributes: Attributes,
        written_at: SystemTime,
    ) -> Result<StagedObject, Error> {
        let Self { name, version, threshold, sealer, batch, staging, .. } = self;
        let sealer = sealer.ok_or(Error::Stopped)?;
        let attributes = v1::Attributes::from(attributes).encode_to_vec();
        let (key_hash, key_shares) = (sealer.key_hash(), sealer.key_shares().to_vec());
        let (layout, shares) = seal(sealer, batch, move |s| Ok(s.finish(&attributes)?)).await?;

        let content = v1::Content {
            scheme: Some(scheme_to_wire(layout.scheme())),
            nodes: (1..).take(layout.scheme().n()).collect(),
            size: layout.size(),
            stripe_size: layout.stripe_size() as u32,
            attributes_len: layout.attributes_len() as u32,
            key_hash: key_hash.to_vec().into(),
        };
        let manifest = crate::manifest(&name, version, Some(content), written_at)?;
        let object = manifest.info(threshold).ok_or(Error::Manifest)?;
        let mut last = messages(shares);
        for (message, key_shares) in last.iter_mut().zip(key_shares) {
            message.finish = Some(share_end(&manifest, &key_shares));
        }
        Ok(StagedObject { staged: staging.stage_on_quorum(last, manifest).await?, object })
    }
}
