//! The threshold that a refresh expects its object to have on a node.
//!
//! This travels as a header of `Stage`, for the same reason as a [`Receipt`](crate::internal::Receipt).

use tonic::Request;

const HEADER: &str = "staircase-threshold-ceiling";

/// The node refuses a new generation if its current one has a higher threshold than this.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ceiling(pub u32);

impl Ceiling {
    /// The ceiling that came with `request`. One that is not a number allows no threshold.
    pub fn of<T>(request: &Request<T>) -> Option<Self> {
        let text = request.metadata().get(HEADER)?.to_str().unwrap_or_default();
        Some(Self(text.parse().unwrap_or(0)))
    }

    /// Sends it with `request`.
    pub fn attach<T>(self, request: &mut Request<T>) {
        request.metadata_mut().insert(HEADER, self.0.into());
    }
}
