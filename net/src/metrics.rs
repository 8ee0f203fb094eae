//! Making and registering Prometheus metrics.

use prometheus_client::registry::{Metric, Registry};

/// An empty registry for one server.
pub fn registry() -> Registry {
    Registry::with_prefix("staircase")
}

/// Makes a metric, and registers it.
pub fn metric<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
