//! Clusters that mix the processes of release 0.1.0 with the current ones. Linux only.
//!
//! The tests are ignored by default, because 0.1.0 is built from the repository's history:
//!
//! ```sh
//! .ci/build-0.1.0 && cargo test --workspace --test mixed -- --ignored
//! ```
#![allow(clippy::unwrap_used, clippy::print_stdout)]

mod callers;
mod cluster;
mod linking;
mod load;
mod mixes;
mod release;
mod upgrade;
