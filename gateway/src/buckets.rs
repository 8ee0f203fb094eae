//! A bucket exists if it was created, or if any name starts with it and a slash; so what another
//! client stores is seen here too.

use std::collections::BTreeMap;
use std::time::SystemTime;

use futures_util::TryStreamExt;
use s3s::dto::{Bucket, ListBucketsInput, ListBucketsOutput};
use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};

use crate::conditions::to_second;
use crate::listing::{Entry, Scope, Walk, owner};
use crate::metadata::Metadata;
use crate::store::{Store, name_of};

const MARKERS: &str = ".s3/buckets/";

/// S3's own limit on one page.
const MAX_BUCKETS: i32 = 10_000;

fn marker(bucket: &str) -> String {
    format!("{MARKERS}{bucket}")
}

impl Store {
    async fn has_objects(&self, bucket: &str) -> S3Result<bool> {
        Ok(self.list(&name_of(bucket, ""), "").try_next().await?.is_some())
    }

    async fn is_marked(&self, bucket: &str) -> S3Result<bool> {
        Ok(self.stat(&marker(bucket)).await?.is_some())
    }

    pub(crate) async fn require_bucket(&self, bucket: &str) -> S3Result<()> {
        if self.is_marked(bucket).await? || self.has_objects(bucket).await? {
            Ok(())
        } else {
            Err(s3_error!(NoSuchBucket))
        }
    }

    pub(crate) async fn add_bucket(&self, bucket: &str) -> S3Result<()> {
        if self.is_marked(bucket).await? {
            return Err(s3_error!(BucketAlreadyOwnedByYou));
        }
        self.put_marker(&marker(bucket), &Default::default(), Metadata::default()).await
    }

    pub(crate) async fn remove_bucket(&self, bucket: &str) -> S3Result<()> {
        if self.has_objects(bucket).await? {
            return Err(s3_error!(BucketNotEmpty));
        }
        self.require_bucket(bucket).await?;
        self.abort_all(bucket).await?;
        self.delete(marker(bucket)).await
    }

    pub(crate) async fn buckets(&self, input: ListBucketsInput) -> S3Result<ListBucketsOutput> {
        let most = input.max_buckets.unwrap_or(MAX_BUCKETS).clamp(1, MAX_BUCKETS) as usize;
        let prefix = input.prefix.as_deref().unwrap_or_default();
        let after = input.continuation_token.unwrap_or_default();
        // One more than a page shows whether another page follows.
        let found = self.first_buckets(prefix, &after, most + 1).await?;
        let continuation_token =
            if found.len() > most { found.keys().nth(most - 1).cloned() } else { None };
        let bucket = |(name, created)| Bucket {
            name: Some(name),
            creation_date: Some(to_second(created)),
            bucket_region: Some(self.region.to_string()),
        };
        let buckets = Some(found.into_iter().take(most).map(bucket).collect());
        Ok(ListBucketsOutput {
            buckets,
            continuation_token,
            owner: Some(owner()),
            prefix: input.prefix,
        })
    }

    /// The first `most` buckets after `after`, with the time to show as each one's creation.
    async fn first_buckets(
        &self,
        prefix: &str,
        after: &str,
        most: usize,
    ) -> S3Result<BTreeMap<String, SystemTime>> {
        let mut found = BTreeMap::new();
        // Markers come second, so that a marker's time replaces that of the bucket's first object.
        for base in ["", MARKERS] {
            // With its slash a bucket can sort after a longer one, so each walk goes to its end.
            let mut walk = Walk::new(self, base, Scope { prefix, delimiter: "/", after: "" });
            while let Some(Entry { key, is_prefix, first }) = walk.next().await? {
                // Among objects a bucket shows as a common prefix, and among markers as a name.
                let shows_a_bucket = if base == MARKERS { !is_prefix } else { is_prefix };
                let name = key.trim_end_matches('/');
                if shows_a_bucket && check_bucket_name(name) && name > after {
                    found.insert(name.to_owned(), first.written_at());
                    if found.len() > most {
                        found.pop_last();
                    }
                }
            }
        }
        Ok(found)
    }
}
