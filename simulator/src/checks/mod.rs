//! The promises that a run is held to.
//!
//! The checks know nothing of how the protocol works. They see what callers were told, what went
//! over the network and what is on the disks.

mod checkpoints;
pub(crate) mod durability;
pub(crate) mod erasure;
mod ledger;
pub(crate) mod order;
pub(crate) mod promises;
pub(crate) mod redundancy;

pub(crate) use checkpoints::Checkpoints;
pub(crate) use ledger::Ledger;
