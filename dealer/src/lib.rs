//! The dealer: it seals and codes an object as it streams in, and pushes one share to each node.
//!
//! It also verifies, repairs and refreshes what is stored. [`Dealer`] does all that in your own
//! process, and [`DealerServer`] offers it over gRPC. A dealer keeps no state, and any number may
//! run. It sees plaintext.
//!
//! ```no_run
//! use staircase_client::{Attributes, Client, ClientConfig, PutOptions};
//! use staircase_dealer::Dealer;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let dealer = Dealer::new(Client::new(ClientConfig::load("cluster/client.toml")?)?);
//! let mut upload = dealer.upload("backup.tar", &PutOptions::default()).await?;
//! upload.write("any number of ".into()).await?;
//! upload.write("chunks".into()).await?;
//! let report = upload.finish(Attributes::default()).await?;
//! println!("{} nodes missed the write", report.missed.len());
//! # Ok(())
//! # }
//! ```
//!
//! This crate uses `staircase-client`, `staircase-codec` and `staircase-proto`.

mod care;
mod config;
mod monitor;
mod pace;
mod server;
mod service;
mod staging;

mod upload;

use std::io;
use std::pin::pin;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use staircase_client::cluster::{Depth, Manifest, Survey, Verdict};
use staircase_client::{Client, Error, NodeFailure, PutOptions, PutReport};
use staircase_net::in_request;
use staircase_proto::{Name, Role, v1};

pub use care::{Finding, ObjectReport, Problem, RepairOptions, Scrutiny, Walk};
pub use config::DealerConfig;
pub use server::{DealerServer, StartError};
use staging::{Staging, share_end};
pub use staircase_proto::Limits;
pub use upload::Upload;

/// Writes to a cluster from this process. Clones are cheap.
#[derive(Clone)]
pub struct Dealer {
    client: Client,
}

impl Dealer {
    /// A dealer that uses the connections of `client`.
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    /// The client that it was made with.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Stores a small object, replacing any of that name.
    pub async fn put(&self, name: &str, data: impl Into<Bytes>) -> Result<PutReport, Error> {
        self.put_stream(name, stream::iter([Ok(data.into())]), PutOptions::default()).await
    }

    /// Stores an object of any size. If `data` fails, or the future is dropped before the end of
    /// `data`, nothing is stored.
    pub async fn put_stream(
        &self,
        name: &str,
        data: impl Stream<Item = io::Result<Bytes>>,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        let mut upload = self.upload(name, &options).await?;
        let mut data = pin!(data);
        while let Some(chunk) = data.next().await {
            upload.write(chunk.map_err(Error::Input)?).await?;
        }
        upload.finish(options.attributes).await
    }

    /// Deletes an object, and returns the nodes that still hold a share of it.
    #[tracing::instrument(skip_all, fields(name = ?name))]
    pub async fn delete(&self, name: &str) -> Result<Vec<NodeFailure>, Error> {
        in_request(self.bury(&Name::new(name)?)).await
    }

    async fn bury(&self, name: &Name) -> Result<Vec<NodeFailure>, Error> {
        let cluster = self.client.cluster();
        let (survey, version) = self.next_version(name).await?;
        // An object that the nodes cannot agree on can still be deleted.
        let gone = match &survey.verdict {
            Verdict::Current(current) => current.manifest.layout().is_none(),
            verdict => *verdict == Verdict::Absent,
        };
        if gone {
            cluster.settle(&survey).await?;
            return Err(Error::NotFound(survey.name));
        }
        let tombstone = manifest(&survey.name, version, None, SystemTime::now())?;
        let last = v1::StageRequest { steps: Vec::new(), finish: Some(share_end(&tombstone, &[])) };
        let staging = Staging::start(cluster, cluster.links.clone(), cluster.quorums.write);
        let missed = staging
            .stage_on_quorum(vec![last; cluster.quorums.n], tombstone)
            .await?
            .commit()
            .await?;
        tracing::debug!(%version, missed = missed.len(), "deleted");
        Ok(missed)
    }

    /// Asks a quorum about `name`, and picks a version that is later than all it has.
    async fn next_version(&self, name: &Name) -> Result<(Survey, v1::Version), Error> {
        let cluster = self.client.cluster();
        cluster.require(Role::Writer)?;
        let survey = cluster.survey(name, Depth::Quorum).await?;

        let decided = survey.verdict != Verdict::Unsure;
        let Some(counter) = cluster.quorums.next_counter(&survey.tally.successes, decided) else {
            return Err(if decided {
                Error::VersionsExhausted(name.clone())
            } else {
                cluster.unsure(&survey)
            });
        };
        Ok((survey, v1::Version { counter, writer: rand::random(), generation: 0 }))
    }
}

fn manifest(
    name: &Name,
    version: v1::Version,
    content: Option<v1::Content>,
    written_at: SystemTime,
) -> Result<Manifest, Error> {
    let written_at_ms = written_at
        .duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64);
    let (name, version) = (name.as_str().to_owned(), Some(version));
    let proof = Bytes::copy_from_slice(&rand::random::<[u8; 32]>());
    let proof_hash = v1::Manifest::hash_of_proof(&proof);
    let manifest =
        Manifest::new(v1::Manifest { name, version, content, written_at_ms, proof_hash });
    manifest.and_then(|manifest| manifest.with_proof(proof)).ok_or(Error::Manifest)
}
