//! A server's plain-HTTP port for whoever watches it: `/metrics`, `/healthz`, and perhaps a page.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use http_body_util::Full;
use prometheus_client::registry::Registry;
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::{Address, ListenError};

use crate::web::{WebPolicy, WebServer};

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A few scrapers and browsers. Each request can cost a call to every node.
const CONNECTIONS: usize = 64;

/// What a server shows. None of it may name an object.
pub trait Monitored: Send + Sync + 'static {
    /// Why the server cannot do its work, if it cannot.
    fn fault(&self) -> impl Future<Output = Option<String>> + Send {
        async { None }
    }

    /// Brings the gauges up to date before a scrape.
    fn measure(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// The page at `/`. It can use inline styles, and nothing else.
    fn page(&self) -> impl Future<Output = Option<String>> + Send {
        async { None }
    }
}

/// For a server with counters only.
impl Monitored for () {}

/// Starts serving, if there is an address.
pub async fn serve(
    address: Option<&Address>,
    registry: Registry,
    server: impl Monitored,
) -> Result<Option<WebServer>, ListenError> {
    let Some(address) = address else { return Ok(None) };
    let shared = Arc::new((registry, server));
    let policy = WebPolicy { tls: None, connections: CONNECTIONS, idle: IDLE_TIMEOUT };
    let handler = move |request: http::Request<_>| {
        let (shared, (request, _)) = (shared.clone(), request.into_parts());
        async move { respond(answer(&request, &shared.0, &shared.1).await) }
    };
    WebServer::start(address, policy, handler).await.map(Some)
}

type Answer = (StatusCode, &'static str, String);

async fn answer(
    request: &http::request::Parts,
    registry: &Registry,
    server: &impl Monitored,
) -> Answer {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return (StatusCode::METHOD_NOT_ALLOWED, TEXT, "this port is read-only\n".into());
    }
    let not_found = || (StatusCode::NOT_FOUND, TEXT, "try /metrics or /healthz\n".into());
    match request.uri.path() {
        "/" => server.page().await.map_or_else(not_found, |page| (StatusCode::OK, HTML, page)),
        "/healthz" => match server.fault().await {
            None => (StatusCode::OK, TEXT, "ok\n".into()),
            Some(fault) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, fault + "\n"),
        },
        "/metrics" => {
            server.measure().await;
            let mut text = String::new();
            match prometheus_client::encoding::text::encode(&mut text, registry) {
                Ok(()) => (StatusCode::OK, OPEN_METRICS, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
            }
        }
        _ => not_found(),
    }
}

fn respond((status, kind, text): Answer) -> Response<Full<Bytes>> {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
