//! The wall clock, randomness and threads.
//!
//! Callers and nodes take these from a [`Host`] and from nowhere else, so that the simulator can
//! replay a run from its seed. Durations need no such seam: they come from `tokio::time`, which the
//! simulator pauses.

use std::sync::Arc;
use std::time::SystemTime;

use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::oneshot;
use tracing::Span;
use zeroize::Zeroizing;

/// The machine that a process runs on.
pub trait Host: Send + Sync + 'static {
    /// The wall clock. The order of versions never depends on it.
    fn now(&self) -> SystemTime;

    /// Fills `bytes` with randomness. Keys are made from it.
    fn fill_random(&self, bytes: &mut [u8]);

    /// Starts `work` where it may block. It runs to its end even if nobody waits for it.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
}

/// Blocking work gave no result: it panicked, or the runtime is shutting down.
#[derive(Debug)]
pub struct Stopped;

impl dyn Host {
    /// `N` random bytes.
    pub fn random_bytes<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes);
        bytes
    }

    /// A random number.
    pub fn random_u64(&self) -> u64 {
        u64::from_le_bytes(self.random_bytes())
    }

    /// A cryptographic generator with a seed of its own.
    pub fn rng(&self) -> StdRng {
        let mut seed = Zeroizing::new([0; 32]);
        self.fill_random(&mut *seed);
        StdRng::from_seed(*seed)
    }

    /// Runs `work` where it may block, within the current log span, and gives its result.
    pub async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, result) = oneshot::channel();
        let span = Span::current();
        self.spawn_blocking(Box::new(move || {
            // Nobody may be waiting any more.
            let _ = sender.send(span.in_scope(work));
        }));
        result.await.map_err(|_| Stopped)
    }
}

/// The real machine.
pub fn system() -> Arc<dyn Host> {
    Arc::new(System)
}

struct System;

impl Host for System {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        rand::fill(bytes);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }
}
