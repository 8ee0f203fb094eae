//! Where the store's work runs.
//!
//! sled and the files block, and sled's async flush can deadlock, so all of it runs on threads.
//! They are few, because each thread that has used sled holds on to dead pages and a malloc arena.
//! They come in lanes, so that writes that wait for a sync cannot keep reads waiting, nor either of
//! them the question whether the node is alive.

use std::sync::Arc;

use staircase_net::host::Host;
use tokio::sync::Semaphore;

use crate::error::Error;

/// Runs blocking work on at most so many threads at a time.
#[derive(Clone)]
pub(crate) struct Lane {
    host: Arc<dyn Host>,
    threads: Arc<Semaphore>,
}

pub(crate) struct Lanes {
    /// Its width is how many changes can share one sync.
    pub(crate) writes: Lane,
    pub(crate) reads: Lane,
    /// For answers that show a change whose sync is still under way.
    pub(crate) syncs: Lane,
    pub(crate) status: Lane,
}

impl Lanes {
    pub(crate) fn new(host: &Arc<dyn Host>) -> Self {
        let lane = |width| Lane { host: host.clone(), threads: Arc::new(Semaphore::new(width)) };
        Self { writes: lane(24), reads: lane(12), syncs: lane(2), status: lane(2) }
    }
}

impl Lane {
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        // Work that is queued cannot be cancelled with its call, so calls wait here instead.
        let permit = self.threads.clone().acquire_owned().await;
        let work_with_permit = move || {
            let _permit = permit;
            work()
        };
        blocking(&*self.host, work_with_permit).await
    }
}

/// Runs blocking work outside any lane. It is for the node's own chores, which run one at a time.
pub(crate) async fn blocking<T: Send + 'static>(
    host: &dyn Host,
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    host.run_blocking(work).await.map_err(|_| Error::Stopping)?
}
