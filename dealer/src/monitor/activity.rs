//! What the dealer has done: its counters, and how far its repairs are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, ready};

use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use staircase_client::{Error, NodeFailure, ReadReport};
use staircase_net::metrics::metric;
use tokio::time::Instant;

use crate::{ObjectReport, Walk};

/// Whether a walk shows on the status page as a repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WalkKind {
    Repair,
    /// A verify, a dry run or a refresh.
    Other,
}

/// The dealer's counters, and its repairs.
pub(crate) struct Activity {
    reads: Family<[(&'static str, usize); 1], Counter>,
    missed: Family<[(&'static str, usize); 1], Counter>,
    found: Family<[(&'static str, &'static str); 1], Counter>,
    fixed: Family<[(&'static str, &'static str); 1], Counter>,
    passes: Counter,
    repairs: Mutex<Repairs>,
}

#[derive(Clone, Default)]
pub(super) struct Repairs {
    /// How many have started, which gives each its id.
    started: u64,
    pub(super) running: BTreeMap<u64, Progress>,
    pub(super) last: Option<EndedRepair>,
}

#[derive(Clone)]
pub(super) struct EndedRepair {
    pub(super) progress: Progress,
    pub(super) ended: Instant,
    /// Whether it got to the last name.
    pub(super) complete: bool,
}

/// Counts of objects.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    pub(super) checked: u64,
    pub(super) repaired: u64,
    pub(super) left: u64,
}

/// A repair that is on the books until it is dropped.
struct Running {
    activity: Arc<Activity>,
    id: u64,
    complete: bool,
}

impl Activity {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        Self {
            reads: metric(registry, "dealer_reads", "Gets, by the fewest nodes decoded from"),
            missed: metric(registry, "dealer_missed", "Changes that a node missed"),
            found: metric(registry, "dealer_findings", "Problems that a verify or a repair found"),
            fixed: metric(registry, "dealer_repairs", "Problems that were put right"),
            passes: metric(registry, "dealer_repair_passes", "Repairs that ran to their end"),
            repairs: Mutex::default(),
        }
    }

    pub(crate) fn read(&self, report: &ReadReport) {
        self.reads.get_or_create(&[("d", report.d)]).inc();
    }

    pub(crate) fn missed(&self, missed: &[NodeFailure]) {
        for failure in missed {
            self.missed.get_or_create(&[("node", failure.node())]).inc();
        }
    }

    pub(super) fn repairs(&self) -> Repairs {
        self.repairs.lock().clone()
    }

    /// Counts what a walk finds as its reports pass. A repair also shows its progress.
    pub(crate) fn follow(
        self: &Arc<Self>,
        mut walk: Walk,
        kind: WalkKind,
    ) -> impl Stream<Item = Result<ObjectReport, Error>> + Unpin + use<> {
        let activity = self.clone();
        let mut running = (kind == WalkKind::Repair).then(|| Running::new(self));
        stream::poll_fn(move |cx| {
            let next = ready!(walk.poll_next_unpin(cx));
            if let Some(Ok(report)) = &next {
                activity.count(report);
                if let Some(running) = &running {
                    running.note(report);
                }
            } else if let Some(mut ended) = running.take() {
                // Dropping it records that it has ended.
                ended.complete = next.is_none();
            }
            Poll::Ready(next)
        })
    }

    fn count(&self, report: &ObjectReport) {
        for finding in &report.findings {
            let kind = [("kind", finding.problem.kind())];
            self.found.get_or_create(&kind).inc();
            self.fixed.get_or_create(&kind).inc_by(finding.fixed.into());
        }
    }
}

impl Running {
    fn new(activity: &Arc<Activity>) -> Self {
        let repairs = &mut *activity.repairs.lock();
        repairs.started += 1;
        repairs.running.insert(repairs.started, Progress::default());
        Self { activity: activity.clone(), id: repairs.started, complete: false }
    }

    fn note(&self, report: &ObjectReport) {
        let mut repairs = self.activity.repairs.lock();
        let progress = repairs.running.entry(self.id).or_default();
        progress.checked += u64::from(report.exists);
        progress.repaired += u64::from(report.repaired_damage().next().is_some());
        progress.left += u64::from(report.is_damaged());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut repairs = self.activity.repairs.lock();
        let progress = repairs.running.remove(&self.id).unwrap_or_default();
        repairs.last =
            Some(EndedRepair { progress, ended: Instant::now(), complete: self.complete });
        self.activity.passes.inc_by(self.complete.into());
    }
}
