//! One call to each of several nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use staircase_net::in_request;
use staircase_proto::NodeNumber;
use staircase_proto::v1::Reason;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::{Error, Link, NodeFailure};

/// Calls under way. They carry on if the round is dropped, so that a slow node still gets a commit
/// and can show that it is back.
pub struct Round<T> {
    replies: mpsc::UnboundedReceiver<(NodeNumber, Result<T, NodeFailure>)>,
    pending: Vec<Arc<Link>>,
    calls: Calls,
    started: Instant,
    /// The replies so far.
    pub tally: Tally<T>,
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

impl<T: Send + 'static> Round<T> {
    /// Starts `call` for each of `links`. Each call must end by itself.
    pub fn start<F>(links: &[Arc<Link>], mut call: impl FnMut(Arc<Link>) -> F) -> Self
    where
        F: Future<Output = Result<T, NodeFailure>> + Send + 'static,
    {
        let (sender, replies) = mpsc::unbounded_channel();
        let mut calls = Calls::default();
        for link in links {
            let node = link.number;
            let call = call(link.clone());
            let sender = sender.clone();
            let task = tokio::spawn(in_request(async move {
                let reply = call.await;
                // The round may have ended without this node.
                let _ = sender.send((node, reply));
            }));
            calls.tasks.push(task.abort_handle());
        }
        let tally = Tally::default();
        Self { replies, pending: links.to_vec(), calls, started: Instant::now(), tally }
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
        self.pending.retain(|link| link.number != node);
        match reply {
            Ok(reply) => self.tally.successes.push((node, reply)),
            Err(failure) => self.tally.failures.push(failure),
        }
        true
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

    /// Waits until `count` calls have succeeded, but only while the rest are not lagging: for
    /// `patience`, plus twice what the round has taken. A node that was silent before the round has
    /// used up that much of its time.
    pub async fn linger(&mut self, count: usize, patience: Duration) {
        let now = Instant::now();
        let allowance = patience + 2 * self.started.elapsed();
        while self.tally.successes.len() < count {
            let waiting_since = |link: &Arc<Link>| link.silent_since().unwrap_or(now).min(now);
            let Some(latest) = self.pending.iter().map(waiting_since).max() else { return };
            let deadline = latest + allowance;
            if !matches!(tokio::time::timeout_at(deadline, self.advance()).await, Ok(true)) {
                return;
            }
        }
    }

    /// Waits for the rest of the calls, which write to disks: for `limit` plus twice what the round
    /// has taken, or until the nodes that are left have all gone silent.
    pub async fn linger_while_alive(&mut self, limit: Duration) {
        let slack = 2 * self.started.elapsed();
        let deadline = Instant::now() + limit + slack;
        loop {
            let silent = join_all(self.pending.iter().map(|link| link.clone().until_silent(slack)));
            tokio::select! {
                biased;
                more = self.advance() => if !more { return },
                _ = tokio::time::timeout_at(deadline, silent) => return,
            }
        }
    }

    /// The nodes that have not replied yet.
    pub fn pending(&self) -> impl Iterator<Item = NodeNumber> {
        self.pending.iter().map(|link| link.number)
    }

    /// Stops listening. Nodes that have not replied count as failed.
    pub fn end(mut self) -> Tally<T> {
        self.tally.failures.extend(self.pending.iter().map(|link| link.silent()));
        self.tally.failures.sort_by_key(NodeFailure::node);
        self.tally.successes.sort_by_key(|(node, _)| *node);
        self.tally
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
