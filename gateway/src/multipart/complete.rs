//! Turning an upload's parts into its object: check the client's list of parts, join them, and
//! remove the upload.

use s3s::dto::{self, CompleteMultipartUploadOutput as Output};
use s3s::{S3Request, S3Result, s3_error};
use staircase_client::PutOptions;
use staircase_cluster::Part;
use staircase_net::in_request;

use super::{CHECKSUM_TYPE, MAX_PARTS, Multipart};
use crate::body;
use crate::checksum::{self, Algorithm, Checksum, Digests};
use crate::error::OrS3;
use crate::metadata::{Metadata, with_checksum};
use crate::store::{Store, name_of};

/// S3's own limit, for every part but the last.
const MIN_PART_LEN: u64 = 5 << 20;

/// The object's metadata has the upload's id under this name. So a client that lost our reply, and
/// asks again, gets the same one.
const UPLOAD: &str = "upload";

/// The digests of a part that a client has listed, if the list has them right.
fn check_part(part: &Part, listed: dto::CompletedPart) -> S3Result<Digests> {
    let metadata = Metadata { attributes: part.attributes.clone() };
    let etag = metadata.etag(&part.info).into_value();
    let checksum = metadata.checksum();
    let listed_sums = [
        listed.checksum_crc32,
        listed.checksum_crc32c,
        listed.checksum_crc64nvme,
        listed.checksum_sha1,
        listed.checksum_sha256,
    ];
    let is_right = |sum: &String| checksum.as_ref().is_some_and(|own| own.value == *sum);
    if listed.e_tag.is_some_and(|listed| listed.value() == etag)
        && listed_sums.iter().flatten().all(is_right)
    {
        return Ok(Digests { etag, checksum });
    }
    Err(s3_error!(InvalidPart, "part {} is not as listed", part.number))
}

/// The parts that a client has listed, as they were when its list was checked.
struct Listed {
    parts: Vec<Part>,
    /// Those of each part.
    digests: Vec<Digests>,
}

impl Multipart {
    async fn check_parts(&self, listed: Vec<dto::CompletedPart>) -> S3Result<Listed> {
        if listed.is_empty() {
            return Err(s3_error!(MalformedXML, "an upload must have a part"));
        }
        if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
            return Err(s3_error!(InvalidPartOrder));
        }
        let number = |listed: &dto::CompletedPart| match listed.part_number {
            Some(number @ 1..=MAX_PARTS) => Ok(number as u32),
            _ => Err(s3_error!(InvalidPart, "parts are numbered from 1 to {MAX_PARTS}")),
        };
        let numbers: Vec<_> = listed.iter().map(number).collect::<S3Result<_>>()?;
        let parts = self.parts.open(&numbers).await.or_s3()?;
        let checks = parts.iter().zip(listed).map(|(part, listed)| check_part(part, listed));
        let digests = checks.collect::<S3Result<_>>()?;
        let mut all_but_last = parts.iter().rev().skip(1);
        if all_but_last.any(|part| part.info.size < MIN_PART_LEN) {
            return Err(s3_error!(EntityTooSmall, "every part but the last must have 5 MiB"));
        }
        Ok(Listed { parts, digests })
    }

    /// The object's checksum: of the parts' checksums if it is composite, or else of its bytes.
    /// `asked` is the algorithm of the one that came with the completion.
    async fn checksum(
        &self,
        listed: &Listed,
        asked: Option<Algorithm>,
    ) -> S3Result<Option<Checksum>> {
        let sums = || listed.digests.iter().map(|digests| digests.checksum.as_ref());
        if let Some(algorithm) = self.composite_algorithm() {
            return Ok(Some(Checksum::of_parts(algorithm, &sums().flatten().collect::<Vec<_>>())));
        }
        let Some(algorithm) = self.algorithm().or(asked) else { return Ok(None) };
        let sizes = listed.parts.iter().map(|part| part.info.size);
        if let Some(combined) = Checksum::combined(algorithm, sums().zip(sizes)) {
            return Ok(Some(combined));
        }
        // Only the bytes can give it, though they need not be sent again.
        let mut hasher = algorithm.hasher();
        for part in &listed.parts {
            let mut download = self.parts.read(part).await.or_s3()?;
            while let Some(chunk) = download.chunk().await.or_s3()? {
                hasher.update(&chunk);
            }
        }
        Ok(Some(hasher.finish()))
    }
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
        let listed = input.multipart_upload.iter().flat_map(|list| list.parts.iter().flatten());
        let etags = listed.map(|part| part.e_tag.as_ref().map_or("", |etag| etag.value()));
        let etag = multipart_etag(etags);

        // This can take minutes, if the parts must be mended or dealt again. As a task it outlives its client.
        let store = self.clone();
        let task =
            tokio::spawn(in_request(async move { store.complete_once(input, expected).await }));
        let metadata = match task.await.map_err(|_| s3_error!(InternalError))? {
            Ok(metadata) => metadata,
            // An earlier try may have got there first, and stopped before it removed the upload.
            Err(error) => match self.open(&name_of(&bucket, &key)).await? {
                Some(object) if is_completion(&object.metadata, &id, &etag) => {
                    self.remove_completed(&name_of(&bucket, &id)).await;
                    object.metadata
                }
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
        let listed = upload.check_parts(listed).await?;
        let size: u64 = listed.parts.iter().map(|part| part.info.size).sum();
        if input.mpu_object_size.is_some_and(|declared| declared != size as i64) {
            return Err(s3_error!(
                InvalidRequest,
                "the parts have {size} bytes, which is not x-amz-mp-object-size"
            ));
        }
        let metadata = self.join(&upload, &listed, expected, input.upload_id).await?;
        self.remove_completed(&upload.path).await;
        Ok(metadata)
    }

    async fn remove_completed(&self, path: &str) {
        if let Err(error) = self.remove_upload(path).await {
            tracing::warn!(%error, "a complete upload is left to be collected");
        }
    }

    /// Makes the parts one object, and gives its metadata.
    async fn join(
        &self,
        upload: &Multipart,
        listed: &Listed,
        expected: Option<Checksum>,
        id: String,
    ) -> S3Result<Metadata> {
        let checksum = upload.checksum(listed, expected.as_ref().map(|sum| sum.algorithm)).await?;
        if let Some(sent) = &expected
            && !checksum.as_ref().is_some_and(|own| own.agrees_with(sent))
        {
            return Err(s3_error!(BadDigest, "the object does not match its checksum"));
        }
        let etags = listed.digests.iter().map(|digests| digests.etag.as_str());
        let digests = Digests { etag: multipart_etag(etags), checksum };
        let mut metadata = upload.metadata.clone().descriptive().with_digests(digests);
        metadata.set(UPLOAD, id);

        // With no scheme named, the object is no weaker than its parts, or than what it replaces.
        let object = upload.parts.join(&listed.parts, &PutOptions::default()).await.or_s3()?;
        // It may have been aborted meanwhile.
        if !self.upload_exists(&upload.path).await? {
            return Err(s3_error!(NoSuchUpload));
        }
        object.finish(metadata.attributes.clone()).await.or_s3()?;
        Ok(metadata)
    }
}

/// Whether an object was completed from the upload `id`, with the list of parts that gives `etag`.
fn is_completion(object: &Metadata, id: &str, etag: &str) -> bool {
    object.get(UPLOAD).is_some_and(|upload| upload == id)
        && object.stored_etag().is_some_and(|stored| stored.value() == etag)
}

/// As in S3: the MD5 of the parts' MD5s, a hyphen, and the number of parts.
fn multipart_etag<'a>(etags: impl Iterator<Item = &'a str>) -> String {
    let md5s: Vec<_> = etags.map(|etag| hex::decode(etag).unwrap_or_default()).collect();
    format!("{}-{}", checksum::md5(&md5s.concat()), md5s.len())
}
