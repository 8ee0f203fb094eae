//! Network addresses, each in one spelling.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use crate::text::Escaped;

/// The longest name that DNS allows.
const MAX_HOST_LEN: usize = 253;

/// Where a node or a dealer listens: a host name or an IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    host: String,
    port: u16,
}

/// Text that is not an address.
#[derive(Debug, Clone, thiserror::Error)]
#[error("\"{}\" is not an address; write HOST:PORT, such as 127.0.0.1:7401", Escaped(.0))]
pub struct AddressError(String);

impl Address {
    /// 127.0.0.1 at `port`. Listening on port 0 picks a free one.
    pub fn loopback(port: u16) -> Self {
        Self { host: "127.0.0.1".to_owned(), port }
    }

    /// Where a server must listen to be reached at this address: on loopback, just there; otherwise
    /// on every interface, since the address may be a router's.
    #[must_use]
    pub fn for_listening(&self) -> Self {
        let host = match self.host.parse::<IpAddr>() {
            Ok(ip) if ip.is_loopback() => &self.host,
            Ok(IpAddr::V6(_)) => "::",
            _ => "0.0.0.0",
        };
        Self { host: host.to_owned(), port: self.port }
    }

    /// Whether only this machine can reach it.
    pub fn is_loopback(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// The host name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The same host at another port.
    #[must_use]
    pub fn with_port(&self, port: u16) -> Self {
        Self { host: self.host.clone(), port }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let invalid = || AddressError(text.to_owned());
        let (host, port) = text.rsplit_once(':').ok_or_else(invalid)?;
        let host = canonical_host(host).ok_or_else(invalid)?;
        let port = port.parse().map_err(|_| invalid())?;
        Ok(Self { host, port })
    }
}

/// The one spelling of `host`, so that two addresses can be compared. `None` if it is not a host.
fn canonical_host(host: &str) -> Option<String> {
    if let Some(bracketed) = host.strip_prefix('[') {
        let ip: Ipv6Addr = bracketed.strip_suffix(']')?.parse().ok()?;
        return Some(ip.to_string());
    }
    if host.eq_ignore_ascii_case("localhost") {
        return Some("127.0.0.1".to_owned());
    }
    let is_plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_plain && (1..=MAX_HOST_LEN).contains(&host.len())).then(|| host.to_ascii_lowercase())
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_parse_to_one_spelling_and_stay_on_loopback_if_they_are() {
        for (text, shown, listening) in [
            ("localhost:1", "127.0.0.1:1", "127.0.0.1:1"),
            ("[0::1]:80", "[::1]:80", "[::1]:80"),
            ("Site.Example:80", "site.example:80", "0.0.0.0:80"),
            ("[2001:db8::1]:80", "[2001:db8::1]:80", "[::]:80"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(
                [&address, &address.for_listening()].map(Address::to_string),
                [shown, listening]
            );
        }
        for bad in ["", "127.0.0.1", ":80", "::1:80", "a:65536", "http://127.0.0.1:80", "a b:1"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
