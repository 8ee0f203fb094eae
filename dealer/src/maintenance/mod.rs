//! Keeping objects alive: verifying, repairing and refreshing everything under a prefix.

mod diagnosis;
mod joining;
mod leftovers;
mod position;
mod rebuild;
mod refresh;
mod repair;
mod report;
pub(crate) mod schedule;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use staircase_client::{Error, PutOptions, Role};
use staircase_cluster::{Cluster, Depth, Pages, Survey, Verdict};
use staircase_net::in_request;
use tokio_util::task::AbortOnDropHandle;

use crate::Dealer;
use joining::Joiners;
use position::Position;
pub use report::{Finding, ObjectReport, Problem};

/// Objects in hand at once. Small ones are all round trips; large ones each hold some 30 MiB.
const CONCURRENCY: usize = 8;

/// How closely shares are looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Scrutiny {
    /// What the nodes' records say, which includes the damage that they have come across.
    Records,
    /// Each node also checks its share against its own checksums. No share bytes move.
    Checksums,
    /// Every step of every share is fetched and checked against the others, which finds lies too.
    #[default]
    Bytes,
}

/// How to repair.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RepairOptions {
    /// How closely to look.
    pub scrutiny: Scrutiny,
    /// Only say what would be done.
    pub dry_run: bool,
    /// How old a tombstone, or a write that was never committed, must be before it is erased. It
    /// must be longer than a message can be delayed. Nodes keep tombstones for longer by themselves.
    pub grace: Duration,
}

impl Default for RepairOptions {
    fn default() -> Self {
        // A writer that has waited this long has long since timed out, and lost its connections.
        Self { scrutiny: Scrutiny::default(), dry_run: false, grace: Duration::from_secs(3600) }
    }
}

/// A stream of one report for each name, in order. An error ends it; trouble with one object is in
/// that object's report. Dropping it stops the work, and leaves every object whole.
pub struct Walk {
    reports: Reports,
    maintainer: Maintainer,
    prefix: String,
}

type Reports = BoxStream<'static, Result<ObjectReport, Error>>;

/// What the work on each object needs.
#[derive(Clone)]
struct Maintainer {
    cluster: Arc<Cluster>,
    /// See [`Walk::bytes_done`].
    bytes: Arc<AtomicU64>,
    /// In the object at hand.
    position: Arc<Position>,
    joiners: Arc<Joiners>,
}

impl Dealer {
    /// Finds missing, damaged and inconsistent shares under `prefix`, and changes nothing.
    pub fn verify(&self, prefix: &str, scrutiny: Scrutiny) -> Walk {
        self.repair(prefix, RepairOptions { scrutiny, dry_run: true, grace: Duration::MAX })
    }

    /// Rebuilds what [`verify`](Self::verify) would find, brings stale nodes up to date, and erases
    /// leftovers. It writes only to nodes that need it.
    ///
    /// With an empty `prefix`, it also ends the joining of each node that it has left lacking nothing.
    pub fn repair(&self, prefix: &str, options: RepairOptions) -> Walk {
        let dry_run = options.dry_run;
        let maintainer = self.maintainer();
        let cluster = maintainer.cluster.clone();
        let mut walk = maintainer
            .clone()
            .walk(prefix, move |maintainer, survey| maintainer.repair(survey, options.clone()));
        if dry_run {
            return walk;
        }
        if prefix.is_empty() {
            walk.reports = maintainer.admitting_joiners(walk.reports);
        }
        // This also refuses a wrong config. The walk names the nodes that are out of reach.
        walk.after(async move {
            cluster.require(Role::Admin)?;
            cluster.repair_cluster_record().await.map(drop)
        })
    }

    /// Deals each object under `prefix` again, with a new key and new randomness. The k, z and steps
    /// of `options` override the object's own; if none is set, it keeps its threshold too.
    pub fn refresh(&self, prefix: &str, options: PutOptions) -> Walk {
        let cluster = self.client.as_ref().clone();
        self.maintainer()
            .walk(prefix, move |maintainer, survey| maintainer.refresh(survey, options.clone()))
            .after(async move {
                cluster.require(Role::Admin)?;
                cluster.check_scheme().await
            })
    }

    fn maintainer(&self) -> Maintainer {
        let cluster = self.client.as_ref().clone();
        Maintainer {
            cluster,
            bytes: Arc::default(),
            position: Arc::default(),
            joiners: Arc::default(),
        }
    }
}

impl Maintainer {
    /// Adds the steps of `joining` before and after a walk.
    fn admitting_joiners(self, reports: Reports) -> Reports {
        let start = async move {
            self.joiners.find(&self.cluster).await;
            // An error ends this stream, so a walk that stopped early admits nobody.
            stream::try_unfold((self, reports), |(maintainer, mut reports)| async {
                let Some(report) = reports.try_next().await? else {
                    for failure in maintainer.joiners.admit(&maintainer.cluster).await.failures {
                        tracing::debug!(%failure, "a node could not be caught up");
                    }
                    return Ok(None);
                };
                Ok(Some((report, (maintainer, reports))))
            })
        };
        stream::once(start).flatten().boxed()
    }

    /// Does `work` on each name under `prefix`, several at a time.
    fn walk<F>(self, prefix: &str, work: impl Fn(Maintainer, Survey) -> F + Send + 'static) -> Walk
    where
        F: Future<Output = Option<ObjectReport>> + Send + 'static,
    {
        let maintainer = self.clone();
        let surveys = surveys(self.cluster.clone(), prefix);
        // Each is a task, so that a caller who is slow with the reports cannot time its calls out.
        let spawn = move |survey: Survey| {
            let position = Arc::new(self.position.in_object(size_of_object(&survey)));
            let maintainer = Maintainer { position: position.clone(), ..self.clone() };
            let work = in_request(work(maintainer, survey)).inspect(move |_| position.finish());
            let task = AbortOnDropHandle::new(tokio::spawn(work));
            async { task.await.map_err(|_| Error::Stopped) }
        };
        let reports = surveys.map_ok(spawn).try_buffered(CONCURRENCY);
        let reports = reports.try_filter_map(|report| std::future::ready(Ok(report)));
        Walk { reports: reports.boxed(), maintainer, prefix: prefix.to_owned() }
    }

    fn add_progress(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
    }
}

/// What the nodes list of each name under `prefix`, in order.
fn surveys(cluster: Arc<Cluster>, prefix: &str) -> BoxStream<'static, Result<Survey, Error>> {
    let pages = Pages::new(&cluster, prefix, "", Depth::Thorough);
    let pages = stream::try_unfold((cluster, pages), |(cluster, mut pages)| async {
        cluster.require(Role::Admin)?;
        let page = pages.next().await?;
        Ok::<_, Error>(page.map(|page| (page, (cluster, pages))))
    });
    pages.map_ok(|page| stream::iter(page).map(Ok)).try_flatten().boxed()
}

/// 0 if the name has no object, or the nodes do not agree on one.
fn size_of_object(survey: &Survey) -> u64 {
    match &survey.verdict {
        Verdict::Current(current) => current.info().map_or(0, |object| object.size),
        Verdict::Absent | Verdict::Unsure => 0,
    }
}

impl Walk {
    /// The same walk, which begins only once `first` has succeeded.
    fn after(self, first: impl Future<Output = Result<(), Error>> + Send + 'static) -> Self {
        let reports = self.reports;
        let reports = stream::once(async { first.await.map(|()| reports) }).try_flatten();
        Self { reports: reports.boxed(), ..self }
    }

    /// Bytes worked through so far, for showing progress within a large object.
    pub fn bytes_done(&self) -> u64 {
        self.maintainer.bytes.load(Ordering::Relaxed)
    }

    /// How many of the [`total_bytes`](Self::total_bytes) lie behind. Unlike in
    /// [`bytes_done`](Self::bytes_done), each object counts once, even if it needed no work.
    pub fn position(&self) -> u64 {
        self.maintainer.position.of_walk()
    }

    /// Adds up the sizes of the objects that the walk covers. That takes a listing of its own, which
    /// can run beside the walk.
    pub fn total_bytes(&self) -> impl Future<Output = Result<u64, Error>> + Send + use<> {
        let sizes = surveys(self.maintainer.cluster.clone(), &self.prefix)
            .map_ok(|survey| size_of_object(&survey));
        sizes.try_fold(0, |sum: u64, size| std::future::ready(Ok(sum.saturating_add(size))))
    }
}

impl Stream for Walk {
    type Item = Result<ObjectReport, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.reports.poll_next_unpin(cx)
    }
}
