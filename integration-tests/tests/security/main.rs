//! Who may do what, nodes that lie, what is erased, and what a peer can take.
#![allow(clippy::unwrap_used)]

mod certificates;
mod dishonest;
mod expiry;
mod lies;
mod limits;
mod reloading;
mod roles;
mod status;
mod traces;

use staircase_integration_tests::Staircase;

fn staircase() -> Staircase {
    Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test"))
}
