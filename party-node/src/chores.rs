//! What a node does by itself: it erases what is no longer needed, and scrubs its shares.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use staircase_net::server::Health;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::error::Error;
use crate::store::{Scrubber, Store};
use crate::threads::blocking;

/// How often the node looks for versions and leftovers to erase.
const COLLECT_INTERVAL: Duration = Duration::from_secs(1);

/// The pause when freeing fails, as it does in sled on a full disk.
const FREE_RETRY: Duration = Duration::from_secs(10);

/// The pause when scrubbing fails, as it does on a full disk.
const SCRUB_RETRY: Duration = Duration::from_secs(600);

/// The tasks that do the chores. Dropping this stops them.
pub(crate) struct Chores {
    _collecting: AbortOnDropHandle<()>,
    _freeing: AbortOnDropHandle<()>,
    _scrubbing: AbortOnDropHandle<()>,
}

impl Chores {
    /// `health` is told if the store fails for good.
    pub(crate) fn spawn(store: &Arc<Store>, health: Option<Health>) -> Self {
        Self {
            _collecting: AbortOnDropHandle::new(tokio::spawn(collect(store.clone(), health))),
            _freeing: AbortOnDropHandle::new(tokio::spawn(free(store.clone()))),
            _scrubbing: AbortOnDropHandle::new(tokio::spawn(scrub(store.clone()))),
        }
    }
}

async fn collect(store: Arc<Store>, health: Option<Health>) {
    let mut was_failing = false;
    loop {
        sleep(COLLECT_INTERVAL).await;
        if let Some(health) = &health
            && store.has_failed()
        {
            health.set_serving(false).await;
        }

        let collecting = store.clone();
        let result = blocking(&**store.host(), move || collecting.collect()).await;
        // A lasting failure is logged once, and not every second.
        if let Err(error) = &result
            && !was_failing
        {
            tracing::error!(%error, "cannot erase old versions");
        }
        was_failing = result.is_err();
    }
}

async fn free(store: Arc<Store>) {
    loop {
        let freeing = store.clone();
        let started = Instant::now();
        match blocking(&**store.host(), move || freeing.free_some()).await {
            // Calls get the disk to themselves for at least half of the time.
            Ok(true) => sleep(started.elapsed()).await,
            Ok(false) => store.has_more_to_free().await,
            Err(error) => {
                tracing::warn!(%error, "cannot free the space of an erased share");
                sleep(FREE_RETRY).await;
            }
        }
    }
}

async fn scrub(store: Arc<Store>) {
    if store.config().scrub_rate == 0 {
        return;
    }
    loop {
        let Err(error) = scrub_until_failure(&store).await;
        tracing::warn!(%error, "scrubbing has to pause");
        sleep(SCRUB_RETRY).await;
    }
}

async fn scrub_until_failure(store: &Arc<Store>) -> Result<Infallible, Error> {
    let host = &**store.host();
    let scrubbed = store.clone();
    let mut scrubber = blocking(host, move || Scrubber::new(scrubbed)).await?;
    let mut rest = Duration::ZERO;
    loop {
        sleep(rest).await;
        // The scrubber goes to a thread for each step, and comes back with the result.
        let step = move || {
            let rest = scrubber.step()?;
            Ok((scrubber, rest))
        };
        (scrubber, rest) = blocking(host, step).await?;
    }
}
