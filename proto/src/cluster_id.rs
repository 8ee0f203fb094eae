//! A cluster's id. It is part of the DNS names in certificates, and so follows their rules.

use std::fmt;

/// Tells one cluster from another, so that a node is never taken for one of another cluster.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct ClusterId(String);

/// A cluster id had the wrong length or characters.
#[derive(Debug, Clone, thiserror::Error)]
#[error("a cluster id must be 1 to 63 lower-case letters, digits and inner hyphens")]
#[non_exhaustive]
pub struct ClusterIdError;

impl TryFrom<String> for ClusterId {
    type Error = ClusterIdError;

    fn try_from(id: String) -> Result<Self, ClusterIdError> {
        if is_label(&id) { Ok(Self(id)) } else { Err(ClusterIdError) }
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Whether `text` can be one label of a DNS name, in its only spelling.
pub(crate) fn is_label(text: &str) -> bool {
    let plain = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    plain && (1..=63).contains(&text.len()) && !text.starts_with('-') && !text.ends_with('-')
}
