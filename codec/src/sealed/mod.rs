//! Objects of any size: cut into stripes, sealed with AES-256-GCM, then coded.
//!
//! A [`Sealer`] draws a fresh key, shares it once per step, and turns plaintext into bytes to
//! append to each step of each share. A [`Layout`] says where each stripe then lies in a share. An
//! [`Opener`] turns those byte ranges back into verified plaintext.
//!
//! ```
//! use staircase_codec::Scheme;
//! use staircase_codec::sealed::{Opener, Sealer, STRIPE_SIZE};
//!
//! let mut sealer = Sealer::new(&Scheme::default(), STRIPE_SIZE, b"my name", rand::rng())?;
//! let (key_hash, key_shares) = (sealer.key_hash(), sealer.key_shares().to_vec());
//! sealer.write(b"a secret")?;
//! let (layout, shares) = sealer.finish(b"its attributes")?;
//!
//! // All six shares: only the first step of each, and its key share, is needed.
//! let keys: Vec<_> = (1..=6).map(|i| (i, &key_shares[i - 1][..1])).collect();
//! let steps: Vec<_> = (1..=6).map(|i| (i, &shares[i - 1][..1])).collect();
//! let mut opener = Opener::new(&layout, b"my name", &key_hash, &keys)?;
//! let opened = opener.open(0..layout.stripes(), &steps)?;
//! assert_eq!(*opened.data, *b"a secret");
//! # Ok::<(), staircase_codec::Error>(())
//! ```

mod header;
mod key;
mod layout;
mod opener;
mod recover;
mod sealer;
mod search;

use std::ops::RangeInclusive;

pub use header::ShareHeader;
pub use key::{KeyHash, KeyShare};
pub use layout::Layout;
pub use opener::{Opened, Opener};
pub use sealer::{Sealer, ShareBytes};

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
