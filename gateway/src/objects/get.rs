//! `GetObject` and `HeadObject`.

use std::ops::Range;

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, header};
use s3s::dto::{self, StreamingBlob};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use crate::conditions::{Conditions, Subject, to_second};
use crate::query::parameters;
use crate::store::{Opened, Store};

/// What a get and a head both say.
struct Reply {
    opened: Opened,
    /// `None` is the whole object.
    range: Option<Range<u64>>,
    headers: HeaderMap,
}

/// The fields that a get's output and a head's have in common.
macro_rules! describe {
    ($output:ident, $reply:expr) => {{
        let Reply { opened, range, .. } = &$reply;
        let size = opened.info().size;
        let content_range =
            |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
        dto::$output {
            accept_ranges: Some("bytes".into()),
            content_length: Some(opened.len_of(range.as_ref()) as i64),
            content_range: range.as_ref().map(content_range),
            e_tag: Some(opened.etag()),
            last_modified: Some(to_second(opened.info().written_at())),
            metadata: Some(opened.metadata.user_metadata()),
            ..Default::default()
        }
    }};
}

/// The bytes that `range` asks of an object of `size` bytes. There must be at least one.
fn resolve(range: dto::Range, size: u64) -> S3Result<Range<u64>> {
    if let Ok(bytes) = range.check(size)
        && !bytes.is_empty()
    {
        return Ok(bytes);
    }
    let mut error = s3_error!(InvalidRange, "the object has {size} bytes");
    if let Ok(valid) = HeaderValue::try_from(format!("bytes */{size}")) {
        error.set_headers(HeaderMap::from_iter([(header::CONTENT_RANGE, valid)]));
    }
    Err(error)
}

impl Store {
    pub(crate) async fn get(
        &self,
        request: S3Request<dto::GetObjectInput>,
    ) -> S3Result<S3Response<dto::GetObjectOutput>> {
        let input = &request.input;
        let mut reply =
            self.reply(&input.bucket, &input.key, input.range, &request.headers).await?;
        // s3s sets the headers that the request overrides, and ours would replace them.
        for (name, _) in parameters(&request.uri) {
            if let Some(overridden) = name.strip_prefix("response-") {
                reply.headers.remove(overridden);
            }
        }
        let download = reply.opened.read(reply.range.clone()).await?;
        let body = download.inspect_err(|error| tracing::warn!(%error, "a download broke off"));
        let output = dto::GetObjectOutput {
            body: Some(StreamingBlob::wrap(body)),
            ..describe!(GetObjectOutput, reply)
        };
        Ok(S3Response::with_headers(output, reply.headers))
    }

    pub(crate) async fn head(
        &self,
        request: S3Request<dto::HeadObjectInput>,
    ) -> S3Result<S3Response<dto::HeadObjectOutput>> {
        let input = &request.input;
        let reply = self.reply(&input.bucket, &input.key, input.range, &request.headers).await?;
        Ok(S3Response::with_headers(describe!(HeadObjectOutput, reply), reply.headers))
    }

    async fn reply(
        &self,
        bucket: &str,
        key: &str,
        range: Option<dto::Range>,
        request_headers: &HeaderMap,
    ) -> S3Result<Reply> {
        let opened = self.open_object(bucket, key).await?;
        let conditions = Conditions::new(request_headers, Subject::Object, &opened);
        conditions.check()?;
        let range = match range {
            Some(range) if conditions.allows_range() => Some(resolve(range, opened.info().size)?),
            _ => None,
        };
        let mut headers = opened.metadata.headers();
        // The checksum is of the whole object, so a client could not check a range against it.
        if range.is_none() && request_headers.contains_key("x-amz-checksum-mode") {
            headers.extend(opened.metadata.checksum_headers());
        }
        Ok(Reply { opened, range, headers })
    }
}
