//! How much more the cluster can lose. That takes a walk over every object, so however often it is
//! asked for, one walk runs at a time and there is a rest between two.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use staircase_client::{Client, ClusterStatus};
use tokio::sync::watch;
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
    /// `None` if the walk failed. Its error may name an object, and so is only logged.
    status: Option<ClusterStatus>,
    ended: Instant,
    took: Duration,
}

/// The nodes as they are now, and the objects as they were last counted.
pub(super) struct View {
    pub(super) status: ClusterStatus,
    /// How long ago that was. Without a count, `reads_survive` is for the cluster's scheme.
    pub(super) age: Option<Duration>,
}

impl Census {
    pub(super) fn new(client: Client) -> Self {
        Self { client, last: watch::Sender::new(None), walk: Mutex::default() }
    }

    pub(super) async fn view(&self) -> View {
        let mut last = self.last.subscribe();
        let count = async {
            if self.start_if_due() {
                let _ = tokio::time::timeout(PATIENCE, last.changed()).await;
            }
        };
        let (mut now, ()) = tokio::join!(self.client.status_of_nodes(), count);
        let last = last.borrow().clone();
        let Some(Count { status: Some(then), ended, .. }) = last.as_deref() else {
            return View { status: now, age: None };
        };
        let pairs = then.nodes.iter().zip(&now.nodes);
        let lost = pairs.filter(|(then, now)| then.is_ok() && now.is_err()).count();
        let spare = then.reads_survive.and_then(|spare| spare.checked_sub(lost));
        (now.objects, now.degraded) = (then.objects, then.degraded);
        now.reads_survive = now.reads_survive.min(spare);
        View { status: now, age: Some(ended.elapsed()) }
    }

    /// Says whether a walk is under way.
    fn start_if_due(&self) -> bool {
        let mut walk = self.walk.lock();
        let resting = |count: &Arc<Count>| count.ended.elapsed() < REST * count.took;
        if self.last.borrow().as_ref().is_some_and(resting) {
            return false;
        }
        if walk.as_ref().is_none_or(AbortOnDropHandle::is_finished) {
            let (client, last) = (self.client.clone(), self.last.clone());
            *walk = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                let started = Instant::now();
                let status = client.status("", |_| ()).await;
                let status =
                    status.inspect_err(|error| tracing::warn!(%error, "cannot count the objects"));
                // With too few nodes up, nothing was counted.
                let enough = |status: &ClusterStatus| {
                    status.nodes.iter().flatten().count() >= client.config().scheme().threshold()
                };
                let (status, ended) = (status.ok().filter(enough), Instant::now());
                last.send_replace(Some(Count { status, ended, took: ended - started }.into()));
            })));
        }
        true
    }
}
