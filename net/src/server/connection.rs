//! One accepted connection, and whether its peer is making use of it.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::either::Either;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Status;
use tonic::transport::server::Connected;

use super::caller::Caller;
use crate::cuttable::Cuttable;
use crate::wire::{Socket, Traffic, Wait};

/// A socket, with TLS or without.
pub(super) type Stream = Either<Box<tokio_rustls::server::TlsStream<Socket>>, Socket>;

/// The other end of a connection.
pub(super) struct Peer {
    /// Who it is, or why all its calls are refused.
    pub(super) caller: Result<Caller, Status>,
    pub(super) traffic: Traffic,
    activity: Mutex<Activity>,
}

struct Activity {
    next_call: u64,
    /// Each call under way, and its reply's wait for the peer to take more of it.
    calls: HashMap<u64, Option<Wait>>,
    last_call_ended: Instant,
}

/// Whose turn it is to move a reply along.
pub(super) enum Side {
    /// It has to make more of the reply.
    Server,
    /// It has to take what was sent.
    Peer,
}

/// A call counts as under way on its connection until this is dropped.
pub(super) struct Call {
    peer: Arc<Peer>,
    id: u64,
}

impl Peer {
    pub(super) fn new(caller: Result<Caller, Status>, traffic: Traffic) -> Self {
        let activity =
            Activity { next_call: 0, calls: HashMap::new(), last_call_ended: Instant::now() };
        Self { caller, traffic, activity: Mutex::new(activity) }
    }

    pub(super) fn start_call(self: &Arc<Self>) -> Call {
        let mut activity = self.activity.lock();
        activity.next_call += 1;
        let id = activity.next_call;
        activity.calls.insert(id, None);
        Call { peer: self.clone(), id }
    }

    /// Completes when the peer has made no call for `limit`, or left a reply untaken for that long
    /// while nothing moved ahead of it.
    /// A reply that nobody polls cannot time itself out, so its whole connection has to go.
    pub(super) async fn until_idle(&self, limit: Duration) {
        loop {
            let deadline = self.activity.lock().deadline(limit);
            let deadline = deadline.unwrap_or_else(|| Instant::now() + limit);
            if deadline <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(deadline).await;
        }
    }
}

impl Activity {
    /// When the peer will have kept the server waiting for `limit`. `None` if all its calls wait for
    /// the server.
    fn deadline(&self, limit: Duration) -> Option<Instant> {
        if self.calls.is_empty() {
            return Some(self.last_call_ended + limit);
        }
        self.calls.values().flatten().map(|wait| wait.deadline(limit)).min()
    }
}

impl Call {
    /// The traffic of the call's connection.
    pub(super) fn traffic(&self) -> Traffic {
        self.peer.traffic.clone()
    }

    /// Only time spent waiting for the peer counts as idle.
    pub(super) fn waits_for(&self, side: Side) {
        let wait = match side {
            Side::Server => None,
            Side::Peer => Some(self.peer.traffic.wait()),
        };
        self.peer.activity.lock().calls.insert(self.id, wait);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut activity = self.peer.activity.lock();
        activity.calls.remove(&self.id);
        activity.last_call_ended = Instant::now();
    }
}

/// A connection as tonic serves it.
pub(super) type Connection = Cuttable<Stream, (Arc<Peer>, DropGuard)>;

/// Cancelling `cut` cuts the connection, and closing the connection cancels `cut`.
pub(super) fn open(stream: Stream, peer: Arc<Peer>, cut: CancellationToken) -> Connection {
    let cancelled = cut.clone().cancelled_owned().map(|()| io::ErrorKind::ConnectionAborted.into());
    Cuttable::new(stream, cancelled, (peer, cut.drop_guard()))
}

impl Connected for Connection {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        let (peer, _) = &self.attached;
        peer.clone()
    }
}
