//! A party node: it stores one share of each object, serves byte ranges of it and truncates it.
//!
//! A node does no field arithmetic and never calls another node, so of our crates this one uses
//! only `staircase-proto` and `staircase-net`.

// The layers, from the top. Each uses only those below it.
//
//   node, simulation   put a node together, on a real machine or in the simulator
//   compact, salvage   rewrite the database of a node that is stopped
//   service, chores    turn calls and timers into blocking operations on the store
//   receive            reads the stream of a share
//   store              keeps versions, and decides what is synced and erased, and when
//   folder             the real disk: sled and files
//   mark               shows that the database has lost records
//   disk               the seam between the store and a disk

mod chores;
mod compact;
mod config;
#[cfg_attr(not(feature = "simulation"), allow(unreachable_pub, reason = "exported by the feature"))]
mod disk;
mod error;
mod folder;
mod mark;
mod metrics;
mod node;
mod receive;
mod salvage;
mod service;
#[cfg(feature = "simulation")]
pub mod simulation;
mod store;
mod threads;

pub use config::{InlineLimit, NodeConfig};
pub use error::Error;
pub use node::Node;
pub use staircase_proto::{Address, ClusterId, ConfigError, Limits, Security};
#[cfg(any(test, fuzzing))]
pub use store::invariants::{check_blocks, check_record};
pub use store::salvage::Salvaged;
