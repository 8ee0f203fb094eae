//! What callers see of an object, and its forms on the wire.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use staircase_codec::Scheme;
use staircase_proto::{Name, v1};

use crate::Error;

/// The current version of an object. Nodes can see all of this.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The object's name.
    pub name: Name,
    /// Its size in bytes.
    pub size: u64,
    /// The scheme that it was stored with.
    pub scheme: Scheme,
    /// How many nodes a read needs: k + z, unless it was raised.
    pub threshold: usize,
    pub(crate) version: v1::Version,
    pub(crate) written_at_ms: u64,
}

impl ObjectInfo {
    /// Text that is different for each version of a name.
    pub fn version(&self) -> String {
        self.version.to_string()
    }

    /// When it was written, by the writer's clock. Order never depends on this.
    pub fn written_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.written_at_ms)
    }
}

pub(crate) fn scheme_from_wire(scheme: Option<&v1::Scheme>) -> Result<Scheme, Error> {
    let v1::Scheme { n, k, z, steps } = scheme.cloned().unwrap_or_default();
    let steps: Vec<_> = steps.into_iter().map(|d| d as usize).collect();
    Ok(Scheme::with_steps(n as usize, k as usize, z as usize, &steps)?)
}

/// The message for a scheme.
pub fn scheme_to_wire(scheme: &Scheme) -> v1::Scheme {
    v1::Scheme {
        n: scheme.n() as u32,
        k: scheme.k() as u32,
        z: scheme.z() as u32,
        steps: scheme.steps().iter().map(|&d| d as u32).collect(),
    }
}

impl From<ObjectInfo> for v1::ObjectInfo {
    fn from(info: ObjectInfo) -> Self {
        Self {
            name: info.name.as_str().to_owned(),
            size: info.size,
            scheme: Some(scheme_to_wire(&info.scheme)),
            threshold: info.threshold as u32,
            version: Some(info.version),
            written_at_ms: info.written_at_ms,
        }
    }
}

impl TryFrom<v1::ObjectInfo> for ObjectInfo {
    type Error = Error;

    fn try_from(info: v1::ObjectInfo) -> Result<Self, Error> {
        Ok(Self {
            name: Name::new(&info.name)?,
            size: info.size,
            scheme: scheme_from_wire(info.scheme.as_ref())?,
            threshold: info.threshold as usize,
            version: info.version.unwrap_or_default(),
            written_at_ms: info.written_at_ms,
        })
    }
}

/// A content type and metadata, which are sealed with an object and as secret as its content.
/// Together they may take 32 KiB.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// A media type, or empty.
    pub content_type: String,
    /// Whatever the caller likes.
    pub metadata: BTreeMap<String, String>,
}

impl fmt::Debug for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Attributes(hidden)")
    }
}

impl From<Attributes> for v1::Attributes {
    fn from(Attributes { content_type, metadata }: Attributes) -> Self {
        Self { content_type, metadata }
    }
}

impl From<v1::Attributes> for Attributes {
    fn from(v1::Attributes { content_type, metadata }: v1::Attributes) -> Self {
        Self { content_type, metadata }
    }
}
