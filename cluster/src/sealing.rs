//! Turning a put's plaintext into batches of share bytes, off the async threads.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use rand::rngs::StdRng;
use staircase_codec::sealed::{KeyShare, STRIPE_SIZE, Sealer, ShareBytes};
use staircase_net::host::Host;
use staircase_proto::v1;

use crate::{Attributes, Coding, Error, scheme_to_wire};

/// Share bytes, over all nodes, that are made at a time. At n = 2 a node's part still fits a message.
const BATCH_BYTES: usize = 3100 << 10;

/// Plaintext up to this size is sealed in less time than a trip to a blocking thread takes.
const INLINE_LEN: usize = 16 << 10;

/// Chunks held unsealed. A tiny one may be a slice that keeps a large buffer alive.
const MAX_CHUNKS: usize = 32;

/// One message for each node, node 1 first.
type Batch = Vec<v1::StageRequest>;

/// The sealing of one version.
pub(crate) struct Sealing {
    host: Arc<dyn Host>,
    /// `None` while it is away on a blocking thread.
    sealer: Option<Sealer<StdRng>>,
    unsealed: Vec<Bytes>,
    /// Plaintext that the batch still has room for.
    room: usize,
}

/// What is left to send when the plaintext has ended.
pub(crate) struct Sealed {
    pub(crate) content: v1::Content,
    pub(crate) last_batch: Batch,
    /// Each node's key shares, node 1 first.
    pub(crate) key_shares: Vec<Vec<KeyShare>>,
}

impl Sealing {
    /// Makes a new key. The seal is bound to `context`.
    pub(crate) fn new(
        host: &Arc<dyn Host>,
        coding: &Coding,
        context: &[u8],
    ) -> Result<Self, Error> {
        let sealer =
            Sealer::raised(&coding.scheme, coding.threshold, STRIPE_SIZE, context, host.rng())?;
        let room = sealer.input_for(BATCH_BYTES);
        Ok(Self { host: host.clone(), sealer: Some(sealer), unsealed: Vec::new(), room })
    }

    /// Takes as much from the front of `data` as the batch has room for. Gives the batch if that
    /// fills it.
    pub(crate) async fn consume(&mut self, data: &mut Bytes) -> Result<Option<Batch>, Error> {
        let chunk = data.split_to(data.len().min(self.room));
        self.room -= chunk.len();
        self.unsealed.push(chunk);
        if self.room > 0 && self.unsealed.len() < MAX_CHUNKS {
            return Ok(None);
        }
        let sealer = self.seal_then(Ok).await?;
        let sealer = self.sealer.insert(sealer);
        if self.room > 0 {
            return Ok(None);
        }
        self.room = sealer.input_for(BATCH_BYTES);
        Ok(Some(batch_of(sealer.take())))
    }

    /// Seals the rest of the plaintext, and the attributes after it.
    pub(crate) async fn finish(mut self, attributes: Attributes) -> Result<Sealed, Error> {
        let attributes = v1::Attributes::from(attributes).encode_to_vec();
        self.seal_then(move |sealer| {
            let key_hash = sealer.key_hash();
            let key_shares = sealer.key_shares().to_vec();
            let (layout, shares) = sealer.finish(&attributes)?;
            let content = v1::Content {
                scheme: Some(scheme_to_wire(layout.scheme())),
                nodes: (1..).take(layout.scheme().n()).collect(),
                size: layout.size(),
                stripe_size: layout.stripe_size() as u32,
                attributes_len: layout.attributes_len() as u32,
                key_hash: key_hash.to_vec().into(),
                ..Default::default()
            };
            Ok(Sealed { content, last_batch: batch_of(shares), key_shares })
        })
        .await
    }

    /// Feeds the unsealed chunks to the sealer, and hands it to `then` on the same thread.
    async fn seal_then<T: Send + 'static>(
        &mut self,
        then: impl FnOnce(Sealer<StdRng>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let mut sealer = self.sealer.take().ok_or(Error::Stopped)?;
        let chunks = std::mem::take(&mut self.unsealed);
        let len = chunks.iter().map(Bytes::len).sum();
        let work = move || {
            sealer.reserve(len);
            for chunk in &chunks {
                sealer.write(chunk)?;
            }
            then(sealer)
        };
        if len <= INLINE_LEN { work() } else { self.host.run_blocking(work).await? }
    }
}

fn batch_of(shares: ShareBytes) -> Batch {
    let message = |steps: Vec<Vec<u8>>| v1::StageRequest {
        steps: steps.into_iter().map(Bytes::from).collect(),
        finish: None,
    };
    shares.into_iter().map(message).collect()
}
