//! A delete: the steps of a put, for a tombstone. That is a version with no content, which hides
//! the earlier versions that a stale node may still report.

use std::sync::Arc;

use staircase_net::in_request;
use staircase_proto::{Name, v1};

use crate::put::Write;
use crate::{Cluster, Error, Manifest, NodeFailure, share_end};

impl Cluster {
    /// Deletes an object, and returns the nodes that still hold a share of it.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(self: &Arc<Self>, name: &str) -> Result<Vec<NodeFailure>, Error> {
        in_request(self.write_tombstone(&Name::new(name)?)).await
    }

    async fn write_tombstone(self: &Arc<Self>, name: &Name) -> Result<Vec<NodeFailure>, Error> {
        let survey = self.look_up_for_write(name).await?;
        let version = self.next_version(&survey)?;
        // An object that the nodes cannot agree on can still be deleted.
        if survey.verdict.is_no_object() {
            // "Not found" is the result of a read, and must stay true as any other does.
            self.write_back(&survey).await?;
            return Err(Error::NotFound(survey.name));
        }

        let tombstone = Manifest::author(&*self.host, name, version, None, self.host.now())?;
        let end = v1::StageRequest { steps: Vec::new(), finish: Some(share_end(&tombstone, &[])) };
        let write = Write { cluster: self.clone(), quorum: self.quorums.write, ceiling: None };
        let staging = write.open_streams();
        let staged = write.finish_staging(staging, vec![end; self.quorums.n], tombstone).await?;
        let missed = staged.commit().await?;
        tracing::debug!(%version, missed = missed.len(), "deleted");
        Ok(missed)
    }
}
