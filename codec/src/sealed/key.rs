//! The key that seals one version, and its shares.

use std::fmt;

use aws_lc_rs::{digest, hkdf};
use rand::CryptoRng;
use zeroize::Zeroizing;

use super::search::candidates;
use crate::{Code, Error, Scheme, SecretBuf};

const KEY_LEN: usize = 32;

/// A hash of an object's key. It is public, and tells a right key from a wrong one.
pub type KeyHash = [u8; 32];

/// One node's share of an object's key, for one step. Wiped on drop.
#[derive(Clone)]
pub struct KeyShare(Zeroizing<[u8; Self::LEN]>);

impl KeyShare {
    /// The length of a key share.
    pub const LEN: usize = KEY_LEN;

    /// A key share from its bytes, if there are exactly [`LEN`](Self::LEN).
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(Zeroizing::new(bytes.try_into().ok()?)))
    }
}

impl AsRef<[u8]> for KeyShare {
    fn as_ref(&self) -> &[u8] {
        &*self.0
    }
}

impl fmt::Debug for KeyShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeyShare(hidden)")
    }
}

/// The AES-256 key of one version.
pub(super) struct Key(SecretBuf);

/// How many bytes to ask of HKDF.
struct OutputLen(usize);

impl hkdf::KeyType for OutputLen {
    fn len(&self) -> usize {
        self.0
    }
}

/// Shamir's scheme with threshold `d` is this same code with k = 1 and z = d − 1.
fn shamir(n: usize, d: usize) -> Result<Code, Error> {
    Ok(Code::new(&Scheme::with_steps(n, 1, d - 1, &[])?))
}

impl Key {
    pub(super) fn random(rng: &mut impl CryptoRng) -> Self {
        let mut key = SecretBuf::zeroed(KEY_LEN);
        rng.fill_bytes(&mut key);
        Self(key)
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        let mut key = SecretBuf::default();
        key.extend_from_slice(bytes);
        Self(key)
    }

    /// Key shares by share, then by step.
    ///
    /// Each step has coefficients of its own, so that the key shares that are left after a threshold
    /// change say nothing to fewer nodes. They are derived from the key: the step for n nodes has no
    /// redundancy, so with random ones two lost key shares could never be made again, and two wrong
    /// ones could cancel out and make two right ones look wrong.
    pub(super) fn split(&self, scheme: &Scheme) -> Result<Vec<Vec<KeyShare>>, Error> {
        let seed = hkdf::Salt::new(hkdf::HKDF_SHA256, b"staircase key shares v1").extract(&self.0);
        let mut by_share: Vec<_> =
            (0..scheme.n()).map(|_| Vec::with_capacity(scheme.steps().len())).collect();
        for &d in scheme.steps() {
            let mut coefficients = SecretBuf::zeroed((d - 1) * KEY_LEN);
            let derived = seed
                .expand(&[&[d as u8]], OutputLen(coefficients.len()))
                .and_then(|output| output.fill(&mut coefficients));
            derived.map_err(|_| Error::Cipher)?;
            let shares = shamir(scheme.n(), d)?.encode_with_keys(&self.0, &coefficients)?;
            for (held, share) in by_share.iter_mut().zip(shares) {
                held.extend(KeyShare::from_bytes(&Zeroizing::new(share)));
            }
        }
        Ok(by_share)
    }

    /// Tries sets of key shares until one gives the key that has `hash`.
    pub(super) fn recover(
        scheme: &Scheme,
        hash: &KeyHash,
        shares: &[(usize, &[KeyShare])],
    ) -> Result<Self, Error> {
        // Too few shares is a clearer error than a search that found nothing.
        scheme.step_for(shares.len())?;
        let steps_held: Vec<_> = shares.iter().map(|(_, key_shares)| key_shares.len()).collect();
        for (step, members) in candidates(scheme, &steps_held, None) {
            let key_share_of = |&member: &usize| {
                let (number, key_shares) = shares[member];
                (number, key_shares[step].as_ref())
            };
            let set: Vec<_> = members.iter().map(key_share_of).collect();
            let key = Self(shamir(scheme.n(), set.len())?.decode(KEY_LEN, &set)?);
            if key.hash() == *hash {
                return Ok(key);
            }
        }
        Err(Error::WrongKey)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn hash(&self) -> KeyHash {
        sha256(&[b"staircase key hash v1", &self.0])
    }
}

/// The hash of `parts`, one after another.
pub(super) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = digest::Context::new(&digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    let mut hash = [0; 32];
    hash.copy_from_slice(context.finish().as_ref());
    hash
}
