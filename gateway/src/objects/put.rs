//! `PutObject`.

use s3s::{S3Request, S3Response, S3Result, dto};
use staircase_client::PutOptions;

use crate::body::Content;
use crate::error::OrS3;
use crate::metadata::Metadata;
use crate::store::{Store, name_of};

impl Store {
    pub(crate) async fn put(
        &self,
        mut request: S3Request<dto::PutObjectInput>,
    ) -> S3Result<S3Response<dto::PutObjectOutput>> {
        let metadata = Metadata::from_request(&request.headers, request.input.metadata.take())?;
        let blob = request.input.body.take();
        let input = &request.input;
        let content = Content::new(&request, blob, input.content_length, None)?;

        let name = name_of(&input.bucket, &input.key);
        // With no scheme named, the put inherits any higher threshold of what it replaces.
        let options = PutOptions::default();
        let ((), mut upload) =
            tokio::try_join!(self.require_bucket(&input.bucket), self.upload(&name, &options))?;
        let digests = content.write_to(&mut upload).await?;
        let metadata = metadata.with_digests(digests);
        upload.finish(metadata.attributes.clone()).await.or_s3()?;

        let output = dto::PutObjectOutput { e_tag: metadata.stored_etag(), ..Default::default() };
        Ok(S3Response::with_headers(output, metadata.checksum_headers()))
    }
}
