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

pub(crate) use activity::Activity;
use census::Census;

pub(crate) struct Monitor {
    client: Client,
    census: Census,
    activity: Arc<Activity>,
    up: Family<[(&'static str, usize); 1], Gauge>,
    gauges: [Gauge; 5],
}

impl Monitor {
    pub(crate) fn new(registry: &mut Registry, client: &Client, activity: Arc<Activity>) -> Self {
        let gauges = [
            (
                "cluster_reads_survive",
                "More node failures that reads survive; -1 if they may fail now",
            ),
            ("cluster_writes_survive", "The same for writes"),
            ("cluster_objects", "Objects; -1 if they could not be counted"),
            ("cluster_degraded_objects", "Those that lack a share on a node that is up"),
            ("dealer_repairs_running", "Repairs under way"),
        ];
        Self {
            client: client.clone(),
            census: Census::new(client.clone()),
            activity,
            up: metric(registry, "cluster_node_up", "Whether the node answers the dealer"),
            gauges: gauges.map(|(name, help)| metric(registry, name, help)),
        }
    }
}

impl Monitored for Monitor {
    async fn measure(&self) {
        let census::View { status, age } = self.census.view().await;
        for (number, node) in (1..).zip(&status.nodes) {
            self.up.get_or_create(&[("node", number)]).set(node.is_ok().into());
        }
        let values = [
            status.reads_survive.filter(|_| age.is_some()),
            status.writes_survive,
            age.map(|_| status.objects as usize),
            age.map(|_| status.degraded as usize),
            Some(self.activity.repairs().running.len()),
        ];
        for (gauge, value) in self.gauges.iter().zip(values) {
            gauge.set(value.map_or(-1, |value| value as i64));
        }
    }

    async fn page(&self) -> Option<String> {
        let view = self.census.view().await;
        Some(page::render(self.client.config(), &view, &self.activity.repairs()).into_string())
    }
}
