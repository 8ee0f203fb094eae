//! A delete: the steps of a put, for a tombstone. That is a version with no content, which hides
//! the earlier versions that a stale node may still report.

use std::sync::Arc;

use staircase_net::in_request;
use staircase_proto::{Name, v1};

use crate::put::Write;
use crate::{Cluster, Depth, Error, Manifest, NodeFailure, Survey, share_end};

impl Cluster {
    /// Deletes an object, and returns the nodes that still hold a share of it.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(self: &Arc<Self>, name: &str) -> Result<Vec<NodeFailure>, Error> {
        in_request(self.write_tombstone(&Name::new(name)?)).await
    }

    async fn write_tombstone(self: &Arc<Self>, name: &Name) -> Result<Vec<NodeFailure>, Error> {
        let mut survey = self.look_up_for_write(name).await?;
        if is_clear(&survey) && !survey.unheard.is_empty() {
            // A node that was not waited for may be the last to have the name.
            let wider = self.survey(name, Depth::Thorough).await?;
            if wider.tally.successes.len() >= self.quorums.write {
                survey = wider;
            }
        }
        let version = self.next_version(&survey)?;
        if is_clear(&survey) {
            // "Not found" is the result of a read, and must stay true as any other does.
            self.write_back(&survey).await?;
            return Err(Error::NotFound(survey.name));
        }

        let tombstone = Manifest::author(&*self.host, name, version, None, self.host.now())?;
        let end = v1::StageRequest { steps: Vec::new(), finish: Some(share_end(&tombstone, &[])) };
        let write = Write { cluster: self.clone(), quorum: self.quorums.write, ceiling: None };
        let staging = write.open_streams();
        let staged = write.finish_staging(staging, vec![end; self.quorums.n], tombstone).await?;
        let mut missed = staged.commit().await?;
        missed.extend(self.end_upload_of_deleted(&survey, &missed).await);
        tracing::debug!(%version, missed = missed.len(), "deleted");
        Ok(missed)
    }
}

/// Whether there is no object, and nothing that could become one.
///
/// A write that is only staged here may be committed on a node that is down, and would appear when
/// that is back. And an object that too few nodes have to be read must still be erasable. So a
/// tombstone is written above either, though no read finds them.
fn is_clear(survey: &Survey) -> bool {
    let mut held = survey.tally.successes.iter().flat_map(|(_, answer)| answer.all());
    let has_trace = held.any(|held| {
        !held.manifest.is_tombstone() && Some(held.manifest.version()) > survey.version()
    });
    survey.verdict.is_no_object() && !has_trace
}
