//! Puts and deletes, by way of a dealer.

use std::io;
use std::pin::pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use staircase_codec::Scheme;
use staircase_proto::Name;
use staircase_proto::limits::CHUNK_LEN;
use staircase_proto::v1::{self, put_request::Part};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::{Attributes, Client, Error, NodeFailure, ObjectInfo};

/// How to store an object.
///
/// If none of k, z and steps is set, it gets the cluster's scheme; but if it replaces an object
/// with a higher threshold or z, it gets that object's scheme and threshold.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PutOptions {
    /// Overrides the cluster's k.
    pub k: Option<usize>,
    /// Overrides the cluster's z.
    pub z: Option<usize>,
    /// Overrides the cluster's steps, if not empty. Otherwise a changed k + z gets every step.
    pub steps: Vec<usize>,
    /// Sealed with the object.
    pub attributes: Attributes,
}

impl PutOptions {
    /// The scheme that these options name, in a cluster with `default`.
    #[doc(hidden)]
    pub fn scheme(&self, default: &Scheme) -> Result<Option<Scheme>, Error> {
        let (n, k, z) = (default.n(), self.k.unwrap_or(default.k()), self.z.unwrap_or(default.z()));
        Ok(Some(match &self.steps[..] {
            [] if self.k.is_none() && self.z.is_none() => return Ok(None),
            [] if k.saturating_add(z) != default.threshold() => Scheme::new(n, k, z)?,
            [] => Scheme::with_steps(n, k, z, default.steps())?,
            steps => Scheme::with_steps(n, k, z, steps)?,
        }))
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

impl PutReport {
    #[doc(hidden)]
    pub fn new(object: ObjectInfo, missed: Vec<NodeFailure>) -> Self {
        Self { object, missed }
    }
}

impl Client {
    /// Stores a small object, replacing any of that name.
    pub async fn put(&self, name: &str, data: impl Into<Bytes>) -> Result<PutReport, Error> {
        self.put_stream(name, stream::iter([Ok(data.into())]), PutOptions::default()).await
    }

    /// Stores an object of any size. If `data` fails, or the future is dropped before the end of
    /// `data`, nothing is stored.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn put_stream(
        &self,
        name: &str,
        data: impl Stream<Item = io::Result<Bytes>>,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        let name = Name::new(name)?.as_str().to_owned();
        // Besides failing early, this shows that the numbers fit the message's fields.
        options.scheme(self.config().scheme())?;
        let (address, mut dealer) = self.cluster.dealer.clone().ok_or(Error::NoDealer)?;
        let [k, z] = [options.k, options.z].map(|value| value.map(|value| value as u32));
        let steps = options.steps.iter().map(|&d| d as u32).collect();

        let (sender, parts) = mpsc::channel(2);
        let start = Part::Start(v1::PutStart { name, k, z, steps });
        let finish = Part::Finish(v1::PutFinish { attributes: Some(options.attributes.into()) });
        let parts = stream::iter([start]).chain(ReceiverStream::new(parts));
        let mut call = pin!(dealer.put(parts.map(|part| v1::PutRequest { part: Some(part) })));
        let reply = tokio::select! {
            reply = &mut call => reply,
            fed = feed(data, finish, sender) => {
                fed.map_err(Error::Input)?;
                call.await
            }
        };
        let reply = reply.map_err(|status| Error::from_dealer(address, &status))?.into_inner();
        let missed = reply.missed.into_iter().map(Into::into).collect();
        Ok(PutReport { object: reply.object.unwrap_or_default().try_into()?, missed })
    }

    /// Deletes an object, and returns the nodes that still hold a share of it.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(&self, name: &str) -> Result<Vec<NodeFailure>, Error> {
        let request = v1::DeleteRequest { name: Name::new(name)?.as_str().to_owned() };
        let (address, mut dealer) = self.cluster.dealer.clone().ok_or(Error::NoDealer)?;
        let reply = dealer.delete(request).await.map_err(|s| Error::from_dealer(address, &s))?;
        Ok(reply.into_inner().missed.into_iter().map(Into::into).collect())
    }
}

/// Stops early if the call has ended; its reply then says why.
async fn feed(
    data: impl Stream<Item = io::Result<Bytes>>,
    finish: Part,
    parts: mpsc::Sender<Part>,
) -> io::Result<()> {
    let mut data = pin!(data);
    while let Some(mut chunk) = data.next().await.transpose()? {
        while !chunk.is_empty() {
            if parts.send(Part::Data(chunk.split_to(chunk.len().min(CHUNK_LEN)))).await.is_err() {
                return Ok(());
            }
        }
    }
    let _ = parts.send(finish).await;
    Ok(())
}
