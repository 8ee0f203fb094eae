//! What a node shows on its monitoring port, and the totals of its reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use staircase_net::metrics::metric;
use staircase_net::monitor::Monitored;
use staircase_proto::v1::ReadTotals;

use crate::Error;
use crate::store::{ReadCost, Store};
use crate::threads::Lane;

type Amount = Gauge<u64, std::sync::atomic::AtomicU64>;
type ByD = Family<[(&'static str, u32); 1], Counter>;

pub(crate) struct Metrics {
    /// Reads, bytes and classic bytes.
    families: [ByD; 3],
    by_d: Mutex<BTreeMap<u32, [Counter; 3]>>,
    pub(crate) repairs: Counter,
}

/// Counts the bytes of one read as they are sent.
pub(crate) struct Tally {
    bytes: Counter,
    classic_bytes: Counter,
    classic_ratio: f64,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let families = [
            ("node_reads", "Reads begun, by how many nodes they were to be decoded from"),
            ("node_read_bytes", "Share bytes sent, by the same"),
            ("node_classic_bytes", "What a classic code would have sent in their place"),
        ];
        Self {
            families: families.map(|(name, help)| metric(registry, name, help)),
            by_d: Mutex::default(),
            repairs: metric(registry, "node_repairs", "Shares that a repair has stored here"),
        }
    }

    /// A read begins with the request for its first step that asks for key shares too.
    pub(crate) fn read(&self, ReadCost { d, classic_ratio }: ReadCost, with_keys: bool) -> Tally {
        let create = || self.families.each_ref().map(|by| by.get_or_create_owned(&[("d", d)]));
        let [reads, bytes, classic_bytes] =
            self.by_d.lock().entry(d).or_insert_with(create).clone();
        reads.inc_by((with_keys && classic_ratio > 0.0).into());
        Tally { bytes, classic_bytes, classic_ratio }
    }

    pub(crate) fn totals(&self) -> Vec<ReadTotals> {
        let totals = |(&d, counters): (&u32, &[Counter; 3])| {
            let [reads, bytes, classic_bytes] = counters.each_ref().map(Counter::get);
            ReadTotals { d, reads, bytes, classic_bytes }
        };
        self.by_d.lock().iter().rev().map(totals).collect()
    }
}

impl Tally {
    pub(crate) fn sent(&self, len: usize) {
        self.bytes.inc_by(len as u64);
        self.classic_bytes.inc_by((len as f64 * self.classic_ratio).round() as u64);
    }
}

pub(crate) struct Monitor {
    store: Arc<Store>,
    lane: Lane,
    gauges: [Amount; 4],
}

impl Monitor {
    pub(crate) fn new(registry: &mut Registry, store: Arc<Store>, lane: Lane) -> Self {
        let gauges = [
            ("node_objects", "Objects whose current version the node has a share of"),
            ("node_share_bytes", "Share bytes that it holds, of any version"),
            ("node_free_bytes", "Bytes free on its disk"),
            ("node_damaged_shares", "Shares that it knows to be damaged"),
        ];
        registry.register("node_damage_found", "Shares found damaged", store.damage_found());
        Self { store, lane, gauges: gauges.map(|(name, help)| metric(registry, name, help)) }
    }
}

impl Monitored for Monitor {
    async fn fault(&self) -> Option<String> {
        self.store.has_failed().then(|| Error::SyncFailed.to_string())
    }

    async fn measure(&self) {
        let store = self.store.clone();
        if let Ok(now) = self.lane.run(move || store.status()).await {
            let values = [now.objects, now.bytes, now.free_bytes, now.damaged];
            self.gauges.iter().zip(values).for_each(|(gauge, value)| _ = gauge.set(value));
        }
    }
}
