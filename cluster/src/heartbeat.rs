//! Telling nodes that the writer of a staged version is still at work.
//!
//! Between its stage and its commit, a write may wait for a slow node, and a refresh reads all of
//! its new shares back. Without a sign of life, a repair would take the version for a leftover.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use staircase_net::in_request;
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::v1;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Code;

use crate::{Link, Manifest};

/// Half of the shortest grace that a dealer's config allows. Most writes end before the first beat.
const INTERVAL: Duration = Duration::from_millis(500);

/// It beats until it is dropped.
pub(crate) struct Heartbeat {
    _alive: DropGuard,
}

impl Heartbeat {
    /// Each of `links` is told from its one of `arrivals` on. Until its share has arrived, a node has
    /// nothing that could be taken for a leftover, and a slow link has better things to carry.
    pub(crate) fn start(
        links: &[Arc<Link>],
        arrivals: Vec<BoxFuture<'static, ()>>,
        manifest: &Manifest,
    ) -> Self {
        let alive = CancellationToken::new();
        for (link, arrival) in links.iter().zip(arrivals) {
            let beats = beat(link.clone(), manifest.clone(), alive.clone());
            let alive = alive.clone();
            tokio::spawn(in_request(async move {
                alive.run_until_cancelled(arrival).await;
                beats.await;
            }));
        }
        Self { _alive: alive.drop_guard() }
    }
}

/// One call at a time, so that none pile up. What comes of them says nothing of the node's health.
///
/// A call under way is left to end. If it were cancelled while it connects, the channel would keep its
/// failure for the next call, by which time the node may be back.
async fn beat(link: Arc<Link>, manifest: Manifest, alive: CancellationToken) {
    while alive.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        let name = manifest.name().as_str().to_owned();
        let request = v1::TouchRequest { name, version: Some(manifest.version()) };
        let reply = tokio::time::timeout(IDLE_TIMEOUT, link.node().touch(request)).await;
        // A node of release 0.1.0 has no such method.
        if let Ok(Err(refusal)) = reply
            && matches!(refusal.code(), Code::Unimplemented | Code::PermissionDenied)
        {
            return;
        }
    }
}
