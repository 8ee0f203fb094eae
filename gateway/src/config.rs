//! `gateway.toml`.

use std::collections::HashSet;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};
use std::time::Duration;

use s3s::auth::SecretKey;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use staircase_client::ClientConfig;
use staircase_cluster::ClientFile;
use staircase_net::live::{Settings, Source};
use staircase_net::tls::Https;
use staircase_net::{config, rate};
use staircase_proto::{Address, ConfigError};

/// Whoever sees one signed request can try secrets against it for as long as they like.
const MIN_SECRET_LEN: usize = 16;

const DEFAULT_CONNECTIONS: u16 = 256;
const DEFAULT_UPLOAD_EXPIRY_SECONDS: u32 = 7 * 24 * 3600;

/// The settings of a gateway, from a `gateway.toml`.
#[derive(Debug, Clone)]
pub struct GatewayConfig {
    pub(crate) listen: Address,
    pub(crate) monitor: Option<Address>,
    pub(crate) https: Option<Https>,
    pub(crate) region: String,
    pub(crate) keys: Vec<AccessKey>,
    pub(crate) connections: usize,
    /// Bytes a second, to and from all nodes together.
    pub(crate) limit_rate: Option<u64>,
    pub(crate) upload_expiry: Duration,
    pub(crate) client: ClientConfig,
    /// The file to follow.
    pub(crate) source: Option<Source>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AccessKey {
    pub(crate) id: String,
    #[serde(deserialize_with = "secret")]
    pub(crate) secret: SecretKey,
    access: Access,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Access {
    ReadOnly,
    ReadWrite,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HttpsFiles {
    cert: PathBuf,
    key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    listen: Address,
    monitor: Option<Address>,
    https: Option<HttpsFiles>,
    #[serde(default)]
    allow_remote_http: bool,
    region: Option<String>,
    keys: Vec<AccessKey>,
    connections: Option<NonZeroU16>,
    #[serde(default, deserialize_with = "rate::deserialize")]
    limit_rate: Option<u64>,
    upload_expiry_seconds: Option<NonZeroU32>,
    client: ClientFile,
}

/// serde's own message would quote the value.
fn secret<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SecretKey, D::Error> {
    match toml::Value::deserialize(deserializer) {
        Ok(toml::Value::String(text)) if text.len() >= MIN_SECRET_LEN => Ok(text.into()),
        _ => Err(D::Error::custom(format!(
            "a secret must be a string of {MIN_SECRET_LEN} characters or more"
        ))),
    }
}

fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

impl AccessKey {
    pub(crate) fn may_write(&self) -> bool {
        self.access == Access::ReadWrite
    }
}

impl HttpsFiles {
    /// `path` is that of the config file which names them.
    fn load(&self, path: &Path) -> Result<Https, ConfigError> {
        let cert = config::read(&config::beside(path, &self.cert))?;
        let key = config::read(&config::beside(path, &self.key))?;
        let https = Https::from_pem(cert.as_bytes(), key.as_bytes());
        https.map_err(|error| config::invalid(path, format!("https: {error}")))
    }
}

impl GatewayConfig {
    /// The region that a gateway names unless its config has another. SDKs that do not know a
    /// region sign URLs for it with SigV4, and not with the older form that we refuse.
    pub const DEFAULT_REGION: &str = "staircase";

    /// Like [`load`](Self::load), and the gateway takes up changes to the files as a client that
    /// [follows](ClientConfig::follow) its own does. It takes up a new `https` certificate too.
    pub fn follow(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let source = Source::new(path.as_ref(), |path| Ok(Self::load(path)?.settings()));
        Ok(Self { source, ..Self::load(path)? })
    }

    /// The part that can change while the gateway runs.
    pub(crate) fn settings(&self) -> Settings {
        Settings { https: self.https.clone(), ..Settings::from(&self.client) }
    }

    /// Reads a config file, and the credentials that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let file: ConfigFile = config::load(path)?;
        let invalid = |cause: &str| Err(config::invalid(path, cause));
        let keys = file.keys;
        let region = file.region.unwrap_or(Self::DEFAULT_REGION.into());
        if file.https.is_none() && !file.listen.is_loopback() && !file.allow_remote_http {
            return invalid(
                "plain HTTP would show the data to the network; set `https`, listen on loopback, \
                 or if something else protects the way set `allow_remote_http = true`",
            );
        }
        if !is_word(&region) || !keys.iter().all(|key| is_word(&key.id)) {
            return invalid("`region` and each key's `id` must be letters, digits, - and _");
        }
        let ids: HashSet<_> = keys.iter().map(|key| &key.id).collect();
        if keys.is_empty() || ids.len() < keys.len() {
            return invalid("`keys` must have at least one key, and no id twice");
        }
        let https = file.https.map(|files| files.load(path)).transpose()?;
        let expiry =
            file.upload_expiry_seconds.map_or(DEFAULT_UPLOAD_EXPIRY_SECONDS, NonZeroU32::get);
        Ok(Self {
            listen: file.listen,
            monitor: file.monitor,
            https,
            region,
            keys,
            connections: file.connections.map_or(DEFAULT_CONNECTIONS, NonZeroU16::get).into(),
            limit_rate: file.limit_rate,
            upload_expiry: Duration::from_secs(expiry.into()),
            client: file.client.resolve(path)?,
            source: None,
        })
    }
}
