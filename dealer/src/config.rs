use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use staircase_client::ClientConfig;
use staircase_client::cluster::ClientFile;
use staircase_proto::Address;
use staircase_proto::config::{self, ConfigError};
use staircase_proto::server::Limits;

/// The settings of a dealer service, as in `dealer.toml`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DealerConfig {
    /// Where to listen.
    pub listen: Address,
    /// The cluster to deal to. Its credentials must be a dealer's, and are served with too.
    pub client: ClientConfig,
    /// How much the dealer takes on.
    pub limits: Limits,
    /// The time between [sweeps](crate::Dealer::sweep).
    pub sweep_interval: Duration,
    /// How long a version may be staged without a commit before a sweep erases it.
    pub abandon_after: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    listen: Address,
    sweep_interval_seconds: Option<NonZeroU32>,
    abandon_after_seconds: Option<NonZeroU32>,
    #[serde(default)]
    limits: Limits,
    client: ClientFile,
}

impl DealerConfig {
    /// A config with the default times.
    pub fn new(listen: Address, client: ClientConfig) -> Self {
        let sweep_interval = Duration::from_secs(10 * 60);
        // A writer that has waited this long has long since timed out, and lost its connections.
        let abandon_after = Duration::from_secs(60 * 60);
        Self { listen, client, limits: Limits::default(), sweep_interval, abandon_after }
    }

    /// Reads a config file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file: ConfigFile = config::load(path.as_ref())?;
        let default = Self::new(file.listen, file.client.resolve(path.as_ref())?);
        let seconds = |seconds: NonZeroU32| Duration::from_secs(seconds.get().into());
        Ok(Self {
            limits: file.limits,
            sweep_interval: file.sweep_interval_seconds.map_or(default.sweep_interval, seconds),
            abandon_after: file.abandon_after_seconds.map_or(default.abandon_after, seconds),
            ..default
        })
    }
}
