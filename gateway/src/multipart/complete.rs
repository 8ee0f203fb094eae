//! Turning an upload's parts into its object.

use futures_util::{StreamExt, TryStreamExt, stream};
use s3s::dto::{self, CompleteMultipartUploadOutput as Output};
use s3s::{S3Request, S3Result, s3_error};
use staircase_client::ObjectInfo;
use staircase_net::in_request;

use super::{CHECKSUM_TYPE, Multipart, marker};
use crate::checksum::{self, Checksum, Hasher};
use crate::error::OrS3;
use crate::facts::{Facts, with_checksum};
use crate::objects::pour;
use crate::store::{CONCURRENCY, Store, name_of};

/// S3's own limit, for every part but the last.
const MIN_PART_LEN: u64 = 5 << 20;

/// A fact of the object, by which a client that lost our reply and asks again gets the same one.
const UPLOAD: &str = "upload";

/// A part as it was when the client's list was checked.
struct Part {
    object: ObjectInfo,
    md5: String,
    checksum: Option<Checksum>,
}

fn output(bucket: String, key: String, facts: &Facts) -> Output {
    let (e_tag, location) = (facts.stored_etag(), Some(format!("/{bucket}")));
    let output =
        Output { bucket: Some(bucket), key: Some(key), e_tag, location, ..Default::default() };
    with_checksum!(output, facts.checksum())
}

impl Store {
    pub(crate) async fn complete(
        &self,
        request: S3Request<dto::CompleteMultipartUploadInput>,
    ) -> S3Result<Output> {
        crate::body::verify_md5(&request)?;
        let (expected, input, store) =
            (Checksum::sent_in(&request.headers)?, request.input, self.clone());
        let (bucket, key, id) = (input.bucket.clone(), input.key.clone(), input.upload_id.clone());
        // This can take minutes. As a task it outlives its client.
        let task =
            tokio::spawn(in_request(async move { store.complete_once(input, expected).await }));
        let facts = match task.await.map_err(|_| s3_error!(InternalError))? {
            Ok(facts) => facts,
            // An earlier try may have got there first.
            Err(error) => {
                let done = self.open(&name_of(&bucket, &key)).await?.map(|object| object.facts);
                done.filter(|facts| facts.get(UPLOAD) == Some(&id)).ok_or(error)?
            }
        };
        Ok(output(bucket, key, &facts))
    }

    async fn complete_once(
        &self,
        input: dto::CompleteMultipartUploadInput,
        expected: Option<Checksum>,
    ) -> S3Result<Facts> {
        let mut upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        input.checksum_type.iter().for_each(|kind| upload.facts.set(CHECKSUM_TYPE, kind.as_str()));
        let listed = input.multipart_upload.and_then(|list| list.parts).unwrap_or_default();
        let parts = self.check_parts(&upload, listed).await?;
        let size: u64 = parts.iter().map(|part| part.object.size).sum();
        if input.mpu_object_size.is_some_and(|declared| declared != size as i64) {
            return Err(s3_error!(
                InvalidRequest,
                "the parts have {size} bytes, which is not x-amz-mp-object-size"
            ));
        }
        let facts = self.join(&upload, &parts, expected, input.upload_id).await?;
        if let Err(error) = self.remove_upload(&upload.path).await {
            tracing::warn!(%error, "the parts of a complete upload are left to be collected");
        }
        Ok(facts)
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
        if parts.iter().rev().skip(1).any(|part| part.object.size < MIN_PART_LEN) {
            return Err(s3_error!(EntityTooSmall, "every part but the last must have 5 MiB"));
        }
        Ok(parts)
    }

    async fn check_part(&self, upload: &Multipart, listed: dto::CompletedPart) -> S3Result<Part> {
        let number = listed.part_number.unwrap_or(0);
        let invalid = || s3_error!(InvalidPart, "part {number} is missing, or is not as listed");
        let source = self.open(&upload.part(number)).await?.ok_or_else(invalid)?;
        let (md5, checksum) =
            (source.facts.etag(source.object()).into_value(), source.facts.checksum());
        let sums = [
            listed.checksum_crc32,
            listed.checksum_crc32c,
            listed.checksum_crc64nvme,
            listed.checksum_sha1,
            listed.checksum_sha256,
        ];
        let is_right = |sum: &String| checksum.as_ref().is_some_and(|own| own.value == *sum);
        if listed.e_tag.is_none_or(|etag| etag.value() != md5)
            || !sums.iter().flatten().all(is_right)
        {
            return Err(invalid());
        }
        Ok(Part { object: source.object().clone(), md5, checksum })
    }

    async fn join(
        &self,
        upload: &Multipart,
        parts: &[Part],
        expected: Option<Checksum>,
        id: String,
    ) -> S3Result<Facts> {
        let algorithm = upload.algorithm().or(expected.as_ref().map(|sum| sum.algorithm));
        let composite = upload.algorithm().filter(|algorithm| {
            upload
                .facts
                .get(CHECKSUM_TYPE)
                .map_or(algorithm.is_composite_by_default(), |kind| kind == "COMPOSITE")
        });
        let mut whole =
            algorithm.filter(|_| composite.is_none()).map(|algorithm| algorithm.hasher());
        let sources: Vec<_> = parts.iter().map(|part| &part.object).collect();
        let options = self.no_weaker_than(&upload.target, &sources).await?;
        let mut object = self.upload(&upload.target, &options).await?;
        for part in parts {
            let source = self.open(part.object.name.as_str()).await?;
            let source = source.filter(|now| now.facts.etag(now.object()).value() == part.md5);
            let source = source.ok_or_else(|| {
                s3_error!(InvalidPart, "a part was replaced or removed meanwhile")
            })?;
            pour(source.read(None).await?, &mut object, |chunk| {
                whole.iter_mut().for_each(|sum| sum.update(chunk))
            })
            .await?;
        }
        let sums: Vec<_> = parts.iter().filter_map(|part| part.checksum.as_ref()).collect();
        let checksum = composite
            .map(|algorithm| Checksum::of_parts(algorithm, sums.into_iter()))
            .or(whole.map(Hasher::finish));
        // A client may leave the number of parts off a composite checksum.
        let is_ours = |sent: &Checksum| {
            checksum.as_ref().is_some_and(|own| {
                own == sent
                    || (own.algorithm == sent.algorithm
                        && own.value.split('-').next() == Some(&sent.value))
            })
        };
        if !expected.iter().all(is_ours) {
            return Err(s3_error!(BadDigest, "the object does not match its checksum"));
        }
        let md5s: Vec<u8> =
            parts.iter().flat_map(|part| hex::decode(&part.md5).unwrap_or_default()).collect();
        let etag = format!("{}-{}", checksum::md5(&md5s), parts.len());
        let mut facts = upload.facts.clone().descriptive().with_digests((etag, checksum));
        facts.set(UPLOAD, id);
        // It may have been aborted meanwhile.
        let still_open = self.client().stat(&marker(&upload.path)).await.if_found()?;
        still_open.ok_or_else(|| s3_error!(NoSuchUpload))?;
        object.finish(facts.0.clone()).await.or_s3()?;
        Ok(facts)
    }
}
