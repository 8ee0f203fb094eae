//! One id for a request, from the client that makes it to every node that it reaches.
//!
//! It travels as the `x-request-id` header between processes, and with the task within one.

use std::fmt;
use std::sync::Arc;

tokio::task_local! {
    static CURRENT: RequestId;
}

/// Names a request in the logs of every server that takes part in it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RequestId(Arc<str>);

impl RequestId {
    /// A new one.
    pub fn random() -> Self {
        Self(format!("{:016x}", rand::random::<u64>()).into())
    }

    /// The caller's own: 1 to 64 ASCII letters, digits, hyphens, dots and underscores.
    pub fn new(text: &str) -> Option<Self> {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        (plain && (1..=64).contains(&text.len())).then(|| Self(text.into()))
    }

    /// The id that this task works for, or a new one if there is none.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_else(|_| Self::random())
    }

    /// Runs `work` so that every call it makes carries this id.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// The id's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Like [`RequestId::scope`], for work that is not a future.
pub fn with_request_id<T>(id: RequestId, work: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(id, work)
}
