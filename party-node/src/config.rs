//! A node's settings, and their file.

use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use staircase_net::config;
use staircase_net::live::{Settings, Source};
use staircase_net::tls::TlsFiles;
use staircase_proto::v1::ClusterRecord;
use staircase_proto::{Address, ClusterId, ConfigError, KeyId, Limits, Security};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// The settings of one node, as in `node.toml`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeConfig {
    /// The cluster that the node belongs to.
    pub cluster: ClusterId,
    /// The node's place in the cluster, from 1.
    pub number: NonZeroU8,
    /// Where to listen.
    pub listen: Address,
    /// Where to serve `/metrics` and `/healthz`, over plain HTTP.
    pub monitor: Option<Address>,
    /// The data folder.
    pub data: PathBuf,
    /// A file, off the data folder's disk, in which the node notes which folder it has. It then
    /// refuses a folder that the disk was mounted over. [`load`](Self::load) sets it to the config
    /// file's path with `.claim` added.
    pub claim_file: Option<PathBuf>,
    /// The node's credentials.
    pub security: Security,
    /// How much the node takes on.
    pub limits: Limits,
    /// Which shares are kept in sled and not in files.
    pub inline_limit: InlineLimit,
    /// New shares are refused when they would leave fewer bytes than this free on the disk.
    pub reserve: u64,
    /// How long an overwritten version stays after it was last read.
    pub retention: Duration,
    /// How long the node keeps the part of a share whose stream broke, for its writer to resume.
    pub keep_uploads: Duration,
    /// How long the node keeps a tombstone, whoever asks it to forget. Restoring a backup that is
    /// older than this can bring a deleted name back.
    pub keep_tombstones: Duration,
    /// Bytes a second at which the node checks its own shares. 0 turns that off.
    pub scrub_rate: u64,
    /// The rest between two such passes.
    pub scrub_interval: Duration,
    /// What the node records of its cluster, if its data has no such record yet.
    pub first_cluster_record: Option<ClusterRecord>,
    /// The file to follow.
    pub(crate) source: Option<Source>,
    /// The most of one share file that is freed at a time.
    pub(crate) free_at_once: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    cluster: ClusterId,
    number: NonZeroU8,
    listen: Address,
    monitor: Option<Address>,
    data: PathBuf,
    tls: Option<TlsFiles>,
    #[serde(default)]
    revoked: Vec<KeyId>,
    #[serde(default)]
    plaintext: bool,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    inline_limit: InlineLimit,
    #[serde(default, deserialize_with = "size")]
    reserve: Option<u64>,
    retention_seconds: Option<u32>,
    keep_uploads_seconds: Option<u32>,
    keep_tombstones_days: Option<u16>,
    #[serde(default, deserialize_with = "size")]
    scrub_rate: Option<u64>,
    scrub_interval_seconds: Option<u32>,
}

/// The keys of [`NodeConfig::CLUSTER_RECORD_FILE`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClusterRecordFile {
    cluster: ClusterId,
    n: u32,
    k: u32,
    z: u32,
    level: u32,
}

/// Reads the cluster record that is beside the config file at `config`, if there is one.
fn load_cluster_record(
    config: &Path,
    id: &ClusterId,
) -> Result<Option<ClusterRecord>, ConfigError> {
    let path = config::beside(config, Path::new(NodeConfig::CLUSTER_RECORD_FILE));
    if !path.exists() {
        return Ok(None);
    }
    let ClusterRecordFile { cluster, n, k, z, level } = config::load(&path)?;
    // The first revision, so that whatever an admin has recorded since is later.
    let record = ClusterRecord { n, k, z, revision: 1, level };
    if !record.is_valid() {
        return Err(config::invalid(&path, "it needs k ≥ 1, z ≥ 1, k + z ≤ n and level ≥ 1"));
    }
    if cluster != *id {
        // The node can do without it, and a repair gives it its own cluster's record.
        tracing::warn!(?path, %cluster, "ignoring the record of another cluster");
        return Ok(None);
    }
    Ok(Some(record))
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

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let size = parse_size(&toml::Value::deserialize(deserializer)?);
    size.map(Some).ok_or_else(|| D::Error::custom(format!("the value {SIZE_FORMS}")))
}

impl NodeConfig {
    /// The file beside `node.toml` that [`first_cluster_record`](Self::first_cluster_record) comes
    /// from. It is a file of its own because release 0.1.0 refuses keys that it does not know.
    pub const CLUSTER_RECORD_FILE: &str = "cluster-record.toml";

    /// A config with the default limits.
    pub fn new(
        cluster: ClusterId,
        number: NonZeroU8,
        listen: Address,
        data: PathBuf,
        security: Security,
    ) -> Self {
        // Room for sled to rewrite its segments, and for deletes and truncations to be recorded.
        let reserve = 64 << 20;
        // Several heartbeats of a paused read, so that a late one does no harm.
        let retention = Duration::from_secs(20);
        // A terabyte in a day and a half, which leaves a disk to its readers.
        let scrub_rate = 8 << 20;
        let scrub_interval = Duration::from_secs(7 * 24 * 3600);
        Self {
            cluster,
            number,
            listen,
            monitor: None,
            data,
            claim_file: None,
            security,
            limits: Limits::default(),
            inline_limit: InlineLimit::default(),
            reserve,
            retention,
            // Twice as long as a writer waits by default.
            keep_uploads: Duration::from_secs(600),
            keep_tombstones: 90 * DAY,
            scrub_rate,
            scrub_interval,
            first_cluster_record: None,
            source: None,
            // Freeing takes time for each page and extent, and other calls' syncs can wait for it.
            free_at_once: 16 << 20,
        }
    }

    /// Like [`load`](Self::load), and the node takes up changes to the files within a second: its
    /// credentials, and revoked keys. If they cannot be used, it logs an error and keeps the old ones.
    pub fn follow(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let source = Source::new(path.as_ref(), |path| Ok(Self::load(path)?.settings()));
        Ok(Self { source, ..Self::load(path)? })
    }

    /// The part that can change while the node runs.
    pub(crate) fn settings(&self) -> Settings {
        Settings::new(self.cluster.clone(), self.security.clone())
    }

    /// Reads a config file, and the credentials that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let file: ConfigFile = config::load(path)?;
        let security = staircase_net::tls::load(path, file.tls, &file.revoked, file.plaintext)?;
        let default = Self::new(
            file.cluster,
            file.number,
            file.listen,
            config::beside(path, &file.data),
            security,
        );
        let seconds = |seconds: u32| Duration::from_secs(seconds.into());
        let mut claim_file = path.as_os_str().to_owned();
        claim_file.push(".claim");
        Ok(Self {
            claim_file: Some(claim_file.into()),
            monitor: file.monitor,
            limits: file.limits,
            inline_limit: file.inline_limit,
            reserve: file.reserve.unwrap_or(default.reserve),
            retention: file.retention_seconds.map_or(default.retention, seconds),
            keep_uploads: file.keep_uploads_seconds.map_or(default.keep_uploads, seconds),
            keep_tombstones: file
                .keep_tombstones_days
                .map_or(default.keep_tombstones, |days| DAY * days.into()),
            scrub_rate: file.scrub_rate.unwrap_or(default.scrub_rate),
            scrub_interval: file.scrub_interval_seconds.map_or(default.scrub_interval, seconds),
            first_cluster_record: load_cluster_record(path, &default.cluster)?,
            ..default
        })
    }
}
