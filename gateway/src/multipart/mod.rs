//! Multipart uploads.
//!
//! An upload is the object `.s3/uploads/BUCKET/ID`, whose attributes have its key and its headers,
//! and each part is `.s3/parts/BUCKET/ID/NUMBER`. Completing it deals the parts again as one object,
//! which is then like any other to every tool.

mod collect;
mod complete;
mod list;

use std::time::SystemTime;

use s3s::dto;
use s3s::{S3Request, S3Response, S3Result, s3_error};
use staircase_client::{Name, ObjectInfo};
use staircase_dealer::Upload;

use crate::body::Content;
use crate::checksum::Algorithm;
use crate::conditions::to_second;
use crate::error::OrS3;
use crate::facts::{Facts, with_checksum};
use crate::store::{Store, name_of};

const UPLOADS: &str = ".s3/uploads/";
const PARTS: &str = ".s3/parts/";

/// S3's own limit.
const MAX_PARTS: i32 = 10_000;

/// Facts of an upload.
const KEY: &str = "key";
const ALGORITHM: &str = "algorithm";
const CHECKSUM_TYPE: &str = "checksum-type";

/// An upload that has begun, and not ended.
struct Multipart {
    /// `BUCKET/ID`
    path: String,
    /// The name that it will be stored as.
    target: String,
    facts: Facts,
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
    fn part(&self, number: i32) -> String {
        format!("{}{number:05}", parts_of(&self.path))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        Algorithm::named(self.facts.get(ALGORITHM)?.as_bytes())
    }
}

impl Store {
    async fn find_upload(&self, bucket: &str, key: &str, id: &str) -> S3Result<Multipart> {
        let path = name_of(bucket, id);
        let found = self.open(&marker(&path)).await?;
        let found = found.filter(|found| found.facts.get(KEY) == Some(key));
        let facts = found.ok_or_else(|| s3_error!(NoSuchUpload))?.facts;
        Ok(Multipart { path, target: name_of(bucket, key), facts })
    }

    pub(crate) async fn create_upload(
        &self,
        request: S3Request<dto::CreateMultipartUploadInput>,
    ) -> S3Result<dto::CreateMultipartUploadOutput> {
        let (input, id) = (request.input, new_id());
        let target = name_of(&input.bucket, &input.key);
        Name::new(&target).map_err(Into::into).or_s3()?;
        let mut facts = Facts::new(&request.headers, input.metadata)?;
        facts.set(KEY, &input.key);
        input.checksum_algorithm.iter().for_each(|name| facts.set(ALGORITHM, name.as_str()));
        input.checksum_type.iter().for_each(|kind| facts.set(CHECKSUM_TYPE, kind.as_str()));
        self.require_bucket(&input.bucket).await?;
        let options = self.no_weaker_than(&target, &[]).await?;
        self.mark(&marker(&name_of(&input.bucket, &id)), &options, facts).await?;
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
        self.upload(
            &upload.part(number),
            &self.no_weaker_than(&upload.target, source.as_slice()).await?,
        )
        .await
    }

    pub(crate) async fn put_part(
        &self,
        mut request: S3Request<dto::UploadPartInput>,
    ) -> S3Result<S3Response<dto::UploadPartOutput>> {
        let (blob, input) = (request.input.body.take(), &request.input);
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let content = Content::new(&request, blob, input.content_length, upload.algorithm())?;
        let mut part = self.start_part(&upload, input.part_number, None).await?;
        let facts = Facts::default().with_digests(content.pour(&mut part).await?);
        part.finish(facts.0.clone()).await.or_s3()?;
        let output = dto::UploadPartOutput { e_tag: facts.stored_etag(), ..Default::default() };
        Ok(S3Response::new(with_checksum!(output, facts.checksum())))
    }

    pub(crate) async fn copy_part(
        &self,
        request: S3Request<dto::UploadPartCopyInput>,
    ) -> S3Result<dto::UploadPartCopyOutput> {
        let input = &request.input;
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let source = self.copy_source(&input.copy_source, &request.headers).await?;
        let size = source.object().size;
        let range =
            input.copy_source_range.as_deref().map(|range| match dto::Range::parse(range) {
                Ok(dto::Range::Int { first, last: Some(last) }) if last < size => {
                    Ok(first..last + 1)
                }
                _ => Err(s3_error!(
                    InvalidArgument,
                    "the range must be bytes=FIRST-LAST, within the source's {size}"
                )),
            });
        let range = range.transpose()?;
        let part = self.start_part(&upload, input.part_number, Some(source.object())).await?;
        let (facts, object) =
            Self::copy_bytes(&source, range, part, Facts::default(), upload.algorithm()).await?;
        let result = dto::CopyPartResult {
            e_tag: facts.stored_etag(),
            last_modified: Some(to_second(object.written_at())),
            ..Default::default()
        };
        Ok(dto::UploadPartCopyOutput {
            copy_part_result: Some(with_checksum!(result, facts.checksum())),
            ..Default::default()
        })
    }

    pub(crate) async fn abort_upload(&self, input: dto::AbortMultipartUploadInput) -> S3Result<()> {
        self.remove_upload(
            &self.find_upload(&input.bucket, &input.key, &input.upload_id).await?.path,
        )
        .await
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
