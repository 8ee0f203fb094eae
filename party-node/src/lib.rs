//! A party node: it stores one share of each object, serves byte ranges of it and truncates it.
//!
//! A node does no field arithmetic and never calls another node, so this crate uses only
//! `staircase-proto`. The service turns calls into blocking operations on the store, which owns the
//! data folder.

mod config;
mod error;
mod service;
mod store;

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::limits::MAX_MESSAGE_LEN;
use staircase_proto::server::{Listener, Policy, Server};
use staircase_proto::v1::party_node_server::PartyNodeServer;
use staircase_proto::{Address, Identity};
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

pub use config::{InlineLimit, NodeConfig};
pub use error::Error;
use service::{Service, blocking};
use store::Store;

/// How often the node looks for versions and leftovers to erase.
const COLLECT_INTERVAL: Duration = Duration::from_secs(1);

/// A running node. Dropping it cuts its connections.
pub struct Node {
    server: Server,
    collector: AbortOnDropHandle<()>,
    store: Arc<Store>,
}

impl Node {
    /// Opens the data folder, creating it if need be, and starts serving.
    pub async fn start(config: NodeConfig) -> Result<Self, Error> {
        let policy = Policy {
            cluster: config.cluster.clone(),
            identity: Identity::Node(config.number.get().into()),
            security: config.security.clone(),
            limits: config.limits.clone(),
            rule: service::rule,
        };
        let listener = Listener::bind(&config.listen, policy).await?;
        let opening = config.clone();
        let store = Arc::new(blocking(move || Store::open(&opening)).await?);

        let service = PartyNodeServer::new(Service::new(store.clone(), &config))
            .max_decoding_message_size(MAX_MESSAGE_LEN);
        let server = listener.serve(Routes::new(service));
        tracing::info!(node = config.number, address = %server.address(), "node is serving");
        let collector = AbortOnDropHandle::new(tokio::spawn(collect(store.clone())));
        Ok(Self { server, collector, store })
    }

    /// The address that the node listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// Gives calls under way until `deadline` to finish, then closes the data folder.
    pub async fn stop(self, deadline: Duration) {
        let Self { server, collector, store } = self;
        server.stop(deadline).await;
        drop(collector);
        let closed = store.closed();
        tokio::task::spawn_blocking(move || drop(store));
        closed.await;
    }
}

async fn collect(store: Arc<Store>) {
    let mut failing = false;
    loop {
        tokio::time::sleep(COLLECT_INTERVAL).await;
        let store = store.clone();
        let result = blocking(move || store.collect()).await;
        if let (Err(error), false) = (&result, failing) {
            tracing::error!(%error, "cannot erase old versions");
        }
        failing = result.is_err();
    }
}
