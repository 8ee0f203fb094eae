//! Carrying a request's id into spawned tasks, log lines and calls.

use staircase_proto::RequestId;
use tracing::{Instrument, Span};

/// The header that carries the id from one process to the next.
pub(crate) const HEADER: &str = "x-request-id";

/// The span that puts `id` on log lines, whatever their level.
pub fn span(id: &RequestId) -> Span {
    tracing::error_span!("request", id = id.as_str())
}

/// Makes `work` part of the current request, or of a new one, wherever it is polled.
pub fn in_request<F: Future>(work: F) -> impl Future<Output = F::Output> {
    RequestId::current().scope(work.in_current_span())
}
