//! Commands that keep a cluster healthy.

pub(crate) mod repair;
pub(crate) mod status;
