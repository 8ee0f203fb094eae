//! Dealing an object again: read it, stage it under a new key, read that back, and only then commit.

use staircase_client::{Error, Name, NodeFailure, ObjectInfo, PutOptions, PutReport, ReadOptions};
use staircase_cluster::{Audit, Coding, Depth, Found, StagedObject, Survey, named_scheme};
use staircase_proto::v1::Version;

use super::{Maintainer, ObjectReport};

/// The same version, so that any later put or delete wins; but a higher generation, whose random
/// low half tells two refreshes apart.
fn next_generation(version: Version, random: u32) -> Option<Version> {
    let generation = (version.generation | u64::from(u32::MAX)).checked_add(1)?;
    Some(Version { generation: generation | u64::from(random), ..version })
}

impl Maintainer {
    /// Refreshes a name that a listing showed. `None` if it is no object.
    pub(super) async fn refresh(self, listed: Survey, options: PutOptions) -> Option<ObjectReport> {
        if listed.verdict.is_no_object() {
            return None;
        }
        let mut report = ObjectReport { exists: true, ..ObjectReport::new(&listed.name, &[]) };
        match self.deal_again(&listed.name, &options).await {
            Ok(put) => {
                report.refreshed = true;
                report.missed = put.missed;
            }
            // Whatever replaced it is fresh.
            Err(Error::Changed(_)) => {}
            Err(Error::NotFound(_)) => return None,
            Err(error) => report.error = Some(error),
        }
        Some(report)
    }

    async fn deal_again(&self, name: &Name, options: &PutOptions) -> Result<PutReport, Error> {
        let cluster = &self.cluster;
        let found = cluster.find(name, Depth::Quorum).await?;
        let old = &found.info;
        let coding = match named_scheme(options, &old.scheme)? {
            Some(scheme) => Coding::for_refresh_as(&found, scheme),
            None => Coding::for_refresh(&found),
        };
        let staged = match self.stage_again(&found, &coding).await {
            Ok(staged) => staged,
            Err(error) => return Err(self.explain(error, old, &coding).await),
        };
        match self.check_before_commit(&staged, old, &coding).await {
            Ok(unsound) => {
                let mut report = staged.commit().await?;
                report.missed.extend(unsound);
                Ok(report)
            }
            Err(error) => {
                staged.abandon().await;
                Err(self.explain(error, old, &coding).await)
            }
        }
    }

    /// Fails if the object has been replaced, or if `coding` would undo a change of its threshold.
    async fn check_unchanged(&self, old: &ObjectInfo, coding: &Coding) -> Result<(), Error> {
        let now = self.cluster.find_again(old, Depth::Quick).await?;
        if now.info.threshold > old.threshold && !coding.may_lower() {
            return Err(Error::RaisedMeanwhile(old.name.clone()));
        }
        Ok(())
    }

    /// If the object has changed meanwhile, that is the cause of `error`.
    async fn explain(&self, error: Error, old: &ObjectInfo, coding: &Coding) -> Error {
        match self.check_unchanged(old, coding).await {
            Err(cause @ (Error::Changed(_) | Error::RaisedMeanwhile(_))) => cause,
            _ => error,
        }
    }

    /// Streams the object's plaintext into a new generation of its version.
    async fn stage_again(&self, found: &Found, coding: &Coding) -> Result<StagedObject, Error> {
        let cluster = &self.cluster;
        let name = &found.info.name;
        // Above what a killed refresh has left, so that the commit erases that too.
        let latest = found.latest_generation(&cluster.quorums);
        let version = next_generation(latest, cluster.host.random_u64() as u32)
            .ok_or_else(|| Error::VersionsExhausted(name.clone()))?;
        let mut upload = cluster.upload_version(name, version, coding)?;
        let mut download = cluster.download(found, &ReadOptions::new()).await?;
        let mut dealt = 0;
        while let Some(chunk) = download.chunk().await? {
            self.add_progress(chunk.len() as u64);
            dealt += chunk.len() as u64;
            // The other half of the work is to read the new shares back.
            self.position.reach(dealt / 2);
            upload.write(chunk).await?;
        }
        let attributes = download.attributes().cloned().unwrap_or_default();
        // Key shares go with the last message, so until then the new shares open for nobody. Nodes
        // of release 0.1.0 would take them even after a threshold change.
        self.check_unchanged(&found.info, coding).await?;
        StagedObject::stage(upload, attributes, found.info.written_at()).await
    }

    /// The commit lets nodes erase the old shares, which were acknowledged on a write quorum. So a
    /// write quorum must first be seen to have sound new ones. Gives the nodes that do not.
    async fn check_before_commit(
        &self,
        staged: &StagedObject,
        old: &ObjectInfo,
        coding: &Coding,
    ) -> Result<Vec<NodeFailure>, Error> {
        let cluster = &self.cluster;
        let (new, holders) = staged.as_found()?;
        let mut audit = Audit::start(cluster, &new, &holders, new.info.threshold).await?;
        while audit.next().await?.is_some() {
            self.position.reach(old.size / 2 + audit.done() / 2);
        }
        let failures = audit.failures();
        let needed = cluster.quorums.write_for(new.info.threshold);
        let have = holders.len().saturating_sub(failures.len());
        if have < needed {
            return Err(Error::TooFewNodes { needed, have, failures });
        }

        self.check_unchanged(old, coding).await?;
        Ok(failures)
    }
}
