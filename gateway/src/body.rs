//! Request bodies: bounded, and checked to their end before anything is committed.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::StreamExt;
use http::Method;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Request, S3Result, StdError, s3_error};
use staircase_dealer::Upload;

use crate::checksum::{Algorithm, Digests, Verifier};
use crate::error::{OrS3, unsupported};
use crate::turns::Intake;

/// S3's own limit on one put, part or copy.
pub(crate) const MAX_PUT_LEN: u64 = 5 << 30;

/// Enough to list 10,000 parts, or 1,000 keys.
pub(crate) const MAX_XML_LEN: usize = 4 << 20;

/// s3s holds a whole `aws-chunked` chunk before it passes any of it on.
const MAX_CHUNK_LEN: usize = 64 << 20;

/// What a frame counts for, at least: a short one takes memory beyond its length.
const MIN_FRAME_COST: usize = 1 << 10;

const TOO_LONG: &str =
    "a chunk may have 64 MiB; use parts, or AWS_REQUEST_CHECKSUM_CALCULATION=when_required";

/// What has come off the wire for one request, before s3s decodes it.
pub(crate) struct Tap {
    seen: Mutex<Seen>,
    intake: Arc<Intake>,
}

#[derive(Default)]
struct Seen {
    total: usize,
    /// What s3s has taken since it last passed any of it on.
    held: usize,
    /// Whether the body was read to its end.
    drained: bool,
    /// s3s parses an XML body before we can check its digests, so we keep a copy.
    xml: Option<Vec<u8>>,
}

/// A body that tells a [`Tap`] of each frame.
struct Tapped {
    body: Incoming,
    tap: Arc<Tap>,
}

impl Tap {
    pub(crate) fn new(method: &Method) -> Self {
        // The XML bodies whose digests we check all come by POST, and content never does.
        let is_xml = method == Method::POST;
        let seen = Seen { xml: is_xml.then(Vec::new), ..Seen::default() };
        Self { seen: seen.into(), intake: Arc::new(Intake::new()) }
    }

    pub(crate) fn watch(self: Arc<Self>, body: Incoming) -> Body {
        self.seen.lock().drained = http_body::Body::is_end_stream(&body);
        Body::http_body(Tapped { body, tap: self })
    }

    pub(crate) fn received(&self) -> usize {
        self.seen.lock().total
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.seen.lock().drained
    }
}

impl http_body::Body for Tapped {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, StdError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            self.tap.intake.polled(None);
            return Poll::Pending;
        };
        let frame = frame.transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        self.tap.intake.polled(Some(data.map_or(0, Bytes::len)));
        let seen = &mut *self.tap.seen.lock();
        seen.drained = frame.is_none() || self.body.is_end_stream();
        if let Some(data) = data {
            seen.total += data.len();
            seen.held += data.len().max(MIN_FRAME_COST);
            if seen.held > MAX_CHUNK_LEN {
                return Poll::Ready(Some(Err(TOO_LONG.into())));
            }
            if let Some(xml) = seen.xml.as_mut().filter(|xml| xml.len() <= MAX_XML_LEN) {
                xml.extend_from_slice(data);
            }
        }
        Poll::Ready(frame.map(Ok))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

fn tap<T>(request: &S3Request<T>) -> S3Result<Arc<Tap>> {
    request.extensions.get().cloned().ok_or_else(|| s3_error!(InternalError))
}

pub(crate) fn intake<T>(request: &S3Request<T>) -> S3Result<Arc<Intake>> {
    Ok(tap(request)?.intake.clone())
}

/// Holds an XML body that was parsed already to the digests that came with it.
pub(crate) fn verify_xml<T>(request: &S3Request<T>) -> S3Result<()> {
    verify_against(request, &request.headers)
}

/// The same where `x-amz-checksum-` is about the object, and not about the request.
pub(crate) fn verify_md5<T>(request: &S3Request<T>) -> S3Result<()> {
    let md5 = request.headers.iter().filter(|(name, _)| *name == "content-md5");
    verify_against(request, &md5.map(|(name, value)| (name.clone(), value.clone())).collect())
}

fn verify_against<T>(request: &S3Request<T>, headers: &http::HeaderMap) -> S3Result<()> {
    let xml = tap(request)?.seen.lock().xml.take().unwrap_or_default();
    // s3s drops such sections, which would make a key another key.
    if xml.windows(9).any(|text| text == b"<![CDATA[") {
        return Err(unsupported("CDATA"));
    }
    let mut verifier = Verifier::for_request(headers, None, None)?;
    verifier.update(&xml);
    verifier.verify().map(drop)
}

/// The content of an object or of a part, on its way in.
pub(crate) struct Content {
    blob: Option<StreamingBlob>,
    /// Bytes that were declared, and have not come yet.
    remaining: u64,
    tap: Arc<Tap>,
    verifier: Verifier,
}

/// s3s keeps the types of these errors to itself, so their text is all that tells them apart.
fn body_error(error: StdError) -> S3Error {
    let text = error.to_string();
    if text.contains("SignatureMismatch") {
        s3_error!(SignatureDoesNotMatch, "a chunk does not match its signature")
    } else if text.contains("Sha256Mismatch") {
        s3_error!(BadDigest, "the body does not match its x-amz-content-sha256")
    } else {
        s3_error!(IncompleteBody, "the body broke off: {text}")
    }
}

/// The length of a request's content. `length` is its Content-Length, which a body in `aws-chunked`
/// form may lack.
pub(crate) fn declared_length<T>(request: &S3Request<T>, length: Option<i64>) -> Option<u64> {
    match length {
        Some(length) => u64::try_from(length).ok(),
        None => request.headers.get("x-amz-decoded-content-length")?.to_str().ok()?.parse().ok(),
    }
}

impl Content {
    pub(crate) fn new<T>(
        request: &S3Request<T>,
        blob: Option<StreamingBlob>,
        length: Option<i64>,
        algorithm: Option<Algorithm>,
    ) -> S3Result<Self> {
        let length = declared_length(request, length);
        let length = length.ok_or_else(|| s3_error!(MissingContentLength))?;
        if length > MAX_PUT_LEN {
            return Err(s3_error!(EntityTooLarge, "one request may bring 5 GiB; use more parts"));
        }
        let verifier =
            Verifier::for_request(&request.headers, request.trailing_headers.clone(), algorithm)?;
        Ok(Self { blob, remaining: length, tap: tap(request)?, verifier })
    }

    /// If this fails, `upload` must not be finished.
    pub(crate) async fn write_to(mut self, upload: &mut Upload) -> S3Result<Digests> {
        let mismatch = || s3_error!(IncompleteBody, "the body is not as long as was declared");
        while let Some(blob) = &mut self.blob
            && let Some(chunk) = blob.next().await
        {
            let chunk = chunk.map_err(body_error)?;
            self.tap.seen.lock().held = 0;
            self.remaining = self.remaining.checked_sub(chunk.len() as u64).ok_or_else(mismatch)?;
            self.verifier.update(&chunk);
            upload.write(chunk).await.or_s3()?;
        }
        if self.remaining > 0 { Err(mismatch()) } else { self.verifier.verify() }
    }
}
