//! Putting, getting, copying and deleting objects.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, header};
use s3s::dto::{self, CopySource, StreamingBlob};
use s3s::{S3Request, S3Response, S3Result, s3_error};
use staircase_client::{Download, ObjectInfo, PutOptions};
use staircase_cluster::options_no_weaker_than;
use staircase_dealer::Upload;

use crate::body::{self, Content, MAX_PUT_LEN};
use crate::checksum::{Algorithm, Digests};
use crate::conditions::{Conditions, to_second};
use crate::error::{OrS3, unsupported};
use crate::facts::{Facts, with_checksum};
use crate::store::{CONCURRENCY, Source, Store, name_of};

/// S3's own limit.
const MAX_DELETES: usize = 1000;

/// What a get and a head both say.
struct Reply {
    source: Source,
    range: Option<Range<u64>>,
    headers: HeaderMap,
}

impl Source {
    fn check(&self, headers: &HeaderMap, prefix: &str) -> S3Result<bool> {
        let (etag, modified) = (&self.facts.etag(self.object()), self.object().written_at());
        let conditions = Conditions { headers, prefix, etag, modified };
        conditions.check().map(|()| conditions.allows_range())
    }
}

/// The fields that a get's output and a head's have in common.
macro_rules! describe {
    ($output:ident, $reply:expr) => {{
        let (object, Reply { source, range, .. }) = ($reply.source.object(), &$reply);
        dto::$output {
            accept_ranges: Some("bytes".into()),
            content_length: Some(range.as_ref().map_or(object.size, |r| r.end - r.start) as i64),
            content_range: range
                .as_ref()
                .map(|r| format!("bytes {}-{}/{}", r.start, r.end - 1, object.size)),
            e_tag: Some(source.facts.etag(object)),
            last_modified: Some(to_second(object.written_at())),
            metadata: Some(source.facts.user_metadata()),
            ..Default::default()
        }
    }};
}

pub(crate) async fn pour(
    mut download: Download,
    upload: &mut Upload,
    mut see: impl FnMut(&[u8]),
) -> S3Result<()> {
    while let Some(chunk) = download.chunk().await.or_s3()? {
        see(&chunk);
        upload.write(chunk).await.or_s3()?;
    }
    Ok(())
}

impl Store {
    pub(crate) async fn put(
        &self,
        mut request: S3Request<dto::PutObjectInput>,
    ) -> S3Result<S3Response<dto::PutObjectOutput>> {
        let facts = Facts::new(&request.headers, request.input.metadata.take())?;
        let (blob, input) = (request.input.body.take(), &request.input);
        let content = Content::new(&request, blob, input.content_length, None)?;
        let (name, options) = (name_of(&input.bucket, &input.key), PutOptions::default());
        let ((), mut upload) =
            tokio::try_join!(self.require_bucket(&input.bucket), self.upload(&name, &options))?;
        let facts = facts.with_digests(content.pour(&mut upload).await?);
        upload.finish(facts.0.clone()).await.or_s3()?;
        let output = dto::PutObjectOutput { e_tag: facts.stored_etag(), ..Default::default() };
        Ok(S3Response::with_headers(output, facts.checksum_headers()))
    }

    async fn reply(
        &self,
        bucket: &str,
        key: &str,
        range: Option<dto::Range>,
        asked: &HeaderMap,
    ) -> S3Result<Reply> {
        let source = self.open_object(bucket, key).await?;
        let (size, ranged) = (source.object().size, source.check(asked, "")?);
        let range = range.filter(|_| ranged).map(|range| {
            range.check(size).ok().filter(|range| !range.is_empty()).ok_or_else(|| {
                let mut error = s3_error!(InvalidRange, "the object has {size} bytes");
                let valid = format!("bytes */{size}")
                    .try_into()
                    .into_iter()
                    .map(|valid| (header::CONTENT_RANGE, valid));
                error.set_headers(valid.collect());
                error
            })
        });
        let (range, mut headers) = (range.transpose()?, source.facts.headers());
        if range.is_none() && asked.contains_key("x-amz-checksum-mode") {
            headers.extend(source.facts.checksum_headers());
        }
        Ok(Reply { source, range, headers })
    }

    pub(crate) async fn get(
        &self,
        request: S3Request<dto::GetObjectInput>,
    ) -> S3Result<S3Response<dto::GetObjectOutput>> {
        let input = &request.input;
        let mut reply =
            self.reply(&input.bucket, &input.key, input.range, &request.headers).await?;
        // s3s sets the headers that the request overrides, and ours would replace them.
        for (name, _) in crate::front::query(&request.uri) {
            name.strip_prefix("response-").map(|name| reply.headers.remove(name));
        }
        let download = reply.source.read(reply.range.clone()).await?;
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

    pub(crate) async fn copy_source(
        &self,
        source: &CopySource,
        headers: &HeaderMap,
    ) -> S3Result<Source> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(unsupported("a copy from an access point"));
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(unsupported("a copy of a version"));
        }
        // Our own objects are in no bucket.
        if !s3s::path::check_bucket_name(bucket) {
            return Err(s3_error!(InvalidBucketName));
        }
        let source = self.open_object(bucket, key).await?;
        source.check(headers, "x-amz-copy-source-").map(|_| source)
    }

    /// Stores `range` of `source` in `upload`, with `facts` and its digests.
    pub(crate) async fn copy_bytes(
        source: &Source,
        range: Option<Range<u64>>,
        mut upload: Upload,
        facts: Facts,
        algorithm: Option<Algorithm>,
    ) -> S3Result<(Facts, ObjectInfo)> {
        if range.as_ref().map_or(source.object().size, |r| r.end - r.start) > MAX_PUT_LEN {
            return Err(s3_error!(InvalidRequest, "one request may copy 5 GiB; use parts"));
        }
        let mut digests = Digests::new(algorithm);
        pour(source.read(range).await?, &mut upload, |chunk| digests.update(chunk)).await?;
        let facts = facts.with_digests(digests.verify()?);
        Ok((facts.clone(), upload.finish(facts.0).await.or_s3()?.object))
    }

    pub(crate) async fn copy(
        &self,
        request: S3Request<dto::CopyObjectInput>,
    ) -> S3Result<dto::CopyObjectOutput> {
        let S3Request { input, headers, .. } = request;
        self.require_bucket(&input.bucket).await?;
        let (source, name) = (
            self.copy_source(&input.copy_source, &headers).await?,
            name_of(&input.bucket, &input.key),
        );
        let facts = match input.metadata_directive.as_ref().map(|directive| directive.as_str()) {
            Some("REPLACE") => Facts::new(&headers, input.metadata)?,
            _ if source.object().name.as_str() == name => {
                return Err(s3_error!(
                    InvalidRequest,
                    "a copy to itself must replace the metadata"
                ));
            }
            _ => source.facts.clone().descriptive(),
        };
        let asked =
            input.checksum_algorithm.and_then(|name| Algorithm::named(name.as_str().as_bytes()));
        let algorithm = asked.or(source.facts.checksum().map(|sum| sum.algorithm));
        let options = self.no_weaker_than(&name, &[source.object()]).await?;
        let upload = self.upload(&name, &options).await?;
        let (facts, object) = Self::copy_bytes(&source, None, upload, facts, algorithm).await?;
        let result = dto::CopyObjectResult {
            e_tag: facts.stored_etag(),
            last_modified: Some(to_second(object.written_at())),
            ..Default::default()
        };
        Ok(dto::CopyObjectOutput {
            copy_object_result: Some(with_checksum!(result, facts.checksum())),
            ..Default::default()
        })
    }

    /// The scheme for bytes that are on their way to `name`, or that come from `sources`: if any
    /// has a higher threshold or z than the cluster's, they must not lie about with less.
    pub(crate) async fn no_weaker_than(
        &self,
        name: &str,
        sources: &[&ObjectInfo],
    ) -> S3Result<PutOptions> {
        let target = self.client().stat(name).await.if_found()?;
        let objects = target.iter().chain(sources.iter().copied());
        Ok(options_no_weaker_than(self.client().config().scheme(), objects))
    }

    pub(crate) async fn delete_many(
        &self,
        request: S3Request<dto::DeleteObjectsInput>,
    ) -> S3Result<dto::DeleteObjectsOutput> {
        body::verify_xml(&request)?;
        let dto::DeleteObjectsInput { bucket, delete, .. } = request.input;
        if !(1..=MAX_DELETES).contains(&delete.objects.len()) {
            return Err(s3_error!(MalformedXML, "one request may delete 1 to {MAX_DELETES} keys"));
        }
        self.require_bucket(&bucket).await?;
        let delete_one = |object: dto::ObjectIdentifier| {
            let (store, name) = (self.clone(), name_of(&bucket, &object.key));
            async move {
                let conditional = object.e_tag.is_some()
                    || object.size.is_some()
                    || object.last_modified_time.is_some();
                let versioned = object.version_id.is_some_and(|version| version != "null");
                let result = if conditional || versioned {
                    Err(unsupported("a delete of a version, or with a condition,"))
                } else {
                    store.delete(name).await
                };
                (Some(object.key), result)
            }
        };
        let deletes: Vec<_> = delete.objects.into_iter().map(delete_one).collect();
        let (mut results, mut deleted, mut errors) =
            (stream::iter(deletes).buffered(CONCURRENCY), Vec::new(), Vec::new());
        while let Some((key, result)) = results.next().await {
            match result {
                Ok(()) if delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(dto::DeletedObject { key, ..Default::default() }),
                Err(error) => {
                    let (code, message) =
                        (Some(error.code().as_str().into()), error.message().map(Into::into));
                    errors.push(dto::Error { key, code, message, ..Default::default() });
                }
            }
        }
        Ok(dto::DeleteObjectsOutput {
            deleted: Some(deleted),
            errors: Some(errors),
            ..Default::default()
        })
    }
}
