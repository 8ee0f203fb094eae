//! A server's plain-HTTP port for whoever watches it: `/metrics`, `/healthz`, and perhaps a page.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};
use http_body_util::Full;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use staircase_proto::internal::TlsParts;
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::{Address, ListenError};

use crate::expiry;
use crate::live::Live;
use crate::metrics::metric;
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
    mut registry: Registry,
    live: Live,
    server: impl Monitored,
) -> Result<Option<WebServer>, ListenError> {
    let Some(address) = address else { return Ok(None) };
    let gauges = SettingsGauges::new(&mut registry, &live);
    let monitor = Arc::new(Monitor { registry, live, gauges, server });
    let policy = WebPolicy { tls: None, connections: CONNECTIONS, idle: IDLE_TIMEOUT };
    let handler = move |request: http::Request<_>| {
        let monitor = monitor.clone();
        let (head, _body) = request.into_parts();
        async move { monitor.answer(&head).await }
    };
    WebServer::start(address, policy, handler).await.map(Some)
}

/// What every server shows of its settings. A certificate that it does not have has no gauge, so
/// that an alert does not take 0 for its date.
struct SettingsGauges {
    certificate: Option<Gauge>,
    https: Option<Gauge>,
    rejected: Gauge,
}

impl SettingsGauges {
    fn new(registry: &mut Registry, live: &Live) -> Self {
        let settings = live.get();
        let certificate = TlsParts::of(&settings.security).map(|_| {
            let help = "When its certificate expires, or that of a CA above it if that is sooner";
            metric(registry, "certificate_expiry_timestamp_seconds", help)
        });
        let https = settings.https.as_ref().map(|_| {
            let help = "When the certificate that it shows to S3 clients expires";
            metric(registry, "https_certificate_expiry_timestamp_seconds", help)
        });
        let help = "Whether its config or credentials have changed to something that it cannot use";
        Self { certificate, https, rejected: metric(registry, "config_rejected", help) }
    }

    fn measure(&self, live: &Live) {
        let settings = live.get();
        if let Some(gauge) = &self.certificate {
            gauge.set(expiry::seconds(&settings.security) as i64);
        }
        if let (Some(gauge), Some(https)) = (&self.https, &settings.https) {
            gauge.set(expiry::since_1970(https.expires) as i64);
        }
        self.rejected.set(live.is_rejected().into());
    }
}

struct Monitor<S> {
    registry: Registry,
    live: Live,
    gauges: SettingsGauges,
    server: S,
}

impl<S: Monitored> Monitor<S> {
    async fn answer(&self, request: &http::request::Parts) -> Response<Full<Bytes>> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return response(
                StatusCode::METHOD_NOT_ALLOWED,
                TEXT,
                "this port is read-only\n".into(),
            );
        }
        let not_found =
            || response(StatusCode::NOT_FOUND, TEXT, "try /metrics or /healthz\n".into());
        match request.uri.path() {
            "/" => match self.server.page().await {
                Some(page) => response(StatusCode::OK, HTML, page),
                None => not_found(),
            },
            "/healthz" => match self.server.fault().await.or(expiry::fault(&self.live.get())) {
                None => response(StatusCode::OK, TEXT, "ok\n".into()),
                Some(fault) => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, fault + "\n"),
            },
            "/metrics" => self.metrics().await,
            _ => not_found(),
        }
    }

    async fn metrics(&self) -> Response<Full<Bytes>> {
        self.gauges.measure(&self.live);
        self.server.measure().await;
        let mut text = String::new();
        match prometheus_client::encoding::text::encode(&mut text, &self.registry) {
            Ok(()) => response(StatusCode::OK, OPEN_METRICS, text),
            Err(error) => response(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
        }
    }
}

fn response(status: StatusCode, content_type: &'static str, text: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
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
