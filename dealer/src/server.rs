//! Starting and stopping a dealer: its service, its monitoring port and its repairs.

use std::sync::Arc;
use std::time::Duration;

use staircase_client::Client;
use staircase_cluster::Cluster;
use staircase_net::live::{Live, Settings};
use staircase_net::server::{Listener, Policy, Server};
use staircase_net::web::WebServer;
use staircase_net::{metrics, monitor};
use staircase_proto::limits::MAX_MESSAGE_LEN;
use staircase_proto::v1::dealer_server;
use staircase_proto::{Address, Identity, ListenError};
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::maintenance::schedule::{self, Doubts};
use crate::monitor::{Activity, Monitor};
use crate::service::Service;
use crate::{Dealer, DealerConfig};

/// A running Dealer service. Dropping it cuts its connections.
pub struct DealerServer {
    server: Server,
    monitor: Option<WebServer>,
    _repairs: Option<AbortOnDropHandle<()>>,
}

/// Why a dealer could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Its address could not be bound.
    #[error(transparent)]
    Listen(#[from] ListenError),
    /// Its client could not be made.
    #[error(transparent)]
    Client(#[from] staircase_client::Error),
}

impl DealerServer {
    /// Starts serving. The nodes need not be up yet.
    pub async fn start(config: DealerConfig) -> Result<Self, StartError> {
        let cluster = match config.source.clone() {
            Some(source) => {
                let live = Live::start(Settings::from(&config.client), Some(source));
                Cluster::following(config.client.clone(), live)?
            }
            // A program may have made this config from a client's that follows its own file.
            None => Cluster::new(config.client.clone())?,
        };
        let live = cluster.live.clone();
        let policy = Policy {
            cluster: config.client.cluster().clone(),
            identity: Identity::Dealer,
            live: live.clone(),
            limits: config.limits.clone(),
            service: dealer_server::SERVICE_NAME,
            rule: crate::service::rule,
        };
        let dealer = Dealer::new(Client::from(cluster));
        let repairer = match config.repair_limit_rate {
            Some(rate) => Dealer::new(dealer.client().with_rate_limit(rate)?),
            None => dealer.clone(),
        };
        let doubts = Doubts::default();
        let mut registry = metrics::registry();
        let activity = Arc::new(Activity::new(&mut registry));
        let watched = Monitor::new(&mut registry, dealer.client(), activity.clone());
        let service =
            Service { dealer: dealer.clone(), doubts: doubts.clone(), activity: activity.clone() };
        let service =
            dealer_server::DealerServer::new(service).max_decoding_message_size(MAX_MESSAGE_LEN);
        let listener = Listener::bind(&config.listen, policy).await?;
        let server = listener.serve(Routes::new(service), &mut registry).await;
        let monitor = monitor::serve(config.monitor.as_ref(), registry, live, watched).await?;
        let page = monitor.as_ref().map(|monitor| format!("http://{}/", monitor.address()));
        tracing::info!(address = %server.address(), page, "dealer is serving");
        let repairs = config
            .repair
            .then(|| tokio::spawn(schedule::run(dealer, repairer, doubts, activity, config)));
        Ok(Self { server, monitor, _repairs: repairs.map(AbortOnDropHandle::new) })
    }

    /// The address of its status page and its metrics, if it serves them.
    pub fn monitor_address(&self) -> Option<&Address> {
        self.monitor.as_ref().map(WebServer::address)
    }

    /// The address that the dealer listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// Gives calls under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(self, deadline: Duration) {
        if let Some(monitor) = self.monitor {
            monitor.stop(Duration::ZERO).await;
        }
        self.server.stop(deadline).await;
    }
}
