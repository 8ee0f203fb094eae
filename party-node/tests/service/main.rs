//! One real node, over a socket. Every test runs with each kind of storage.
#![allow(clippy::unwrap_used)]

mod damage;
mod folder;
mod harness;
mod salvage;
mod shares;
mod uploads;
mod versions;
