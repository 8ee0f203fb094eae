//! What a new version's manifest says about parts. Nothing here does I/O.

use bytes::Bytes;
use staircase_codec::sealed::Layout;
use staircase_proto::internal::LINKED_MARK;
use staircase_proto::v1;

use crate::object::scheme_from_wire;
use crate::{Error, Manifest};

/// What the plaintext of a put is.
#[derive(Clone)]
pub(crate) enum Origin {
    /// An object.
    Whole,
    /// A part, which may be linked into this name.
    PartOf(String),
    /// The index of these parts.
    Index(LinkedParts),
}

/// The parts that a link joins.
#[derive(Clone)]
pub(crate) struct LinkedParts {
    /// What their names start with.
    pub(super) upload: String,
    pub(super) versions: Vec<v1::PartVersion>,
    /// Their plaintext bytes together.
    pub(super) size: u64,
    /// Their bytes of each step together.
    pub(super) step_lengths: Vec<u64>,
}

impl Origin {
    /// A part stays a part. A linked version becomes an ordinary one, since it is dealt whole.
    pub(crate) fn of_refresh(old: &Manifest) -> Self {
        old.checked().part_of().map_or(Self::Whole, |name| Self::PartOf(name.to_owned()))
    }

    /// The version's content, given that of the plaintext which was `sealed`.
    pub(crate) fn describe(&self, sealed: v1::Content) -> Result<v1::Content, Error> {
        match self {
            Self::Whole => Ok(sealed),
            Self::PartOf(name) => Ok(v1::Content { part_of: name.clone(), ..sealed }),
            Self::Index(parts) => parts.after(sealed),
        }
    }

    /// The parts that nodes are to join to what is streamed.
    pub(crate) fn parts(&self) -> &[v1::PartVersion] {
        match self {
            Self::Index(parts) => &parts.versions,
            Self::Whole | Self::PartOf(_) => &[],
        }
    }
}

impl LinkedParts {
    /// The content of `index` and then these parts.
    fn after(&self, index: v1::Content) -> Result<v1::Content, Error> {
        let scheme = scheme_from_wire(index.scheme.as_ref())?;
        let layout = Layout::new(
            &scheme,
            index.stripe_size as usize,
            index.size,
            index.attributes_len as usize,
        )?;
        let total = |(step, parts_len): (usize, &u64)| layout.step_len(step) + parts_len;
        let linked = v1::Linked {
            upload: self.upload.clone(),
            parts: self.versions.len() as u32,
            step_lengths: self.step_lengths.iter().enumerate().map(total).collect(),
            key_hash: index.key_hash.clone(),
            numbers_hash: v1::Linked::hash_of_numbers(self.versions.iter().map(|part| part.number)),
        };
        let key_hash = Bytes::from_static(LINKED_MARK);
        Ok(v1::Content { size: self.size, key_hash, linked: Some(linked), ..index })
    }
}
