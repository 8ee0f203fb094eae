//! A party node: it stores one share of each object, serves byte ranges of it and truncates it.
//!
//! A node does no field arithmetic and never calls another node, so this crate uses only
//! `staircase-proto`. The service turns calls into blocking operations on the store, which owns the
//! data folder.

mod config;
mod error;
mod metrics;
mod service;
mod store;
mod threads;

use std::sync::Arc;
use std::time::Duration;

use staircase_net::server::{Health, Listener, Policy, Server};
use staircase_net::web::WebServer;
use staircase_net::{monitor, reads};
use staircase_proto::Identity;
use staircase_proto::v1::party_node_server::SERVICE_NAME;
use tokio_util::task::AbortOnDropHandle;

pub use config::{InlineLimit, NodeConfig};
pub use error::Error;
use metrics::{Metrics, Monitor};
use service::Service;
pub use staircase_proto::{Address, ClusterId, ConfigError, Limits, Security};
#[cfg(any(test, fuzzing))]
pub use store::invariants::{check_blocks, check_record};
use store::{Scrubber, Store};
use threads::{Lanes, blocking};

/// How often the node looks for versions and leftovers to erase.
const COLLECT_INTERVAL: Duration = Duration::from_secs(1);

/// The pause when scrubbing fails, as it does on a full disk.
const SCRUB_RETRY: Duration = Duration::from_secs(600);

/// A running node. Dropping it cuts its connections.
pub struct Node {
    server: Server,
    monitor: Option<WebServer>,
    chores: [AbortOnDropHandle<()>; 2],
    store: Arc<Store>,
}

impl Node {
    /// Makes the data folder of a node that has no data: a new one, or one that replaces a lost one.
    pub fn init(config: &NodeConfig) -> Result<(), Error> {
        store::create_blank(config)
    }

    /// Rewrites the database of a node that is stopped, and returns its size before and after. It
    /// needs room for the copy, and can be interrupted at any point.
    pub fn compact(config: &NodeConfig) -> Result<(u64, u64), Error> {
        store::compact(config)
    }

    /// Opens the data folder, which [`init`](Self::init) must have made, and starts serving.
    pub async fn start(config: NodeConfig) -> Result<Self, Error> {
        let policy = Policy {
            cluster: config.cluster.clone(),
            identity: Identity::Node(config.number.get().into()),
            security: config.security.clone(),
            limits: config.limits.clone(),
            service: SERVICE_NAME,
            rule: service::rule,
        };
        let listener = Listener::bind(&config.listen, policy).await?;
        let opening = config.clone();
        let store = Arc::new(blocking(move || Store::open(&opening)).await?);

        let (mut registry, lanes) = (staircase_net::metrics::registry(), Lanes::default());
        let watched = Monitor::new(&mut registry, store.clone(), lanes.status.clone());
        let service = Service::new(store.clone(), &config, lanes, Metrics::new(&mut registry));
        let server = listener.serve(reads::routes(service), &mut registry).await;
        let monitor = monitor::serve(config.monitor.as_ref(), registry, watched).await?;
        tracing::info!(node = config.number, address = %server.address(), "node is serving");
        let chores = [
            tokio::spawn(collect(store.clone(), server.health().clone())),
            tokio::spawn(scrub(store.clone(), config.scrub_rate)),
        ];
        Ok(Self { server, monitor, chores: chores.map(AbortOnDropHandle::new), store })
    }

    /// The address that the node listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// The address of its metrics, if it serves them.
    pub fn monitor_address(&self) -> Option<&Address> {
        self.monitor.as_ref().map(WebServer::address)
    }

    /// Gives calls under way until `deadline` to finish, then closes the data folder.
    pub async fn stop(self, deadline: Duration) {
        let Self { server, monitor, chores, store } = self;
        if let Some(monitor) = monitor {
            monitor.stop(Duration::ZERO).await;
        }
        server.stop(deadline).await;
        drop(chores);
        let closed = store.closed();
        tokio::task::spawn_blocking(move || drop(store));
        closed.await;
    }
}

async fn collect(store: Arc<Store>, health: Health) {
    let mut failing = false;
    loop {
        tokio::time::sleep(COLLECT_INTERVAL).await;
        if store.has_failed() {
            health.set_serving(false).await;
        }
        let store = store.clone();
        let result = blocking(move || store.collect()).await;
        if let (Err(error), false) = (&result, failing) {
            tracing::error!(%error, "cannot erase old versions");
        }
        failing = result.is_err();
    }
}

async fn scrub(store: Arc<Store>, rate: u64) {
    if rate == 0 {
        return;
    }
    loop {
        let (store, mut rest) = (store.clone(), Duration::ZERO);
        let mut scrubber = blocking(move || Scrubber::new(store)).await;
        while let Ok(mut running) = scrubber {
            tokio::time::sleep(rest).await;
            let stepped = blocking(move || running.step().map(|rest| (running, rest))).await;
            scrubber = stepped.map(|(running, next)| {
                rest = next;
                running
            });
        }
        tracing::warn!(
            error = scrubber.err().map(tracing::field::display),
            "scrubbing has to pause"
        );
        tokio::time::sleep(SCRUB_RETRY).await;
    }
}
