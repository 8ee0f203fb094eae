//! What the dealer shows on its monitoring port: metrics, and the status page.

mod activity;
mod census;
mod page;
mod picture;

use std::sync::Arc;

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use staircase_client::Client;
use staircase_net::metrics::metric;
use staircase_net::monitor::Monitored;

pub(crate) use activity::{Activity, WalkKind};
use census::Census;

pub(crate) struct Monitor {
    client: Client,
    census: Census,
    activity: Arc<Activity>,
    up: Family<[(&'static str, usize); 1], Gauge>,
    reads_survive: Gauge,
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
