//! The checks that every call passes before any of its request is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use staircase_proto::v1::Reason;
use staircase_proto::{Identity, RequestId};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::{Service, ServiceExt};
use tracing::Instrument;

use super::admission::{Admission, Capacity};
use super::body::{Incoming, Outgoing};
use super::connection::Peer;
use super::meter::Meters;
use super::policy::{Policy, Rule, Weight};
use super::standard;
use crate::request;

/// Stands in front of a server's routes.
#[derive(Clone)]
pub(super) struct Gate {
    routes: Routes,
    policy: Arc<Policy>,
    meters: Arc<Meters>,
    capacity: Capacity,
}

impl Gate {
    pub(super) fn new(routes: Routes, policy: Arc<Policy>, meters: Meters) -> Self {
        let capacity = Capacity::new(&policy.limits);
        Self { routes, policy, meters: meters.into(), capacity }
    }

    /// The method's name and its rule, if it is one that we serve.
    fn method<'a>(&self, path: &'a str) -> Option<(&'a str, Rule)> {
        let (service, method) = path.strip_prefix('/')?.split_once('/')?;
        if service != self.policy.service {
            return standard::rule(service);
        }
        Some((method, (self.policy.rule)(method)?))
    }

    /// Checks the caller, whom it meant to call, its role, and last the limits, so that a call that
    /// is refused for another reason takes up no room. Adds the caller to `request`.
    fn admit(
        &self,
        request: &mut Request<Body>,
        method: &str,
        rule: Option<Rule>,
    ) -> Result<(Admission, Weight), Status> {
        let Policy { cluster, identity, .. } = &*self.policy;
        let peer = request.extensions().get::<Arc<Peer>>();
        let peer = peer.ok_or_else(|| Reason::Failed.status("the call has no connection"))?.clone();
        let caller = peer.caller.clone()?;
        // A connection can outlive the certificate that opened it.
        if caller.has_expired() {
            return Err(
                Reason::Unauthenticated.status(format!("the certificate of {caller} has expired"))
            );
        }
        // Without TLS, only this shows that a config has one node's address in another's place.
        if let Ok((meant_cluster, meant)) = Identity::from_dns_names(request.uri().host())
            && (meant_cluster != *cluster || meant != *identity)
        {
            return Err(Reason::WrongNode.status(format!(
                "this is {identity} of cluster {cluster}, not {meant} of {meant_cluster}; check the config"
            )));
        }
        let rule = rule.ok_or_else(|| Status::unimplemented("there is no such method"))?;
        caller.require(rule.roles).inspect_err(|_| tracing::warn!(%caller, method, "denied"))?;

        let admission = self.capacity.admit(&peer, rule.weight)?;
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
        let id = request.headers().get(request::HEADER).and_then(|id| id.to_str().ok());
        let id = id.and_then(RequestId::new).unwrap_or_else(RequestId::random);
        let span = request::span(&id);
        let (method, rule) = self.method(request.uri().path()).unzip();
        // The name labels metrics, so a caller must not be able to make up new ones.
        let method = method.unwrap_or("unknown").to_owned();
        let admitted = span.in_scope(|| self.admit(&mut request, &method, rule));
        let [received, sent] = self.meters.bytes(&method);
        let mut metered = self.meters.start(method, span.clone());
        let routes = self.routes.clone();
        let idle = self.policy.idle();
        let serve = async move {
            let (admission, weight) = match admitted {
                Ok(admitted) => admitted,
                Err(refusal) => {
                    let response = refusal.into_http();
                    metered.saw(response.headers());
                    return Ok(response);
                }
            };
            let traffic = admission.call.traffic();
            let request =
                request.map(|body| Body::new(Incoming::new(body, weight, idle, traffic, received)));
            let response = routes.oneshot(request).await?;
            metered.saw(response.headers());
            Ok(response.map(|body| Body::new(Outgoing::new(body, admission, metered, sent))))
        };
        Box::pin(id.scope(serve.instrument(span)))
    }
}
