//! sled and the files block, and sled's async flush can deadlock, so all of it runs on threads.
//!
//! They are few, because each thread that has used sled holds on to dead pages and a malloc arena.
//! They come in lanes, so that writes that wait for a sync cannot keep reads waiting, nor either of
//! them the question whether the node is alive.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tracing::Span;

use crate::Error;

/// So many threads at a time.
#[derive(Clone)]
pub(crate) struct Lane(Arc<Semaphore>);

pub(crate) struct Lanes {
    /// This many changes can share one sync.
    pub(crate) writes: Lane,
    pub(crate) reads: Lane,
    /// For answers that show a change whose sync is still under way.
    pub(crate) syncs: Lane,
    pub(crate) status: Lane,
}

impl Default for Lanes {
    fn default() -> Self {
        let [writes, reads, syncs, status] =
            [24, 12, 2, 2].map(|count| Lane(Semaphore::new(count).into()));
        Self { writes, reads, syncs, status }
    }
}

impl Lane {
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        // Work that is queued cannot be cancelled with its call, so calls wait here instead.
        let permit = self.0.clone().acquire_owned().await;
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }
}

/// For the node's own chores, which run one at a time.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let span = Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await.map_err(|_| Error::Stopping)?
}
