//! The cluster, as the gateway uses it.
//!
//! An object is the name `BUCKET/KEY`. The gateway's own objects are under `.s3/`, which no bucket
//! can be called.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use s3s::dto::ETag;
use s3s::{S3Error, S3ErrorCode, S3Result};
use staircase_client::{Client, Download, Error, ObjectInfo, OpenObject, PutOptions, ReadOptions};
use staircase_cluster::{Lowering, options_no_weaker_than};
use staircase_dealer::{Dealer, Upload};

use crate::error::OrS3;
use crate::metadata::Metadata;
use crate::turns::Turns;

/// Objects that one request looks at, or deletes, at a time.
pub(crate) const CONCURRENCY: usize = 16;

#[derive(Clone)]
pub(crate) struct Store {
    dealer: Dealer,
    pub(crate) region: Arc<str>,
    pub(crate) turns: Arc<Turns>,
}

/// One version of an object, whose metadata has been read.
pub(crate) struct Opened {
    handle: OpenObject,
    pub(crate) metadata: Metadata,
}

pub(crate) fn name_of(bucket: &str, key: &str) -> String {
    format!("{bucket}/{key}")
}

impl Opened {
    pub(crate) fn info(&self) -> &ObjectInfo {
        self.handle.object()
    }

    pub(crate) fn etag(&self) -> ETag {
        self.metadata.etag(self.info())
    }

    /// How many bytes [`read`](Self::read) gives for `range`.
    pub(crate) fn len_of(&self, range: Option<&Range<u64>>) -> u64 {
        range.map_or(self.info().size, |range| range.end - range.start)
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
        Self { dealer: Dealer::new(client), region: region.into(), turns: Arc::new(Turns::new()) }
    }

    pub(crate) fn client(&self) -> &Client {
        self.dealer.client()
    }

    /// Describes an object, if there is one of that name. No share bytes move.
    pub(crate) async fn stat(&self, name: &str) -> S3Result<Option<ObjectInfo>> {
        self.client().stat(name).await.if_found()
    }

    pub(crate) async fn open(&self, name: &str) -> S3Result<Option<Opened>> {
        let opened = match self.client().as_ref().open_with_attributes(name).await {
            // No object can have a name that is not valid.
            Err(Error::Name(_)) => None,
            opened => opened.if_found()?,
        };
        Ok(opened.map(|(handle, attributes)| Opened { handle, metadata: Metadata { attributes } }))
    }

    /// Its error says whether it is the key or the bucket that is missing.
    pub(crate) async fn open_object(&self, bucket: &str, key: &str) -> S3Result<Opened> {
        if let Some(opened) = self.open(&name_of(bucket, key)).await? {
            return Ok(opened);
        }
        self.require_bucket(bucket).await?;
        Err(S3Error::new(S3ErrorCode::NoSuchKey))
    }

    /// The options for bytes that are on their way to `name`, and that come from `sources`. If any
    /// of those has a higher threshold or z than the cluster's, the bytes get no less.
    pub(crate) async fn no_weaker_than(
        &self,
        name: &str,
        sources: &[&ObjectInfo],
    ) -> S3Result<PutOptions> {
        let target = self.stat(name).await?;
        let objects = target.iter().chain(sources.iter().copied());
        Ok(options_no_weaker_than(self.client().config().scheme(), objects))
    }

    /// An S3 client cannot name a scheme, so it can never mean to lower a threshold.
    pub(crate) async fn upload(&self, name: &str, options: &PutOptions) -> S3Result<Upload> {
        self.client().as_ref().upload(name, options, Lowering::Never).await.or_s3()
    }

    /// Stores a *marker*: an object with no content, which stands for a bucket or an upload.
    pub(crate) async fn put_marker(
        &self,
        name: &str,
        options: &PutOptions,
        metadata: Metadata,
    ) -> S3Result<()> {
        let upload = self.upload(name, options).await?;
        upload.finish(metadata.attributes).await.or_s3().map(drop)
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

    /// Each object with its metadata, which takes a read of each.
    pub(crate) fn open_all(
        &self,
        prefix: &str,
        after: &str,
    ) -> BoxStream<'static, S3Result<Opened>> {
        let store = self.clone();
        let open = move |object: ObjectInfo| {
            let store = store.clone();
            async move { store.open(object.name.as_str()).await }
        };
        let opened = self.list(prefix, after).map_ok(open).try_buffered(CONCURRENCY);
        // An object may have been deleted since it was listed.
        opened.try_filter_map(|opened| std::future::ready(Ok(opened))).boxed()
    }

    pub(crate) async fn delete_all(&self, prefix: &str) -> S3Result<()> {
        self.client().as_ref().delete_all(prefix).await.or_s3()
    }
}
