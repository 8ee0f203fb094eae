//! Uploads take turns when the way to the nodes is slow.
//!
//! S3 clients send many parts at once. Over a slow link, all of them would crawl, each would hold its
//! buffers for minutes, and their clients would time out together. So only a few of the uploads that
//! wait for the nodes run at a time, and the others queue in order, with their bodies unread. How many
//! is *a few* grows while uploads are quick, so a fast link is not held back.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use s3s::{S3Request, S3Result};
use staircase_net::interim::Interim;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::body;

/// One upload keeps the link full while another looks its name up, or commits.
const FEWEST_TURNS: usize = 2;

/// An upload that ends within this time shows that the link has room for another.
const QUICK: Duration = Duration::from_secs(5);

/// A smaller upload, such as a backup's lock file, never queues.
const SMALL: u64 = 1 << 20;

/// An upload gives up its turn after so many bytes, or a huge one would hold others up for hours.
const TURN_LEN: u64 = 64 << 20;

/// The longest that an upload queues if there is no way to tell its client that we are alive.
const MOST_SILENCE: Duration = Duration::from_secs(30);

/// Well within the 30 or 60 seconds after which SDKs give a silent server up.
const SIGN_OF_LIFE: Duration = Duration::from_secs(10);

/// An upload that leaves its body unread for this long is waiting for the nodes.
const PAUSE: Duration = Duration::from_millis(50);

/// How long it is then taken to be limited by the nodes, and not by its client.
const MEMORY: Duration = Duration::from_millis(500);

/// What an upload is waiting for, as told by the way in which its body is read.
pub(crate) struct Intake(Mutex<Reads>);

struct Reads {
    bytes: u64,
    /// When the body last gave something. `None` while its client is awaited.
    unread_since: Option<Instant>,
    /// When the last pause ended.
    resumed: Instant,
}

impl Reads {
    fn is_paused(&self) -> bool {
        self.unread_since.is_some_and(|since| since.elapsed() >= PAUSE)
    }
}

impl Intake {
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        Self(Mutex::new(Reads { bytes: 0, unread_since: Some(now), resumed: now }))
    }

    /// The body was polled, and gave so many bytes, or `None` if the client has sent no more yet.
    pub(crate) fn polled(&self, bytes: Option<usize>) {
        let mut reads = self.0.lock();
        if reads.is_paused() {
            reads.resumed = Instant::now();
        }
        reads.unread_since = bytes.map(|_| Instant::now());
        reads.bytes += bytes.unwrap_or(0) as u64;
    }

    fn awaits_client(&self) -> bool {
        self.0.lock().unread_since.is_none()
    }

    /// An upload whose client is slow, or has paused, leaves the link to others.
    fn uses_a_turn(&self) -> bool {
        let reads = self.0.lock();
        reads.bytes < TURN_LEN && (reads.is_paused() || reads.resumed.elapsed() < MEMORY)
    }
}

/// The uploads of one gateway.
pub(crate) struct Turns {
    /// The first in the queue holds this. Tokio's mutex is fair, so the others wait in order.
    front: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    ended: Notify,
}

struct State {
    turns: usize,
    running: Vec<Arc<Intake>>,
}

/// An upload that runs, until this is dropped.
struct Turn<'a> {
    turns: &'a Turns,
    intake: Arc<Intake>,
}

/// A request that brings content.
pub(crate) struct Incoming {
    intake: Arc<Intake>,
    interim: Option<Interim>,
    is_small: bool,
}

impl Incoming {
    pub(crate) fn new<T>(request: &S3Request<T>, length: Option<i64>) -> S3Result<Self> {
        Ok(Self {
            intake: body::intake(request)?,
            interim: request.extensions.get().cloned(),
            is_small: body::declared_length(request, length).is_some_and(|length| length < SMALL),
        })
    }

    fn show_life(&self) {
        if let Some(interim) = &self.interim {
            interim.show_life();
        }
    }
}

impl Turns {
    pub(crate) fn new() -> Self {
        let state = Mutex::new(State { turns: FEWEST_TURNS, running: Vec::new() });
        Self { front: tokio::sync::Mutex::default(), state, ended: Notify::new() }
    }

    /// Runs `upload` when its turn comes, and keeps its client waiting patiently until it has ended.
    pub(crate) async fn run<T>(
        &self,
        incoming: Incoming,
        upload: impl Future<Output = S3Result<T>>,
    ) -> S3Result<T> {
        let mut work = pin!(async {
            if incoming.is_small {
                return upload.await;
            }
            let _turn = self.queue(&incoming).await;
            let started = Instant::now();
            let reply = upload.await?;
            self.adapt(started.elapsed(), &incoming.intake);
            Ok(reply)
        });
        loop {
            match timeout(SIGN_OF_LIFE, &mut work).await {
                Ok(result) => return result,
                // A client that has stopped sending must still meet the connection's idle timeout.
                Err(_) if incoming.intake.awaits_client() => {}
                Err(_) => incoming.show_life(),
            }
        }
    }

    async fn queue(&self, incoming: &Incoming) -> Turn<'_> {
        let mut room = pin!(async {
            let _front = self.front.lock().await;
            while !self.has_room() {
                // Nothing tells us when an upload begins to wait for its client.
                let _ = timeout(PAUSE, self.ended.notified()).await;
            }
            self.begin(incoming)
        });
        // botocore sends its body unless it hears from us within a second.
        if let Ok(turn) = timeout(PAUSE, &mut room).await {
            return turn;
        }
        incoming.show_life();
        tokio::select! {
            turn = room => turn,
            () = sleep(MOST_SILENCE), if incoming.interim.is_none() => self.begin(incoming),
        }
    }

    fn has_room(&self) -> bool {
        let state = self.state.lock();
        state.running.iter().filter(|intake| intake.uses_a_turn()).count() < state.turns
    }

    fn begin(&self, incoming: &Incoming) -> Turn<'_> {
        self.state.lock().running.push(incoming.intake.clone());
        Turn { turns: self, intake: incoming.intake.clone() }
    }

    /// Learns from an upload that has succeeded.
    fn adapt(&self, took: Duration, intake: &Intake) {
        let others_queue = self.front.try_lock().is_err();
        // The time of one that waited for its client says nothing about the link.
        let was_slow = took > 2 * QUICK && intake.uses_a_turn();
        let turns = &mut self.state.lock().turns;
        if was_slow {
            *turns = FEWEST_TURNS.max(*turns / 2);
        } else if took < QUICK && others_queue {
            *turns += 1;
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.state.lock().running.retain(|other| !Arc::ptr_eq(other, &self.intake));
        self.turns.ended.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    /// How an upload spends its time.
    #[derive(Clone, Copy)]
    enum Kind {
        WaitsForNodes,
        WaitsForClient,
        Huge,
        Small,
        WithoutExpect,
    }
    use Kind::*;

    /// Uploads that arrive together, and each take `seconds`. Gives the second in which each began.
    async fn starts(turns: &Turns, kinds: &[Kind], seconds: u64) -> Vec<u64> {
        let arrived = Instant::now();
        let upload = async |kind: &Kind| {
            let intake = Arc::new(Intake::new());
            let incoming = Incoming {
                intake: intake.clone(),
                interim: (!matches!(kind, WithoutExpect)).then(Interim::default),
                is_small: matches!(kind, Small),
            };
            let work = async {
                let began = arrived.elapsed().as_secs();
                intake.polled(match kind {
                    WaitsForClient => None,
                    Huge => Some(TURN_LEN as usize),
                    _ => Some(1),
                });
                sleep(Duration::from_secs(seconds)).await;
                Ok(began)
            };
            turns.run(incoming, work).await.unwrap()
        };
        join_all(kinds.iter().map(upload)).await
    }

    #[tokio::test(start_paused = true)]
    async fn slow_uploads_run_two_at_a_time_in_order_and_small_ones_pass_them() {
        let mut kinds = vec![WaitsForNodes; 5];
        kinds.push(Small);
        assert_eq!(starts(&Turns::new(), &kinds, 40).await, [0, 0, 40, 40, 80, 0]);
    }

    #[tokio::test(start_paused = true)]
    async fn turns_grow_while_uploads_are_quick_and_shrink_when_they_are_slow() {
        let turns = Turns::new();
        assert_eq!(starts(&turns, &[WaitsForNodes; 8], 2).await, [0, 0, 2, 2, 2, 2, 4, 4]);
        assert_eq!(starts(&turns, &[WaitsForNodes; 6], 40).await, [0; 6]);
        assert_eq!(starts(&turns, &[WaitsForNodes; 3], 40).await, [0, 0, 40]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_paused_client_or_a_huge_upload_holds_nobody_up() {
        let kinds = [WaitsForClient, WaitsForClient, Huge, Huge, WaitsForNodes];
        assert_eq!(starts(&Turns::new(), &kinds, 500).await, [0; 5]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_cannot_be_told_to_wait_queues_only_briefly() {
        let kinds = [WaitsForNodes, WaitsForNodes, WithoutExpect, WaitsForNodes];
        assert_eq!(starts(&Turns::new(), &kinds, 100).await, [0, 0, 30, 100]);
    }
}
