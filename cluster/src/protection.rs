//! Which scheme and threshold a new version gets. Nothing here does I/O.
//!
//! The rule is that nothing weakens a secret by accident: bytes that had a higher threshold or z
//! than the cluster's keep them, unless the caller names a scheme.

use staircase_codec::Scheme;
use staircase_proto::NodeNumber;
use staircase_proto::internal::Ceiling;

use crate::multipart::Origin;
use crate::{Attributes, Error, Found, ObjectInfo};

/// How to store an object.
///
/// If none of k, z and steps is set, it gets the cluster's scheme; but if it replaces an object
/// with a higher threshold or z, it keeps that. It is never weaker than the cluster's scheme.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PutOptions {
    /// Overrides the cluster's k.
    pub k: Option<usize>,
    /// Overrides the cluster's z.
    pub z: Option<usize>,
    /// Overrides the cluster's steps, if not empty. Otherwise a changed k + z gets every step.
    pub steps: Vec<usize>,
    /// Sealed with the object.
    pub attributes: Attributes,
}

impl PutOptions {
    /// Whether any of k, z and steps is set.
    pub fn names_a_scheme(&self) -> bool {
        self.k.is_some() || self.z.is_some() || !self.steps.is_empty()
    }

    /// The scheme that these options make of `base`: the cluster's for a put, and the object's own
    /// for a refresh. If its threshold is n, the object is lost with any one node.
    pub fn applied_to(&self, base: &Scheme) -> Result<Scheme, Error> {
        Ok(named_scheme(self, base)?.unwrap_or_else(|| base.clone()))
    }
}

/// Whether a put may leave a name with a lower threshold than it has when the put ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lowering {
    /// Only if its options name a scheme, which shows that the caller means it.
    IfSchemeNamed,
    /// Never: the put fails instead.
    Never,
}

/// How well bytes are kept secret.
#[derive(Clone, Copy)]
struct Protection {
    threshold: usize,
    z: usize,
}

impl Protection {
    fn of(object: &ObjectInfo) -> Self {
        Self { threshold: object.threshold, z: object.scheme.z() }
    }

    /// Whether storing the bytes with `scheme` would weaken them in either way.
    fn exceeds(self, scheme: &Scheme) -> bool {
        self.threshold > scheme.threshold() || self.z > scheme.z()
    }
}

/// The scheme that `options` name, if any. What they leave open comes from `default`.
pub fn named_scheme(options: &PutOptions, default: &Scheme) -> Result<Option<Scheme>, Error> {
    if !options.names_a_scheme() {
        return Ok(None);
    }
    let n = default.n();
    let k = options.k.unwrap_or(default.k());
    let z = options.z.unwrap_or(default.z());
    let scheme = if !options.steps.is_empty() {
        Scheme::with_steps(n, k, z, &options.steps)?
    } else if k.saturating_add(z) == default.threshold() {
        Scheme::with_steps(n, k, z, default.steps())?
    } else {
        Scheme::new(n, k, z)?
    };
    Ok(Some(scheme))
}

/// How a new version is coded.
pub struct Coding {
    pub(crate) scheme: Scheme,
    pub(crate) threshold: usize,
    may_lower: bool,
    /// For a refresh, the threshold that the object had on each node when it began. Otherwise empty.
    pub(crate) node_ceilings: Vec<Ceiling>,
    pub(crate) origin: Origin,
}

impl Coding {
    /// With a scheme that the caller named.
    pub fn named(scheme: Scheme, lowering: Lowering) -> Self {
        let may_lower = lowering == Lowering::IfSchemeNamed;
        Self {
            threshold: scheme.threshold(),
            scheme,
            may_lower,
            node_ceilings: Vec::new(),
            origin: Origin::Whole,
        }
    }

    /// With the scheme and threshold that `object` has.
    fn same_as(object: &ObjectInfo) -> Self {
        Self { threshold: object.threshold, ..Self::named(object.scheme.clone(), Lowering::Never) }
    }

    /// For a refresh that keeps the scheme and threshold of what was `found`.
    pub fn for_refresh(found: &Found) -> Self {
        let nodes = NodeNumber::all(found.info.scheme.n());
        let node_ceilings = nodes.map(|node| Ceiling(found.threshold_on(node) as u32)).collect();
        Self {
            node_ceilings,
            origin: Origin::of_refresh(&found.manifest),
            ..Self::same_as(&found.info)
        }
    }

    /// For a refresh that gives what was `found` another scheme.
    pub fn for_refresh_as(found: &Found, scheme: Scheme) -> Self {
        let origin = Origin::of_refresh(&found.manifest);
        Self { origin, ..Self::named(scheme, Lowering::IfSchemeNamed) }
    }

    /// For a put that names no scheme, and that replaces `old`.
    pub(crate) fn inherited(default: &Scheme, old: Option<ObjectInfo>) -> Result<Self, Error> {
        let old = old.filter(|old| old.scheme.n() == default.n());
        if let Some(old) = &old {
            let is_as_strong =
                old.threshold >= default.threshold() && old.scheme.z() >= default.z();
            // An admin chose a raised threshold, so it stays even if it is not above the cluster's.
            let is_raised = old.threshold > old.scheme.threshold();
            if is_as_strong && (is_raised || Protection::of(old).exceeds(default)) {
                return Ok(Self::same_as(old));
            }
        }
        // The old version may be weaker than the cluster in one way, and stronger in the other.
        let scheme = named_scheme(&options_no_weaker_than(default, &old), default)?;
        Ok(Self::named(scheme.unwrap_or_else(|| default.clone()), Lowering::Never))
    }

    /// Whether it may replace a version whose threshold has meanwhile been raised above its own.
    pub fn may_lower(&self) -> bool {
        self.may_lower
    }

    /// The highest threshold that the version it replaces may have, if there is a limit.
    pub(crate) fn ceiling(&self) -> Option<usize> {
        (!self.may_lower).then_some(self.threshold)
    }
}

/// Options for bytes that come from `objects`, or that are on their way to replace one of them.
///
/// Several objects may have no one scheme to inherit, so these name the highest threshold and the
/// highest z among them and `default`. They name nothing if `default` is enough.
pub fn options_no_weaker_than<'a>(
    default: &Scheme,
    objects: impl IntoIterator<Item = &'a ObjectInfo>,
) -> PutOptions {
    let mut needed = Protection { threshold: default.threshold(), z: default.z() };
    for own in objects.into_iter().map(Protection::of) {
        needed.threshold = needed.threshold.max(own.threshold);
        needed.z = needed.z.max(own.z);
    }
    if !needed.exceeds(default) {
        return PutOptions::default();
    }
    PutOptions { k: Some(needed.threshold - needed.z), z: Some(needed.z), ..PutOptions::default() }
}
