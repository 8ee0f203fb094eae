//! The settings of a dealer service.

use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use staircase_client::ClientConfig;
use staircase_cluster::ClientFile;
use staircase_net::live::{Settings, Source};
use staircase_net::{config, rate};
use staircase_proto::{Address, ConfigError, Limits};

use crate::RepairOptions;

/// The settings of a dealer service, as in `dealer.toml`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DealerConfig {
    /// Where to listen.
    pub listen: Address,
    /// Where to serve the status page, `/metrics` and `/healthz`, over plain HTTP.
    pub monitor: Option<Address>,
    /// The cluster to deal to. Its credentials must be a dealer's, and are served with too.
    pub client: ClientConfig,
    /// How much the dealer takes on.
    pub limits: Limits,
    /// Whether the dealer repairs by itself.
    pub repair: bool,
    /// The longest time between two such repairs.
    pub repair_interval: Duration,
    /// The most bytes a second that those repairs move, to and from all nodes together.
    pub repair_limit_rate: Option<u64>,
    /// How often it asks the nodes how they are, to see whether one is due sooner.
    pub watch_interval: Duration,
    /// See [`RepairOptions::grace`].
    pub grace: Duration,
    /// The file to follow.
    pub(crate) source: Option<Source>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    listen: Address,
    monitor: Option<Address>,
    repair: Option<bool>,
    repair_interval_seconds: Option<NonZeroU32>,
    #[serde(default, deserialize_with = "rate::deserialize")]
    repair_limit_rate: Option<u64>,
    watch_interval_seconds: Option<NonZeroU32>,
    grace_seconds: Option<NonZeroU32>,
    #[serde(default)]
    limits: Limits,
    client: ClientFile,
}

impl DealerConfig {
    /// A config with the default times.
    pub fn new(listen: Address, client: ClientConfig) -> Self {
        Self {
            listen,
            monitor: None,
            client,
            limits: Limits::default(),
            repair: true,
            repair_interval: Duration::from_secs(3600),
            repair_limit_rate: None,
            watch_interval: Duration::from_secs(5),
            grace: RepairOptions::default().grace,
            source: None,
        }
    }

    /// Like [`load`](Self::load), and the dealer takes up changes to the files as a client that
    /// [follows](ClientConfig::follow) its own does.
    pub fn follow(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let load = |path: &Path| Ok(Settings::from(&Self::load(path)?.client));
        let source = Source::new(path.as_ref(), load);
        Ok(Self { source, ..Self::load(path)? })
    }

    /// Reads a config file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file: ConfigFile = config::load(path.as_ref())?;
        let default = Self::new(file.listen, file.client.resolve(path.as_ref())?);
        let seconds = |seconds: NonZeroU32| Duration::from_secs(seconds.get().into());
        Ok(Self {
            monitor: file.monitor,
            limits: file.limits,
            repair: file.repair.unwrap_or(default.repair),
            repair_interval: file.repair_interval_seconds.map_or(default.repair_interval, seconds),
            repair_limit_rate: file.repair_limit_rate,
            watch_interval: file.watch_interval_seconds.map_or(default.watch_interval, seconds),
            grace: file.grace_seconds.map_or(default.grace, seconds),
            ..default
        })
    }
}
