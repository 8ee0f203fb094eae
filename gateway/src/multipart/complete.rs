//! Turning an upload's parts into its object: check the client's list of parts, deal their bytes
//! again as one object, and remove the upload.

use futures_util::{StreamExt, TryStreamExt, stream};
use s3s::dto::{self, CompleteMultipartUploadOutput as Output};
use s3s::{S3Request, S3Result, s3_error};
use staircase_client::ObjectInfo;
use staircase_net::in_request;

use super::{CHECKSUM_TYPE, Multipart};
use crate::body;
use crate::checksum::{self, Algorithm, Checksum, Digests, Hasher};
use crate::error::OrS3;
use crate::metadata::{Metadata, with_checksum};
use crate::objects::copy::transfer;
use crate::store::{CONCURRENCY, Opened, Store, name_of};

/// S3's own limit, for every part but the last.
const MIN_PART_LEN: u64 = 5 << 20;

/// The object's metadata has the upload's id under this name. So a client that lost our reply, and
/// asks again, gets the same one.
const UPLOAD: &str = "upload";

/// A part as it was when the client's list was checked.
struct Part {
    info: ObjectInfo,
    md5: String,
    checksum: Option<Checksum>,
}

impl Store {
    pub(crate) async fn complete(
        &self,
        request: S3Request<dto::CompleteMultipartUploadInput>,
    ) -> S3Result<Output> {
        body::verify_md5(&request)?;
        let expected = Checksum::sent_in(&request.headers)?;
        let input = request.input;
        let bucket = input.bucket.clone();
        let key = input.key.clone();
        let id = input.upload_id.clone();

        // This can take minutes. As a task it outlives its client.
        let store = self.clone();
        let task =
            tokio::spawn(in_request(async move { store.complete_once(input, expected).await }));
        let metadata = match task.await.map_err(|_| s3_error!(InternalError))? {
            Ok(metadata) => metadata,
            // An earlier try may have got there first.
            Err(error) => match self.open(&name_of(&bucket, &key)).await? {
                Some(object) if object.metadata.get(UPLOAD) == Some(&id) => object.metadata,
                _ => return Err(error),
            },
        };

        let output = Output {
            location: Some(format!("/{bucket}")),
            bucket: Some(bucket),
            key: Some(key),
            e_tag: metadata.stored_etag(),
            ..Default::default()
        };
        Ok(with_checksum!(output, metadata.checksum()))
    }

    async fn complete_once(
        &self,
        input: dto::CompleteMultipartUploadInput,
        expected: Option<Checksum>,
    ) -> S3Result<Metadata> {
        let mut upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        if let Some(kind) = &input.checksum_type {
            upload.metadata.set(CHECKSUM_TYPE, kind.as_str());
        }
        let listed = input.multipart_upload.and_then(|list| list.parts).unwrap_or_default();
        let parts = self.check_parts(&upload, listed).await?;
        let size: u64 = parts.iter().map(|part| part.info.size).sum();
        if input.mpu_object_size.is_some_and(|declared| declared != size as i64) {
            return Err(s3_error!(
                InvalidRequest,
                "the parts have {size} bytes, which is not x-amz-mp-object-size"
            ));
        }
        let metadata = self.join(&upload, &parts, expected, input.upload_id).await?;
        if let Err(error) = self.remove_upload(&upload.path).await {
            tracing::warn!(%error, "the parts of a complete upload are left to be collected");
        }
        Ok(metadata)
    }

    async fn check_parts(
        &self,
        upload: &Multipart,
        listed: Vec<dto::CompletedPart>,
    ) -> S3Result<Vec<Part>> {
        if listed.is_empty() {
            return Err(s3_error!(MalformedXML, "an upload must have a part"));
        }
        if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
            return Err(s3_error!(InvalidPartOrder));
        }
        let checks: Vec<_> =
            listed.into_iter().map(|listed| self.check_part(upload, listed)).collect();
        let parts: Vec<Part> = stream::iter(checks).buffered(CONCURRENCY).try_collect().await?;
        let mut all_but_last = parts.iter().rev().skip(1);
        if all_but_last.any(|part| part.info.size < MIN_PART_LEN) {
            return Err(s3_error!(EntityTooSmall, "every part but the last must have 5 MiB"));
        }
        Ok(parts)
    }

    async fn check_part(&self, upload: &Multipart, listed: dto::CompletedPart) -> S3Result<Part> {
        let number = listed.part_number.unwrap_or(0);
        let invalid = || s3_error!(InvalidPart, "part {number} is missing, or is not as listed");
        let stored = self.open(&upload.part_name(number)).await?.ok_or_else(invalid)?;
        let md5 = stored.etag().into_value();
        if listed.e_tag.is_none_or(|etag| etag.value() != md5) {
            return Err(invalid());
        }
        let checksum = stored.metadata.checksum();
        let listed_sums = [
            listed.checksum_crc32,
            listed.checksum_crc32c,
            listed.checksum_crc64nvme,
            listed.checksum_sha1,
            listed.checksum_sha256,
        ];
        let is_right = |sum: &String| checksum.as_ref().is_some_and(|own| own.value == *sum);
        if !listed_sums.iter().flatten().all(is_right) {
            return Err(invalid());
        }
        Ok(Part { info: stored.info().clone(), md5, checksum })
    }

    /// Deals the parts as one object, and gives its metadata.
    async fn join(
        &self,
        upload: &Multipart,
        parts: &[Part],
        expected: Option<Checksum>,
        id: String,
    ) -> S3Result<Metadata> {
        // The object's checksum is composite, which means of the parts' checksums, or of its bytes.
        let composite = upload.composite_algorithm();
        let mut hasher = match composite {
            Some(_) => None,
            None => {
                let sent = expected.as_ref().map(|sum| sum.algorithm);
                upload.algorithm().or(sent).map(Algorithm::hasher)
            }
        };

        let sources: Vec<_> = parts.iter().map(|part| &part.info).collect();
        let options = self.no_weaker_than(&upload.target, &sources).await?;
        let mut object = self.upload(&upload.target, &options).await?;
        for part in parts {
            let download = self.open_unchanged(part).await?.read(None).await?;
            let hash = |chunk: &[u8]| {
                if let Some(hasher) = &mut hasher {
                    hasher.update(chunk);
                }
            };
            transfer(download, &mut object, hash).await?;
        }

        let checksum = match composite {
            Some(algorithm) => {
                let sums: Vec<_> = parts.iter().filter_map(|part| part.checksum.as_ref()).collect();
                Some(Checksum::of_parts(algorithm, &sums))
            }
            None => hasher.map(Hasher::finish),
        };
        if let Some(sent) = &expected
            && !checksum.as_ref().is_some_and(|own| own.agrees_with(sent))
        {
            return Err(s3_error!(BadDigest, "the object does not match its checksum"));
        }
        let digests = Digests { etag: multipart_etag(parts), checksum };
        let mut metadata = upload.metadata.clone().descriptive().with_digests(digests);
        metadata.set(UPLOAD, id);

        // It may have been aborted meanwhile.
        if !self.upload_exists(&upload.path).await? {
            return Err(s3_error!(NoSuchUpload));
        }
        object.finish(metadata.attributes.clone()).await.or_s3()?;
        Ok(metadata)
    }

    async fn open_unchanged(&self, part: &Part) -> S3Result<Opened> {
        match self.open(part.info.name.as_str()).await? {
            Some(now) if now.etag().value() == part.md5 => Ok(now),
            _ => Err(s3_error!(InvalidPart, "a part was replaced or removed meanwhile")),
        }
    }
}

/// As in S3: the MD5 of the parts' MD5s, a hyphen, and the number of parts.
fn multipart_etag(parts: &[Part]) -> String {
    let md5s: Vec<u8> =
        parts.iter().flat_map(|part| hex::decode(&part.md5).unwrap_or_default()).collect();
    format!("{}-{}", checksum::md5(&md5s), parts.len())
}
