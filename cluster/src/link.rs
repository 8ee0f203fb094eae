//! The connection to one node, and what it has shown of the node's health.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_net::reads::{self, Replies};
use staircase_net::transport::Guarded;
use staircase_proto::limits::{CHUNK_LEN, IDLE_TIMEOUT, MAX_REPLY_LEN};
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, Reason};
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::{Manifest, NodeFailure};

/// Calls that may pile up behind a silent node. Further ones fail at once, which bounds memory.
const MAX_UNANSWERED: usize = 64;

type NodeClient = PartyNodeClient<Guarded>;

/// One node.
pub struct Link {
    /// The node's number, from 1.
    pub number: usize,
    channel: Guarded,
    patience: Duration,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    /// When a quick call went out after which nothing has come back.
    silent_since: Option<Instant>,
    unanswered: usize,
    /// Whether the last that we heard came from the right node.
    identified: bool,
}

impl Health {
    fn is_silent_for(&self, time: Duration) -> bool {
        self.silent_since.is_some_and(|since| since.elapsed() > time)
    }
}

/// Counts a call as unanswered until it ends or is dropped.
struct Unanswered<'a>(&'a Link);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.health.lock().unanswered -= 1;
    }
}

impl Link {
    pub(crate) fn new(number: usize, channel: Guarded, patience: Duration) -> Self {
        Self { number, channel, patience, health: Mutex::default() }
    }

    /// The gRPC client. Pass its calls to [`call`](Self::call) or [`probe`](Self::probe).
    pub fn node(&self) -> NodeClient {
        PartyNodeClient::new(self.channel.clone()).max_decoding_message_size(MAX_REPLY_LEN)
    }

    /// Starts a read. Pass the wait for each reply to [`wait`](Self::wait).
    pub(crate) async fn read(&self, request: v1::ReadRequest) -> Result<Replies, NodeFailure> {
        self.call(reads::call(self.channel.clone(), request)).await
    }

    /// Since when the node has left a quick call unanswered.
    pub fn silent_since(&self) -> Option<Instant> {
        self.health.lock().silent_since
    }

    /// Runs a call that a healthy node answers at once, so that silence says it is not healthy.
    pub async fn probe<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, NodeFailure> {
        self.health.lock().silent_since.get_or_insert_with(Instant::now);
        self.call(call).await
    }

    /// Runs a call, for at most [`IDLE_TIMEOUT`].
    pub async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, NodeFailure> {
        let _unanswered = {
            let mut health = self.health.lock();
            if health.is_silent_for(self.patience) && health.unanswered >= MAX_UNANSWERED {
                return Err(self.silent());
            }
            health.unanswered += 1;
            Unanswered(self)
        };
        self.wait(call).await.map(Response::into_inner)
    }

    /// Waits for a reply, or the next message of one, for at most [`IDLE_TIMEOUT`].
    pub async fn wait<T>(
        &self,
        reply: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, NodeFailure> {
        let reply = tokio::time::timeout(IDLE_TIMEOUT, reply).await.map_err(|_| self.silent())?;
        self.heard(reply)
    }

    /// Notes a reply. A connection that fails at once ends the silence too, since it costs no
    /// waiting; one that times out does not.
    pub fn heard<T>(&self, reply: Result<T, Status>) -> Result<T, NodeFailure> {
        let reply = reply.map_err(|status| NodeFailure::from_status(self.number, &status));
        let reason = reply.as_ref().err().map(|failure| failure.reason);
        let mut health = self.health.lock();
        if reason != Some(None) || !health.is_silent_for(self.patience) {
            health.silent_since = None;
        }
        health.identified = !matches!(reason, Some(None | Some(Reason::WrongNode)));
        reply.inspect_err(|failure| tracing::debug!(%failure, "a call failed"))
    }

    /// Completes once the node has been silent for the write patience and `slack`. It asks the node
    /// now and then, to tell one that is frozen or cut off from one whose disk is busy.
    pub async fn until_silent(self: Arc<Self>, slack: Duration) {
        loop {
            let (since, pause) =
                (self.silent_since(), self.patience / 4 + Duration::from_millis(1));
            let due = since.map(|since| since + self.patience + slack);
            let next = Instant::now() + pause;
            tokio::time::sleep_until(due.map_or(next, |due| due.min(next))).await;
            if due.is_some_and(|due| due <= Instant::now()) && self.silent_since() == since {
                return;
            }
            // Even if another call is unanswered: that one may be waiting for the disk.
            let link = self.clone();
            tokio::spawn(async move { link.probe(link.node().status(v1::StatusRequest {})).await });
        }
    }

    /// Makes sure that this address leads to the right node, before a share is sent to it. A node
    /// that has gone silent must answer first too, so that no bytes pile up for it.
    pub async fn identify(&self) -> Result<(), NodeFailure> {
        let known = {
            let health = self.health.lock();
            health.identified && !health.is_silent_for(self.patience)
        };
        if !known {
            self.probe(self.node().status(v1::StatusRequest {})).await?;
        }
        Ok(())
    }

    /// Commits a version or a tombstone. See `CommitRequest` for `seen_committed`.
    pub async fn commit(
        self: Arc<Self>,
        manifest: Manifest,
        seen_committed: bool,
    ) -> Result<(), NodeFailure> {
        let request = v1::CommitRequest {
            manifest: Some(manifest.to_message()),
            seen_committed,
            proof: manifest.proof(),
        };
        match manifest.layout() {
            Some(_) => self.call(self.node().commit(request)).await.map(drop),
            None => self.call(self.node().delete(request)).await.map(drop),
        }
    }

    /// Raises the threshold of a version that is committed, and gives the share's threshold now.
    pub async fn truncate(
        self: Arc<Self>,
        manifest: Manifest,
        threshold: usize,
    ) -> Result<usize, NodeFailure> {
        let (name, version) = (manifest.name().as_str().to_owned(), Some(manifest.version()));
        // A node that missed the write must learn of it, to erase the version before it.
        self.clone().commit(manifest, true).await?;
        let request = v1::TruncateRequest { name, version, threshold: threshold as u32 };
        Ok(self.call(self.node().truncate(request)).await?.threshold as usize)
    }

    /// Has the node check the steps of its share for `threshold` against its own checksums.
    pub async fn check(
        self: Arc<Self>,
        manifest: Manifest,
        threshold: usize,
    ) -> Result<(), NodeFailure> {
        let steps = manifest.checked().steps_at(threshold as u32).unwrap_or(0);
        let len = manifest.layout().map_or(0, |layout| layout.prefix_len(steps));
        let (name, version) = (manifest.name().as_str().to_owned(), Some(manifest.version()));
        let request = v1::CheckRequest { name, version, threshold: threshold as u32 };
        let (mut replies, mut checked) = (self.call(self.node().check(request)).await?, 0);
        while let Some(reply) = self.wait(replies.message()).await? {
            // A node must not be able to draw this out a byte at a time.
            if !(len.min(checked + CHUNK_LEN as u64).max(checked + 1)..=len)
                .contains(&reply.checked_bytes)
            {
                return Err(self.malformed());
            }
            checked = reply.checked_bytes;
        }
        if checked == len { Ok(()) } else { Err(self.malformed()) }
    }

    /// Has the node drop a tombstone.
    pub async fn forget(&self, tombstone: Manifest) -> Result<(), NodeFailure> {
        let (name, version) = (tombstone.name().as_str().to_owned(), Some(tombstone.version()));
        self.call(self.node().forget(v1::ForgetRequest { name, version })).await.map(drop)
    }

    /// Gives up a staged version. See `AbandonRequest` for `erase`.
    pub async fn abandon(
        self: Arc<Self>,
        manifest: Manifest,
        erase: bool,
    ) -> Result<(), NodeFailure> {
        let (name, version) = (manifest.name().as_str().to_owned(), Some(manifest.version()));
        self.call(self.node().abandon(v1::AbandonRequest { name, version, erase })).await.map(drop)
    }

    /// The failure of a node that was given up on.
    pub fn silent(&self) -> NodeFailure {
        NodeFailure::new(self.number, "was too slow to answer")
    }

    pub(crate) fn malformed(&self) -> NodeFailure {
        NodeFailure {
            reason: Some(Reason::Damaged),
            ..NodeFailure::new(self.number, "sent a malformed reply")
        }
    }
}
