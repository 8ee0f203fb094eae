//! Erasing uploads that were abandoned, and parts that have no upload.

use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use s3s::S3Result;
use staircase_client::{Error, ObjectInfo};
use staircase_net::in_request;

use super::{PARTS, UPLOADS, parts_of};
use crate::error::OrS3;
use crate::store::Store;

/// The first pass comes soon, in case the gateway never runs for long.
const FIRST_REST: Duration = Duration::from_secs(60);
const LONGEST_REST: Duration = Duration::from_secs(3600);

impl Store {
    /// An upload is abandoned when nothing was added to it for `expiry`, by the gateways' clocks.
    pub(crate) async fn collect_uploads(self, expiry: Duration) {
        let mut rest = expiry.min(FIRST_REST);
        loop {
            tokio::time::sleep(rest).await;
            if let Err(error) = in_request(self.collect(expiry)).await {
                tracing::warn!(%error, "cannot collect abandoned uploads");
            }
            rest = expiry.min(LONGEST_REST);
        }
    }

    async fn collect(&self, expiry: Duration) -> S3Result<()> {
        self.remove_abandoned_uploads(expiry).await?;
        self.remove_orphaned_parts().await
    }

    async fn remove_abandoned_uploads(&self, expiry: Duration) -> S3Result<()> {
        let is_old =
            |object: &ObjectInfo| object.written_at().elapsed().is_ok_and(|age| age > expiry);
        let mut uploads = self.list(UPLOADS, "");
        while let Some(upload) = uploads.try_next().await? {
            let path = &upload.name.as_str()[UPLOADS.len()..];
            if !is_upload_path(path) {
                continue;
            }
            if is_old(&upload) && self.all_parts_are(path, is_old).await? {
                tracing::info!(upload = ?path, "removing an abandoned upload");
                self.remove_upload(path).await?;
            }
        }
        Ok(())
    }

    /// A part that the nodes do not agree on is passed over: it must not keep its upload for ever.
    async fn all_parts_are(
        &self,
        path: &str,
        test: impl Fn(&ObjectInfo) -> bool,
    ) -> S3Result<bool> {
        let mut parts = self.client().list(&parts_of(path));
        loop {
            match parts.next().await {
                Err(Error::Undecided { .. }) => {}
                Ok(Some(part)) if test(&part) => {}
                other => return Ok(other.or_s3()?.is_none()),
            }
        }
    }

    /// A part can arrive after its upload was aborted, and a gateway can die while it cleans up.
    async fn remove_orphaned_parts(&self) -> S3Result<()> {
        let mut parts = pin!(self.client().as_ref().possible_names(PARTS));
        // An upload's parts are listed together, so each upload is looked up once.
        let mut checked = String::new();
        while let Some(part) = parts.try_next().await.or_s3()? {
            let Some(path) = upload_of(part.as_str()) else { continue };
            if path != checked && !self.upload_exists(path).await? {
                self.remove_upload(path).await?;
            }
            path.clone_into(&mut checked);
        }
        Ok(())
    }
}

/// Whether `path` is `BUCKET/ID`. Anyone can store other names here by hand. Removing a shorter path
/// as if it were an upload would take the parts of every upload beneath it.
fn is_upload_path(path: &str) -> bool {
    matches!(path.split('/').collect::<Vec<_>>()[..], [bucket, id] if !bucket.is_empty() && !id.is_empty())
}

/// The path of the upload that `name` is a part of. `None` if it is no part's name.
fn upload_of(name: &str) -> Option<&str> {
    let (path, number) = name.strip_prefix(PARTS)?.rsplit_once('/')?;
    (is_upload_path(path) && number.parse::<u16>().is_ok()).then_some(path)
}
