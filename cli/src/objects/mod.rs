//! Commands that store, read and change the objects of a cluster.

pub(crate) mod get;
pub(crate) mod inspect;
pub(crate) mod put;
pub(crate) mod remove;
pub(crate) mod threshold;
pub(crate) mod writer;
