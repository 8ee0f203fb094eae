//! A deterministic simulator of a Staircase cluster.

pub mod disk;
