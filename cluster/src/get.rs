//! A get, from top to bottom.
//!
//! 1. **Look up** the name, and decide from the answers which version is current.
//! 2. **Write back** that version to the nodes that are behind, so that no later get sees an
//!    earlier one.
//! 3. **Fetch** a prefix of the share from each healthy node.
//! 4. **Decode** the shares, and verify each stripe against its seal before it is handed out.
//! 5. **Start again** if the version was deleted or replaced before its first bytes came.
//!
//! The details are elsewhere: `quorum` has the rules, `lookup` asks, `write_back` commits, and
//! `read` fetches and decodes.

use std::sync::Arc;

use staircase_net::in_request;
use staircase_proto::{Name, NodeNumber, Role};

use crate::{
    Attributes, Cluster, Depth, Download, Error, Found, ObjectInfo, ReadOptions, Survey, Verdict,
};

/// How often a get starts, at most, while writers keep taking its version away.
const ATTEMPTS: usize = 8;

impl Cluster {
    /// Starts to read an object. It returns once the first chunk has been verified.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn read(
        self: &Arc<Self>,
        name: &str,
        options: ReadOptions,
    ) -> Result<Download, Error> {
        let name = Name::new(name)?;
        options.check(self.quorums.n)?;
        self.require(Role::Reader)?;
        // `Open` has every node send share bytes, which a caller who names its nodes has ruled out.
        let depth = if options.names_nodes() { Depth::Quick } else { Depth::Open };
        in_request(retry_if_changed(|| async {
            let found = self.find(&name, depth).await?;
            self.download(&found, &options).await
        }))
        .await
    }

    /// Steps 1 and 2: the current version of an object that exists.
    pub async fn find(&self, name: &Name, depth: Depth) -> Result<Found, Error> {
        let survey = self.survey(name, depth).await?;
        let (survey, still_ahead) = self.ask_again_if_any_is_ahead(survey, depth).await?;
        let current = self.write_back(&survey).await?;

        let not_found = || Error::NotFound(name.clone());
        let current = current.ok_or_else(not_found)?;
        let info = current.info().ok_or_else(not_found)?;
        let suspects = survey.suspects(&current, &still_ahead);
        Ok(Found { info, manifest: current.manifest, survey, suspects })
    }

    /// A node that claims a later version than the verdict has either seen a write first, or lies.
    /// Had it seen a real write, the others would know of it by the time that they are asked again.
    ///
    /// Gives the survey to go by, and the nodes whose claims came to nothing.
    async fn ask_again_if_any_is_ahead(
        &self,
        first: Survey,
        depth: Depth,
    ) -> Result<(Survey, Vec<NodeNumber>), Error> {
        let ahead = match &first.verdict {
            Verdict::Current(current) => first.ahead_of(current),
            Verdict::Absent | Verdict::Unsure => Vec::new(),
        };
        if ahead.is_empty() {
            return Ok((first, ahead));
        }
        let second = self.survey(&first.name, depth).await?;
        let still_ahead = if second.verdict == first.verdict { ahead } else { Vec::new() };
        let survey = if second.verdict == Verdict::Unsure { first } else { second };
        Ok((survey, still_ahead))
    }

    /// Steps 3 and 4: reads a version that has been found.
    pub async fn download(
        self: &Arc<Self>,
        found: &Found,
        options: &ReadOptions,
    ) -> Result<Download, Error> {
        let mut download = Download::start(self, found, options).await?;
        // Until the caller has seen a byte, the get can still start again with another version.
        download.verify_first_chunk().await?;
        Ok(download)
    }

    /// Fails with [`Error::Changed`] if `object` is no longer the current version.
    pub async fn find_again(&self, object: &ObjectInfo, depth: Depth) -> Result<Found, Error> {
        match self.find(&object.name, depth).await {
            Ok(found) if found.info.version == object.version => Ok(found),
            Ok(_) | Err(Error::NotFound(_)) => Err(Error::Changed(object.name.clone())),
            Err(error) => Err(error),
        }
    }

    /// Reads an object's attributes, and none of its content.
    pub async fn attributes(
        self: &Arc<Self>,
        name: &str,
    ) -> Result<(ObjectInfo, Attributes), Error> {
        let download = self.read(name, ReadOptions::attributes_only()).await?;
        Ok((download.object().clone(), download.attributes().cloned().unwrap_or_default()))
    }
}

/// Step 5.
pub(crate) async fn retry_if_changed<T, F>(attempt: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(Error::Changed(_)) => {}
            result => return result,
        }
    }
    attempt().await
}
