use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use staircase_client::Client;
use staircase_cluster::Cluster;
use staircase_dealer::Dealer;
use staircase_net::transport::{Guarded, guarded};
use staircase_proto::Identity;
use tokio::sync::watch;
use tonic::body::Body;
use tonic::codegen::http::Request;
use tonic::transport::Channel;
use tower::{BoxError, ServiceExt};

use crate::{Passage, TestCluster};

/// Holds or cuts one caller's calls of some methods to one node, and lets the others through. That
/// is how a node looks whose disk stalls, or a caller that dies between two steps.
#[derive(Clone, Default)]
pub struct Valve {
    passages: watch::Sender<BTreeMap<String, Passage>>,
    calls: Arc<Mutex<BTreeMap<String, usize>>>,
}

impl Valve {
    /// Changes what happens to calls of `method`, those that are being held included.
    pub fn set(&self, method: &str, passage: Passage) {
        self.passages.send_modify(|passages| {
            passages.insert(method.to_owned(), passage);
        });
    }

    /// How many calls of `method` have come to the valve.
    pub fn calls(&self, method: &str) -> usize {
        self.calls.lock().unwrap().get(method).copied().unwrap_or(0)
    }

    async fn admit(&self, method: &str) -> Result<(), BoxError> {
        *self.calls.lock().unwrap().entry(method.to_owned()).or_default() += 1;
        let mut passages = self.passages.subscribe();
        let is_released = |now: &BTreeMap<_, _>| now.get(method) != Some(&Passage::Held);
        let passage = passages.wait_for(is_released).await?.get(method).copied();
        match passage {
            Some(Passage::Cut) => return Err("the call was cut".into()),
            Some(Passage::Slow(pause)) => tokio::time::sleep(pause).await,
            _ => {}
        }
        Ok(())
    }

    fn before(&self, channel: Channel) -> Guarded {
        let valve = self.clone();
        guarded(tower::service_fn(move |request: Request<Body>| {
            let valve = valve.clone();
            let channel = channel.clone();
            async move {
                let method = request.uri().path().rsplit('/').next().unwrap().to_owned();
                valve.admit(&method).await?;
                Ok::<_, BoxError>(channel.oneshot(request).await?)
            }
        }))
    }
}

impl TestCluster {
    /// A dealer, and its client, whose calls to node `i` pass valve `i - 1`.
    pub fn behind_valves(&self, write_patience: Duration) -> (Dealer, Vec<Valve>) {
        let config = self.config_for(self.client.config().nodes().to_vec());
        let config = config.with_patience(write_patience / 4, write_patience);
        let valves: Vec<_> = config.nodes().iter().map(|_| Valve::default()).collect();
        let channel = |(node, valve): (usize, &Valve)| {
            valve.before(self.channel(Identity::Node(node), config.security()))
        };
        let channels = (1..).zip(&valves).map(channel).collect();
        let cluster = Cluster::over(config, channels, staircase_net::host::system()).unwrap();
        (Dealer::new(Client::from(cluster)), valves)
    }
}
