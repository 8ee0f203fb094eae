//! Staircase codes (Bitar and El Rouayheb): secret sharing in which a reader of `d` shares needs
//! only a prefix of each, and that prefix is as short as information theory allows.
//!
//! A [`Scheme`] has `n` shares. Any `z` of them say nothing about the secret, and any `t = k + z`
//! recover it. Its *steps* are the read sizes `d` for which it is optimal. Shares are numbered
//! from 1.
//!
//! ```
//! use staircase_codec::{Code, Scheme};
//!
//! let scheme = Scheme::new(6, 2, 2)?;
//! let code = Code::new(&scheme);
//! let secret = b"twenty-four secret bytes";
//! let shares = code.encode(secret, &mut rand::rng());
//! assert_eq!(shares[0].len(), 12);
//!
//! // Five shares: 8 bytes of each are enough, 40 in all. Four whole shares would be 48.
//! let prefix = scheme.prefix_len(secret.len(), 5)?;
//! assert_eq!(prefix, 8);
//! let heard: Vec<_> = [1, 2, 4, 5, 6].map(|i| (i, &shares[i - 1][..prefix])).into();
//! assert_eq!(*code.decode(secret.len(), &heard)?, *secret);
//! # Ok::<(), staircase_codec::Error>(())
//! ```
//!
//! [`Code`] is the bare code: it cannot tell a wrong share from a right one, and between `z` and
//! `t` shares leak part of the secret. The [`sealed`] module closes both gaps and streams.
//!
//! This crate owns the field, the kernels, the code, the seal and the layout of a share. It uses no
//! other Staircase crate, does no I/O, and takes its randomness as an argument. All that it reads
//! from outside is one environment variable, for [`Kernel::best`].

mod buffer;
mod code;
mod decode;
mod encode;
mod error;
mod field;
mod kernel;
mod limits;
mod matrix;
mod scheme;
pub mod sealed;

pub use buffer::SecretBuf;
pub use code::Code;
pub use error::Error;
pub use kernel::Kernel;
pub use scheme::Scheme;
