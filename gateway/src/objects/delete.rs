//! `DeleteObjects`, which deletes many keys and reports on each.

use futures_util::{StreamExt, stream};
use s3s::{S3Request, S3Result, dto, s3_error};

use crate::body;
use crate::error::unsupported;
use crate::store::{CONCURRENCY, Store, name_of};

/// S3's own limit.
const MAX_DELETES: usize = 1000;

impl Store {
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

        let deletes: Vec<_> =
            delete.objects.into_iter().map(|object| self.delete_listed(&bucket, object)).collect();
        let mut results = stream::iter(deletes).buffered(CONCURRENCY);
        let mut deleted = Vec::new();
        let mut errors = Vec::new();
        while let Some((key, result)) = results.next().await {
            let key = Some(key);
            match result {
                Ok(()) if delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(dto::DeletedObject { key, ..Default::default() }),
                Err(error) => errors.push(dto::Error {
                    key,
                    code: Some(error.code().as_str().into()),
                    message: error.message().map(Into::into),
                    ..Default::default()
                }),
            }
        }
        Ok(dto::DeleteObjectsOutput {
            deleted: Some(deleted),
            errors: Some(errors),
            ..Default::default()
        })
    }

    /// Gives the key, and what became of it.
    async fn delete_listed(
        &self,
        bucket: &str,
        object: dto::ObjectIdentifier,
    ) -> (String, S3Result<()>) {
        let conditional =
            object.e_tag.is_some() || object.size.is_some() || object.last_modified_time.is_some();
        let versioned = object.version_id.is_some_and(|version| version != "null");
        let result = if conditional || versioned {
            Err(unsupported("a delete of a version, or with a condition,"))
        } else {
            self.delete(name_of(bucket, &object.key)).await
        };
        (object.key, result)
    }
}
