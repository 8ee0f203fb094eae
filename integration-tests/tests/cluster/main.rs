//! The client and dealer libraries, and the Dealer service, against real nodes in this process.
#![allow(clippy::unwrap_used)]

mod cluster_record;
mod objects;
mod reads;
mod service;
mod standard;
mod threshold;

use staircase_client::{Error, ErrorKind, ReadOptions};

const STRIPE: usize = staircase_codec::sealed::STRIPE_SIZE;

fn kind<T>(result: Result<T, Error>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

/// A read from each set of `d` of six nodes.
fn from_every(d: u32) -> impl Iterator<Item = ReadOptions> {
    let nodes = |mask: u32| (1..=6).filter(move |node| mask >> (node - 1) & 1 == 1);
    let masks = (0..64u32).filter(move |mask| mask.count_ones() == d);
    masks.map(move |mask| ReadOptions::new().from_nodes(nodes(mask)))
}

/// Flips a bit in each of a node's share files.
fn rot(cluster: &staircase_integration_tests::TestCluster, node: usize) {
    for file in cluster.share_files(node).unwrap() {
        let mut bytes = std::fs::read(&file).unwrap();
        bytes[5000] ^= 1;
        std::fs::write(file, bytes).unwrap();
    }
}
