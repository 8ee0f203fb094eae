//! Connecting to a server, and making sure that it is the one that was meant.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use futures_util::future::BoxFuture;
use http::{HeaderName, Request, Response};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use staircase_proto::internal::TlsParts;
use staircase_proto::{Address, ClusterId, Identity, RequestId, Security};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tonic::Status;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceExt};

use crate::tls;

/// HTTP/2 flow control. One stream fills 300 Mbit/s at a round trip of 50 ms, and a connection can
/// make its receiver buffer no more than its window.
pub(crate) const STREAM_WINDOW: u32 = 2 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 16 << 20;

/// An HTTP/2 frame can hold a whole reply. Streams take turns by the frame, so with smaller ones all
/// of a read's windows would arrive at once, and the link would then lie idle for a round trip.
pub(crate) const FRAME_LEN: u32 = staircase_proto::limits::MAX_REPLY_LEN as u32;

/// Bytes of TLS records for each system call; rustls alone would write a quarter of this.
pub(crate) const WRITE_BUFFER: usize = 272 << 10;

/// A peer that was cut off sends no reset; unanswered pings are how we find out.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// For the TCP and TLS handshakes together, at either end.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A channel to `server` of `cluster` that connects on first use, and again after a failure. It
/// needs a Tokio runtime.
///
/// Calls have the server's DNS name as their authority. TLS proves that name; without TLS the
/// server still refuses a call that was meant for another.
pub fn channel(
    address: &Address,
    security: &Security,
    cluster: &ClusterId,
    server: Identity,
) -> Result<Channel, tonic::transport::Error> {
    let name = server.dns_names(cluster).concat();
    let endpoint = Endpoint::from_shared(format!("http://{name}"))?
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_LEN)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    let target = Arc::new(Target {
        address: address.clone(),
        security: security.clone(),
        cluster: cluster.clone(),
        server,
    });
    let connector = tower::service_fn(move |_| {
        let target = target.clone();
        async move { target.connect().await.map(TokioIo::new) }
    });
    Ok(endpoint.connect_with_connector_lazy(connector))
}

/// Where a channel connects to, and who must answer there.
struct Target {
    address: Address,
    security: Security,
    cluster: ClusterId,
    server: Identity,
}

impl Target {
    async fn connect(&self) -> io::Result<Either<TlsStream<TcpStream>, TcpStream>> {
        let stream = TcpStream::connect((self.address.host(), self.address.port())).await?;
        stream.set_nodelay(true)?;
        let Some(own) = TlsParts::of(&self.security) else { return Ok(Either::Right(stream)) };
        handshake(stream, &own, &self.cluster, &self.server).await.map(Either::Left)
    }
}

/// Starts TLS, and checks that the other end is `server` of `cluster`.
async fn handshake(
    stream: TcpStream,
    own: &TlsParts<'_>,
    cluster: &ClusterId,
    server: &Identity,
) -> io::Result<TlsStream<TcpStream>> {
    let name =
        ServerName::try_from(server.dns_names(cluster).concat()).map_err(io::Error::other)?;
    let mut stream =
        tokio_rustls::TlsConnector::from(own.client.clone()).connect(name, stream).await?;
    let (_, session) = stream.get_mut();
    session.set_buffer_limit(Some(WRITE_BUFFER));
    let checked =
        tls::peer_of(session).and_then(|peer| tls::check(own, &peer, cluster, Some(server)));
    checked.map_err(|error| io::Error::other(error.to_string()))?;
    Ok(stream)
}

/// The way to one server. Its calls carry their request id, and its server cannot make the caller
/// panic.
///
/// This is the one seam between a caller and a node. Beneath it is a [`channel`], or the simulator's
/// network.
#[derive(Clone)]
pub struct Guarded(BoxCloneSyncService<Request<Body>, Response<Body>, Status>);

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
    Guarded(BoxCloneSyncService::new(service))
}

impl Service<Request<Body>> for Guarded {
    type Response = Response<Body>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Body>, Status>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.0.call(request)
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
