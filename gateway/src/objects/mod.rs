//! Putting, getting, copying and deleting objects.

pub(crate) mod copy;
mod delete;
mod get;
mod put;
