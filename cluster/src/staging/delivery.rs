//! Getting one share to one node, over as many connections as that takes.
//!
//! 1. **Stage** the share, as an upload with a random id.
//! 2. Now and then ask for a **checkpoint**, and free the bytes that the node has on disk.
//! 3. If the stream breaks, ask for a checkpoint until the node answers, and **resume** from there.
//!
//! A node of release 0.1.0 has no checkpoints. It is sent the share again if all of it is still held.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use staircase_net::in_request;
use staircase_proto::internal::{Ceiling, Receipt, UploadId};
use staircase_proto::v1::{self, Reason};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Response, Status};

use super::backlog::Offsets;
use super::outbox::{LEAST_PROGRESS, Outbox, Phase};
use super::retry::Retry;
use crate::{Link, NodeFailure};

/// The least time between checkpoints. Each costs the node a few syncs.
const CHECKPOINT_PAUSE: Duration = Duration::from_millis(500);

/// The least that is sent between checkpoints, while messages are being taken.
const CHECKPOINT_LEN: u64 = 256 << 10;

/// If no message has been taken for this long, a checkpoint shows whether the last ones are arriving.
const QUIET: Duration = Duration::from_secs(10);

/// What a node says once it has a whole share.
pub struct StageReply {
    pub(crate) receipt: Receipt,
    /// The threshold of the version that is current on the node, or 0.
    pub(crate) current_threshold: usize,
}

pub(super) struct Delivery {
    pub(super) link: Arc<Link>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) id: UploadId,
    pub(super) ceiling: Option<Ceiling>,
    /// How long the node is looked for. The write may give it up sooner.
    pub(super) outage_patience: Duration,
}

/// What a node has of an upload.
enum Holding {
    Nothing,
    Part(Offsets),
}

struct Outage {
    retry: Retry,
    /// How far the share had got when it began.
    progress: u64,
}

/// Whether another try may succeed. A node may count the broken stream against its limits for a while.
fn may_pass(failure: &NodeFailure) -> bool {
    failure.is_lost_connection() || failure.reason == Some(Reason::Busy)
}

impl Delivery {
    /// Sends the share, until it is on the node's disk or the write has `given_up` the node.
    pub(super) async fn run(self, given_up: CancellationToken) -> Result<StageReply, NodeFailure> {
        let mut loss = None;
        let outcome = given_up.run_until_cancelled(self.send(&mut loss)).await;
        let outcome = outcome.unwrap_or_else(|| Err(loss.unwrap_or_else(|| self.link.silent())));
        let may_hold_part = self.outbox.state().was_reached && !self.outbox.is_small();
        if outcome.is_err() && may_hold_part {
            self.discard();
        }
        self.outbox.enter(if outcome.is_ok() { Phase::Stored } else { Phase::Failed });
        outcome
    }

    /// `loss` says why the node is lost, for as long as it is.
    async fn send(&self, loss: &mut Option<NodeFailure>) -> Result<StageReply, NodeFailure> {
        self.link.identify().await?;
        let mut holding = Holding::Nothing;
        let mut outage = None;
        loop {
            let failure = match self.stream(holding).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            let was_lost = match outage {
                // A node that was down from the start is not waited for.
                None => failure.is_lost_connection() && self.outbox.state().was_reached,
                // The stream before may have finished the upload after all.
                Some(_) => may_pass(&failure) || failure.reason == Some(Reason::NotFound),
            };
            if !was_lost {
                return Err(failure);
            }
            tracing::debug!(%failure, "looking for a node that was lost in mid-stream");
            self.outbox.enter(Phase::Lost);
            let loss_now = loss.insert(failure);
            // While the write waits for its input, the node holds nothing up, and uses no patience.
            self.outbox.until_needed().await;

            holding = self.find_again(self.tries_of(&mut outage), loss_now).await?;
            let offsets = match &holding {
                Holding::Nothing => &[][..],
                Holding::Part(offsets) => offsets,
            };
            self.outbox.release(offsets);
            if !self.outbox.state().backlog.rewind(offsets) {
                return self.reply_that_was_lost().await.ok_or_else(|| self.cannot_resume());
            }
            *loss = None;
            self.outbox.enter(Phase::Sending);
        }
    }

    /// An outage lasts until the share has got further, however many streams are opened in it.
    /// Otherwise a node that breaks each one could hold a write up for ever.
    fn tries_of<'a>(&self, outage: &'a mut Option<Outage>) -> &'a mut Retry {
        let progress = self.outbox.state().progress();
        outage.take_if(|outage| progress >= outage.progress + LEAST_PROGRESS);
        &mut outage.get_or_insert_with(|| Outage { retry: Retry::begin(), progress }).retry
    }

    /// Sends what the node lacks, on one stream.
    async fn stream(&self, holding: Holding) -> Result<StageReply, NodeFailure> {
        let mut node = self.link.node();
        let messages = self.outbox.messages();
        let call: BoxFuture<'_, _> = match holding {
            Holding::Nothing => {
                let mut request = self.request(messages);
                self.id.attach(&mut request);
                Box::pin(node.stage(request))
            }
            Holding::Part(offsets) => {
                let first = v1::ResumeRequest { upload: self.id.to_field(), offsets, next: None };
                let rest = messages
                    .map(|next| v1::ResumeRequest { next: Some(next), ..Default::default() });
                let messages = futures_util::stream::iter([first]).chain(rest).boxed();
                Box::pin(node.resume(self.request(messages)))
            }
        };
        let reply = tokio::select! {
            biased;
            reply = call => self.link.heard(reply)?,
            never = self.keep_checkpointing() => match never {},
        };
        // Were such a node believed, the rest of its share would pile up unsent.
        if !self.outbox.state().backlog.has_sent_finish() {
            return Err(self.link.malformed());
        }
        let current_threshold = reply.get_ref().current_threshold as usize;
        Ok(StageReply { receipt: Receipt::of(&reply), current_threshold })
    }

    fn request<T>(&self, messages: T) -> Request<T> {
        let mut request = Request::new(messages);
        if let Some(ceiling) = self.ceiling {
            ceiling.attach(&mut request);
        }
        request
    }

    /// Asks the node to make the upload durable. `None` if its release cannot.
    async fn checkpoint(&self) -> Result<Response<Option<Holding>>, Status> {
        let request = v1::CheckpointRequest { upload: self.id.to_field() };
        match self.link.node().checkpoint(request).await {
            Ok(reply) => Ok(reply.map(|reply| Some(Holding::Part(reply.step_lengths)))),
            Err(refusal) => match refusal.code() {
                Code::NotFound => Ok(Response::new(Some(Holding::Nothing))),
                Code::Unimplemented | Code::PermissionDenied => Ok(Response::new(None)),
                _ => Err(refusal),
            },
        }
    }

    /// Step 2. What comes of these calls says nothing of the node's health: the stream shows that.
    async fn keep_checkpointing(&self) -> Infallible {
        let mut sent_at_last = self.outbox.state().backlog.sent();
        let mut last = Instant::now();
        // Until a first checkpoint, a node that restarts erases the upload.
        let mut is_first = true;
        loop {
            tokio::select! {
                biased;
                () = self.outbox.window_is_filling.notified(), if is_first => {}
                () = sleep(CHECKPOINT_PAUSE) => {}
            }
            {
                let state = self.outbox.state();
                let backlog = &state.backlog;
                // One batch is held in any case, and is soon sent again.
                let has_sent_more = backlog.sent() > backlog.largest_batch()
                    && backlog.sent() >= sent_at_last + CHECKPOINT_LEN;
                let is_under_way = backlog.unsent() > 0 || backlog.has_sent_finish();
                let is_quiet = is_under_way && state.moved_at.max(last).elapsed() >= QUIET;
                if !has_sent_more && !is_quiet {
                    continue;
                }
                sent_at_last = backlog.sent();
            }
            is_first = false;
            match self.checkpoint().await.map(Response::into_inner) {
                Ok(Some(Holding::Part(safe))) => self.outbox.release(&safe),
                Ok(None) => return std::future::pending().await,
                // The stream has not arrived yet, has ended, or is about to fail too.
                Ok(Some(Holding::Nothing)) | Err(_) => {}
            }
            last = Instant::now();
        }
    }

    /// Step 3: waits for the node to answer again. `loss` becomes the latest reason that it has not.
    async fn find_again(
        &self,
        retry: &mut Retry,
        loss: &mut NodeFailure,
    ) -> Result<Holding, NodeFailure> {
        let _awaited = self.link.awaited();
        loop {
            let is_small = self.outbox.is_small();
            let patience = if is_small { Duration::ZERO } else { self.outage_patience };
            if !retry.next(patience).await {
                return Err(loss.clone());
            }
            let answer = if is_small {
                self.link.identify().await.map(|()| None)
            } else {
                self.link.call(self.checkpoint()).await
            };
            match answer {
                Ok(holding) => return Ok(holding.unwrap_or(Holding::Nothing)),
                Err(failure) if may_pass(&failure) || failure.is_silence() => {
                    *loss = failure;
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    /// A node that no longer has the upload may have finished it, just before the stream broke.
    async fn reply_that_was_lost(&self) -> Option<StageReply> {
        let finish = self.outbox.state().backlog.finish().cloned()?;
        // The share that a repair was to replace would look just the same.
        let manifest = finish.manifest.filter(|_| !finish.replace)?;
        let request = v1::StatRequest { name: manifest.name.clone() };
        let state = self.link.call(self.link.node().stat(request)).await.ok()?;
        let is_ours = |held: &v1::Holding| held.staged && held.manifest.as_ref() == Some(&manifest);
        let current_threshold = state.committed.map_or(0, |current| current.threshold as usize);
        let reply = StageReply { receipt: Receipt::Kept, current_threshold };
        state.staged.iter().any(is_ours).then_some(reply)
    }

    fn cannot_resume(&self) -> NodeFailure {
        let cause = "its connection broke, and it kept too little of its share to resume";
        NodeFailure::new(self.link.number, cause)
    }

    /// Tells the node that it need not keep its part. If it does not hear, the part expires.
    fn discard(&self) {
        let link = self.link.clone();
        let request = v1::DiscardRequest { upload: self.id.to_field() };
        let call = async move { link.node().discard(request).await };
        tokio::spawn(in_request(tokio::time::timeout(staircase_proto::limits::IDLE_TIMEOUT, call)));
    }
}
