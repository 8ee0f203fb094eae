//! Two things that s3s leaves undone in replies that are XML.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, Response, header};
use http_body::Frame;
use http_body_util::StreamBody;
use s3s::Body;
use tokio::time::timeout;

/// Well within the minute after which SDKs give a silent server up.
const QUIET: Duration = Duration::from_secs(10);

const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// A parser reads a bare carriage return as a line feed, which would make a key another key. An
/// object's content is a stream, and so is not touched.
pub(crate) fn escape_returns(response: Response<Body>) -> Response<Body> {
    response.map(|body| match body.bytes().filter(|xml| xml.contains(&b'\r')) {
        Some(xml) => String::from_utf8_lossy(&xml).replace('\r', "&#13;").into(),
        None => body,
    })
}

/// If `answer` is late and `may_be_slow`, replies 200 and sends spaces until it comes, as S3 does.
/// Clients of those operations know that the body may then be an error.
pub(crate) async fn keeping_alive(
    mut answer: BoxFuture<'static, Response<Body>>,
    may_be_slow: impl FnOnce() -> bool,
) -> Response<Body> {
    match timeout(QUIET, &mut answer).await {
        Ok(response) => return response,
        Err(_) if !may_be_slow() => return answer.await,
        Err(_) => {}
    }
    let rest = stream::unfold(Some(answer), |answer| async {
        let mut answer = answer?;
        let Ok(response) = timeout(QUIET, &mut answer).await else {
            return Some((Bytes::from_static(b" "), Some(answer)));
        };
        let xml = response.body().bytes().unwrap_or_default();
        Some((xml.slice_ref(xml.strip_prefix(DECLARATION).unwrap_or(&xml)), None))
    });
    let frames = stream::iter([Bytes::from_static(DECLARATION)]).chain(rest);
    let body = StreamBody::new(frames.map(|bytes| Ok::<_, Infallible>(Frame::data(bytes))));
    let mut response = Response::new(Body::http_body_unsync(body));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_late_error_is_one_document_after_spaces() {
        let late = || {
            tokio::time::sleep(QUIET * 7 / 2)
                .map(|()| s3s::s3_error!(BadDigest).to_http_response().unwrap())
        };
        assert_eq!(keeping_alive(late().boxed(), || false).await.status(), 400);
        let mut response = keeping_alive(late().boxed(), || true).await;
        let body = response.body_mut().store_all_limited(1000).await.unwrap();
        assert_eq!(response.status(), 200);
        assert!(body.starts_with(&[DECLARATION, b"  <Error><Code>BadDigest"].concat()), "{body:?}");
    }
}
