//! `CopyObject`, and the copying of bytes that multipart uploads need too.
//!
//! A copy reads the source and deals it again under a new key. If two objects shared a key,
//! deleting one would not erase it.

use std::ops::Range;

use http::HeaderMap;
use s3s::dto::{self, CopySource};
use s3s::{S3Request, S3Result, s3_error};
use staircase_client::{Download, ObjectInfo};
use staircase_dealer::Upload;

use crate::body::MAX_PUT_LEN;
use crate::checksum::{Algorithm, Verifier};
use crate::conditions::{Conditions, Subject, to_second};
use crate::error::{OrS3, unsupported};
use crate::metadata::{Metadata, with_checksum};
use crate::store::{Opened, Store, name_of};

/// Writes all of `download` to `upload`, and shows each chunk to `inspect` on the way.
async fn transfer(
    mut download: Download,
    upload: &mut Upload,
    mut inspect: impl FnMut(&[u8]),
) -> S3Result<()> {
    while let Some(chunk) = download.chunk().await.or_s3()? {
        inspect(&chunk);
        upload.write(chunk).await.or_s3()?;
    }
    Ok(())
}

/// Stores `range` of `source` in `upload`, with `metadata` and the digests of those bytes.
pub(crate) async fn copy_bytes(
    source: &Opened,
    range: Option<Range<u64>>,
    mut upload: Upload,
    metadata: Metadata,
    algorithm: Option<Algorithm>,
) -> S3Result<(Metadata, ObjectInfo)> {
    if source.len_of(range.as_ref()) > MAX_PUT_LEN {
        return Err(s3_error!(InvalidRequest, "one request may copy 5 GiB; use parts"));
    }
    let mut verifier = Verifier::expecting_nothing(algorithm);
    let download = source.read(range).await?;
    transfer(download, &mut upload, |chunk| verifier.update(chunk)).await?;
    let metadata = metadata.with_digests(verifier.verify()?);
    let report = upload.finish(metadata.attributes.clone()).await.or_s3()?;
    Ok((metadata, report.object))
}

impl Store {
    pub(crate) async fn copy(
        &self,
        request: S3Request<dto::CopyObjectInput>,
    ) -> S3Result<dto::CopyObjectOutput> {
        let S3Request { input, headers, .. } = request;
        self.require_bucket(&input.bucket).await?;
        let source = self.open_copy_source(&input.copy_source, &headers).await?;
        let name = name_of(&input.bucket, &input.key);

        let directive = input.metadata_directive.as_ref().map(|directive| directive.as_str());
        let metadata = if directive == Some("REPLACE") {
            Metadata::from_request(&headers, input.metadata)?
        } else if source.info().name.as_str() == name {
            return Err(s3_error!(InvalidRequest, "a copy to itself must replace the metadata"));
        } else {
            source.metadata.clone().descriptive()
        };
        let asked =
            input.checksum_algorithm.and_then(|name| Algorithm::named(name.as_str().as_bytes()));
        let algorithm = asked.or(source.metadata.checksum().map(|sum| sum.algorithm));

        let options = self.no_weaker_than(&name, &[source.info()]).await?;
        let upload = self.upload(&name, &options).await?;
        let (metadata, object) = copy_bytes(&source, None, upload, metadata, algorithm).await?;

        let result = dto::CopyObjectResult {
            e_tag: metadata.stored_etag(),
            last_modified: Some(to_second(object.written_at())),
            ..Default::default()
        };
        Ok(dto::CopyObjectOutput {
            copy_object_result: Some(with_checksum!(result, metadata.checksum())),
            ..Default::default()
        })
    }

    /// Opens the source of a copy, if it meets the conditions in `headers`.
    pub(crate) async fn open_copy_source(
        &self,
        source: &CopySource,
        headers: &HeaderMap,
    ) -> S3Result<Opened> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(unsupported("a copy from an access point"));
        };
        if version_id.as_deref().is_some_and(|version| version != "null") {
            return Err(unsupported("a copy of a version"));
        }
        // This keeps a client from the gateway's own objects, which are in no bucket.
        if !s3s::path::check_bucket_name(bucket) {
            return Err(s3_error!(InvalidBucketName));
        }
        let source = self.open_object(bucket, key).await?;
        Conditions::new(headers, Subject::CopySource, &source).check()?;
        Ok(source)
    }
}
