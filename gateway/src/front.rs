//! What happens to a request before s3s sees it, and to its reply afterwards.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use s3s::service::S3Service;
use s3s::{Body, S3Error, S3Result, s3_error};
use staircase_net::server::Meters;
use staircase_proto::RequestId;
use tracing::Instrument;

use crate::body::Tap;
use crate::error::unsupported;
use crate::xml;

pub(crate) struct Front {
    s3: S3Service,
    meters: Meters,
}

/// The name of a request's operation, once it is known to be one of ours.
#[derive(Clone, Default)]
pub(crate) struct Operation(pub(crate) Arc<Mutex<Option<&'static str>>>);

impl Operation {
    /// Whether it moves any number of bytes while its client only waits.
    fn copies(&self) -> bool {
        matches!(*self.0.lock(), Some("CopyObject" | "UploadPartCopy" | "CompleteMultipartUpload"))
    }
}

/// Counts a request when its reply has been sent, or dropped.
struct Ending {
    front: Arc<Front>,
    operation: Operation,
    status: Option<StatusCode>,
    started: Instant,
    tap: Arc<Tap>,
    sent: usize,
}

/// The decoded names and values of a query.
pub(crate) fn query(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    pairs.map(move |pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        (decode(name), decode(value))
    })
}

/// Refuses all but SigV4 in a header or a URL, and that too if it leaves out a header which counts.
/// s3s would take the others, and would hold a form's file in memory before asking who sent it.
fn check_signing(request: &Request<Incoming>) -> S3Result<()> {
    let (headers, mut lists) = (request.headers(), Vec::new());
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let is_form = |kind| text(kind).to_ascii_lowercase().contains("multipart/form-data");
    let has = |wanted| query(request.uri()).any(|(name, _)| name == wanted);
    if request.method() == Method::POST && headers.get_all(header::CONTENT_TYPE).iter().any(is_form)
    {
        return Err(unsupported("an upload from a form"));
    }
    let in_header: Vec<_> = headers.get_all(header::AUTHORIZATION).iter().map(text).collect();
    if has("Signature") || in_header.iter().any(|value| !value.starts_with("AWS4-HMAC-SHA256")) {
        return Err(s3_error!(InvalidRequest, "Please use AWS4-HMAC-SHA256."));
    }
    for value in &in_header {
        let rests = value.split("SignedHeaders=").skip(1);
        lists.extend(rests.filter_map(|rest| rest.split(',').next().map(Cow::from)));
    }
    lists.extend(
        query(request.uri())
            .filter(|(name, _)| name == "X-Amz-SignedHeaders")
            .map(|(_, list)| list),
    );
    // s3s leaves a header that it cannot read out of the signature, even if it is listed.
    if headers.iter().any(|(name, value)| {
        name.as_str().starts_with("x-amz-") && str::from_utf8(value.as_bytes()).is_err()
    }) {
        return Err(s3_error!(InvalidArgument, "an x-amz- header is not UTF-8"));
    }
    let [signed] = &lists[..] else {
        return Err(s3_error!(AccessDenied, "a request must be signed, in one way"));
    };
    // The hash of the payload is part of a signature in any case.
    let counts = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    let mut needed = headers.keys().map(|name| name.as_str()).filter(counts).chain(["host"]);
    match needed.find(|name| !signed.split(';').any(|signed| signed == *name)) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

fn refuse(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}

impl Front {
    pub(crate) fn new(s3: S3Service, meters: Meters) -> Self {
        Self { s3, meters }
    }

    pub(crate) async fn serve(self: Arc<Self>, mut request: Request<Incoming>) -> Response<Body> {
        let (id, tap) = (RequestId::random(), Arc::new(Tap::new(request.method() == Method::POST)));
        let mut ending = Ending {
            front: self.clone(),
            operation: Operation::default(),
            status: None,
            started: Instant::now(),
            tap: tap.clone(),
            sent: 0,
        };
        request.extensions_mut().insert(ending.operation.clone());
        request.extensions_mut().insert(tap.clone());
        // hyper sends no "100 Continue" for an empty body. The AWS CLI then takes this reply's status
        // for that of its next upload on the connection too, even of one that we refuse.
        let skips_continue = request.headers().contains_key(header::EXPECT)
            && http_body::Body::is_end_stream(request.body());
        let (front, operation) = (self.clone(), ending.operation.clone());
        let answer = async move {
            let reply = async {
                check_signing(&request)?;
                let reply = front.s3.call(request.map(|body| tap.watch(body))).await;
                reply.map_err(|_| s3_error!(InternalError, "the reply could not be written"))
            };
            xml::escape_returns(reply.await.unwrap_or_else(refuse))
        };
        let answer = id.clone().scope(answer.instrument(staircase_net::request::span(&id)));
        let mut response = xml::keeping_alive(Box::pin(answer), || operation.copies()).await;
        if let Ok(id) = id.as_str().try_into() {
            response.headers_mut().insert("x-amz-request-id", id);
        }
        // A reply that comes before its request was read leaves the connection out of step.
        if skips_continue || !ending.tap.is_drained() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        ending.status = Some(response.status());
        let length = http_body::Body::size_hint(response.body()).exact();
        let has_body =
            !matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        if let Some(length) = length.filter(|_| has_body) {
            response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
        }
        response.map(|body| {
            Body::http_body_unsync(body.map_frame(move |frame| {
                ending.sent(frame.data_ref());
                frame
            }))
        })
    }
}

impl Ending {
    fn sent(&mut self, data: Option<&Bytes>) {
        self.sent += data.map_or(0, Bytes::len);
    }
}

impl Drop for Ending {
    fn drop(&mut self) {
        let (method, meters) = (self.operation.0.lock().unwrap_or("refused"), &self.front.meters);
        let [received, sent] = meters.bytes(method);
        received.inc_by(self.tap.received() as u64);
        sent.inc_by(self.sent as u64);
        let code = self.status.as_ref().map_or("cancelled", StatusCode::as_str);
        meters.ended(method, code.to_owned(), self.started);
    }
}
