//! A list with one entry for each node, indexed by the node's number.

use std::ops::{Index, IndexMut};

use staircase_proto::NodeNumber;

/// One `T` for each node of a cluster.
pub(crate) struct PerNode<T>(Vec<T>);

impl<T> PerNode<T> {
    /// An entry for each of `n` nodes.
    pub(crate) fn new(n: usize, entry: impl FnMut(NodeNumber) -> T) -> Self {
        Self(NodeNumber::all(n).map(entry).collect())
    }

    /// The number of nodes.
    pub(crate) fn n(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeNumber> + use<T> {
        NodeNumber::all(self.n())
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }
}

impl<T> Index<NodeNumber> for PerNode<T> {
    type Output = T;

    fn index(&self, node: NodeNumber) -> &T {
        &self.0[node.index()]
    }
}

impl<T> IndexMut<NodeNumber> for PerNode<T> {
    fn index_mut(&mut self, node: NodeNumber) -> &mut T {
        &mut self.0[node.index()]
    }
}
