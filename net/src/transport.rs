//! The way from a caller to a server, and the settings of HTTP/2 that both ends share.

use std::task::{Context, Poll};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use futures_util::future::BoxFuture;
use http::{HeaderName, Request, Response};
use http_body_util::BodyExt;
use staircase_proto::RequestId;
use tonic::Status;
use tonic::body::Body;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceExt};

pub use crate::connect::{certificate_at, channel, following};

use crate::wire::Traffic;

/// HTTP/2 flow control. One stream fills 100 Mbit/s at a round trip of 150 ms, though its window is
/// renewed only a third at a time. A connection can make its receiver buffer no more than its window.
pub(crate) const STREAM_WINDOW: u32 = 4 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 32 << 20;

/// Bytes of one upload that wait for its connection.
pub(crate) const SEND_BUFFER: usize = 512 << 10;

/// An HTTP/2 frame can hold a whole reply. Streams take turns by the frame, so with smaller ones all
/// of a read's windows would arrive at once, and the link would then lie idle for a round trip.
pub(crate) const FRAME_LEN: u32 = staircase_proto::limits::MAX_REPLY_LEN as u32;

/// Bytes of TLS records for each system call; rustls alone would write a quarter of this.
pub(crate) const WRITE_BUFFER: usize = 272 << 10;

/// A quiet connection is pinged, so that a peer that is alive has something to send. The answer may
/// wait behind a full link, so its timeout is as good as none: the connection's meter decides.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// For looking up a name, and for TCP's handshake. A full link may lose several attempts at either.
pub(crate) const REACH_TIMEOUT: Duration = Duration::from_secs(15);

/// For the TLS handshake at either end, on a link that is not full.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The way to one server. Its calls carry their request id, and its server cannot make the caller
/// panic.
///
/// This is the one seam between a caller and a node. Beneath it are connections, or the simulator's
/// network.
#[derive(Clone)]
pub struct Guarded {
    service: BoxCloneSyncService<Request<Body>, Response<Body>, Status>,
    traffic: Traffic,
}

impl Guarded {
    /// What has moved to and from the server. It stays empty unless this came from [`following`].
    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(crate) fn with_traffic(self, traffic: Traffic) -> Self {
        Self { traffic, ..self }
    }
}

/// Guards `channel`.
pub fn guarded<S>(channel: S) -> Guarded
where
    S: Service<Request<Body>, Response = Response<Body>> + Clone + Send + Sync + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
{
    let service = channel
        .map_request(with_id)
        .map_response(without_bad_details)
        .map_err(|error: S::Error| Status::from_error(error.into()));
    Guarded { service: BoxCloneSyncService::new(service), traffic: Traffic::default() }
}

impl Service<Request<Body>> for Guarded {
    type Response = Response<Body>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Body>, Status>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.service.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.service.call(request)
    }
}

fn with_id(mut request: Request<Body>) -> Request<Body> {
    if let Ok(id) = RequestId::current().as_str().try_into() {
        request.headers_mut().insert(HeaderName::from_static(crate::request::HEADER), id);
    }
    request
}

/// tonic panics on status details that are not base64, so this removes those.
fn without_bad_details(mut response: Response<Body>) -> Response<Body> {
    drop_bad_details(response.headers_mut());
    response.map(|body| {
        Body::new(body.map_frame(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                drop_bad_details(trailers);
            }
            frame
        }))
    })
}

fn drop_bad_details(headers: &mut http::HeaderMap) {
    const DETAILS: &str = "grpc-status-details-bin";
    let valid = |value| STANDARD_NO_PAD.decode(value).is_ok() || STANDARD.decode(value).is_ok();
    if headers.get(DETAILS).is_some_and(|value| !valid(value)) {
        headers.remove(DETAILS);
    }
}

#[cfg(test)]
mod tests {
    use staircase_proto::v1::Reason;

    use super::*;

    #[test]
    fn only_bad_details_are_dropped() {
        let mut headers = Reason::Full.status("full").into_http::<()>().into_parts().0.headers;
        let reason = |headers: &mut http::HeaderMap| {
            drop_bad_details(headers);
            Reason::of(&tonic::Status::from_header_map(headers).unwrap())
        };
        assert_eq!(reason(&mut headers), Some(Reason::Full));
        headers.insert("grpc-status-details-bin", "!".parse().unwrap());
        assert_eq!(reason(&mut headers), None);
    }
}
