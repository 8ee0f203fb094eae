//! The crate's one error type.

use crate::limits::{MAX_ATTRIBUTES_LEN, MAX_SIZE, STRIPE_SIZES};

/// What went wrong in coding. No variant holds secret or share bytes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("n is {n}, but must be from 2 to 255")]
    ShareCount { n: usize },
    #[error("k and z must each be at least 1 (got k = {k}, z = {z})")]
    ZeroParameter { k: usize, z: usize },
    #[error("the threshold k + z = {k} + {z} is more than n = {n}; lower k or z, or raise n")]
    ThresholdAboveN { n: usize, k: usize, z: usize },
    #[error("step {step} is out of range: steps must be from k + z = {threshold} to n = {n}")]
    StepOutOfRange { step: usize, threshold: usize, n: usize },
    #[error("a threshold must be one of the scheme's steps, {steps:?}, and {threshold} is not")]
    NotAStep { threshold: usize, steps: Vec<usize> },
    #[error("there is no share {number}: shares are numbered from 1 to {n}")]
    ShareNumber { number: usize, n: usize },
    #[error("share {number} was given twice with different bytes")]
    ConflictingShares { number: usize },
    #[error("{needed} different shares are needed, but there are only {have}")]
    TooFewShares { have: usize, needed: usize },
    #[error("share {number} has {len} bytes where {needed} are needed")]
    ShareLength { number: usize, len: usize, needed: usize },
    #[error("{given} random key bytes were given, but this secret needs {needed}")]
    KeyCount { given: usize, needed: usize },
    #[error("a stripe size of {0} bytes is outside the allowed {STRIPE_SIZES:?}")]
    StripeSize(usize),
    #[error("an object may have at most {MAX_SIZE} bytes")]
    ObjectTooLarge,
    #[error("the attributes take {0} bytes, but may take at most {MAX_ATTRIBUTES_LEN}")]
    AttributesTooLarge(usize),
    #[error("the object has no stripe {0}")]
    NoSuchStripe(u64),
    #[error("the key shares do not give the object's key: too many of them are damaged")]
    WrongKey,
    #[error("stripe {0} failed its integrity check: too many shares are damaged")]
    BrokenSeal(u64),
    #[error("its index does not fit its parts")]
    BadIndex,
    #[error("the cipher refused its input")]
    Cipher,
    #[error("this is not a Staircase share file")]
    NotAShareFile,
    #[error("this share file has format {0}, from a newer release; upgrade to read it")]
    NewerFormat(u16),
    #[error("this share file's header is damaged or cut short")]
    DamagedHeader,
}
