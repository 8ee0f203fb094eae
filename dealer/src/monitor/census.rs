//! How much more the cluster can lose. That takes a walk over every object, so however often it is
//! asked for, one walk runs at a time and there is a rest between two.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_client::{Client, ClusterStatus};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

/// The rest after a walk is this many times as long as the walk.
const REST: u32 = 10;

/// How long a caller waits for a walk before it makes do with the last one.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Census {
    client: Client,
    last: watch::Sender<Option<Arc<Count>>>,
    walk: Mutex<Option<AbortOnDropHandle<()>>>,
}

struct Count {
    /// The last walk that succeeded, and when it ended.
    good: Option<(ClusterStatus, Instant)>,
    /// Whether a walk has failed since then.
    failed: bool,
    /// How the nodes were before the last walk. The rest ends early if that changes.
    runs: Vec<Option<u64>>,
    rest_until: Instant,
}

/// `None` for a node that is down. One that has restarted may have a new disk.
fn runs(status: &ClusterStatus) -> Vec<Option<u64>> {
    status.nodes.iter().map(|node| node.as_ref().ok().map(|node| node.run)).collect()
}

/// The nodes as they are now, and the objects as they were last counted.
pub(super) struct View {
    pub(super) status: ClusterStatus,
    /// How long ago that was. `None` if there is no count or the last walk failed, and then
    /// `reads_survive` may be too high.
    pub(super) age: Option<Duration>,
}

impl Census {
    pub(super) fn new(client: Client) -> Self {
        Self { client, last: watch::Sender::new(None), walk: Mutex::default() }
    }

    pub(super) async fn view(&self) -> View {
        let cluster = self.client.as_ref();
        let mut now = cluster.status_of_nodes().await;
        // The certificate that asked is the dealer's, and whoever looks at the page has none.
        now.dealer = Some(Ok(cluster.describe().into()));
        now.certificate_expires = None;
        let mut last = self.last.subscribe();
        if self.start_if_due(runs(&now)) {
            let _ = tokio::time::timeout(PATIENCE, last.changed()).await;
        }
        let last = last.borrow().clone();
        let Some(Count { good: Some((then, ended)), failed, .. }) = last.as_deref() else {
            return View { status: now, age: None };
        };
        // Each node that has gone down or restarted since the count may have taken a share with it.
        let pairs = runs(then).into_iter().zip(runs(&now));
        let lost = pairs.filter(|(then, now)| then.is_some() && then != now).count();
        let is_current = runs(then) == runs(&now);
        let spare = then.reads_survive.and_then(|spare| spare.checked_sub(lost));
        now.objects = then.objects;
        now.degraded = then.degraded;
        now.unerased = then.unerased;
        for pair in now.nodes.iter_mut().zip(&then.nodes) {
            if let (Ok(now), Ok(then)) = pair {
                now.listing_failure.clone_from(&then.listing_failure);
            }
        }
        // A node that has come back since may have missed writes, and only a new count can tell.
        // After a failed walk, the old count still shows what was wrong, but not that all is well.
        now.objects_counted = is_current && !failed;
        now.reads_survive = now.reads_survive.min(spare);
        View { status: now, age: (!failed).then(|| ended.elapsed()) }
    }

    /// Says whether a walk is under way.
    fn start_if_due(&self, runs: Vec<Option<u64>>) -> bool {
        let mut walk = self.walk.lock();
        let resting = |count: &Arc<Count>| count.runs == runs && Instant::now() < count.rest_until;
        if self.last.borrow().as_ref().is_some_and(resting) {
            return false;
        }
        if walk.as_ref().is_none_or(AbortOnDropHandle::is_finished) {
            let count = count(self.client.clone(), runs, self.last.clone());
            *walk = Some(AbortOnDropHandle::new(tokio::spawn(count)));
        }
        true
    }
}

async fn count(client: Client, runs: Vec<Option<u64>>, last: watch::Sender<Option<Arc<Count>>>) {
    let started = Instant::now();
    // The error may name an object, and so is only logged.
    let status = client.as_ref().status("", |_| ()).await;
    let status = status.inspect_err(|error| tracing::warn!(%error, "cannot count the objects"));
    let ended = Instant::now();
    let earlier = last.borrow().as_ref().and_then(|last| last.good.clone());
    let counted = status.ok().filter(|status| status.objects_counted);
    let failed = counted.is_none();
    let good = counted.map(|status| (status, ended)).or(earlier);
    let rest_until = ended + REST * (ended - started);
    last.send_replace(Some(Arc::new(Count { good, failed, runs, rest_until })));
}
