//! Counting and timing calls.

use std::sync::Arc;
use std::time::Instant;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tonic::Code;
use tracing::Span;

use crate::metrics::metric;

/// A label's name and its value.
type Label = (&'static str, String);
type ByMethod<M> = Family<[Label; 1], M>;
type ByMethodAndCode<M> = Family<[Label; 2], M>;

/// The metrics that every server has of its requests.
pub struct Meters {
    ended: ByMethodAndCode<Counter>,
    seconds: ByMethod<Histogram>,
    received: ByMethod<Counter>,
    sent: ByMethod<Counter>,
}

/// One request. It is counted when it is dropped.
pub(super) struct Metered {
    meters: Arc<Meters>,
    method: String,
    started: Instant,
    /// A call that ends with no status was cancelled.
    code: Code,
    pub(super) span: Span,
}

impl Meters {
    /// Registers them.
    pub fn new(registry: &mut Registry) -> Self {
        // From 250 µs to about a minute.
        let seconds =
            ByMethod::new_with_constructor(|| Histogram::new(exponential_buckets(250e-6, 4.0, 10)));
        registry.register("request_seconds", "Time from a request to its end", seconds.clone());
        Self {
            ended: metric(registry, "requests", "Requests that have ended"),
            seconds,
            received: metric(registry, "received_bytes", "Bytes in the bodies of requests"),
            sent: metric(registry, "sent_bytes", "Bytes in the bodies of replies"),
        }
    }

    /// Counts a request. `method` and `code` must each be one of a fixed few, since every new value
    /// takes memory for good.
    pub fn ended(&self, method: &str, code: String, started: Instant) {
        let seconds = started.elapsed().as_secs_f64();
        tracing::debug!(method, code, seconds, "a request ended");
        self.seconds.get_or_create(&[("method", method.to_owned())]).observe(seconds);
        self.ended.get_or_create(&[("method", method.to_string()), ("code", code)]).inc();
    }

    /// The counters of bytes received and sent.
    pub fn bytes(&self, method: &str) -> [Counter; 2] {
        let label = [("method", method.to_owned())];
        [&self.received, &self.sent].map(|family| family.get_or_create_owned(&label))
    }

    pub(super) fn start(self: &Arc<Self>, method: String, span: Span) -> Metered {
        let code = Code::Cancelled;
        Metered { meters: self.clone(), method, started: Instant::now(), code, span }
    }
}

impl Metered {
    /// Notes the status, if these headers or trailers have one.
    pub(super) fn saw(&mut self, headers: &http::HeaderMap) {
        if let Some(code) = headers.get("grpc-status") {
            self.code = Code::from_bytes(code.as_bytes());
        }
    }
}

impl Drop for Metered {
    fn drop(&mut self) {
        let code = format!("{:?}", self.code);
        self.span.in_scope(|| self.meters.ended(&self.method, code, self.started));
    }
}
