//! Dealing an object again.

use staircase_client::{Error, Name, PutOptions, PutReport, ReadOptions};
use staircase_cluster::{
    Audit, Coding, Depth, Lowering, StagedObject, Survey, Verdict, named_scheme,
};
use staircase_proto::v1::Version;

use super::{Caretaker, ObjectReport};

/// The same version, so that any later put or delete wins; but a higher generation, whose random
/// low half tells two refreshes apart.
fn next_generation(version: Version, random: u32) -> Option<Version> {
    let generation = (version.generation | u64::from(u32::MAX)).checked_add(1)?;
    Some(Version { generation: generation | u64::from(random), ..version })
}

impl Caretaker {
    pub(super) async fn refresh(self, listed: Survey, options: PutOptions) -> Option<ObjectReport> {
        let deleted = matches!(&listed.verdict, Verdict::Current(current) if current.manifest.layout().is_none());
        if deleted || listed.verdict == Verdict::Absent {
            return None;
        }
        let mut report = ObjectReport { exists: true, ..ObjectReport::new(&listed.name, &[]) };
        match self.deal_again(&listed.name, &options).await {
            Ok(put) => (report.refreshed, report.missed) = (true, put.missed),
            // Whatever replaced it is fresh.
            Err(Error::Changed(_)) => {}
            Err(Error::NotFound(_)) => return None,
            Err(error) => report.error = Some(error),
        }
        Some(report)
    }

    async fn deal_again(&self, name: &Name, options: &PutOptions) -> Result<PutReport, Error> {
        let cluster = self.dealer.client.as_ref();
        let found = cluster.find(name, Depth::Quorum).await?;
        let old = &found.info;
        let named = named_scheme(options, &old.scheme)?;
        let version = next_generation(found.manifest.version(), cluster.host.random_u64() as u32)
            .ok_or_else(|| Error::VersionsExhausted(name.clone()))?;
        let coding = match named.clone() {
            Some(scheme) => Coding::named(scheme, Lowering::IfSchemeNamed),
            None => Coding::same_as(old),
        };
        let mut upload = cluster.upload_version(name, version, &coding)?;
        let mut download = cluster.download(&found, &ReadOptions::new()).await?;
        while let Some(chunk) = download.chunk().await? {
            self.count(chunk.len());
            upload.write(chunk).await?;
        }
        let attributes = download.attributes().cloned().unwrap_or_default();
        let staged = StagedObject::stage(upload, attributes, old.written_at()).await?;

        // The commit lets nodes erase the old shares, so the new ones must be seen to read first.
        let proof = async {
            let (new, nodes) = staged.as_found()?;
            let mut audit = Audit::start(cluster, &new, &nodes, new.info.threshold)?;
            while audit.next().await?.is_some() {}
            let failures: Vec<_> = audit.failures();
            let (needed, have) = (
                cluster.quorums.write_for(new.info.threshold),
                nodes.len().saturating_sub(failures.len()),
            );
            if have < needed {
                return Err(Error::TooFewNodes { needed, have, failures });
            }
            let raised =
                cluster.find_again(old, Depth::Quick).await?.info.threshold > old.threshold;
            if raised && named.is_none() {
                Err(Error::RaisedMeanwhile(name.clone()))
            } else {
                Ok(failures)
            }
        };
        match proof.await {
            Ok(unsound) => {
                let mut report = staged.commit().await?;
                report.missed.extend(unsound);
                Ok(report)
            }
            Err(error) => {
                staged.abandon().await;
                cluster.find_again(old, Depth::Quick).await?;
                Err(error)
            }
        }
    }
}
