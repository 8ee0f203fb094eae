//! The limits on calls under way. A call over a limit is refused, and never queued.

use std::sync::Arc;

use staircase_proto::Limits;
use staircase_proto::v1::Reason;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use super::connection::{Call, Peer};
use super::policy::Weight;

/// One of a server's limits, and how much of it is left.
#[derive(Clone)]
pub(super) struct Quota {
    permits: Arc<Semaphore>,
    limit: u32,
    /// What it counts, for the refusal.
    what: &'static str,
}

impl Quota {
    pub(super) fn new(limit: u32, what: &'static str) -> Self {
        Self { permits: Arc::new(Semaphore::new(limit as usize)), limit, what }
    }

    /// Takes one, until the permit is dropped.
    pub(super) fn take(&self) -> Result<OwnedSemaphorePermit, Status> {
        let Self { permits, limit, what } = self;
        let busy = |_| Reason::Busy.status(format!("the server is at its limit of {limit} {what}"));
        permits.clone().try_acquire_owned().map_err(busy)
    }
}

/// The room that a server has for calls.
#[derive(Clone)]
pub(super) struct Capacity {
    calls: Quota,
    transfers: Quota,
}

/// What a call holds until its reply has been sent.
pub(super) struct Admission {
    pub(super) call: Call,
    _call_permit: OwnedSemaphorePermit,
    _transfer_permit: Option<OwnedSemaphorePermit>,
}

impl Capacity {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            calls: Quota::new(limits.calls, "calls"),
            transfers: Quota::new(limits.transfers, "transfers"),
        }
    }

    pub(super) fn admit(&self, peer: &Arc<Peer>, weight: Weight) -> Result<Admission, Status> {
        let call_permit = self.calls.take()?;
        let transfer_permit = match weight {
            Weight::Light => None,
            Weight::Download | Weight::Upload => Some(self.transfers.take()?),
        };
        Ok(Admission {
            call: peer.start_call(),
            _call_permit: call_permit,
            _transfer_permit: transfer_permit,
        })
    }
}
