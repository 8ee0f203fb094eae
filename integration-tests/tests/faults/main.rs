//! Nodes that are down, slow, full or cut off, and writers that race or die.
#![allow(clippy::unwrap_used)]

mod connections;
mod down;
mod forgetting;
mod history;
mod joining;
mod outages;
mod resuming;
mod routes;
mod slow;
mod stalling;
mod writers;

use staircase_client::{Error, ErrorKind, NodeFailure};

fn kind<T>(result: Result<T, Error>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

fn nodes(failures: &[NodeFailure]) -> Vec<usize> {
    failures.iter().map(NodeFailure::node).collect()
}
