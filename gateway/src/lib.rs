//! An S3 gateway to a Staircase cluster. It sees plaintext, and keeps no state: buckets and
//! unfinished uploads are objects too, so any number of gateways may run.
//!
//! A request passes through these, in order:
//!
//! 1. `front` counts it, and `signing` refuses the forms of signature that we do not take.
//! 2. The s3s crate parses it, and checks the signature.
//! 3. `access` says who may do what, and refuses what we do not support.
//! 4. `service` hands it to `buckets`, `objects`, `listing` or `multipart`. An upload first waits
//!    in `turns`, if the way to the nodes is slow.
//! 5. Those reach the cluster through `store`.
//!
//! This crate owns the translation between S3 and Staircase, and no rule about quorums or
//! thresholds. It uses `staircase-dealer`, `staircase-client`, `staircase-cluster`, `staircase-net`
//! and `staircase-proto`.

mod access;
mod body;
mod buckets;
mod checksum;
mod conditions;
mod config;
mod error;
mod front;
mod listing;
mod metadata;
mod multipart;
mod objects;
mod query;
mod service;
mod signing;
mod store;
mod turns;
mod xml;

use std::sync::Arc;
use std::time::Duration;

use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use staircase_client::{Client, Role};
use staircase_cluster::Cluster;
use staircase_net::live::Live;
use staircase_net::monitor;
use staircase_net::server::Meters;
use staircase_net::web::{WebPolicy, WebServer};
use staircase_proto::{Address, ListenError};
use tokio_util::task::AbortOnDropHandle;

use access::Keys;
pub use config::GatewayConfig;
use front::Front;
use store::Store;

/// A backup that is piped into an upload can pause for minutes.
const IDLE: Duration = Duration::from_secs(600);

/// A running gateway. Dropping it cuts its connections.
pub struct Gateway {
    server: WebServer,
    monitor: Option<WebServer>,
    url: String,
    /// The task that erases abandoned uploads.
    _collector: Option<AbortOnDropHandle<()>>,
}

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address could not be bound.
    #[error(transparent)]
    Listen(#[from] ListenError),
    /// Its client could not be made, or lacks a role.
    #[error(transparent)]
    Client(#[from] staircase_client::Error),
}

impl Gateway {
    /// Starts serving. The nodes need not be up yet.
    pub async fn start(config: GatewayConfig) -> Result<Self, StartError> {
        let live = Live::start(config.settings(), config.source);
        let mut client = Client::from(Cluster::following(config.client, live.clone())?);
        if let Some(rate) = config.limit_rate {
            client = client.with_rate_limit(rate)?;
        }
        client.as_ref().require(Role::Reader)?;
        if config.keys.iter().any(|key| key.may_write()) {
            client.as_ref().require(Role::Writer)?;
        }
        let may_delete = client.config().security().has(Role::Writer);
        let store = Store::new(client, config.region);
        let keys = Keys::new(config.keys);

        let mut s3 = S3ServiceBuilder::new(store.clone());
        let mut limits = S3Config::default();
        limits.xml_max_body_size = body::MAX_XML_LEN;
        s3.set_config(Arc::new(StaticConfigProvider::new(limits.into())));
        s3.set_auth(keys.clone());
        s3.set_access(keys);

        let mut registry = staircase_net::metrics::registry();
        let front = Arc::new(Front::new(s3.build(), Meters::new(&mut registry)));
        let scheme = if config.https.is_some() { "https" } else { "http" };
        let policy =
            WebPolicy { tls: Some(live.clone()), connections: config.connections, idle: IDLE };
        let serve = move |request| front.clone().serve(request);
        let server = WebServer::start(&config.listen, policy, serve).await?;
        let monitor = monitor::serve(config.monitor.as_ref(), registry, live, ()).await?;
        let url = format!("{scheme}://{}", server.address());
        tracing::info!(url, "gateway is serving");

        let collector =
            may_delete.then(|| tokio::spawn(store.collect_uploads(config.upload_expiry)));
        Ok(Self { server, monitor, url, _collector: collector.map(AbortOnDropHandle::new) })
    }

    /// The address that the gateway listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// The same as an S3 endpoint.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Gives requests under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(self, deadline: Duration) {
        drop(self.monitor);
        self.server.stop(deadline).await;
    }
}
