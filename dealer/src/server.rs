use std::time::Duration;

use staircase_client::Client;
use staircase_proto::limits::MAX_MESSAGE_LEN;
use staircase_proto::server::{ListenError, Listener, Policy, Server};
use staircase_proto::v1::dealer_server;
use staircase_proto::{Address, Identity};
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::care::schedule::{self, Doubts};
use crate::service::Service;
use crate::{Dealer, DealerConfig};

/// A running Dealer service. Dropping it cuts its connections.
pub struct DealerServer {
    server: Server,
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
        let policy = Policy {
            cluster: config.client.cluster().clone(),
            identity: Identity::Dealer,
            security: config.client.security().clone(),
            limits: config.limits.clone(),
            rule: crate::service::rule,
        };
        let dealer = Dealer::new(Client::new(config.client.clone())?);
        let doubts = Doubts::default();
        let service = dealer_server::DealerServer::new(Service {
            dealer: dealer.clone(),
            doubts: doubts.clone(),
        })
        .max_decoding_message_size(MAX_MESSAGE_LEN);
        let server = Listener::bind(&config.listen, policy).await?.serve(Routes::new(service));
        tracing::info!(address = %server.address(), "dealer is serving");
        let repairs = config.repair.then(|| tokio::spawn(schedule::run(dealer, doubts, config)));
        Ok(Self { server, _repairs: repairs.map(AbortOnDropHandle::new) })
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
