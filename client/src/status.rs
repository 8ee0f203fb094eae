//! The status of the cluster, with that of its dealer.

use std::time::Duration;

use staircase_proto::internal::describe;
use staircase_proto::v1;
use tonic::Code;

use crate::{Client, ClusterStatus, DealerStatus, Error};

/// A dealer that is frozen must not keep the nodes' status from whoever needs it.
const DEALER_PATIENCE: Duration = Duration::from_secs(5);

impl Client {
    /// Asks each node and the dealer about itself, and walks the records of the objects under
    /// `prefix`, since each has its own threshold and its own holders. `progress` is told how many it
    /// has seen.
    pub async fn status(
        &self,
        prefix: &str,
        progress: impl FnMut(u64),
    ) -> Result<ClusterStatus, Error> {
        let (status, dealer) =
            tokio::join!(self.cluster.status(prefix, progress), self.ask_dealer());
        let mut status = status?;
        // A command lives too briefly to learn which nodes stall, but the dealer remembers.
        if let Some(Ok(dealer)) = &dealer {
            for (number, node) in (1..).zip(&mut status.nodes) {
                if let Ok(node) = node {
                    node.stalling |= dealer.stalling.contains(&number);
                }
            }
        }
        status.dealer = dealer;
        Ok(status)
    }

    async fn ask_dealer(&self) -> Option<Result<DealerStatus, String>> {
        let mut dealer = self.dealer.clone()?;
        let call = dealer.describe(v1::DescribeRequest {});
        Some(match tokio::time::timeout(DEALER_PATIENCE, call).await {
            Ok(Ok(reply)) => Ok(reply.into_inner().into()),
            // Release 0.1.0 is up, and has no more to say.
            Ok(Err(status)) if status.code() == Code::Unimplemented => Ok(DealerStatus::default()),
            Ok(Err(status)) => Err(describe(&status)),
            Err(_) => Err("it was too slow".to_owned()),
        })
    }
}
