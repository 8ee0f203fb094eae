//! Tests that need more of the machine than `cargo test` may assume. `.ci/run` runs them.
#![allow(clippy::unwrap_used)]

mod full_disk;
mod own_ca;
mod syncs;

use staircase_integration_tests::Staircase;

fn staircase() -> Staircase {
    Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test"))
}
