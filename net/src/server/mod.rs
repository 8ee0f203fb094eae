//! Running a gRPC service: who may connect, what each caller may do, and how much of it.

mod accept;
mod body;
mod connection;
mod gate;
mod meter;
mod standard;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::registry::Registry;
use staircase_proto::v1::Reason;
use staircase_proto::{
    Address, Certificate, ClusterId, Identity, Limits, ListenError, Role, Security,
};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::service::Routes;

use crate::listen::bind;
use crate::{tls, transport};

pub use meter::Meters;
pub use standard::Health;

/// Calls that a client may cancel before we have looked at them. A node that resumes after a
/// freeze finds many, and the default of 20 would make it hang up.
const MAX_EARLY_RESETS: usize = 4096;

/// Streams on one connection. It is above the default limit on calls, so that a call too many is
/// refused at once and not left waiting in its client.
const MAX_STREAMS: u32 = 2048;

/// Who may call a method, and what the call holds.
#[derive(Debug, Clone, Copy)]
pub struct Rule {
    /// The caller must have one of these.
    pub roles: &'static [Role],
    /// What the call holds.
    pub weight: Weight,
}

/// What a call holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    /// A small request, and little memory.
    Light,
    /// A small request, and the buffers of a read.
    Download,
    /// A stream of large requests.
    Upload,
}

/// Everything that decides whether a server takes a call.
#[derive(Debug, Clone)]
pub struct Policy {
    /// The server's cluster.
    pub cluster: ClusterId,
    /// Who the server is.
    pub identity: Identity,
    /// Its credentials.
    pub security: Security,
    /// Its limits.
    pub limits: Limits,
    /// The full name of its service.
    pub service: &'static str,
    /// The rule for a method of that, by its name. A method without one is refused.
    pub rule: fn(&str) -> Option<Rule>,
}

impl Policy {
    fn idle(&self) -> Duration {
        Duration::from_secs(self.limits.idle_seconds.get().into())
    }
}

/// Who made a call. It displays as it should in a log.
#[derive(Debug, Clone)]
pub struct Caller(Option<Arc<Certificate>>);

impl Caller {
    /// The holder of `certificate`. A [`Server`] makes one from each connection's handshake.
    pub fn new(certificate: Certificate) -> Self {
        Self(Some(Arc::new(certificate)))
    }

    /// The caller of a request that a [`Server`] passed on.
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self, tonic::Status> {
        let caller = request.extensions().get::<Self>().cloned();
        caller.ok_or_else(|| Reason::Unauthenticated.status("the call has no caller"))
    }

    /// Whether the caller may act as `role`.
    pub fn has(&self, role: Role) -> bool {
        self.0.as_ref().is_none_or(|certificate| certificate.identity.has(role))
    }

    /// Refuses a caller that has none of `roles`.
    pub fn require(&self, roles: &[Role]) -> Result<(), tonic::Status> {
        if roles.iter().any(|&role| self.has(role)) {
            return Ok(());
        }
        let roles: Vec<_> = roles.iter().map(Role::to_string).collect();
        let message = format!("this needs the role {}, which {self} lacks", roles.join(" or "));
        Err(Reason::Denied.status(message))
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(certificate) => {
                write!(f, "{}, key {:.16}", certificate.identity, certificate.key_id.to_string())
            }
            None => f.write_str("an unauthenticated caller"),
        }
    }
}

/// A bound socket.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: Address,
    policy: Arc<Policy>,
}

/// A running server. Dropping it cuts its connections.
#[derive(Debug)]
pub struct Server {
    address: Address,
    health: Health,
    task: JoinHandle<()>,
    drain: CancellationToken,
    cut: DropGuard,
}

impl Listener {
    /// Checks the server's own credentials, and binds `address`.
    pub async fn bind(address: &Address, policy: Policy) -> Result<Self, ListenError> {
        tls::check_own(&policy.security, &policy.cluster, Some(&policy.identity))?;
        let (socket, address) = bind(address).await?;
        if matches!(policy.security, Security::Plaintext) {
            tracing::warn!(%address, "serving in plaintext: whoever can connect can do anything");
        }
        Ok(Self { socket, address, policy: Arc::new(policy) })
    }

    /// Serves `routes` and the standard services in the background, and registers their metrics.
    pub async fn serve(self, routes: Routes, registry: &mut Registry) -> Server {
        let (routes, health) = standard::add(routes, self.policy.service).await;
        let cut = CancellationToken::new();
        let drain = cut.child_token();
        let gate = gate::Gate::new(routes.prepare(), self.policy.clone(), Meters::new(registry));
        let incoming = accept::incoming(self.socket, self.policy, cut.clone(), drain.clone());
        let serving = tonic::transport::Server::builder()
            .initial_stream_window_size(transport::STREAM_WINDOW)
            .initial_connection_window_size(transport::CONNECTION_WINDOW)
            .max_frame_size(transport::FRAME_LEN)
            .max_concurrent_streams(MAX_STREAMS)
            .http2_keepalive_interval(Some(transport::PING_INTERVAL))
            .http2_keepalive_timeout(Some(transport::PING_TIMEOUT))
            .http2_max_pending_accept_reset_streams(Some(MAX_EARLY_RESETS))
            .serve_with_incoming_shutdown(gate, incoming, std::future::pending());
        let task = tokio::spawn(async {
            if let Err(error) = serving.await {
                tracing::error!(%error, "the server failed");
            }
        });
        Server { address: self.address, health, task, drain, cut: cut.drop_guard() }
    }
}

impl Server {
    /// The address that it listens on, with the port that was picked if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// What the health service says.
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Refuses new calls, gives those under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(mut self, deadline: Duration) {
        self.health.set_serving(false).await;
        self.drain.cancel();
        if tokio::time::timeout(deadline, &mut self.task).await.is_err() {
            drop(self.cut);
            let _ = self.task.await;
        }
    }
}
