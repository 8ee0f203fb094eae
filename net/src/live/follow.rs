//! Taking up changed files: all of them or none, and only if the process can go on working.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use staircase_proto::internal::TlsParts;
use staircase_proto::{ConfigError, CredentialsError, Identity, Role};
use tokio::sync::watch;

use super::Settings;
use super::source::{Snapshot, Source};
use crate::tls::{self, End};

/// How often the files are looked at. They must also stay as they are for this long before they are
/// loaded, so that an editor can finish, and a key can follow its certificate.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Files that were rejected are tried again even if untouched, since the cause may have been a lack
/// of file descriptors or a slow clock. The complaint is repeated too.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// Why changed files are not taken up.
#[derive(Debug, thiserror::Error)]
enum Rejection {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("`revoked` is gone, as if the file were cut short; to accept all keys, leave it as []")]
    RevokedGone,
    #[error("{0} can change only with a restart")]
    Fixed(&'static str),
}

struct Follower {
    source: Source,
    settings: watch::Sender<Arc<Settings>>,
    is_rejected: Arc<AtomicBool>,
    seen: Snapshot,
    /// When to load what was seen. `None` once it is in use.
    due: Option<Instant>,
}

/// Sends each usable change of `source` to `settings`, for as long as anyone listens.
pub(super) async fn run(
    source: Source,
    settings: watch::Sender<Arc<Settings>>,
    is_rejected: Arc<AtomicBool>,
) {
    let seen = source.first.clone();
    let mut follower = Follower { source, settings, is_rejected, seen, due: None };
    while !follower.settings.is_closed() {
        tokio::time::sleep(POLL_INTERVAL).await;
        // The files may be on a disk that hangs.
        let poll = tokio::task::spawn_blocking(move || {
            follower.poll();
            follower
        });
        let Ok(returned) = poll.await else { return };
        follower = returned;
    }
}

impl Follower {
    fn poll(&mut self) {
        let file = &self.source.path;
        if !self.seen.is_current() {
            self.seen = Snapshot::take(file);
            self.due = Some(Instant::now());
            return;
        }
        if self.due.is_none_or(|due| Instant::now() < due) {
            return;
        }
        // The one that was seen may have come from a read that failed.
        let snapshot = Snapshot::take(file);
        let loaded = self.load(&snapshot);
        // What was read during a write may be half old and half new. The next poll starts again.
        if !self.seen.is_current() {
            return;
        }
        self.seen = snapshot;
        self.is_rejected.store(loaded.is_err(), Ordering::Relaxed);
        match loaded {
            Ok(settings) => {
                self.due = None;
                self.settings.send_replace(Arc::new(settings));
                tracing::info!(?file, "took up the changed config");
                let keys = self.seen.needing_restart(&self.source.first);
                if !keys.is_empty() {
                    tracing::warn!(?file, ?keys, "these keys take effect only after a restart");
                }
            }
            Err(cause) => {
                self.due = Some(Instant::now() + RETRY_INTERVAL);
                tracing::error!(?file, %cause, "cannot use the changed config; the old settings stay");
            }
        }
    }

    fn load(&self, snapshot: &Snapshot) -> Result<Settings, Rejection> {
        let old = self.settings.borrow().clone();
        let new = (self.source.load)(&self.source.path)?;
        // A file that was cut off between two lines still parses, and must not let a thief back in.
        let has_revoked = TlsParts::of(&old.security).is_some_and(|tls| !tls.revoked.is_empty());
        if has_revoked && !snapshot.has("revoked") {
            return Err(Rejection::RevokedGone);
        }
        check_shape(&old, &new)?;
        check_credentials(&old, &new)?;
        Ok(new)
    }
}

/// What the rest of the process was built around must stay.
fn check_shape(old: &Settings, new: &Settings) -> Result<(), Rejection> {
    let has_tls = |settings: &Settings| TlsParts::of(&settings.security).is_some();
    let changes = [
        (old.cluster != new.cluster, "`cluster`"),
        (old.nodes.len() != new.nodes.len(), "the number of `nodes`"),
        (old.dealer.is_some() != new.dealer.is_some(), "whether there is a `dealer`"),
        (old.https.is_some() != new.https.is_some(), "whether there is `https`"),
        (has_tls(old) != has_tls(new), "whether there is `tls`"),
    ];
    let change = changes.into_iter().find(|(has_changed, _)| *has_changed);
    change.map_or(Ok(()), |(_, what)| Err(Rejection::Fixed(what)))
}

/// Refuses credentials that peers would refuse: those in use may well work for months yet.
fn check_credentials(old: &Settings, new: &Settings) -> Result<(), Rejection> {
    let Some(in_use) = TlsParts::of(&old.security) else { return Ok(()) };
    let end = match &in_use.own.identity {
        Identity::Client { .. } => End::Caller,
        server => End::Server(server),
    };
    let as_peers_would = |settings: &Settings| match TlsParts::of(&settings.security) {
        Some(tls) => tls::verify(&settings.security, &tls.trust.chain, &settings.cluster, end),
        None => Ok(()),
    };
    if let Err(fault) = as_peers_would(new) {
        // A fault that is there already must not hold a revocation up. The certificate may have
        // expired, or be from a CA that only its peers list.
        if !as_peers_would(old).is_err_and(|known| known.to_string() == fault.to_string()) {
            return Err(fault.into());
        }
    }
    let loses = |role| old.security.has(role) && !new.security.has(role);
    if [Role::Reader, Role::Writer, Role::Admin].into_iter().any(loses) {
        return Err(Rejection::Fixed("a role that the certificate has"));
    }
    Ok(())
}
