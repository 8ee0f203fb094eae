//! Commands that keep shares in files, and need no cluster.
//!
//! A share file is a header, and then for each step its key share and its bytes of every stripe. So
//! a file that is cut short after any step is still a share, for a higher threshold.

pub(crate) mod combine;
pub(crate) mod split;
