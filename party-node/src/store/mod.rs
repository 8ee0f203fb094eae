//! What a node keeps of each version. Every method blocks, and what one reports as done is on disk.
//!
//! A record in the database describes each version, and owns that version's share bytes and key
//! slots. Those are synced before the record that owns them is written, and erased only after the
//! record that gave them up is synced. So a crash can leave things that no record owns, which the
//! next start erases, but never a record without its things. A share that is still arriving may be
//! owned by a checkpoint instead.

// The layers, from the top. No module uses one that uses it.
//
//   start, scrub, change, reader,    the operations, each a set of methods of `Store`
//   query, writer, collect, status,
//   cluster_record, intake, linking
//   uploads, upload, checkpoint      shares that are on their way, and can be resumed
//   salvage                          refills an empty database, with no `Store` open
//   damage                           what is known to be wrong with a share
//   versions                         one name's records, under its lock
//   state                            the `Store` itself: its parts, and nothing that it does
//   rules                            what each change does to a name, as plain functions
//   extents                          where a step's bytes are, if they are linked from parts too
//   shares, slots, collector,        the parts
//   activity, health, membership,
//   references, space, db
//   record, blocks, place            values, and how they are stored

mod activity;
mod blocks;
mod change;
mod checkpoint;
mod cluster_record;
mod collect;
#[cfg(test)]
mod collect_tests;
mod collector;
mod damage;
mod db;
mod extents;
mod group_sync;
mod health;
#[cfg(feature = "simulation")]
pub(crate) mod inspect;
mod intake;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod linking;
pub(crate) mod membership;
mod place;
#[cfg(test)]
mod properties;
mod query;
mod reader;
mod record;
mod references;
mod rules;
#[cfg(test)]
mod rules_tests;
pub(crate) mod salvage;
mod scrub;
mod shares;
mod slots;
pub(crate) mod space;
mod start;
mod state;
mod status;
mod upload;
mod uploads;
mod versions;
mod writer;

pub(crate) use change::Committed;
pub(crate) use checkpoint::UploadKey;
pub(crate) use intake::Intake;
pub(crate) use query::Unsynced;
pub(crate) use reader::{KeyShares, Opened, ReadCost, ShareReader};
pub(crate) use rules::{AbandonMode, Committer};
pub(crate) use scrub::Scrubber;
pub(crate) use state::Store;
