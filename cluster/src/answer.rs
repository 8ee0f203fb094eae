//! What one node says of one name, checked.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use staircase_codec::sealed::{IndexEntry, KeyHash, Layout};
use staircase_net::host::Host;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::limits::MAX_STAGED_REPORTED;
use staircase_proto::v1::Standing;
use staircase_proto::{Name, NodeNumber, v1};

use crate::object::scheme_from_wire;
use crate::{ClusterRecord, Error, ObjectInfo};

/// A manifest that the codec accepts too. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Manifest {
    parsed: Arc<Parsed>,
    /// Empty until the version is known to be committed. Equality ignores it.
    proof: Bytes,
}

#[derive(Debug)]
struct Parsed {
    checked: CheckedManifest,
    /// `None` for a tombstone.
    content: Option<(Layout, KeyHash)>,
}

fn parse_content(content: &v1::Content) -> Option<(Layout, KeyHash)> {
    let scheme = scheme_from_wire(content.scheme.as_ref()).ok()?;
    let stripe_size = content.stripe_size as usize;
    let attributes_len = content.attributes_len as usize;
    let layout = Layout::new(&scheme, stripe_size, content.size, attributes_len).ok()?;
    let Some(linked) = &content.linked else {
        return Some((layout, content.key_hash[..].try_into().ok()?));
    };
    let index_len = u64::from(linked.parts) * IndexEntry::LEN as u64;
    let index = Layout::new(&scheme, stripe_size, index_len, attributes_len).ok()?;
    let mut steps = linked.step_lengths.iter().enumerate();
    let index_fits = steps.all(|(step, &len)| index.step_len(step) <= len);
    index_fits.then_some((index, linked.key_hash[..].try_into().ok()?))
}

impl PartialEq for Manifest {
    fn eq(&self, other: &Self) -> bool {
        self.checked() == other.checked()
    }
}

impl Manifest {
    /// `None` if the message is malformed.
    pub fn new(message: v1::Manifest) -> Option<Self> {
        let checked = CheckedManifest::new(Some(message)).ok()?;
        let content = match checked.content() {
            Some(content) => Some(parse_content(content)?),
            None => None,
        };
        Some(Self { parsed: Arc::new(Parsed { checked, content }), proof: Bytes::new() })
    }

    /// The manifest of a new version, with a new proof. Without `content` it is a tombstone.
    pub(crate) fn author(
        host: &(dyn Host + 'static),
        name: &Name,
        version: v1::Version,
        content: Option<v1::Content>,
        written_at: SystemTime,
    ) -> Result<Self, Error> {
        let since_epoch = written_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let proof = Bytes::copy_from_slice(&host.random_bytes::<32>());
        let message = v1::Manifest {
            name: name.as_str().to_owned(),
            version: Some(version),
            content,
            written_at_ms: since_epoch.as_millis() as u64,
            proof_hash: v1::Manifest::hash_of_proof(&proof),
        };
        Self::new(message).and_then(|manifest| manifest.with_proof(proof)).ok_or(Error::Manifest)
    }

    /// The same with the proof that a commit needs, if that is what `proof` is.
    pub fn with_proof(self, proof: Bytes) -> Option<Self> {
        self.checked().is_proven_by(&proof).then_some(Self { proof, ..self })
    }

    pub(crate) fn proof(&self) -> Bytes {
        self.proof.clone()
    }

    pub(crate) fn checked(&self) -> &CheckedManifest {
        &self.parsed.checked
    }

    pub(crate) fn content(&self) -> Option<&(Layout, KeyHash)> {
        self.parsed.content.as_ref()
    }

    /// The message.
    pub fn to_message(&self) -> v1::Manifest {
        self.checked().as_message().clone()
    }

    /// The name that this is a version of.
    pub fn name(&self) -> &Name {
        self.checked().name()
    }

    /// The share that `node` holds, from 1.
    pub fn share_of(&self, node: NodeNumber) -> Option<usize> {
        self.checked().share_of(node.get())
    }

    /// The version.
    pub fn version(&self) -> v1::Version {
        self.checked().version()
    }

    /// Whether it records a delete, and so has no content.
    pub fn is_tombstone(&self) -> bool {
        self.content().is_none()
    }

    /// The layout of what the version's own key seals: the object, or the index of a linked one.
    /// `None` for a tombstone.
    pub fn layout(&self) -> Option<&Layout> {
        self.content().map(|(layout, _)| layout)
    }

    /// The bytes of one of the scheme's steps in a share, any parts included. `None` for a tombstone.
    pub fn step_len(&self, step: usize) -> Option<u64> {
        match self.checked().linked() {
            Some(linked) => linked.step_lengths.get(step).copied(),
            None => Some(self.layout()?.step_len(step)),
        }
    }

    /// What the names of its parts started with, if the version is linked.
    pub(crate) fn linked_upload(&self) -> Option<&str> {
        self.checked().linked().map(|linked| linked.upload.as_str())
    }

    /// Describes the object, which has `threshold` now. `None` for a tombstone.
    pub fn info(&self, threshold: usize) -> Option<ObjectInfo> {
        let size = self.checked().content()?.size;
        self.layout().map(|layout| ObjectInfo {
            name: self.name().clone(),
            size,
            scheme: layout.scheme().clone(),
            threshold,
            version: self.version(),
            written_at_ms: self.checked().as_message().written_at_ms,
        })
    }
}

/// What one node holds of one version.
#[derive(Debug, Clone)]
pub struct Held {
    /// The version's manifest.
    pub manifest: Manifest,
    /// Whether it was staged on the node: for content, whether the node has its share.
    pub staged: bool,
    /// One of the manifest's steps, or 0 for a tombstone.
    pub threshold: usize,
    /// How long the node has held it.
    pub age: Duration,
    /// Whether the node has found its share to be damaged.
    pub damaged: bool,
    /// Whether it is a tombstone that the node refuses to forget yet.
    pub is_kept: bool,
}

impl Held {
    /// `None` if the message is malformed, or about another name. Any proof in it is left out.
    fn new(name: &Name, holding: v1::Holding) -> Option<Self> {
        let manifest = Manifest::new(holding.manifest?)?;
        let threshold_is_valid = if manifest.is_tombstone() {
            holding.threshold == 0
        } else {
            manifest.checked().steps_at(holding.threshold).is_some()
        };
        (threshold_is_valid && manifest.name() == name).then_some(Self {
            manifest,
            staged: holding.staged,
            damaged: holding.damaged,
            is_kept: holding.kept_for_ms > 0,
            threshold: holding.threshold as usize,
            age: Duration::from_millis(holding.age_ms),
        })
    }

    /// The same for a version that the node says is committed. Without the proof, a node could pass
    /// off a version that is only staged, and on too few nodes to be read.
    fn committed(name: &Name, holding: v1::Holding) -> Option<Self> {
        let proof = holding.proof.clone();
        let held = Self::new(name, holding)?;
        Some(Self { manifest: held.manifest.with_proof(proof)?, ..held })
    }
}

/// A standing that a later release has added is not taken for a member's.
pub(crate) fn standing_from_wire(standing: i32) -> Standing {
    Standing::try_from(standing).unwrap_or(Standing::Restored)
}

/// What one node holds of one name.
#[derive(Debug, Clone, Default)]
pub struct Answer {
    /// The node's current version.
    pub committed: Option<Held>,
    /// Later versions that are only staged.
    pub staged: Vec<Held>,
    /// A new version's counter must be above this.
    pub counter_floor: u64,
    /// Whether the node remembers all that it has acknowledged.
    pub standing: Standing,
    /// The first step of the committed version's share, if the node was asked for it and sent it.
    pub(crate) first_step: Option<v1::ReadResponse>,
    /// What the node records of the cluster, if it has that and was asked with `Stat`.
    pub(crate) cluster_record: Option<ClusterRecord>,
}

impl Answer {
    /// `None` if the message is malformed, or about another name.
    pub(crate) fn new(name: &Name, state: v1::NameState) -> Option<Self> {
        if state.staged.len() > MAX_STAGED_REPORTED {
            return None;
        }
        let committed = match state.committed {
            Some(holding) => Some(Held::committed(name, holding)?),
            None => None,
        };
        let staged = state.staged.into_iter().map(|holding| Held::new(name, holding));
        Some(Self {
            counter_floor: state.counter_floor,
            standing: standing_from_wire(state.standing),
            first_step: None,
            cluster_record: ClusterRecord::from_wire(state.cluster_record),
            committed,
            staged: staged.collect::<Option<_>>()?,
        })
    }

    /// Whether the node may have forgotten a write, so that this answer denies nothing.
    pub fn is_joining(&self) -> bool {
        self.standing != Standing::Member
    }

    /// The version that is current on the node.
    pub fn head(&self) -> Option<v1::Version> {
        self.committed.as_ref().map(|held| held.manifest.version())
    }

    /// Whether the node holds any version before `version`.
    pub fn has_before(&self, version: v1::Version) -> bool {
        self.all().any(|held| held.manifest.version() < version)
    }

    /// The node's current version, if that is a tombstone.
    pub fn tombstone(&self) -> Option<&Held> {
        self.committed.as_ref().filter(|held| held.manifest.is_tombstone())
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Held> {
        self.committed.iter().chain(&self.staged)
    }

    /// The counters of the node's versions of the name, and its floor.
    pub(crate) fn counters(&self) -> impl Iterator<Item = u64> {
        self.all().map(|held| held.manifest.version().counter).chain([self.counter_floor])
    }

    /// What the node holds of one version, if that includes its share.
    pub(crate) fn share(&self, manifest: &Manifest) -> Option<&Held> {
        self.holding(manifest).filter(|held| held.staged)
    }

    /// What the node holds of one version.
    pub fn holding(&self, manifest: &Manifest) -> Option<&Held> {
        self.all().find(|held| held.manifest == *manifest)
    }
}
