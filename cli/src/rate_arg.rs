//! `--limit-rate`, for every command that moves shares.

use clap::Args;
use staircase_client::{Client, Error};

#[derive(Args)]
pub(crate) struct RateArg {
    /// Move at most this many bytes a second, to and from all nodes together, as in 2MiB
    #[arg(long, value_name = "RATE", value_parser = staircase_net::rate::parse)]
    limit_rate: Option<u64>,
}

impl RateArg {
    /// `client`, or one like it that keeps to the limit.
    pub(crate) fn applied_to(&self, client: Client) -> Result<Client, Error> {
        match self.limit_rate {
            Some(rate) => client.with_rate_limit(rate),
            None => Ok(client),
        }
    }
}
