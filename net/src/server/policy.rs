//! What a service tells the server about who may call it.

use std::time::Duration;

use staircase_proto::{ClusterId, Identity, Limits, Role};

use crate::live::Live;

/// Who may call a method, and what the call holds.
#[derive(Debug, Clone, Copy)]
pub struct Rule {
    /// The caller must have one of these.
    pub roles: &'static [Role],
    /// What the call holds.
    pub weight: Weight,
}

/// How much of the server a call holds. All but light calls count against the limit on transfers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    /// A small request, and little memory.
    Light,
    /// A small request, and the buffers of a read.
    Download,
    /// A stream of large requests.
    Upload,
}

/// Everything that decides whether a server takes a call.
#[derive(Debug, Clone)]
pub struct Policy {
    /// The server's cluster.
    pub cluster: ClusterId,
    /// Who the server is.
    pub identity: Identity,
    /// Its credentials, and the keys that it refuses.
    pub live: Live,
    /// Its limits.
    pub limits: Limits,
    /// The full name of its service.
    pub service: &'static str,
    /// The rule for a method of that, by its name. A method without one is refused.
    pub rule: fn(&str) -> Option<Rule>,
}

impl Policy {
    /// How long a peer may make no progress.
    pub(super) fn idle(&self) -> Duration {
        Duration::from_secs(self.limits.idle_seconds.get().into())
    }
}
