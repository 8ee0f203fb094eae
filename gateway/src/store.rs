//! The cluster, as the gateway uses it.
//!
//! An object is the name `BUCKET/KEY`. The gateway's own objects are under `.s3/`, which no bucket
//! can be called.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use s3s::{S3Error, S3ErrorCode, S3Result};
use staircase_client::{Client, Download, Error, ObjectInfo, OpenObject, PutOptions, ReadOptions};
use staircase_cluster::Lowering;
use staircase_dealer::{Dealer, Upload};

use crate::error::OrS3;
use crate::facts::Facts;

/// Objects that one request looks at, or deletes, at a time.
pub(crate) const CONCURRENCY: usize = 16;

#[derive(Clone)]
pub(crate) struct Store {
    dealer: Dealer,
    pub(crate) region: Arc<str>,
}

/// One version of an object.
pub(crate) struct Source {
    handle: OpenObject,
    pub(crate) facts: Facts,
}

pub(crate) fn name_of(bucket: &str, key: &str) -> String {
    format!("{bucket}/{key}")
}

impl Source {
    pub(crate) fn object(&self) -> &ObjectInfo {
        self.handle.object()
    }

    /// `None` is all of it.
    pub(crate) async fn read(&self, range: Option<Range<u64>>) -> S3Result<Download> {
        let options = match range.filter(|range| !range.is_empty()) {
            Some(range) => ReadOptions::new().range(range.start, Some(range.end - 1)),
            None => ReadOptions::new(),
        };
        self.handle.read(options).await.or_s3()
    }
}

impl Store {
    pub(crate) fn new(client: Client, region: String) -> Self {
        Self { dealer: Dealer::new(client), region: region.into() }
    }

    pub(crate) fn client(&self) -> &Client {
        self.dealer.client()
    }

    pub(crate) async fn open(&self, name: &str) -> S3Result<Option<Source>> {
        let opened = match self.client().as_ref().open_with_attributes(name).await {
            Err(Error::Name(_)) => None,
            opened => opened.if_found()?,
        };
        Ok(opened.map(|(handle, attributes)| Source { handle, facts: Facts(attributes) }))
    }

    /// Its error says whether it is the key or the bucket that is missing.
    pub(crate) async fn open_object(&self, bucket: &str, key: &str) -> S3Result<Source> {
        match self.open(&name_of(bucket, key)).await? {
            Some(source) => Ok(source),
            None => {
                self.require_bucket(bucket).await.and(Err(S3Error::new(S3ErrorCode::NoSuchKey)))
            }
        }
    }

    pub(crate) async fn upload(&self, name: &str, options: &PutOptions) -> S3Result<Upload> {
        self.client().as_ref().upload(name, options, Lowering::Never).await.or_s3()
    }

    /// Stores an object that is all attributes.
    pub(crate) async fn mark(
        &self,
        name: &str,
        options: &PutOptions,
        facts: Facts,
    ) -> S3Result<()> {
        self.upload(name, options).await?.finish(facts.0).await.or_s3().map(drop)
    }

    /// A name that is missing is no error.
    pub(crate) async fn delete(&self, name: String) -> S3Result<()> {
        self.dealer.delete(&name).await.if_found().map(drop)
    }

    pub(crate) fn list(
        &self,
        prefix: &str,
        after: &str,
    ) -> BoxStream<'static, S3Result<ObjectInfo>> {
        let next = |mut listing: staircase_client::Listing| async {
            Ok(listing.next().await.or_s3()?.map(|object| (object, listing)))
        };
        stream::try_unfold(self.client().list_after(prefix, after), next).boxed()
    }

    /// Each object with its facts, which takes a read of each.
    pub(crate) fn open_all(
        &self,
        prefix: &str,
        after: &str,
    ) -> BoxStream<'static, S3Result<Source>> {
        let store = self.clone();
        let open = move |object: ObjectInfo| {
            let store = store.clone();
            async move { store.open(object.name.as_str()).await }
        };
        let opened = self.list(prefix, after).map_ok(open).try_buffered(CONCURRENCY);
        opened.try_filter_map(|source| std::future::ready(Ok(source))).boxed()
    }

    pub(crate) async fn delete_all(&self, prefix: &str) -> S3Result<()> {
        let delete = |object: ObjectInfo| self.delete(object.name.as_str().to_owned());
        self.list(prefix, "").try_for_each_concurrent(CONCURRENCY, delete).await
    }
}
