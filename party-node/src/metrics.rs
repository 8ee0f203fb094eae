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

use crate::error::Error;
use crate::store::{KeyShares, ReadCost, Store};
use crate::threads::Lane;

type Amount = Gauge<u64, std::sync::atomic::AtomicU64>;
type ByD = Family<[(&'static str, u32); 1], Counter>;

/// The counters of the service.
pub(crate) struct Metrics {
    reads: ByD,
    bytes: ByD,
    classic_bytes: ByD,
    /// The same counters again, because a family cannot list its own.
    by_d: Mutex<BTreeMap<u32, ReadCounters>>,
    pub(crate) repairs: Counter,
}

/// The counters of the reads from one number of nodes.
#[derive(Clone)]
struct ReadCounters {
    reads: Counter,
    bytes: Counter,
    classic_bytes: Counter,
}

/// Counts the bytes of one read as they are sent.
pub(crate) struct Tally {
    bytes: Counter,
    classic_bytes: Counter,
    classic_ratio: f64,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        Self {
            reads: metric(
                registry,
                "node_reads",
                "Reads begun, by how many nodes they were to be decoded from",
            ),
            bytes: metric(registry, "node_read_bytes", "Share bytes sent, by the same"),
            classic_bytes: metric(
                registry,
                "node_classic_bytes",
                "What a classic code would have sent in their place",
            ),
            by_d: Mutex::default(),
            repairs: metric(registry, "node_repairs", "Shares that a repair has stored here"),
        }
    }

    /// Starts to count one request.
    pub(crate) fn read(&self, cost: ReadCost, key_shares: KeyShares) -> Tally {
        let ReadCost { d, classic_ratio } = cost;
        let label = [("d", d)];
        let create = || ReadCounters {
            reads: self.reads.get_or_create_owned(&label),
            bytes: self.bytes.get_or_create_owned(&label),
            classic_bytes: self.classic_bytes.get_or_create_owned(&label),
        };
        let counters = self.by_d.lock().entry(d).or_insert_with(create).clone();
        // A read makes many requests. It begins with the one for its first step and key shares.
        if key_shares == KeyShares::Wanted && classic_ratio > 0.0 {
            counters.reads.inc();
        }
        Tally { bytes: counters.bytes, classic_bytes: counters.classic_bytes, classic_ratio }
    }

    /// By descending d.
    pub(crate) fn totals(&self) -> Vec<ReadTotals> {
        let totals = |(&d, counters): (&u32, &ReadCounters)| ReadTotals {
            d,
            reads: counters.reads.get(),
            bytes: counters.bytes.get(),
            classic_bytes: counters.classic_bytes.get(),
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

/// The gauges, which are measured when the monitoring port is asked for them.
pub(crate) struct Monitor {
    store: Arc<Store>,
    lane: Lane,
    objects: Amount,
    share_bytes: Amount,
    free_bytes: Amount,
    damaged_shares: Amount,
}

impl Monitor {
    pub(crate) fn new(registry: &mut Registry, store: Arc<Store>, lane: Lane) -> Self {
        registry.register("node_damage_found", "Shares found damaged", store.damage_found());
        Self {
            store,
            lane,
            objects: metric(
                registry,
                "node_objects",
                "Objects whose current version the node has a share of",
            ),
            share_bytes: metric(
                registry,
                "node_share_bytes",
                "Share bytes that it holds, of any version",
            ),
            free_bytes: metric(registry, "node_free_bytes", "Bytes free on its disk"),
            damaged_shares: metric(
                registry,
                "node_damaged_shares",
                "Shares that it knows to be damaged",
            ),
        }
    }
}

impl Monitored for Monitor {
    async fn fault(&self) -> Option<String> {
        self.store.has_failed().then(|| Error::SyncFailed.to_string())
    }

    async fn measure(&self) {
        let store = self.store.clone();
        if let Ok(status) = self.lane.run(move || store.status()).await {
            self.objects.set(status.objects);
            self.share_bytes.set(status.bytes);
            self.free_bytes.set(status.free_bytes);
            self.damaged_shares.set(status.damaged);
        }
    }
}
