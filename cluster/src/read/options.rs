//! What a caller asks of a read.

use std::ops::Range;

use crate::Error;

/// Which bytes to read, and from where.
#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    span: Span,
    /// Numbers as the caller gave them, which [`check`](Self::check) compares with the cluster's.
    pub(super) from: Option<Vec<usize>>,
    /// See [`at_threshold`](Self::at_threshold).
    pub(super) threshold: Option<usize>,
}

#[derive(Debug, Clone, Copy, Default)]
enum Span {
    #[default]
    All,
    Bytes {
        first: u64,
        last: Option<u64>,
    },
    /// The closing stripe alone.
    Attributes,
}

impl ReadOptions {
    /// The whole object, from as many nodes as are healthy.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bytes `first` to `last` inclusive, or to the end. The range must start within the object;
    /// one that ends past it is clipped.
    #[must_use]
    pub fn range(self, first: u64, last: Option<u64>) -> Self {
        Self { span: Span::Bytes { first, last }, ..self }
    }

    /// Takes share bytes from these nodes only, at the largest step that their number allows, and
    /// falls to a smaller step only if one of them sends wrong bytes.
    #[must_use]
    pub fn from_nodes(self, nodes: impl IntoIterator<Item = usize>) -> Self {
        let mut nodes: Vec<_> = nodes.into_iter().collect();
        nodes.sort_unstable();
        nodes.dedup();
        Self { from: Some(nodes), ..self }
    }

    /// The attributes, and none of the content.
    pub(crate) fn attributes_only() -> Self {
        Self { span: Span::Attributes, ..Self::new() }
    }

    pub(super) fn is_attributes_only(&self) -> bool {
        matches!(self.span, Span::Attributes)
    }

    /// All the bytes, from the same nodes.
    pub(super) fn whole(self) -> Self {
        Self { span: Span::All, ..self }
    }

    /// Reads as if the threshold had been raised to `threshold`, and at that step.
    pub(super) fn at_threshold(self, threshold: usize) -> Self {
        Self { threshold: Some(threshold), ..self }
    }

    pub(crate) fn names_nodes(&self) -> bool {
        self.from.is_some()
    }

    /// Refuses what is wrong for any object of a cluster of `n`.
    pub(crate) fn check(&self, n: usize) -> Result<(), Error> {
        if let Some(&node) = self.from.iter().flatten().find(|node| !(1..=n).contains(node)) {
            return Err(Error::NoSuchNode { node, n });
        }
        match self.span {
            Span::Bytes { first, last: Some(last) } if last < first => {
                Err(Error::BackwardRange { first, last })
            }
            _ => Ok(()),
        }
    }

    /// The bytes to read of an object of `size`.
    pub(super) fn bytes(&self, size: u64) -> Result<Range<u64>, Error> {
        match self.span {
            Span::All => Ok(0..size),
            Span::Attributes => Ok(size..size),
            Span::Bytes { first, .. } if first >= size => Err(Error::Range { first, size }),
            Span::Bytes { first, last } => Ok(first..last.unwrap_or(size).min(size - 1) + 1),
        }
    }
}
