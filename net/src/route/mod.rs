//! The calls to one server, and the connections that carry them.
//!
//! All calls share one connection, which is opened on first use and again once it has ended. On a
//! slow link a small call would wait there behind every transfer, for minutes. So as soon as one is
//! held up, a *spare* connection is opened, and small calls take that for as long as it lasts.

mod connection;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::{Request, Response, Uri};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::{ConnectError, Status};

use self::connection::{Connection, Unanswered};
use crate::connect::Target;
use crate::wire::Traffic;

/// The methods of a node whose requests and replies are small.
const SMALL_CALLS: &[&str] = &[
    "Abandon",
    "Check",
    "Checkpoint",
    "Commit",
    "Delete",
    "Discard",
    "Forget",
    "List",
    "Open",
    "ReadParts",
    "Stat",
    "Status",
    "Touch",
    "Truncate",
];

/// A call that has had no reply for this long, while a transfer moves, is held up by it.
const HELD_UP: Duration = Duration::from_millis(500);

/// The least time between two attempts at a spare connection, which a server may have no room for.
const SPARE_PAUSE: Duration = Duration::from_secs(10);

/// A call that finds its connection closed, before any of it was sent, takes a new one. It tries this
/// often in all.
const TRIES: usize = 3;

/// An attempt to connect, and then its result. It runs even while no call waits for it, so that its
/// result is never older than it seems.
type Attempt = Shared<BoxFuture<'static, Result<Connection, Arc<io::Error>>>>;

/// The way to one server at one address.
pub(crate) struct Route {
    target: Target,
    origin: Uri,
    traffic: Traffic,
    main: Mutex<Option<Attempt>>,
    /// With when it was begun.
    spare: Mutex<Option<(Attempt, Instant)>>,
}

/// Who began the attempt that a call waits for.
#[derive(PartialEq)]
enum BegunBy {
    ThisCall,
    AnEarlierCall,
}

fn spawn(open: impl Future<Output = io::Result<Connection>> + Send + 'static) -> Attempt {
    let task = AbortOnDropHandle::new(tokio::spawn(open));
    async { task.await.map_err(io::Error::other).flatten().map_err(Arc::new) }.boxed().shared()
}

/// `None` while the attempt is under way, and `Some(None)` if it failed or its connection has ended.
fn outcome(attempt: &Attempt) -> Option<Option<Connection>> {
    Some(attempt.clone().now_or_never()?.ok().filter(Connection::is_open))
}

impl Route {
    pub(crate) fn new(target: Target, origin: Uri, traffic: Traffic) -> Self {
        Self { target, origin, traffic, main: Mutex::default(), spare: Mutex::default() }
    }

    pub(crate) async fn call(
        self: Arc<Self>,
        request: Request<Body>,
    ) -> Result<Response<Body>, Status> {
        let method = request.uri().path().strip_prefix("/staircase.v1.PartyNode/");
        let is_small = method.is_some_and(|method| SMALL_CALLS.contains(&method));
        let is_read = method == Some("Read");
        let spare = if is_small { self.open_spare() } else { None };
        if spare.is_some() || !(is_small || is_read) {
            // The reply to an upload is late by nature, and shows nothing.
            return self.send(request, spare).await;
        }
        tokio::select! {
            biased;
            reply = self.send(request, None) => reply,
            never = self.get_spare_when_held_up() => match never {},
        }
    }

    async fn send(
        &self,
        mut request: Request<Body>,
        mut spare: Option<Connection>,
    ) -> Result<Response<Body>, Status> {
        let mut tries = 0;
        loop {
            tries += 1;
            let connection = match spare.take() {
                Some(spare) => spare,
                None => self.main_connection().await?,
            };
            match connection.send(request).await {
                Ok(response) => return Ok(response),
                Err(Unanswered { unsent: Some(unsent), .. }) if tries < TRIES => request = *unsent,
                Err(Unanswered { status, .. }) => return Err(status),
            }
        }
    }

    async fn main_connection(&self) -> Result<Connection, Status> {
        let (attempt, begun_by) = self.main_attempt();
        let mut result = attempt.await;
        if result.is_err() && begun_by == BegunBy::AnEarlierCall {
            // The server may have come back since. Whoever begins the next attempt, that one is
            // younger than this call.
            result = self.main_attempt().0.await;
        }
        result.map_err(|cause| {
            let cause = io::Error::new(cause.kind(), cause.to_string());
            Status::from_error(Box::new(ConnectError(cause.into())))
        })
    }

    fn main_attempt(&self) -> (Attempt, BegunBy) {
        let mut main = self.main.lock();
        match &*main {
            Some(attempt) if !matches!(outcome(attempt), Some(None)) => {
                (attempt.clone(), BegunBy::AnEarlierCall)
            }
            _ => (main.insert(spawn(self.open())).clone(), BegunBy::ThisCall),
        }
    }

    fn open(&self) -> impl Future<Output = io::Result<Connection>> + use<> {
        Connection::open(self.target.clone(), self.origin.clone())
    }

    fn open_spare(&self) -> Option<Connection> {
        outcome(&self.spare.lock().as_ref()?.0)?
    }

    async fn get_spare_when_held_up(&self) -> std::convert::Infallible {
        loop {
            let since = Instant::now();
            tokio::time::sleep(HELD_UP).await;
            if self.traffic.last_moved() > Some(since) {
                self.get_spare();
            }
        }
    }

    fn get_spare(&self) {
        let mut spare = self.spare.lock();
        let is_due = |(attempt, begun): &(Attempt, Instant)| {
            matches!(outcome(attempt), Some(None)) && begun.elapsed() >= SPARE_PAUSE
        };
        if spare.as_ref().is_none_or(is_due) {
            let open = self.open();
            *spare = Some((spawn(async { open.await?.if_admitted().await }), Instant::now()));
        }
    }
}
