//! The status of the cluster, with that of its dealer.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use staircase_proto::internal::describe;
use staircase_proto::v1;
use staircase_proto::v1::dealer_client::DealerClient;
use tonic::{Code, Status};

use crate::{Client, ClusterStatus, DealerStatus, Error};

/// A dealer that is frozen must not keep the nodes' status from whoever needs it.
pub(crate) const DEALER_PATIENCE: Duration = Duration::from_secs(5);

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
        status.dealer_is_absent = matches!(&dealer, Some(Err(failure)) if is_absence(failure));
        status.dealer = dealer.map(|reply| reply.map_err(|failure| describe(&failure)));
        Ok(status)
    }

    async fn ask_dealer(&self) -> Option<Result<DealerStatus, Status>> {
        let channel = self.dealer.clone()?;
        let stalled = channel.traffic().wait().until_stalled(DEALER_PATIENCE);
        let mut dealer = DealerClient::new(channel);
        let reply = tokio::select! {
            biased;
            reply = dealer.describe(v1::DescribeRequest {}) => reply,
            () = stalled => Err(Status::deadline_exceeded("it was too slow")),
        };
        Some(match reply {
            Ok(reply) => Ok(reply.into_inner().into()),
            // Release 0.1.0 is up, and has no more to say.
            Err(status) if status.code() == Code::Unimplemented => Ok(DealerStatus::default()),
            Err(status) => Err(status),
        })
    }
}

/// Whether a call failed because no server runs at the address: the connection was refused, or the
/// name does not resolve, as with a container that is stopped.
fn is_absence(failure: &Status) -> bool {
    // The standard library gives a failed lookup no `ErrorKind` of its own.
    const FAILED_LOOKUP: &str = "failed to lookup address information";

    let causes = std::iter::successors(failure.source(), |&cause| cause.source());
    causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).any(|cause| {
        cause.kind() == io::ErrorKind::ConnectionRefused
            || cause.to_string().starts_with(FAILED_LOOKUP)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_refused_connection_or_an_unknown_name_is_absence() {
        let absent = |cause: io::Error| is_absence(&Status::from_error(cause.into()));
        let unknown_name = "failed to lookup address information: Name or service not known";
        assert!(absent(io::ErrorKind::ConnectionRefused.into()));
        assert!(absent(io::Error::other(unknown_name)));
        assert!(!absent(io::ErrorKind::TimedOut.into()));
        assert!(!absent(io::ErrorKind::ConnectionReset.into()));
        // These words came from a server, so one is running.
        assert!(!is_absence(&Status::unavailable(unknown_name)));
    }
}
