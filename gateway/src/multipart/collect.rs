//! Erasing uploads that were abandoned, and parts that have no upload.

use std::time::Duration;

use futures_util::TryStreamExt;
use s3s::S3Result;
use staircase_client::ObjectInfo;
use staircase_net::in_request;

use super::{PARTS, UPLOADS, marker, parts_of};
use crate::error::OrS3;
use crate::store::Store;

const LONGEST_REST: Duration = Duration::from_secs(3600);

impl Store {
    /// An upload is abandoned when nothing was added to it for `expiry`, by the gateways' clocks.
    pub(crate) async fn collect_uploads(self, expiry: Duration) {
        // The first pass comes soon, in case the gateway never runs for long.
        let mut rest = expiry.min(Duration::from_secs(60));
        loop {
            tokio::time::sleep(rest).await;
            if let Err(error) = in_request(self.collect(expiry)).await {
                tracing::warn!(%error, "cannot collect abandoned uploads");
            }
            rest = expiry.min(LONGEST_REST);
        }
    }

    async fn collect(&self, expiry: Duration) -> S3Result<()> {
        let is_old =
            |object: &ObjectInfo| object.written_at().elapsed().is_ok_and(|age| age > expiry);
        let mut uploads = self.list(UPLOADS, "");
        while let Some(upload) = uploads.try_next().await? {
            let path = &upload.name.as_str()[UPLOADS.len()..];
            let parts = self.list(&parts_of(path), "");
            if is_old(&upload) && parts.try_all(|part| std::future::ready(is_old(&part))).await? {
                tracing::info!(upload = ?path, "removing an abandoned upload");
                self.remove_upload(path).await?;
            }
        }
        // A part can arrive after its upload was aborted, and a gateway can die while it cleans up.
        let (mut parts, mut checked) = (self.list(PARTS, ""), String::new());
        while let Some(part) = parts.try_next().await? {
            let path =
                part.name.as_str()[PARTS.len()..].rsplit_once('/').map_or("", |(path, _)| path);
            if path != checked && self.client().stat(&marker(path)).await.if_found()?.is_none() {
                self.remove_upload(path).await?;
            }
            path.clone_into(&mut checked);
        }
        Ok(())
    }
}
