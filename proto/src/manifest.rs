//! Manifests and versions: checking those that come from outside, and reading them.

use std::fmt;

use aws_lc_rs::digest;

use crate::limits::MAX_NODES;
use crate::linked;
use crate::{Name, NameError, v1};

/// Bytes in a SHA-256 hash.
pub(crate) const HASH_LEN: usize = 32;

/// Random bytes in a commit's proof.
const PROOF_LEN: usize = 32;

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
    #[error("the manifest's description of its parts is malformed")]
    Linked,
    #[error("{}", linked::NEEDS_UPGRADE)]
    LinkDropped,
}

impl CheckedManifest {
    /// Checks a manifest from a peer or a disk.
    pub fn new(manifest: Option<v1::Manifest>) -> Result<Self, ManifestError> {
        let manifest = manifest.ok_or(ManifestError::Missing("fields"))?;
        let name = Name::new(&manifest.name)?;
        manifest.version.ok_or(ManifestError::Missing("version"))?;
        if manifest.proof_hash.len() != HASH_LEN {
            return Err(ManifestError::Hash);
        }
        if let Some(content) = &manifest.content {
            check_content(content)?;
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

    /// `None` unless the version was made by linking parts.
    pub fn linked(&self) -> Option<&v1::Linked> {
        self.content()?.linked.as_ref()
    }

    /// The name that the version may be linked into, if it is a part.
    pub fn part_of(&self) -> Option<&str> {
        Some(self.content()?.part_of.as_str()).filter(|name| !name.is_empty())
    }

    /// The scheme's steps, descending. A tombstone has none.
    pub fn steps(&self) -> &[u32] {
        let scheme = self.content().and_then(|content| content.scheme.as_ref());
        scheme.map_or(&[], |scheme| &scheme.steps)
    }

    /// How many steps a share has at `threshold`, if that is one of the steps.
    pub fn steps_at(&self, threshold: u32) -> Option<usize> {
        self.steps().iter().position(|&d| d == threshold).map(|last| last + 1)
    }

    /// The share that `node` holds, from 1.
    pub fn share_of(&self, node: usize) -> Option<usize> {
        self.content()?.nodes.iter().position(|&holder| holder as usize == node).map(|at| at + 1)
    }

    /// Whether `proof` shows that the version's writer staged it on a quorum. The writer reveals the
    /// proof only after that, and nobody can work it out from the hash in the manifest.
    pub fn is_proven_by(&self, proof: &[u8]) -> bool {
        proof.len() == PROOF_LEN && v1::Manifest::hash_of_proof(proof) == self.manifest.proof_hash
    }

    /// The message.
    pub fn as_message(&self) -> &v1::Manifest {
        &self.manifest
    }
}

fn check_content(content: &v1::Content) -> Result<(), ManifestError> {
    let scheme = content.scheme.as_ref().ok_or(ManifestError::Missing("scheme"))?;
    if !is_valid(scheme) {
        return Err(ManifestError::Scheme);
    }
    // A node with two shares would count twice among the z that must learn nothing.
    let nodes = &content.nodes;
    let is_repeat = |(at, node)| nodes[..at].contains(node);
    if nodes.len() != scheme.n as usize || nodes.iter().enumerate().any(is_repeat) {
        return Err(ManifestError::Nodes);
    }
    if content.key_hash.len() != HASH_LEN {
        return Err(ManifestError::Hash);
    }
    linked::check(content, scheme)
}

fn is_valid(scheme: &v1::Scheme) -> bool {
    let v1::Scheme { n, k, z, steps } = scheme;
    let in_range = *k >= 1 && *z >= 1 && *n as usize <= MAX_NODES;
    let descends = steps.is_sorted_by(|a, b| a > b);
    let starts_within_n = steps.first().is_some_and(|first| first <= n);
    let ends_at_threshold = steps.last().copied() == k.checked_add(*z);
    in_range && descends && starts_within_n && ends_at_threshold
}

impl v1::Linked {
    /// The `numbers_hash` for the parts with these numbers.
    pub fn hash_of_numbers(numbers: impl IntoIterator<Item = u32>) -> bytes::Bytes {
        let bytes: Vec<u8> = numbers.into_iter().flat_map(u32::to_be_bytes).collect();
        digest::digest(&digest::SHA256, &bytes).as_ref().to_vec().into()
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
