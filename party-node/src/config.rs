use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use staircase_proto::Address;
use staircase_proto::config::{self, ClusterId, ConfigError};

/// The settings of one node, as in `node.toml`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NodeConfig {
    /// The cluster that the node belongs to.
    pub cluster: ClusterId,
    /// The node's place in the cluster, from 1.
    pub number: NonZeroU8,
    /// Where to listen.
    pub listen: Address,
    /// The data folder.
    pub data: PathBuf,
    /// Which shares are kept in sled and not in files.
    #[serde(default)]
    pub inline_limit: InlineLimit,
    /// New shares are refused when they would leave fewer bytes than this free on the disk.
    #[serde(default = "default_reserve", deserialize_with = "size")]
    pub reserve: u64,
    /// How long an overwritten version stays after it was last read.
    #[serde(default = "default_retention", rename = "retention_seconds")]
    #[serde(deserialize_with = "seconds")]
    pub retention: Duration,
}

/// The size of the largest share that is kept in sled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct InlineLimit(u64);

impl InlineLimit {
    /// All share bytes are kept in sled.
    pub const UNLIMITED: Self = Self(u64::MAX);

    /// Shares of up to `bytes` are kept in sled.
    pub fn bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    pub(crate) fn allows(self, len: u64) -> bool {
        len <= self.0
    }
}

impl Default for InlineLimit {
    fn default() -> Self {
        Self(64 << 10)
    }
}

impl<'de> Deserialize<'de> for InlineLimit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            value if value.as_str() == Some("unlimited") => Ok(Self::UNLIMITED),
            value => parse_size(&value).map(Self).ok_or_else(|| {
                D::Error::custom(format!("inline_limit {SIZE_FORMS}, or \"unlimited\""))
            }),
        }
    }
}

const SIZE_FORMS: &str = "must be a number of bytes, or a size such as \"64KiB\"";

fn parse_size(value: &toml::Value) -> Option<u64> {
    match value {
        toml::Value::Integer(bytes) => (*bytes).try_into().ok(),
        toml::Value::String(text) => text.parse::<ByteSize>().ok().map(|size| size.as_u64()),
        _ => None,
    }
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    parse_size(&toml::Value::deserialize(deserializer)?)
        .ok_or_else(|| D::Error::custom(format!("the value {SIZE_FORMS}")))
}

fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Ok(Duration::from_secs(u32::deserialize(deserializer)?.into()))
}

/// Room for sled to rewrite its segments, and for deletes and truncations to be recorded.
fn default_reserve() -> u64 {
    64 << 20
}

/// Several heartbeats of a paused read, so that a late one does no harm.
fn default_retention() -> Duration {
    Duration::from_secs(20)
}

impl NodeConfig {
    /// A config with the default limits.
    pub fn new(cluster: ClusterId, number: NonZeroU8, listen: Address, data: PathBuf) -> Self {
        let (reserve, retention) = (default_reserve(), default_retention());
        let inline_limit = InlineLimit::default();
        Self { cluster, number, listen, data, inline_limit, reserve, retention }
    }

    /// Reads a config file. A relative `data` is taken from the file's folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let mut config: Self = config::load(path)?;
        config.data = path.parent().unwrap_or(path).join(&config.data);
        Ok(config)
    }
}
