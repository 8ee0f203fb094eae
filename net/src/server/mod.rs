//! Running a gRPC service: who may connect, what each caller may do, and how much of it.
//!
//! The way of a call, by module:
//!
//! 1. `accept` takes a connection, and learns its [`Caller`] from the TLS handshake.
//! 2. `connection` keeps track of that connection's calls, so that an idle one can be cut.
//! 3. `gate` checks each call against the [`Policy`], and gets it an `admission` within the limits.
//! 4. `body` bounds the request, and holds the admission until the reply has left.
//! 5. `meter` counts the call when it ends.

mod accept;
mod admission;
mod body;
mod caller;
mod connection;
mod gate;
mod meter;
mod policy;
mod standard;

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::registry::Registry;
use staircase_proto::{Address, ListenError, Security};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::service::Routes;

use crate::listen::bind;
use crate::{tls, transport};

pub use caller::Caller;
pub use meter::Meters;
pub use policy::{Policy, Rule, Weight};
pub use standard::Health;

/// Calls that a client may cancel before we have looked at them. A node that resumes after a
/// freeze finds many, and the default of 20 would make it hang up.
const MAX_EARLY_RESETS: usize = 4096;

/// Streams on one connection. It is above the default limit on calls, so that a call too many is
/// refused at once and not left waiting in its client.
const MAX_STREAMS: u32 = 2048;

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
    /// Cancelled to take no new calls, and let those under way finish.
    drain: CancellationToken,
    /// Dropped to close every connection at once.
    cut: DropGuard,
}

impl Listener {
    /// Checks the server's own credentials, and binds `address`.
    pub async fn bind(address: &Address, policy: Policy) -> Result<Self, ListenError> {
        let settings = policy.live.get();
        tls::check_own(&settings.security, &policy.cluster, Some(&policy.identity))?;
        let (socket, address) = bind(address).await?;
        if matches!(settings.security, Security::Plaintext) {
            tracing::warn!(%address, "serving in plaintext: whoever can connect can do anything");
        }
        Ok(Self { socket, address, policy: Arc::new(policy) })
    }

    /// Serves `routes` and the standard services in the background, and registers their metrics.
    pub async fn serve(self, routes: Routes, registry: &mut Registry) -> Server {
        let (routes, health) = standard::add(routes, self.policy.service).await;
        let cut = CancellationToken::new();
        let drain = cut.child_token();
        health.check_expiry(&self.policy.live).await;
        let watching = health.clone().watch_expiry(self.policy.live.clone());
        tokio::spawn(drain.clone().run_until_cancelled_owned(watching));
        let gate = gate::Gate::new(routes.prepare(), self.policy.clone(), Meters::new(registry));
        let incoming = accept::incoming(self.socket, self.policy, cut.clone(), drain.clone());
        // tonic drains when `incoming` ends, but only if it was given a signal. That one never fires.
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
