//! The two ways in which a write can reach the nodes.

use std::io;

use bytes::Bytes;
use clap::Args;
use futures_util::Stream;
use staircase_client::{Client, Error, NodeFailure, PutOptions, PutReport};
use staircase_dealer::Dealer;

use crate::shell::transfer::Mover;

#[derive(Args)]
pub(crate) struct WriterArgs {
    /// Deal in this process, not through the dealer
    #[arg(long)]
    direct: bool,
}

impl WriterArgs {
    pub(crate) fn writer(&self, client: Client) -> Writer {
        if self.direct { Writer::Direct(Dealer::new(client)) } else { Writer::ViaDealer(client) }
    }
}

#[derive(Clone)]
pub(crate) enum Writer {
    /// The dealer service gets the plaintext, and talks to the nodes.
    ViaDealer(Client),
    /// This process is its own dealer.
    Direct(Dealer),
}

impl Writer {
    pub(crate) fn mover(&self) -> Mover {
        match self {
            Self::ViaDealer(client) => Mover::Dealer(client.clone()),
            Self::Direct(dealer) => Mover::ThisProcess(dealer.client().clone()),
        }
    }

    pub(crate) async fn put(
        &self,
        name: &str,
        data: impl Stream<Item = io::Result<Bytes>> + Send + Unpin,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        match self {
            Self::ViaDealer(client) => client.put_stream(name, data, options).await,
            Self::Direct(dealer) => dealer.put_stream(name, data, options).await,
        }
    }

    /// Gives the nodes that the delete missed.
    pub(crate) async fn delete(&self, name: &str) -> Result<Vec<NodeFailure>, Error> {
        match self {
            Self::ViaDealer(client) => client.delete(name).await,
            Self::Direct(dealer) => dealer.delete(name).await,
        }
    }
}

/// If a write failed for want of a dealer, tells the user how to do without one.
pub(crate) fn suggest_direct(error: Error) -> anyhow::Error {
    match error {
        Error::DealerUnreachable { .. } | Error::NoDealer => {
            anyhow::anyhow!("{error}; start `staircase dealer`, or pass --direct")
        }
        other => other.into(),
    }
}
