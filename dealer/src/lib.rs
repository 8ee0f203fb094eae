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
//! This crate owns maintenance, the Dealer service and its monitor. Puts and deletes are the work
//! of `staircase-cluster`. It also uses `staircase-client`, `staircase-net`, `staircase-proto` and
//! `staircase-codec`.

mod config;
mod maintenance;
mod monitor;
mod multipart;
mod server;
mod service;

use std::io;
use std::pin::pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use staircase_client::{Client, Error, NodeFailure, PutOptions, PutReport};
use staircase_cluster::Lowering;

pub use config::DealerConfig;
pub use maintenance::{Finding, ObjectReport, Problem, RepairOptions, Scrutiny, Walk};
pub use multipart::MultipartUpload;
pub use server::{DealerServer, StartError};
pub use staircase_cluster::Upload;
pub use staircase_proto::Limits;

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
    pub async fn delete(&self, name: &str) -> Result<Vec<NodeFailure>, Error> {
        self.client.as_ref().delete(name).await
    }

    /// Starts a put. The attributes in `options` are not used: [`Upload::finish`] takes them, so
    /// that they can hold a digest of the content.
    pub async fn upload(&self, name: &str, options: &PutOptions) -> Result<Upload, Error> {
        self.client.as_ref().upload(name, options, Lowering::IfSchemeNamed).await
    }
}
