//! The names of objects.

use std::fmt;
use std::sync::Arc;

use crate::limits::MAX_NAME_LEN;
use crate::text::Escaped;

/// The name of an object: opaque UTF-8 of 1 to 1,024 bytes. It displays quoted and escaped.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

/// A name was empty or too long.
#[derive(Debug, Clone, thiserror::Error)]
#[error("a name must have 1 to {MAX_NAME_LEN} bytes of UTF-8, and this one has {0}")]
pub struct NameError(usize);

impl Name {
    /// Checks the length of `name`.
    pub fn new(name: &str) -> Result<Self, NameError> {
        match name.len() {
            1..=MAX_NAME_LEN => Ok(Self(name.into())),
            len => Err(NameError(len)),
        }
    }

    /// The name as it was given.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", Escaped(&self.0))
    }
}
