//! The sizes of sealed objects and their parts.

use std::ops::RangeInclusive;

/// Plaintext bytes in a stripe of a new object. A stripe, its keys and its later blocks then stay
/// near the L2 cache, and its 16-byte tag costs 0.006%.
pub const STRIPE_SIZE: usize = 256 << 10;

/// The stripe sizes that a reader accepts. The upper bound limits what a manifest can make it
/// allocate.
pub const STRIPE_SIZES: RangeInclusive<usize> = 1 << 10..=1 << 20;

/// The largest object, 256 TiB. It keeps every offset in a share far from overflow.
pub const MAX_SIZE: u64 = 1 << 48;

/// The most that an object's attributes may take: well above the 2 KiB of metadata that S3 allows.
pub const MAX_ATTRIBUTES_LEN: usize = 32 << 10;

/// Bytes that the seal adds to each stripe: the tag of AES-256-GCM.
pub(crate) const TAG_LEN: usize = 16;
