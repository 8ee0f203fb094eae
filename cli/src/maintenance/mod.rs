//! Commands that keep a cluster healthy.

pub(crate) mod cluster_record;
pub(crate) mod repair;
pub(crate) mod status;
