//! Reading an object. [`plan`] decides whom to ask for what, [`fetch`] asks, and [`decode`] turns
//! the replies into verified plaintext. Where many shares are damaged, [`salvage`] takes over.

mod audit;
mod choice;
mod decode;
mod evenness;
mod fetch;
mod flight;
mod handle;
mod index;
mod job;
mod lag;
mod layout;
mod options;
mod outage;
mod plan;
mod ranges;
mod resume;
mod salvage;
#[cfg(test)]
mod simulation;
mod standing;

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use staircase_codec::SecretBuf;
use staircase_net::in_request;
use staircase_proto::v1;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::{Attributes, Cluster, Error, Found, NodeFailure, ObjectInfo};
pub use audit::Audit;
use decode::Piece;
use fetch::Fetcher;
pub(crate) use flight::Arrivals;
pub use handle::OpenObject;
use job::Job;
pub use options::ReadOptions;

/// What a read has cost. Manifests and key shares are not counted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadReport {
    /// The fewest nodes that any stripe was decoded from.
    pub d: usize,
    /// Each node that sent share bytes, and how many.
    pub nodes: Vec<(usize, u64)>,
    /// The nodes whose answers were wrong, or differed from the rest. Only what a read fetches is
    /// checked, so it misses a lie in a step that it did not need.
    pub suspects: Vec<NodeFailure>,
}

impl ReadReport {
    /// Share bytes from all nodes together.
    pub fn downloaded_bytes(&self) -> u64 {
        self.nodes.iter().map(|(_, bytes)| bytes).sum()
    }
}

impl From<ReadReport> for v1::ReadReport {
    fn from(report: ReadReport) -> Self {
        let node = |(node, bytes)| v1::NodeBytes { node: node as u32, bytes };
        Self {
            d: report.d as u32,
            nodes: report.nodes.into_iter().map(node).collect(),
            suspects: report.suspects.into_iter().map(Into::into).collect(),
        }
    }
}

/// A read under way: a stream of verified chunks of one version. It reads a few megabytes ahead,
/// and stops when dropped.
pub struct Download {
    object: ObjectInfo,
    job: Arc<Job>,
    pieces: mpsc::Receiver<Result<Piece, Error>>,
    /// Received, and not handed out yet.
    ready: Option<Bytes>,
    finished: bool,
    /// See [`ReadReport::d`].
    d: usize,
    attributes: Option<Attributes>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

impl Download {
    /// Starts to read a version. If it is linked, this first reads its index.
    pub(crate) async fn start(
        cluster: &Arc<Cluster>,
        found: &Found,
        options: &ReadOptions,
    ) -> Result<Self, Error> {
        let (layout, index) = index::layout_for(cluster, found, options).await?;
        let mut job = Job::new(cluster, found, options, layout)?;
        let Some(index) = index else { return Self::of_job(job, found) };
        job.follow(&index.job, index.attributes.clone());
        Ok(Self { d: index.d, ..Self::of_job(job, found)? })
    }

    /// Starts one task that fetches windows and one that decodes them, so that the two overlap.
    fn of_job(job: Job, found: &Found) -> Result<Self, Error> {
        let job = Arc::new(job);
        let fetcher = Fetcher::new(job.clone(), &found.survey)?;
        let (fetched, windows) = mpsc::channel(1);
        let (decoded, pieces) = mpsc::channel(1);
        let tasks = [
            tokio::spawn(in_request(fetcher.run(fetched))),
            tokio::spawn(in_request(decode::run(job.clone(), windows, decoded))),
        ];
        Ok(Self {
            object: found.info.clone(),
            d: found.info.scheme.n(),
            job,
            pieces,
            ready: None,
            finished: false,
            attributes: None,
            _tasks: tasks.map(AbortOnDropHandle::new),
        })
    }

    /// Waits for the first chunk, and keeps it for the caller.
    pub(crate) async fn verify_first_chunk(&mut self) -> Result<(), Error> {
        self.ready = self.chunk().await?;
        Ok(())
    }

    /// The version that is being read.
    pub fn object(&self) -> &ObjectInfo {
        &self.object
    }

    /// The bytes of the object that are being read.
    pub fn range(&self) -> Range<u64> {
        self.job.bytes.clone()
    }

    /// The next chunk, or `None` after the last.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.next().await.transpose()
    }

    /// All the chunks that are left, as one.
    pub async fn bytes(&mut self) -> Result<Bytes, Error> {
        let mut all = SecretBuf::default();
        while let Some(chunk) = self.chunk().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(Bytes::from_owner(all))
    }

    /// The object's attributes, once a read that includes its last byte has ended.
    pub fn attributes(&self) -> Option<&Attributes> {
        self.attributes.as_ref()
    }

    /// What the read has cost so far.
    pub fn report(&self) -> ReadReport {
        ReadReport { d: self.d, nodes: self.job.bytes_received(), suspects: self.job.suspects() }
    }
}

impl Stream for Download {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while self.ready.is_none() && !self.finished {
            // After an error the tasks are gone, so a caller that carries on never sees an end.
            let piece = ready!(self.pieces.poll_recv(cx)).unwrap_or(Err(Error::Stopped))?;
            self.d = self.d.min(piece.d);
            self.finished = piece.last;
            self.attributes = piece.attributes;
            self.ready = Some(piece.data).filter(|data| !data.is_empty());
        }
        Poll::Ready(self.ready.take().map(Ok))
    }
}
