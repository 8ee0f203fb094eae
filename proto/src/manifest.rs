use std::fmt;

use aws_lc_rs::digest;

use crate::limits::MAX_NODES;
use crate::{Name, NameError, v1};

/// A manifest that is well formed and of bounded size. Whether its sizes make sense for its scheme
/// is the codec's business.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CheckedManifest {
    name: Name,
    manifest: v1::Manifest,
}

/// What is wrong with a manifest.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ManifestError {
    #[error(transparent)]
    Name(#[from] NameError),
    #[error("the manifest has no {0}")]
    Missing(&'static str),
    #[error("the manifest needs k ≥ 1, z ≥ 1, n ≤ {MAX_NODES}, and steps that descend to k + z")]
    Scheme,
    #[error("the manifest must name a different node for each share")]
    Nodes,
    #[error("the manifest's hashes must have 32 bytes")]
    Hash,
}

impl CheckedManifest {
    /// Checks a manifest from a peer or a disk.
    pub fn new(manifest: Option<v1::Manifest>) -> Result<Self, ManifestError> {
        let manifest = manifest.ok_or(ManifestError::Missing("fields"))?;
        let name = Name::new(&manifest.name)?;
        manifest.version.ok_or(ManifestError::Missing("version"))?;
        if manifest.proof_hash.len() != 32 {
            return Err(ManifestError::Hash);
        }
        if let Some(content) = &manifest.content {
            let v1::Scheme { n, k, z, steps } =
                content.scheme.as_ref().ok_or(ManifestError::Missing("scheme"))?;
            let valid = (*k >= 1 && *z >= 1 && *n as usize <= MAX_NODES)
                && steps.is_sorted_by(|a, b| a > b)
                && steps.first().is_some_and(|first| first <= n)
                && steps.last().copied() == k.checked_add(*z);
            if !valid {
                return Err(ManifestError::Scheme);
            }
            let nodes = &content.nodes;
            let repeats = |(at, node)| nodes[..at].contains(node);
            if nodes.len() != *n as usize || nodes.iter().enumerate().any(repeats) {
                return Err(ManifestError::Nodes);
            }
            if content.key_hash.len() != 32 {
                return Err(ManifestError::Hash);
            }
        }
        Ok(Self { name, manifest })
    }

    /// The name that this is a version of.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The version.
    pub fn version(&self) -> v1::Version {
        self.manifest.version.unwrap_or_default()
    }

    /// `None` for a tombstone.
    pub fn content(&self) -> Option<&v1::Content> {
        self.manifest.content.as_ref()
    }

    /// The scheme's steps, descending. A tombstone has none.
    pub fn steps(&self) -> &[u32] {
        self.content().and_then(|content| content.scheme.as_ref()).map_or(&[], |s| &s.steps)
    }

    /// How many steps a share has at `threshold`, if that is one of the steps.
    pub fn steps_at(&self, threshold: u32) -> Option<usize> {
        self.steps().iter().position(|&d| d == threshold).map(|last| last + 1)
    }

    /// The share that `node` holds, from 1.
    pub fn share_of(&self, node: usize) -> Option<usize> {
        self.content()?.nodes.iter().position(|&holder| holder as usize == node).map(|at| at + 1)
    }

    /// Whether `proof` shows that the version's writer staged it on a quorum.
    pub fn is_proven_by(&self, proof: &[u8]) -> bool {
        proof.len() == 32 && v1::Manifest::hash_of_proof(proof) == self.manifest.proof_hash
    }

    /// The message.
    pub fn as_message(&self) -> &v1::Manifest {
        &self.manifest
    }
}

impl v1::Manifest {
    /// The `proof_hash` for a proof.
    pub fn hash_of_proof(proof: &[u8]) -> bytes::Bytes {
        digest::digest(&digest::SHA256, proof).as_ref().to_vec().into()
    }
}

impl v1::Version {
    /// Bytes that sort as versions do.
    pub fn to_bytes(self) -> [u8; 24] {
        let mut bytes = [0; 24];
        let fields = [self.counter, self.writer, self.generation].map(u64::to_be_bytes);
        bytes.copy_from_slice(fields.as_flattened());
        bytes
    }
}

impl fmt::Display for v1::Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}-{}", self.counter, self.writer, self.generation)
    }
}
