//! The settings that nodes, dealers and gateways have in common, and why a process cannot start.

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;

use crate::text::Escaped;
use crate::{Address, CredentialsError};

/// How much a server takes on, as in a config's `limits` table.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Limits {
    /// Connections of accepted callers.
    pub connections: u32,
    /// Calls under way, over all connections.
    pub calls: u32,
    /// Of those, calls that stream an object and so hold megabytes.
    pub transfers: u32,
    /// How long a peer may hold a connection without a call, or a call without progress.
    pub idle_seconds: NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        // A backup that is piped into `put` can pause for minutes.
        const IDLE_SECONDS: NonZeroU32 = NonZeroU32::new(600).unwrap();
        Self { connections: 1024, calls: 1024, transfers: 128, idle_seconds: IDLE_SECONDS }
    }
}

/// Why a config file could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ConfigError {
    #[error("cannot read {path:?}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("{path:?} is not a config file, certificate or key: it is over 1 MiB")]
    TooLarge { path: PathBuf },
    #[error("{path:?} is not text in UTF-8, or in UTF-16 with a byte-order mark; save it as UTF-8")]
    Encoding { path: PathBuf },
    #[error(
        "the config file {path:?}{}: {}",
        line.map(|line| format!(", line {line}")).unwrap_or_default(),
        Escaped(message)
    )]
    Invalid { path: PathBuf, line: Option<usize>, message: String },
}

/// Why a server cannot listen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ListenError {
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: Address, cause: io::Error },
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
}
