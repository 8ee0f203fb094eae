//! The one type for a node's number.

use std::fmt;
use std::num::NonZeroU8;

/// Which of a cluster's nodes this is, from 1 to 255, as configs, certificates and messages say it.
///
/// It is a type of its own so that it cannot be taken for a count, a share's number or an index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeNumber(NonZeroU8);

impl NodeNumber {
    /// `None` unless `number` is from 1 to 255.
    pub fn new(number: usize) -> Option<Self> {
        NonZeroU8::new(number.try_into().ok()?).map(Self)
    }

    /// The nodes of a cluster of `n`, in order.
    pub fn all(n: usize) -> impl Iterator<Item = Self> + Clone {
        (1..=n).map_while(Self::new)
    }

    /// The number, from 1.
    pub fn get(self) -> usize {
        self.0.get().into()
    }

    /// The node's place in a list that has one entry for each node, from 0.
    pub fn index(self) -> usize {
        self.get() - 1
    }
}

impl From<NonZeroU8> for NodeNumber {
    fn from(number: NonZeroU8) -> Self {
        Self(number)
    }
}

impl From<NodeNumber> for u32 {
    fn from(node: NodeNumber) -> Self {
        node.0.get().into()
    }
}

impl fmt::Display for NodeNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
