//! What happens to a request before s3s sees it, and to its reply afterwards.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::service::S3Service;
use s3s::{Body, S3Error, s3_error};
use staircase_net::server::Meters;
use staircase_proto::RequestId;
use tracing::Instrument;

use crate::body::Tap;
use crate::{signing, xml};

pub(crate) struct Front {
    s3: S3Service,
    meters: Meters,
}

/// The name of a request's operation, once it is known to be one of ours.
#[derive(Clone, Default)]
pub(crate) struct Operation(Arc<Mutex<Option<&'static str>>>);

impl Operation {
    pub(crate) fn set(&self, name: &'static str) {
        *self.0.lock() = Some(name);
    }

    /// Whether it moves any number of bytes while its client only waits.
    fn copies(&self) -> bool {
        matches!(*self.0.lock(), Some("CopyObject" | "UploadPartCopy" | "CompleteMultipartUpload"))
    }
}

/// Counts a request when its reply has been sent, or dropped.
struct Measurement {
    front: Arc<Front>,
    operation: Operation,
    status: Option<StatusCode>,
    started: Instant,
    tap: Arc<Tap>,
    sent: usize,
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
        let id = RequestId::random();
        let tap = Arc::new(Tap::new(request.method()));
        let mut measurement = Measurement {
            front: self.clone(),
            operation: Operation::default(),
            status: None,
            started: Instant::now(),
            tap: tap.clone(),
            sent: 0,
        };
        request.extensions_mut().insert(measurement.operation.clone());
        request.extensions_mut().insert(tap.clone());
        // hyper sends no "100 Continue" for an empty body. The AWS CLI then takes this reply's status
        // for that of its next upload on the connection too, even of one that we refuse.
        let skips_continue = request.headers().contains_key(header::EXPECT)
            && http_body::Body::is_end_stream(request.body());

        let answer = self.answer(request, tap);
        let answer = id.clone().scope(answer.instrument(staircase_net::request::span(&id)));
        let may_be_slow = || measurement.operation.copies();
        let mut response = xml::keeping_alive(Box::pin(answer), may_be_slow).await;

        if let Ok(id) = id.as_str().try_into() {
            response.headers_mut().insert("x-amz-request-id", id);
        }
        // A reply that comes before its request was read leaves the connection out of step.
        if skips_continue || !measurement.tap.is_drained() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        declare_length(&mut response);

        measurement.status = Some(response.status());
        response.map(|body| {
            Body::http_body_unsync(body.map_frame(move |frame| {
                measurement.sent(frame.data_ref());
                frame
            }))
        })
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>, tap: Arc<Tap>) -> Response<Body> {
        let reply = async {
            signing::check(&request)?;
            let reply = self.s3.call(request.map(|body| tap.watch(body))).await;
            reply.map_err(|_| s3_error!(InternalError, "the reply could not be written"))
        };
        xml::escape_returns(reply.await.unwrap_or_else(refuse))
    }
}

/// Sets Content-Length if it is known. hyper cannot, once the body is wrapped to count its bytes.
fn declare_length(response: &mut Response<Body>) {
    if matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        return;
    }
    if let Some(length) = http_body::Body::size_hint(response.body()).exact() {
        response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
    }
}

impl Measurement {
    fn sent(&mut self, data: Option<&Bytes>) {
        self.sent += data.map_or(0, Bytes::len);
    }
}

impl Drop for Measurement {
    fn drop(&mut self) {
        let method = self.operation.0.lock().unwrap_or("refused");
        let meters = &self.front.meters;
        let [received, sent] = meters.bytes(method);
        received.inc_by(self.tap.received() as u64);
        sent.inc_by(self.sent as u64);
        let code = self.status.as_ref().map_or("cancelled", StatusCode::as_str);
        meters.ended(method, code.to_owned(), self.started);
    }
}
