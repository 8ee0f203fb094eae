//! Dealing an object again: read it, stage it under a new key, read that back, and only then commit.

use staircase_client::{Error, Name, NodeFailure, ObjectInfo, PutOptions, PutReport, ReadOptions};
use staircase_cluster::{
    Audit, Coding, Depth, Found, Lowering, StagedObject, Survey, named_scheme,
};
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
            Some(scheme) => Coding::named(scheme, Lowering::IfSchemeNamed),
            None => Coding::same_as(old),
        };
        let staged = self.stage_again(&found, &coding).await?;
        match self.check_before_commit(&staged, old, &coding).await {
            Ok(unsound) => {
                let mut report = staged.commit().await?;
                report.missed.extend(unsound);
                Ok(report)
            }
            Err(error) => {
                staged.abandon().await;
                // If the object was replaced meanwhile, that is the cause, and no failure.
                cluster.find_again(old, Depth::Quick).await?;
                Err(error)
            }
        }
    }

    /// Streams the object's plaintext into a new generation of its version.
    async fn stage_again(&self, found: &Found, coding: &Coding) -> Result<StagedObject, Error> {
        let cluster = &self.cluster;
        let name = &found.info.name;
        let version = next_generation(found.manifest.version(), cluster.host.random_u64() as u32)
            .ok_or_else(|| Error::VersionsExhausted(name.clone()))?;
        let mut upload = cluster.upload_version(name, version, coding)?;
        let mut download = cluster.download(found, &ReadOptions::new()).await?;
        while let Some(chunk) = download.chunk().await? {
            self.add_progress(chunk.len() as u64);
            upload.write(chunk).await?;
        }
        let attributes = download.attributes().cloned().unwrap_or_default();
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
        let mut audit = Audit::start(cluster, &new, &holders, new.info.threshold)?;
        while audit.next().await?.is_some() {}
        let failures = audit.failures();
        let needed = cluster.quorums.write_for(new.info.threshold);
        let have = holders.len().saturating_sub(failures.len());
        if have < needed {
            return Err(Error::TooFewNodes { needed, have, failures });
        }

        let now = cluster.find_again(old, Depth::Quick).await?;
        if now.info.threshold > old.threshold && !coding.may_lower() {
            return Err(Error::RaisedMeanwhile(old.name.clone()));
        }
        Ok(failures)
    }
}
