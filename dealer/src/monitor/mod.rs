//! What the dealer shows on its monitoring port: metrics, and the status page.

mod activity;
mod census;
mod page;
mod picture;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use staircase_client::{Client, Concern};
use staircase_net::metrics::metric;
use staircase_net::monitor::Monitored;

pub(crate) use activity::{Activity, WalkKind};
use census::Census;

/// A concern's kind, severity and node.
type ConcernLabels = [(&'static str, String); 3];

pub(crate) struct Monitor {
    client: Client,
    census: Census,
    activity: Arc<Activity>,
    up: Family<[(&'static str, usize); 1], Gauge>,
    healthy: Gauge,
    concerns: Family<ConcernLabels, Gauge>,
    /// The concerns that are at 1.
    raised: Mutex<BTreeSet<ConcernLabels>>,
    reads_survive: Gauge,
    writes_survive_without_joining: Gauge,
    writes_survive: Gauge,
    objects: Gauge,
    degraded: Gauge,
    repairs_running: Gauge,
}

impl Monitor {
    pub(crate) fn new(registry: &mut Registry, client: &Client, activity: Arc<Activity>) -> Self {
        Self {
            client: client.clone(),
            census: Census::new(client.clone()),
            activity,
            up: metric(registry, "cluster_node_up", "Whether the node answers the dealer"),
            healthy: metric(registry, "cluster_healthy", "Whether there is no concern but notices"),
            concerns: metric(registry, "cluster_concern", "1 while `staircase status` lists it"),
            raised: Mutex::default(),
            writes_survive_without_joining: metric(
                registry,
                "cluster_writes_survive_without_joining",
                "More node failures that writes survive, not counting nodes that are joining",
            ),
            reads_survive: metric(
                registry,
                "cluster_reads_survive",
                "More node failures that reads survive; -1 if they may fail now",
            ),
            writes_survive: metric(registry, "cluster_writes_survive", "The same for writes"),
            objects: metric(
                registry,
                "cluster_objects",
                "Objects; -1 if they could not be counted",
            ),
            degraded: metric(
                registry,
                "cluster_degraded_objects",
                "Those that lack a share on a node that is up",
            ),
            repairs_running: metric(registry, "dealer_repairs_running", "Repairs under way"),
        }
    }

    /// Sets each of `concerns` to 1, and those that have passed to 0.
    fn raise(&self, concerns: &[Concern]) {
        let labels = |concern: &Concern| {
            let node = concern.node().map(|node| node.to_string()).unwrap_or_default();
            let severity = concern.severity().name().to_owned();
            [("kind", concern.kind().to_owned()), ("severity", severity), ("node", node)]
        };
        let now: BTreeSet<_> = concerns.iter().map(labels).collect();
        let mut raised = self.raised.lock();
        for concern in raised.union(&now) {
            self.concerns.get_or_create(concern).set(now.contains(concern).into());
        }
        *raised = now;
    }
}

/// A gauge cannot be empty, so -1 stands for `None`.
fn set(gauge: &Gauge, value: Option<usize>) {
    gauge.set(value.map_or(-1, |value| value as i64));
}

impl Monitored for Monitor {
    async fn measure(&self) {
        let census::View { status, age } = self.census.view().await;
        for (number, node) in (1..).zip(&status.nodes) {
            self.up.get_or_create(&[("node", number)]).set(node.is_ok().into());
        }
        self.healthy.set(status.is_healthy().into());
        self.raise(&status.concerns());
        set(&self.writes_survive_without_joining, status.writes_survive_without_joining);
        let counted = age.is_some();
        set(&self.reads_survive, status.reads_survive.filter(|_| counted));
        set(&self.writes_survive, status.writes_survive);
        set(&self.objects, counted.then_some(status.objects as usize));
        set(&self.degraded, counted.then_some(status.degraded as usize));
        set(&self.repairs_running, Some(self.activity.repairs().running.len()));
    }

    async fn page(&self) -> Option<String> {
        let view = self.census.view().await;
        Some(
            page::render(&self.client.current_config(), &view, &self.activity.repairs())
                .into_string(),
        )
    }
}
