//! Commands for trying Staircase out: on a cluster inside this process, or on the user's own.

pub(crate) mod bench;
pub(crate) mod demo;
pub(crate) mod dev;
pub(crate) mod local_cluster;
