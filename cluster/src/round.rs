//! One call to each of several nodes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use staircase_net::in_request;
use staircase_proto::v1::Reason;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::{Error, Link, NodeFailure};

/// Calls under way. They carry on if the round is dropped, so that a slow node still gets a commit
/// and can show that it is back.
pub struct Round<T> {
    replies: mpsc::UnboundedReceiver<(usize, Result<T, NodeFailure>)>,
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
        self.tasks.iter().filter(|_| self.end_with_round).for_each(AbortHandle::abort);
    }
}

/// What came of a round.
#[derive(Clone)]
pub struct Tally<T> {
    /// Each node that succeeded, with its reply.
    pub successes: Vec<(usize, T)>,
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
            let (node, reply, sender) = (link.number, call(link.clone()), sender.clone());
            let task =
                tokio::spawn(in_request(async move { drop(sender.send((node, reply.await))) }));
            calls.tasks.push(task.abort_handle());
        }
        let tally = Tally { successes: Vec::new(), failures: Vec::new() };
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
            if self.tally.successes.len() + self.pending.len() < count || !self.advance().await {
                return false;
            }
        }
        true
    }

    /// Waits until `count` calls have succeeded, but only while the rest are not lagging: for
    /// `patience`, plus twice what the round has taken. A node that was silent before the round has
    /// used up that much of its time.
    pub async fn linger(&mut self, count: usize, patience: Duration) {
        let (now, allowance) = (Instant::now(), patience + 2 * self.started.elapsed());
        while self.tally.successes.len() < count {
            let since = self.pending.iter().map(|link| link.silent_since().unwrap_or(now).min(now));
            let Some(deadline) = since.max().map(|since| since + allowance) else { return };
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
    pub fn pending(&self) -> impl Iterator<Item = usize> {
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

impl<T> Tally<T> {
    /// A node's reply, if its call succeeded.
    pub fn reply(&self, node: usize) -> Option<&T> {
        self.successes.iter().find(|(answered, _)| *answered == node).map(|(_, reply)| reply)
    }

    /// The nodes that succeeded.
    pub fn nodes(&self) -> Vec<usize> {
        self.successes.iter().map(|(node, _)| *node).collect()
    }

    /// The error for having fewer than `needed` successes.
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
