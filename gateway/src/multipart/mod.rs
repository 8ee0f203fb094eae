//! Multipart uploads.
//!
//! An upload is the object `.s3/uploads/BUCKET/ID`, whose attributes have its key and its headers,
//! and each part is `.s3/parts/BUCKET/ID/NUMBER`. Completing it links the parts into one object,
//! which is then like any other to every tool.

mod collect;
mod complete;
mod list;

use std::ops::Range;
use std::time::SystemTime;

use s3s::dto;
use s3s::{S3Request, S3Response, S3Result, s3_error};
use staircase_client::{Name, ObjectInfo};
use staircase_cluster::Lowering;
use staircase_dealer::Upload;

use crate::body::Content;
use crate::checksum::Algorithm;
use crate::conditions::to_second;
use crate::error::OrS3;
use crate::metadata::{Metadata, with_checksum};
use crate::objects::copy::copy_bytes;
use crate::store::{Store, name_of};

const UPLOADS: &str = ".s3/uploads/";
const PARTS: &str = ".s3/parts/";

/// S3's own limit.
const MAX_PARTS: i32 = staircase_proto::limits::MAX_PARTS as i32;

/// Names in the metadata of an upload's marker.
const KEY: &str = "key";
const ALGORITHM: &str = "algorithm";
const CHECKSUM_TYPE: &str = "checksum-type";

/// An upload that has begun, and not ended.
struct Multipart {
    /// `BUCKET/ID`
    path: String,
    /// The name that it will be stored as.
    target: String,
    parts: staircase_cluster::Multipart,
    metadata: Metadata,
}

/// Ids sort by the time that they were made, which is how S3 lists a key's uploads.
fn new_id() -> String {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    format!("{:012x}{:032x}", now.as_millis(), rand::random::<u128>())
}

/// The name of the upload at `path`, which is `BUCKET/ID`.
fn marker(path: &str) -> String {
    format!("{UPLOADS}{path}")
}

/// What the names of its parts start with.
fn parts_of(path: &str) -> String {
    format!("{PARTS}{path}/")
}

fn last_segment(object: &ObjectInfo) -> &str {
    object.name.as_str().rsplit('/').next().unwrap_or_default()
}

impl Multipart {
    /// Five digits, so that parts are listed in the order of their numbers.
    fn part_name(&self, number: i32) -> String {
        format!("{}{number:05}", parts_of(&self.path))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        Algorithm::named(self.metadata.get(ALGORITHM)?.as_bytes())
    }

    /// Its algorithm, if the object's checksum is to be of the parts' checksums.
    fn composite_algorithm(&self) -> Option<Algorithm> {
        let algorithm = self.algorithm()?;
        let is_composite = match self.metadata.get(CHECKSUM_TYPE) {
            Some(kind) => kind == "COMPOSITE",
            None => algorithm.is_composite_by_default(),
        };
        is_composite.then_some(algorithm)
    }
}

/// The bytes that an `x-amz-copy-source-range` asks of a source of `size` bytes.
fn source_range(header: &str, size: u64) -> S3Result<Range<u64>> {
    match dto::Range::parse(header) {
        Ok(dto::Range::Int { first, last: Some(last) }) if last < size => Ok(first..last + 1),
        _ => Err(s3_error!(
            InvalidArgument,
            "the range must be bytes=FIRST-LAST, within the source's {size}"
        )),
    }
}

impl Store {
    async fn find_upload(&self, bucket: &str, key: &str, id: &str) -> S3Result<Multipart> {
        let path = name_of(bucket, id);
        let found = self.open(&marker(&path)).await?;
        let found = found.filter(|found| found.metadata.get(KEY) == Some(key));
        let metadata = found.ok_or_else(|| s3_error!(NoSuchUpload))?.metadata;
        let target = name_of(bucket, key);
        let parts =
            staircase_cluster::Multipart::new(self.client().as_ref(), &target, parts_of(&path));
        Ok(Multipart { path, target, parts: parts.or_s3()?, metadata })
    }

    async fn upload_exists(&self, path: &str) -> S3Result<bool> {
        Ok(self.stat(&marker(path)).await?.is_some())
    }

    pub(crate) async fn create_upload(
        &self,
        request: S3Request<dto::CreateMultipartUploadInput>,
    ) -> S3Result<dto::CreateMultipartUploadOutput> {
        let input = request.input;
        let id = new_id();
        let target = name_of(&input.bucket, &input.key);
        // A key that is too long is refused now, before any part is sent.
        Name::new(&target).map_err(Into::into).or_s3()?;
        let mut metadata = Metadata::from_request(&request.headers, input.metadata)?;
        metadata.set(KEY, &input.key);
        if let Some(algorithm) = &input.checksum_algorithm {
            metadata.set(ALGORITHM, algorithm.as_str());
        }
        if let Some(kind) = &input.checksum_type {
            metadata.set(CHECKSUM_TYPE, kind.as_str());
        }
        self.require_bucket(&input.bucket).await?;
        // The marker holds the object's metadata, which is as secret as its content.
        let options = self.no_weaker_than(&target, &[]).await?;
        self.put_marker(&marker(&name_of(&input.bucket, &id)), &options, metadata).await?;
        Ok(dto::CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(id),
            checksum_algorithm: input.checksum_algorithm,
            checksum_type: input.checksum_type,
            ..Default::default()
        })
    }

    async fn start_part(
        &self,
        upload: &Multipart,
        number: i32,
        source: Option<&ObjectInfo>,
    ) -> S3Result<Upload> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(s3_error!(InvalidArgument, "parts are numbered from 1 to {MAX_PARTS}"));
        }
        let options = self.no_weaker_than(&upload.target, source.as_slice()).await?;
        upload.parts.upload_part(number as u32, &options, Lowering::Never).await.or_s3()
    }

    pub(crate) async fn put_part(
        &self,
        mut request: S3Request<dto::UploadPartInput>,
    ) -> S3Result<S3Response<dto::UploadPartOutput>> {
        let blob = request.input.body.take();
        let input = &request.input;
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let content = Content::new(&request, blob, input.content_length, upload.algorithm())?;
        let mut part = self.start_part(&upload, input.part_number, None).await?;
        let digests = content.write_to(&mut part).await?;
        let metadata = Metadata::default().with_digests(digests);
        part.finish(metadata.attributes.clone()).await.or_s3()?;
        let output = dto::UploadPartOutput { e_tag: metadata.stored_etag(), ..Default::default() };
        Ok(S3Response::new(with_checksum!(output, metadata.checksum())))
    }

    pub(crate) async fn copy_part(
        &self,
        request: S3Request<dto::UploadPartCopyInput>,
    ) -> S3Result<dto::UploadPartCopyOutput> {
        let input = &request.input;
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let source = self.open_copy_source(&input.copy_source, &request.headers).await?;
        let range = match &input.copy_source_range {
            Some(header) => Some(source_range(header, source.info().size)?),
            None => None,
        };
        let part = self.start_part(&upload, input.part_number, Some(source.info())).await?;
        let (metadata, object) =
            copy_bytes(&source, range, part, Metadata::default(), upload.algorithm()).await?;
        let result = dto::CopyPartResult {
            e_tag: metadata.stored_etag(),
            last_modified: Some(to_second(object.written_at())),
            ..Default::default()
        };
        Ok(dto::UploadPartCopyOutput {
            copy_part_result: Some(with_checksum!(result, metadata.checksum())),
            ..Default::default()
        })
    }

    pub(crate) async fn abort_upload(&self, input: dto::AbortMultipartUploadInput) -> S3Result<()> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        self.remove_upload(&upload.path).await
    }

    /// The upload goes first: parts without one are known to be garbage, if this stops half way.
    async fn remove_upload(&self, path: &str) -> S3Result<()> {
        self.delete(marker(path)).await?;
        self.delete_all(&parts_of(path)).await
    }

    pub(crate) async fn abort_all(&self, bucket: &str) -> S3Result<()> {
        self.delete_all(&format!("{UPLOADS}{bucket}/")).await?;
        self.delete_all(&format!("{PARTS}{bucket}/")).await
    }
}
