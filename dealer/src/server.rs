use std::time::Duration;

use staircase_client::Client;
use staircase_proto::limits::MAX_MESSAGE_LEN;
use staircase_proto::server::{ListenError, Listener, Policy, Server};
use staircase_proto::v1::dealer_server;
use staircase_proto::{Address, Identity};
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::service::Service;
use crate::{Dealer, DealerConfig};

/// Time for nodes that were started together with the dealer to come up.
const FIRST_SWEEP: Duration = Duration::from_secs(60);

/// A running Dealer service. Dropping it cuts its connections.
pub struct DealerServer {
    server: Server,
    _sweeper: AbortOnDropHandle<()>,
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
        let policy = Policy {
            cluster: config.client.cluster().clone(),
            identity: Identity::Dealer,
            security: config.client.security().clone(),
            limits: config.limits,
            rule: crate::service::rule,
        };
        let dealer = Dealer::new(Client::new(config.client)?);
        let service = dealer_server::DealerServer::new(Service(dealer.clone()))
            .max_decoding_message_size(MAX_MESSAGE_LEN);
        let server = Listener::bind(&config.listen, policy).await?.serve(Routes::new(service));
        tracing::info!(address = %server.address(), "dealer is serving");
        let sweeper = tokio::spawn(async move {
            tokio::time::sleep(FIRST_SWEEP.min(config.sweep_interval)).await;
            loop {
                match dealer.sweep(config.abandon_after).await {
                    Ok(report) => tracing::debug!(?report, "swept"),
                    Err(error) => tracing::warn!(%error, "the sweep stopped early"),
                }
                tokio::time::sleep(config.sweep_interval).await;
            }
        });
        Ok(Self { server, _sweeper: AbortOnDropHandle::new(sweeper) })
    }

    /// The address that the dealer listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// Gives calls under way until `deadline` to finish, and cuts the rest.
    pub async fn stop(self, deadline: Duration) {
        self.server.stop(deadline).await;
    }
}
