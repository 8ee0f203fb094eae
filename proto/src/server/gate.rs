//! The checks that every call passes before any of its request is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::{Service, ServiceExt};

use super::body::{Incoming, Outgoing};
use super::connection::{Call, Peer};
use super::{Policy, Weight};
use crate::v1::Reason;
use crate::{Escaped, Identity};

#[derive(Clone)]
pub(super) struct Gate {
    routes: Routes,
    policy: Arc<Policy>,
    calls: Arc<Semaphore>,
    transfers: Arc<Semaphore>,
}

/// What a call holds until its reply has been sent.
pub(super) struct Admission {
    pub(super) call: Call,
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

fn take(permits: &Arc<Semaphore>, limit: u32, what: &str) -> Result<OwnedSemaphorePermit, Status> {
    let busy = |_| Reason::Busy.status(format!("the server is at its limit of {limit} {what}"));
    permits.clone().try_acquire_owned().map_err(busy)
}

impl Gate {
    pub(super) fn new(routes: Routes, policy: Arc<Policy>) -> Self {
        let [calls, transfers] = [policy.limits.calls, policy.limits.transfers]
            .map(|limit| Arc::new(Semaphore::new(limit as usize)));
        Self { routes, policy, calls, transfers }
    }

    fn admit(&self, request: &mut Request<Body>) -> Result<(Admission, Weight), Status> {
        let Policy { cluster, identity, limits, rule, .. } = &*self.policy;
        let peer = request.extensions().get::<Arc<Peer>>();
        let peer = peer.ok_or_else(|| Reason::Failed.status("the call has no connection"))?.clone();
        let caller = peer.caller.clone()?;
        // A connection can outlive the certificate that opened it.
        if caller.0.as_ref().is_some_and(|certificate| certificate.time_left().is_none()) {
            return Err(
                Reason::Unauthenticated.status(format!("the certificate of {caller} has expired"))
            );
        }
        if let Ok((meant_cluster, meant)) = Identity::from_dns_names(request.uri().host())
            && (&meant_cluster, &meant) != (cluster, identity)
        {
            return Err(Reason::WrongNode.status(format!(
                "this is {identity} of cluster {cluster}, not {meant} of {meant_cluster}; check the config"
            )));
        }
        let method = request.uri().path().rsplit('/').next().unwrap_or_default();
        let rule = rule(method).ok_or_else(|| Status::unimplemented("there is no such method"))?;
        caller
            .require(rule.roles)
            .inspect_err(|_| tracing::warn!(%caller, method = %Escaped(method), "denied"))?;

        let call = take(&self.calls, limits.calls, "calls")?;
        let transfer = (rule.weight != Weight::Light)
            .then(|| take(&self.transfers, limits.transfers, "transfers"));
        let admission =
            Admission { _permits: (call, transfer.transpose()?), call: peer.start_call() };
        request.extensions_mut().insert(caller);
        Ok((admission, rule.weight))
    }
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let (admitted, routes, idle) =
            (self.admit(&mut request), self.routes.clone(), self.policy.limits.idle());
        Box::pin(async move {
            let (admission, weight) = match admitted {
                Ok(admitted) => admitted,
                Err(refusal) => return Ok(refusal.into_http()),
            };
            let request = request.map(|body| Body::new(Incoming::new(body, weight, idle)));
            let response = routes.oneshot(request).await?;
            Ok(response.map(|body| Body::new(Outgoing::new(body, admission))))
        })
    }
}
