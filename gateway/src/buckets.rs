//! A bucket exists if it was created, or if any name starts with it and a slash; so what another
//! client stores is seen here too.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use s3s::dto::{Bucket, ListBucketsInput, ListBucketsOutput};
use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};

use crate::conditions::to_second;
use crate::error::OrS3;
use crate::facts::Facts;
use crate::listing::{Entry, Scope, Walk, owner};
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
        Ok(self.client().stat(&marker(bucket)).await.if_found()?.is_some())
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
        self.mark(&marker(bucket), &Default::default(), Facts::default()).await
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
        let (prefix, after) = (
            input.prefix.as_deref().unwrap_or_default(),
            input.continuation_token.unwrap_or_default(),
        );
        // With its slash a bucket can sort after a longer one, so both walks go to their ends.
        let mut found = BTreeMap::new();
        for base in ["", MARKERS] {
            let mut walk = Walk::new(self, base, Scope { prefix, delimiter: "/", after: "" });
            while let Some(Entry { key, is_prefix, first }) = walk.next().await? {
                let name = key.trim_end_matches('/');
                if is_prefix == base.is_empty() && check_bucket_name(name) && *name > *after {
                    found.insert(name.to_owned(), first.written_at());
                    if found.len() > most + 1 {
                        found.pop_last();
                    }
                }
            }
        }
        let continuation_token = found.keys().nth(most - 1).filter(|_| found.len() > most).cloned();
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
}
