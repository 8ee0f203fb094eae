//! One call to each of several nodes.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{FusedFuture, join_all};
use staircase_net::in_request;
use staircase_net::wire::Wait;
use staircase_proto::NodeNumber;
use staircase_proto::v1::Reason;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::stall::{BUSY_FACTOR, Duty};
use crate::{Error, Link, NodeFailure};

/// How many times fewer bytes than the others a node may move, and still be keeping pace.
const PACE_SLACK: u64 = 3;

/// Calls under way. They carry on if the round is dropped, so that a slow node still gets a commit
/// and can show that it is back.
pub struct Round<T> {
    replies: mpsc::UnboundedReceiver<(NodeNumber, Result<T, NodeFailure>)>,
    links: Vec<Arc<Link>>,
    /// For each of those, what has moved since the round began.
    waits: Vec<Wait>,
    pending: Vec<Arc<Link>>,
    /// The nodes that were stalling when the wait for the rest began.
    stalling: Vec<NodeNumber>,
    standard: Arc<OnceLock<Standard>>,
    calls: Calls,
    started: Instant,
    /// The replies so far.
    pub tally: Tally<T>,
}

/// What a node must do to count as prompt. The calls share it, so that one which outlives its round
/// can still show that its node has recovered.
#[derive(Clone, Copy)]
struct Standard {
    duty: Duty,
    /// When three times what the quorum needed has passed.
    expected: Instant,
}

impl Standard {
    fn is_met_by(&self, link: &Link) -> bool {
        Instant::now() <= self.expected + link.patience()
    }
}

/// The tasks of a round.
#[derive(Default)]
struct Calls {
    tasks: Vec<AbortHandle>,
    end_with_round: bool,
}

impl Drop for Calls {
    fn drop(&mut self) {
        if self.end_with_round {
            self.tasks.iter().for_each(AbortHandle::abort);
        }
    }
}

/// What came of a round.
#[derive(Clone)]
pub struct Tally<T> {
    /// Each node that succeeded, with its reply.
    pub successes: Vec<(NodeNumber, T)>,
    /// The others.
    pub failures: Vec<NodeFailure>,
}

fn is_moving(link: &Link) -> bool {
    link.busy_until().is_some_and(|until| until.elapsed() <= link.patience())
}

impl<T: Send + 'static> Round<T> {
    /// Starts `call` for each of `links`. Each call must end by itself.
    pub fn start<F>(links: &[Arc<Link>], mut call: impl FnMut(Arc<Link>) -> F) -> Self
    where
        F: Future<Output = Result<T, NodeFailure>> + Send + 'static,
    {
        let (sender, replies) = mpsc::unbounded_channel();
        let mut calls = Calls::default();
        let standard = Arc::new(OnceLock::<Standard>::new());
        for link in links {
            let link = link.clone();
            let standard = standard.clone();
            let node = link.number;
            let call = call(link.clone());
            let sender = sender.clone();
            let task = tokio::spawn(in_request(async move {
                let reply = call.await;
                let succeeded = reply.is_ok();
                // The round may have ended without this node.
                let _ = sender.send((node, reply));
                if let Some(standard) = standard.get()
                    && succeeded
                    && standard.is_met_by(&link)
                {
                    link.kept_up(standard.duty);
                }
            }));
            calls.tasks.push(task.abort_handle());
        }
        Self {
            replies,
            links: links.to_vec(),
            waits: links.iter().map(|link| link.begin_wait()).collect(),
            pending: links.to_vec(),
            stalling: Vec::new(),
            standard,
            calls,
            started: Instant::now(),
            tally: Tally::default(),
        }
    }

    /// Makes the calls end with the round. Streams need this, since a node can draw one out.
    pub fn scoped(mut self) -> Self {
        self.calls.end_with_round = true;
        self
    }

    /// Counts the round's duration from now, for calls that had other work to do first.
    pub fn restart_clock(&mut self) {
        self.started = Instant::now();
    }

    /// Waits for one more reply. `false` if none is left.
    pub async fn advance(&mut self) -> bool {
        let Some((node, reply)) = self.replies.recv().await else { return false };
        self.record(node, reply);
        true
    }

    fn record(&mut self, node: NodeNumber, reply: Result<T, NodeFailure>) {
        self.pending.retain(|link| link.number != node);
        match reply {
            Ok(reply) => self.tally.successes.push((node, reply)),
            Err(failure) => self.tally.failures.push(failure),
        }
    }

    /// Waits until `count` calls have succeeded. `false` as soon as that cannot happen.
    pub async fn reach(&mut self, count: usize) -> bool {
        while self.tally.successes.len() < count {
            let possible = self.tally.successes.len() + self.pending.len();
            if possible < count || !self.advance().await {
                return false;
            }
        }
        true
    }

    /// Like [`reach`](Self::reach), but it also gives up once none of the nodes that are left has
    /// moved any bytes for `limit`.
    pub(crate) async fn reach_while_moving(&mut self, count: usize, limit: Duration) -> bool {
        let mut stalls: Vec<_> = self
            .pending
            .iter()
            .map(|link| (link.number, Box::pin(link.until_stalled(limit).fuse())))
            .collect();
        while self.tally.successes.len() < count {
            stalls.retain(|(node, stall)| {
                !stall.is_terminated() && self.pending().any(|other| other == *node)
            });
            if self.tally.successes.len() + self.pending.len() < count {
                return false;
            }
            tokio::select! {
                biased;
                more = self.advance() => if !more { return false },
                _ = join_all(stalls.iter_mut().map(|(_, stall)| stall)) => return false,
            }
        }
        true
    }

    /// Waits until `count` calls have succeeded, but only while the rest are not lagging: for
    /// `patience`, plus twice what the round has taken. A node that was silent before the round has
    /// used up that much of its time.
    ///
    /// With the write patience, it matters that no node is missed. A node whose answer is on its way,
    /// or behind a transfer, then gets up to ten times as long.
    pub async fn linger(&mut self, count: usize, patience: Duration) {
        self.linger_until(patience, |round| round.tally.successes.len() >= count).await;
    }

    async fn linger_until(&mut self, patience: Duration, is_done: impl Fn(&Self) -> bool) {
        let now = Instant::now();
        let allowance = patience + 2 * self.started.elapsed();
        let deadline_for = |link: &Arc<Link>| {
            let waiting_since = link.silent_since().unwrap_or(now).min(now);
            let busy_until = if patience >= link.patience() { link.busy_until() } else { None };
            let since = busy_until.map_or(waiting_since, |until| until.max(waiting_since));
            (since + allowance).min(now + BUSY_FACTOR * allowance)
        };
        let deadline = |round: &Self| round.pending.iter().map(deadline_for).max();
        while !is_done(self) {
            let Some(due) = deadline(self) else { return };
            match tokio::time::timeout_at(due, self.advance()).await {
                Ok(true) => {}
                Err(_) if self.is_any_busy_after(due - allowance) && deadline(self) > Some(due) => {
                }
                Ok(false) | Err(_) => return,
            }
        }
    }

    fn is_any_busy_after(&self, instant: Instant) -> bool {
        self.pending.iter().any(|link| link.busy_until() > Some(instant))
    }

    /// Waits for the rest of the calls, which write to disks: for `limit` plus twice what the round
    /// has taken, or until the nodes that are left have all gone silent.
    ///
    /// A node that moves bytes as fast as the others is not slow, but is serving our other calls
    /// first. It gets up to ten times as long.
    pub async fn linger_while_alive(&mut self, limit: Duration) {
        self.linger_longer_if(limit, Self::is_any_keeping_pace).await;
    }

    /// The same for calls that every node must answer, however slow its link: any node whose bytes
    /// are moving gets the longer time. It is still bounded, or a trickle could stop a repair.
    pub(crate) async fn linger_while_moving(&mut self, limit: Duration) {
        self.linger_longer_if(limit, |round| round.pending.iter().any(|link| is_moving(link)))
            .await;
    }

    async fn linger_longer_if(&mut self, limit: Duration, is_worth_it: fn(&Self) -> bool) {
        let slack = 2 * self.started.elapsed();
        let allowance = limit + slack;
        let mut deadline = Instant::now() + allowance;
        let mut allowances = 1;
        loop {
            let silent = join_all(self.pending.iter().map(|link| link.clone().until_silent(slack)));
            let silence = tokio::select! {
                biased;
                more = self.advance() => if more { continue } else { return },
                silence = tokio::time::timeout_at(deadline, silent) => silence,
            };
            if silence.is_ok() || allowances == BUSY_FACTOR || !is_worth_it(self) {
                return;
            }
            allowances += 1;
            deadline += allowance;
        }
    }

    /// Whether a node that has not replied is moving bytes, and has moved about as many during the
    /// round as one that has succeeded.
    fn is_any_keeping_pace(&self) -> bool {
        let nodes = || self.links.iter().zip(&self.waits);
        let done = nodes().filter(|(link, _)| self.tally.reply(link.number).is_some());
        let least = done.map(|(_, wait)| wait.moved()).min().unwrap_or(0);
        nodes().any(|(link, wait)| {
            self.pending().any(|node| node == link.number)
                && is_moving(link)
                && PACE_SLACK * wait.moved() > least
        })
    }

    /// Begins to judge the nodes at `duty`. Those that have succeeded by now were prompt.
    fn set_standard(&mut self, duty: Duty) -> Standard {
        let expected = Instant::now() + 2 * self.started.elapsed();
        let standard = *self.standard.get_or_init(|| Standard { duty, expected });
        // A call sends its reply before it looks for the standard, so one of us sees the other.
        while let Ok((node, reply)) = self.replies.try_recv() {
            self.record(node, reply);
        }
        for link in self.links.iter().filter(|link| self.tally.reply(link.number).is_some()) {
            link.kept_up(duty);
        }
        let stalling = self.pending.iter().filter(|link| link.is_stalling(duty));
        self.stalling = stalling.map(|link| link.number).collect();
        standard
    }

    /// Like [`linger`](Self::linger) for all the answers to a lookup. But if `quorum` nodes have
    /// answered, and the rest are stalling, those get no patience.
    pub(crate) async fn linger_for_answers(&mut self, quorum: usize, patience: Duration) {
        let standard = self.set_standard(Duty::Answer);
        let is_done_without_stalling = |round: &Self| {
            round.tally.successes.len() >= quorum
                && round.pending().all(|node| round.stalling.contains(&node))
        };
        self.linger_until(patience, is_done_without_stalling).await;
        if is_done_without_stalling(self) {
            self.linger(self.links.len(), Duration::ZERO).await;
        } else {
            self.stalling.clear();
            self.pending.iter().for_each(|link| link.held_up(Duty::Answer, standard.expected));
        }
    }

    /// Like [`linger_while_alive`](Self::linger_while_alive), for a write that has its quorum. Each
    /// node gets only the patience that it has left, and one that is stalling at most `brief`.
    pub(crate) async fn linger_on_credit(&mut self, duty: Duty, brief: Duration) {
        let standard = self.set_standard(duty);
        let now = Instant::now();
        let slack = standard.expected.saturating_duration_since(now);
        let with_deadline = |link: &Arc<Link>| {
            let credit = link.credit(duty);
            let allowance = if credit.is_zero() { slack.min(brief) } else { slack + credit };
            (link.clone(), now + allowance)
        };
        let mut waiting: Vec<_> = self.pending.iter().map(with_deadline).collect();
        while !waiting.is_empty() {
            let give_up = |(link, deadline): &(Arc<Link>, Instant)| {
                tokio::time::timeout_at(*deadline, link.clone().until_silent(slack))
            };
            tokio::select! {
                biased;
                more = self.advance() => if !more { break },
                _ = join_all(waiting.iter().map(give_up)) => break,
            }
            let has_replied = |(link, _): &mut (Arc<Link>, Instant)| {
                self.pending().all(|node| node != link.number)
            };
            for (link, _) in waiting.extract_if(.., has_replied) {
                if !standard.is_met_by(&link) {
                    link.held_up(duty, standard.expected);
                }
            }
        }
        waiting.iter().for_each(|(link, _)| link.held_up(duty, standard.expected));
    }

    /// The nodes that have not replied yet.
    pub fn pending(&self) -> impl Iterator<Item = NodeNumber> {
        self.pending.iter().map(|link| link.number)
    }

    /// Stops listening. Nodes that have not replied count as failed.
    pub fn end(mut self) -> Tally<T> {
        self.take_tally()
    }

    /// Like [`end`](Self::end), but the round goes on, with an empty tally.
    pub(crate) fn take_tally(&mut self) -> Tally<T> {
        let mut tally = std::mem::take(&mut self.tally);
        for link in &self.pending {
            let was_stalling = self.stalling.contains(&link.number);
            tally.failures.push(if was_stalling { link.not_waited_for() } else { link.silent() });
        }
        tally.failures.sort_by_key(NodeFailure::node);
        tally.successes.sort_by_key(|(node, _)| *node);
        tally
    }

    /// Waits for every node that is alive, for at most `limit`.
    pub async fn all(mut self, limit: Duration) -> Tally<T> {
        self.linger_while_alive(limit).await;
        self.end()
    }
}

impl<T> Default for Tally<T> {
    fn default() -> Self {
        Self { successes: Vec::new(), failures: Vec::new() }
    }
}

impl<T> Tally<T> {
    /// A node's reply, if its call succeeded.
    pub fn reply(&self, node: NodeNumber) -> Option<&T> {
        self.successes.iter().find(|(answered, _)| *answered == node).map(|(_, reply)| reply)
    }

    /// The nodes that succeeded.
    pub fn nodes(&self) -> Vec<NodeNumber> {
        self.successes.iter().map(|(node, _)| *node).collect()
    }

    /// The nodes whose replies pass `test`.
    pub fn nodes_where(&self, test: impl Fn(&T) -> bool) -> Vec<NodeNumber> {
        self.successes.iter().filter(|(_, reply)| test(reply)).map(|(node, _)| *node).collect()
    }

    /// The error for having fewer than `needed` successes. If no node took the call and one refused
    /// our certificate, more nodes would not help, and the error says that instead.
    pub fn too_few(&self, needed: usize) -> Error {
        let refused = |failure: &&NodeFailure| failure.reason == Some(Reason::Unauthenticated);
        match self.failures.iter().find(refused) {
            Some(refusal) if self.successes.is_empty() => Error::Refused(refusal.clone()),
            _ => Error::TooFewNodes {
                needed,
                have: self.successes.len(),
                failures: self.failures.clone(),
            },
        }
    }
}
