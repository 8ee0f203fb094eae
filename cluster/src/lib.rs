//! What a caller does with a cluster's n nodes: links, quorums, finding a version, listing,
//! reading, staging and committing.
//!
//! This crate is internal to Staircase, and may change in any release. Use `staircase-client` and
//! `staircase-dealer`, which re-export the types of it that are stable.
//!
//! It uses `staircase-codec`, `staircase-proto` and `staircase-net`. It reaches a node only through
//! a [`Guarded`](staircase_net::transport::Guarded) channel, and takes the wall clock, randomness
//! and threads only from a [`Host`](staircase_net::host::Host), so that a simulator can run it.
//!
//! Start with `put.rs` and `get.rs`, which each tell one operation from top to bottom, and with
//! `quorum.rs`, which has the rules that they follow.

mod answer;
mod awaited;
mod cluster;
mod concerns;
mod config;
mod copies;
mod counter;
mod dealer_error;
mod delete;
mod error;
mod get;
mod heartbeat;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod link;
mod list;
mod lookup;
mod multipart;
mod object;
mod overtaken;
mod pages;
mod per_node;
#[cfg(test)]
mod properties;
mod protection;
mod put;
mod quorum;
mod read;
mod record;
mod round;
mod round_trip;
mod sealing;
mod staging;
mod stall;
mod status;
mod suspects;
mod threshold;
mod write_back;

// The types that `staircase-client` and `staircase-dealer` re-export. Every public method of these
// is a released API, so what only our own crates need goes on `Cluster`, or in a free function.
pub use concerns::{Concern, Severity};
pub use config::ClientConfig;
pub use error::{Error, ErrorKind, NodeFailure};
pub use list::Listing;
pub use object::{Attributes, ObjectInfo};
pub use protection::PutOptions;
pub use put::{PutReport, Upload};
pub use read::{Download, OpenObject, ReadOptions, ReadReport};
pub use record::{ClusterRecord, ClusterRecordPlan};
pub use status::{ClusterStatus, DealerStatus, NodeStatus, ReadTotals};
pub use threshold::{ThresholdPlan, ThresholdReport};

// For our own crates.
pub use answer::{Answer, Held, Manifest};
pub use awaited::Awaited;
pub use cluster::{Cluster, seal_context};
pub use config::ClientFile;
pub use dealer_error::{DealerCall, Sent};
pub use error::Failures;
pub use link::{Abandonment, CommitKind, Link};
pub use lookup::{Depth, Found, Survey};
pub use multipart::{Completion, Multipart, Part};
pub use object::scheme_to_wire;
pub use pages::Pages;
pub use protection::{Coding, Lowering, named_scheme, options_no_weaker_than};
pub use put::{StagedObject, put_report_from_wire};
pub use quorum::{Current, Quorums, Verdict};
pub use read::Audit;
pub use round::{Round, Tally};
pub use staging::{StageReply, Staging, share_end};
