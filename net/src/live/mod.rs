//! The settings that can change under a running process: credentials, revoked keys and addresses.
//!
//! - `source` notices that a config file has changed, or a file that it names.
//! - `follow` loads them, and decides whether they may replace what is in use.
//! - Servers and channels hold a [`Live`]. Each new connection takes the settings of its moment, and
//!   each open one is cut as soon as newer settings refuse its peer.

mod follow;
mod source;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::pki_types::CertificateDer;
use staircase_proto::{Address, ClusterId, CredentialsError, Security};
use tokio::sync::watch;

use crate::tls::{self, End, Https};

pub use source::Source;

/// The part of a config that connections are made from.
#[derive(Debug, Clone)]
pub struct Settings {
    /// The cluster's id. It never changes.
    pub cluster: ClusterId,
    /// The process's credentials, and the keys that it refuses.
    pub security: Security,
    /// The nodes that it calls, node 1 first. Their number never changes.
    pub nodes: Vec<Address>,
    /// The dealer that it calls.
    pub dealer: Option<Address>,
    /// What a gateway shows to S3 clients.
    pub https: Option<Https>,
}

impl Settings {
    /// Those of a process that calls nobody.
    pub fn new(cluster: ClusterId, security: Security) -> Self {
        Self { cluster, security, nodes: Vec::new(), dealer: None, https: None }
    }
}

/// A process's current [`Settings`]. Clones are cheap, and see the same changes.
#[derive(Debug, Clone)]
pub struct Live {
    settings: watch::Receiver<Arc<Settings>>,
    is_rejected: Arc<AtomicBool>,
}

impl Live {
    /// Settings that never change.
    pub fn fixed(settings: Settings) -> Self {
        Self::start(settings, None)
    }

    /// Settings that follow `source`, if there is one, until the last clone is dropped. That needs a
    /// Tokio runtime.
    pub fn start(settings: Settings, source: Option<Source>) -> Self {
        let (sender, settings) = watch::channel(Arc::new(settings));
        let is_rejected = Arc::<AtomicBool>::default();
        if let Some(source) = source {
            tokio::spawn(follow::run(source, sender, is_rejected.clone()));
        }
        Self { settings, is_rejected }
    }

    /// The settings of this moment.
    pub fn get(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Whether the files have changed to something that could not be taken up.
    pub fn is_rejected(&self) -> bool {
        self.is_rejected.load(Ordering::Relaxed)
    }

    /// Completes once the settings refuse a peer that showed `chain`, and says why. `checked` are
    /// those that accepted it, which may be out of date by the end of a handshake.
    pub(crate) async fn until_refused(
        mut self,
        mut checked: Arc<Settings>,
        chain: &[CertificateDer<'static>],
        end: End<'_>,
    ) -> CredentialsError {
        loop {
            let changed = self.settings.wait_for(|now| !Arc::ptr_eq(now, &checked));
            let Ok(newer) = changed.await.map(|newer| newer.clone()) else {
                return std::future::pending().await;
            };
            if let Err(refusal) = tls::verify(&newer.security, chain, &newer.cluster, end) {
                return refusal;
            }
            checked = newer;
        }
    }
}
