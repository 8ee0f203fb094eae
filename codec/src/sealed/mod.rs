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
//! let key_hash = sealer.key_hash();
//! let key_shares = sealer.key_shares().to_vec();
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

mod cipher;
mod header;
mod index;
mod key;
mod layout;
mod opener;
mod recover;
mod sealer;
mod search;

pub use header::ShareHeader;
pub use index::IndexEntry;
pub use key::{KeyHash, KeyShare};
pub use layout::Layout;
pub use opener::{Opened, Opener};
pub use sealer::{Sealer, ShareBytes};

pub use crate::limits::{MAX_ATTRIBUTES_LEN, MAX_SIZE, STRIPE_SIZE, STRIPE_SIZES};
