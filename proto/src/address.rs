use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use crate::Escaped;

/// Where a node or a dealer listens. It is always on loopback, since connections are not encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Address(SocketAddr);

/// What is wrong with an address.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum AddressError {
    #[error("\"{}\" is not an address; write HOST:PORT, such as 127.0.0.1:7401", Escaped(.0))]
    Malformed(String),
    #[error(
        "{} is not on loopback: connections are not encrypted, so the host must be localhost, \
         127.x.x.x or [::1]",
        Escaped(.0)
    )]
    NotLoopback(String),
}

impl Address {
    /// 127.0.0.1 at `port`. Listening on port 0 picks a free one.
    pub fn loopback(port: u16) -> Self {
        Self((Ipv4Addr::LOCALHOST, port).into())
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.0.port()
    }

    pub(crate) fn with_port(self, port: u16) -> Self {
        Self((self.0.ip(), port).into())
    }

    pub(crate) fn socket(&self) -> SocketAddr {
        self.0
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let malformed = || AddressError::Malformed(text.to_owned());
        let (host, port) = text.rsplit_once(':').ok_or_else(malformed)?;
        let port = port.parse().map_err(|_| malformed())?;
        match text.parse::<SocketAddr>() {
            Ok(socket) if socket.ip().is_loopback() => Ok(Self(socket)),
            _ if host.eq_ignore_ascii_case("localhost") => Ok(Self::loopback(port)),
            _ if host.is_empty() || host.contains(['/', ' ']) => Err(malformed()),
            _ => Err(AddressError::NotLoopback(text.to_owned())),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_parses() {
        for good in ["127.0.0.1:1", "127.9.9.9:65535", "[::1]:80", "localhost:80"] {
            assert!(good.parse::<Address>().is_ok(), "{good}");
        }
        for remote in ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "node.example:80"] {
            assert!(matches!(remote.parse::<Address>(), Err(AddressError::NotLoopback(_))));
        }
        for bad in ["", "127.0.0.1", ":80", "127.0.0.1:65536", "http://127.0.0.1:80"] {
            assert!(matches!(bad.parse::<Address>(), Err(AddressError::Malformed(_))), "{bad}");
        }
    }
}
