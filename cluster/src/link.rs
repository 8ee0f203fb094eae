//! The connection to one node, and what it has shown of the node's health.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_net::reads::{self, Replies};
use staircase_net::transport::Guarded;
use staircase_net::wire::Wait;
use staircase_proto::NodeNumber;
use staircase_proto::internal::Receipt;
use staircase_proto::limits::{CHUNK_LEN, IDLE_TIMEOUT, MAX_REPLY_LEN, NEWEST_LEVEL};
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::{self, Reason};
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::awaited::{Awaited, Waits};
use crate::round_trip::RoundTrip;
use crate::stall::{Debts, Duty};
use crate::{Manifest, NodeFailure};

/// Calls that may pile up behind a silent node. Further ones fail at once, which bounds memory.
const MAX_UNANSWERED: usize = 64;

type NodeClient = PartyNodeClient<Guarded>;

/// On whose word a node is asked to commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CommitKind {
    /// The version's writer. The node refuses unless it has the version staged and not abandoned.
    ByWriter,
    /// A caller that saw the version committed on another node, so that it is too late to refuse.
    WriteBack,
}

/// How far a node goes in giving up a staged version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Abandonment {
    /// It keeps the share, but will refuse the writer's commit.
    RefuseCommit,
    /// It erases the share too. That is safe only once no node has committed the version or ever will.
    Erase,
}

/// One node.
pub struct Link {
    /// The node's number.
    pub number: NodeNumber,
    channel: Guarded,
    patience: Duration,
    health: Mutex<Health>,
    debts: Mutex<Debts>,
    pub(crate) waits: Waits,
    pub(crate) round_trip: RoundTrip,
}

#[derive(Default)]
struct Health {
    /// When a quick call went out after which nothing has come back.
    asked_at: Option<Instant>,
    unanswered: usize,
    /// Whether the last that we heard came from the right node.
    identified: bool,
}

/// Counts a call as unanswered until it ends or is dropped.
struct Unanswered<'a>(&'a Link);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.health.lock().unanswered -= 1;
    }
}

impl Link {
    pub(crate) fn new(number: NodeNumber, channel: Guarded, patience: Duration) -> Self {
        let debts = Mutex::new(Debts::new(patience));
        Self {
            number,
            channel,
            patience,
            health: Mutex::default(),
            debts,
            waits: Waits::default(),
            round_trip: RoundTrip::default(),
        }
    }

    /// The gRPC client. Pass its calls to [`call`](Self::call) or [`probe`](Self::probe).
    pub fn node(&self) -> NodeClient {
        PartyNodeClient::new(self.channel.clone()).max_decoding_message_size(MAX_REPLY_LEN)
    }

    /// Starts a read. Pass the wait for each reply to [`wait`](Self::wait).
    pub(crate) async fn read(&self, request: v1::ReadRequest) -> Result<Replies, NodeFailure> {
        let asked = Instant::now();
        let replies = self.call(reads::call(self.channel.clone(), request)).await?;
        self.round_trip.note(asked);
        Ok(replies)
    }

    /// Hold this while a transfer waits for this node, because it is down or behind the others.
    pub fn awaited(&self) -> Awaited {
        self.waits.begin()
    }

    /// Since when the node has left a quick call unanswered, with no transfer moving ahead of it.
    pub fn silent_since(&self) -> Option<Instant> {
        let asked_at = self.health.lock().asked_at?;
        Some(self.busy_until().map_or(asked_at, |until| until.clamp(asked_at, Instant::now())))
    }

    fn is_silent(&self) -> bool {
        self.silent_since().is_some_and(|since| since.elapsed() > self.patience)
    }

    /// When a transfer to or from the node last made progress. Pings and small calls do not count,
    /// and time spent waiting for our own limit on the rate does. `None` if none has yet, and always
    /// in the simulator.
    pub fn last_moved(&self) -> Option<Instant> {
        self.channel.traffic().last_moved()
    }

    /// When bytes last arrived from the node in bulk.
    pub fn last_arrived(&self) -> Option<Instant> {
        self.channel.traffic().last_arrived()
    }

    /// Until when a transfer explains why the node is late: [`last_moved`](Self::last_moved), and on
    /// a link that is full or loses packets, up to 25 seconds more. It may be in the future.
    pub fn busy_until(&self) -> Option<Instant> {
        self.channel.traffic().busy_until()
    }

    /// Bytes that the node's machine has acknowledged, over all calls and connections.
    pub fn bytes_sent(&self) -> u64 {
        self.channel.traffic().bytes_sent()
    }

    /// Bytes read from the node, over all calls and connections.
    pub fn bytes_received(&self) -> u64 {
        self.channel.traffic().bytes_received()
    }

    /// Begins to count the bytes that transfers move.
    pub(crate) fn begin_wait(&self) -> Wait {
        self.channel.traffic().wait()
    }

    /// Completes once no transfer to or from the node has made progress for `limit`, counted from now
    /// at the earliest. A trickle does not put that off.
    pub fn until_stalled(&self, limit: Duration) -> impl Future<Output = ()> + use<> {
        self.begin_wait().until_stalled(limit)
    }

    /// How much later than the others the node may be, and still count as prompt.
    pub(crate) fn patience(&self) -> Duration {
        self.patience
    }

    /// How much longer the node may be waited for at `duty`.
    pub(crate) fn credit(&self, duty: Duty) -> Duration {
        self.debts.lock().credit(duty)
    }

    /// Whether the node has used up its patience at `duty`.
    pub(crate) fn is_stalling(&self, duty: Duty) -> bool {
        self.credit(duty).is_zero()
    }

    /// The same at any duty.
    pub(crate) fn is_stalling_at_all(&self) -> bool {
        self.debts.lock().is_any_overdue()
    }

    /// Notes that the node has held an operation up from `since` until now.
    pub(crate) fn held_up(&self, duty: Duty, since: Instant) {
        // An answer that was queued behind a transfer is the link's delay, and not the node's.
        let queued_until = if duty == Duty::Answer { self.busy_until() } else { None };
        let since = queued_until.map_or(since, |until| until.max(since));
        self.add_debt(duty, |debts| debts.charge(duty, since, Instant::now()));
    }

    /// Notes that the node has used up all of its patience.
    pub(crate) fn used_up(&self, duty: Duty) {
        self.add_debt(duty, |debts| debts.use_up(duty));
    }

    fn add_debt(&self, duty: Duty, add: impl FnOnce(&mut Debts)) {
        let was_stalling = self.is_stalling(duty);
        add(&mut self.debts.lock());
        if !was_stalling && self.is_stalling(duty) {
            let node = self.number.get();
            tracing::info!(node, ?duty, "the node is stalling; it is waited for only if needed");
        }
    }

    /// Notes that the node was prompt.
    pub(crate) fn kept_up(&self, duty: Duty) {
        if self.is_stalling(duty) {
            tracing::info!(node = self.number.get(), ?duty, "the node has stopped stalling");
        }
        self.debts.lock().clear(duty);
    }

    /// Runs a call that a healthy node answers at once, so that silence says it is not healthy.
    pub async fn probe<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, NodeFailure> {
        self.health.lock().asked_at.get_or_insert_with(|| {
            self.channel.traffic().ask();
            Instant::now()
        });
        self.call(call).await
    }

    /// Runs a call, for as long as [`wait`](Self::wait) allows.
    pub async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, NodeFailure> {
        let _unanswered = self.admit()?;
        self.wait(call).await.map(Response::into_inner)
    }

    /// Counts one more call, unless too many have piled up behind a silent node.
    fn admit(&self) -> Result<Unanswered<'_>, NodeFailure> {
        let is_crowded = self.health.lock().unanswered >= MAX_UNANSWERED;
        if is_crowded && self.is_silent() {
            return Err(self.silent());
        }
        self.health.lock().unanswered += 1;
        Ok(Unanswered(self))
    }

    /// Waits for a reply, or the next message of one, until nothing has moved for [`IDLE_TIMEOUT`].
    pub async fn wait<T>(
        &self,
        reply: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, NodeFailure> {
        tokio::select! {
            biased;
            reply = reply => self.heard(reply),
            () = self.until_stalled(IDLE_TIMEOUT) => Err(self.timed_out()),
        }
    }

    /// The failure of a call that was waited for in vain. If not even a ping came meanwhile, the
    /// connection is at fault, and is about to be cut.
    fn timed_out(&self) -> NodeFailure {
        match self.channel.traffic().last_alive() {
            Some(alive) if alive.elapsed() > IDLE_TIMEOUT / 2 => {
                NodeFailure { reason: None, ..self.silent() }
            }
            _ => self.silent(),
        }
    }

    /// Notes a reply. A connection that fails at once ends the silence too, since it costs no
    /// waiting; one that times out does not.
    pub fn heard<T>(&self, reply: Result<T, Status>) -> Result<T, NodeFailure> {
        let reply = reply.map_err(|status| NodeFailure::from_status(self.number, &status));
        let failure = reply.as_ref().err();
        let lost_connection = failure.is_some_and(NodeFailure::is_lost_connection);
        let wrong_node = failure.is_some_and(|failure| failure.reason == Some(Reason::WrongNode));
        let timed_out = lost_connection && self.is_silent();
        let mut health = self.health.lock();
        if !timed_out {
            health.asked_at = None;
        }
        // A new connection may lead to another process.
        health.identified = !lost_connection && !wrong_node;
        reply.inspect_err(|failure| tracing::debug!(%failure, "a call failed"))
    }

    /// Completes once the node has been silent for the write patience and `slack`. It asks the node
    /// now and then, to tell one that is frozen or cut off from one whose disk is busy.
    pub async fn until_silent(self: Arc<Self>, slack: Duration) {
        let pause = self.patience / 4 + Duration::from_millis(1);
        loop {
            let since = self.silent_since();
            let due = since.map(|since| since + self.patience + slack);
            let next_probe = Instant::now() + pause;
            tokio::time::sleep_until(due.map_or(next_probe, |due| due.min(next_probe))).await;
            let overdue = due.is_some_and(|due| due <= Instant::now());
            if overdue && self.silent_since() == since {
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
        let identified = self.health.lock().identified;
        if !identified || self.is_silent() {
            self.probe(self.node().status(v1::StatusRequest {})).await?;
        }
        Ok(())
    }

    /// Commits a version or a tombstone.
    pub async fn commit(
        self: Arc<Self>,
        manifest: Manifest,
        kind: CommitKind,
    ) -> Result<Receipt, NodeFailure> {
        let request = v1::CommitRequest {
            manifest: Some(manifest.to_message()),
            seen_committed: kind == CommitKind::WriteBack,
            proof: manifest.proof(),
        };
        let _unanswered = self.admit()?;
        let call = async {
            if manifest.is_tombstone() {
                self.wait(self.node().delete(request)).await
            } else {
                self.wait(self.node().commit(request)).await
            }
        };
        // This one wait is not drawn out by progress. A node that has lost its disk may join again
        // only once no writer can still be counting a commit from before, so that needs a bound.
        let reply =
            tokio::time::timeout(IDLE_TIMEOUT, call).await.map_err(|_| self.timed_out())??;
        Ok(Receipt::of(&reply))
    }

    /// Raises the threshold of a version that is committed, and gives the share's threshold now.
    pub async fn truncate(
        self: Arc<Self>,
        manifest: Manifest,
        threshold: usize,
    ) -> Result<usize, NodeFailure> {
        // A node that missed the write must learn of it, to erase the version before it.
        self.clone().commit(manifest.clone(), CommitKind::WriteBack).await?;
        self.truncate_staged(manifest, threshold).await
    }

    /// The same for a version that the node has staged, which this does not commit.
    pub(crate) async fn truncate_staged(
        self: Arc<Self>,
        manifest: Manifest,
        threshold: usize,
    ) -> Result<usize, NodeFailure> {
        let name = manifest.name().as_str().to_owned();
        let version = Some(manifest.version());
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
        let len = (0..steps).filter_map(|step| manifest.step_len(step)).sum();
        let name = manifest.name().as_str().to_owned();
        let version = Some(manifest.version());
        let request = v1::CheckRequest {
            name,
            version,
            threshold: threshold as u32,
            caller_level: NEWEST_LEVEL,
        };
        let mut replies = self.call(self.node().check(request)).await?;
        let mut checked = 0;
        while let Some(reply) = self.wait(replies.message()).await? {
            // A node must not be able to draw this out a byte at a time.
            let least = (checked + CHUNK_LEN as u64).min(len).max(checked + 1);
            if !(least..=len).contains(&reply.checked_bytes) {
                return Err(self.malformed());
            }
            checked = reply.checked_bytes;
        }
        if checked == len { Ok(()) } else { Err(self.malformed()) }
    }

    /// Has the node drop a tombstone.
    pub async fn forget(&self, tombstone: Manifest) -> Result<(), NodeFailure> {
        let name = tombstone.name().as_str().to_owned();
        let version = Some(tombstone.version());
        self.call(self.node().forget(v1::ForgetRequest { name, version })).await.map(drop)
    }

    /// Raises the node's floor, and ends the joining that has `joining_id`, unless that is 0.
    pub async fn catch_up(&self, counter_floor: u64, joining_id: u64) -> Result<(), NodeFailure> {
        let request = v1::CatchUpRequest { counter_floor, joining_id };
        self.call(self.node().catch_up(request)).await.map(drop)
    }

    /// Gives up a staged version.
    pub async fn abandon(
        self: Arc<Self>,
        manifest: Manifest,
        how: Abandonment,
    ) -> Result<(), NodeFailure> {
        let name = manifest.name().as_str().to_owned();
        let version = Some(manifest.version());
        let erase = how == Abandonment::Erase;
        self.call(self.node().abandon(v1::AbandonRequest { name, version, erase })).await.map(drop)
    }

    /// The failure of a node that was given up on.
    pub fn silent(&self) -> NodeFailure {
        NodeFailure::new(self.number, NodeFailure::SILENCE)
    }

    /// The failure of a node that was given up on at once, for its past.
    pub(crate) fn not_waited_for(&self) -> NodeFailure {
        NodeFailure::new(self.number, "has been stalling, so it was not waited for")
    }

    /// The failure of a node whose reply no honest, healthy node would send.
    pub(crate) fn malformed(&self) -> NodeFailure {
        NodeFailure {
            reason: Some(Reason::Damaged),
            ..NodeFailure::new(self.number, "sent a malformed reply")
        }
    }
}
