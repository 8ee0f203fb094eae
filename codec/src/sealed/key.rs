//! The key that seals one version, and its shares.

use std::fmt;

use aws_lc_rs::{aead, digest, hkdf};
use rand::CryptoRng;
use zeroize::Zeroizing;

use super::Layout;
use crate::{Code, Error, Scheme, SecretBuf};

pub(super) const TAG_LEN: usize = 16;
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

pub(super) struct Key(SecretBuf);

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

    /// Key shares by share, then by step.
    ///
    /// Each step has coefficients of its own, so that the key shares that are left after a threshold
    /// change say nothing to fewer nodes. They are derived from the key: the step for n nodes has no
    /// redundancy, so with random ones two lost key shares could never be made again, and two wrong
    /// ones could cancel out and make two right ones look wrong.
    pub(super) fn split(&self, scheme: &Scheme) -> Result<Vec<Vec<KeyShare>>, Error> {
        struct Len(usize);
        impl hkdf::KeyType for Len {
            fn len(&self) -> usize {
                self.0
            }
        }
        let seed = hkdf::Salt::new(hkdf::HKDF_SHA256, b"staircase key shares v1").extract(&self.0);
        let mut by_share: Vec<_> =
            (0..scheme.n()).map(|_| Vec::with_capacity(scheme.steps().len())).collect();
        for &d in scheme.steps() {
            let mut coefficients = SecretBuf::zeroed((d - 1) * KEY_LEN);
            let derived = seed
                .expand(&[&[d as u8]], Len(coefficients.len()))
                .and_then(|okm| okm.fill(&mut coefficients));
            derived.map_err(|_| Error::Cipher)?;
            let points = shamir(scheme.n(), d)?.encode_with_keys(&self.0, &coefficients)?;
            for (held, point) in by_share.iter_mut().zip(points) {
                held.extend(KeyShare::from_bytes(&Zeroizing::new(point)));
            }
        }
        Ok(by_share)
    }

    pub(super) fn recover(
        scheme: &Scheme,
        hash: &KeyHash,
        shares: &[(usize, &[KeyShare])],
    ) -> Result<Self, Error> {
        scheme.step_for(shares.len())?;
        let held: Vec<_> = shares.iter().map(|(_, key_shares)| key_shares.len()).collect();
        for (step, set) in super::search::candidates(scheme, &held, None) {
            let points: Vec<_> =
                set.iter().map(|&at| (shares[at].0, shares[at].1[step].as_ref())).collect();
            let key = Self(shamir(scheme.n(), set.len())?.decode(KEY_LEN, &points)?);
            if key.hash() == *hash {
                return Ok(key);
            }
        }
        Err(Error::WrongKey)
    }

    pub(super) fn hash(&self) -> KeyHash {
        sha256(&[b"staircase key hash v1", &self.0])
    }
}

fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = digest::Context::new(&digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    let mut hash = [0; 32];
    hash.copy_from_slice(context.finish().as_ref());
    hash
}

/// Where a stripe lies in its object; this is what its nonce and associated data say.
#[derive(Clone, Copy)]
pub(super) struct Position {
    stripe: u64,
    /// The object's size, for the closing stripe.
    closes: Option<u64>,
}

impl Position {
    pub(super) fn data(stripe: u64) -> Self {
        Self { stripe, closes: None }
    }

    pub(super) fn of(stripe: u64, layout: &Layout) -> Self {
        Self { stripe, closes: (stripe == layout.closing_stripe()).then_some(layout.size()) }
    }
}

/// AES-256-GCM under one version's key, bound to that version's identity.
pub(super) struct Cipher {
    key: aead::LessSafeKey,
    binding: [u8; 32],
}

impl Cipher {
    pub(super) fn new(
        key: &Key,
        scheme: &Scheme,
        stripe_size: usize,
        context: &[u8],
    ) -> Result<Self, Error> {
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &key.0).map_err(|_| Error::Cipher)?;
        let binding = sha256(&[
            b"staircase seal v1",
            &super::header::scheme_bytes(scheme),
            &(stripe_size as u32).to_be_bytes(),
            context,
        ]);
        Ok(Self { key: aead::LessSafeKey::new(key), binding })
    }

    /// A key seals one version only, and each position once, so nonces never repeat.
    fn nonce_and_aad(&self, position: Position) -> (aead::Nonce, aead::Aad<[u8; 40]>) {
        let mut nonce = [0; 12];
        nonce[3] = position.closes.is_some().into();
        nonce[4..].copy_from_slice(&position.stripe.to_be_bytes());
        let mut aad = [0; 40];
        aad[..32].copy_from_slice(&self.binding);
        aad[32..].copy_from_slice(&position.closes.unwrap_or(0).to_be_bytes());
        (aead::Nonce::assume_unique_for_key(nonce), aead::Aad::from(aad))
    }

    /// Writes the ciphertext and then the tag to `out`.
    pub(super) fn seal(&self, at: Position, plaintext: &[u8], out: &mut [u8]) -> Result<(), Error> {
        let (nonce, aad) = self.nonce_and_aad(at);
        let (body, tag) = out.split_at_mut(plaintext.len());
        let sealed = self.key.seal_out_of_place_scatter(nonce, aad, plaintext, body, &[], tag);
        sealed.map_err(|_| Error::Cipher)
    }

    /// Turns ciphertext and tag into plaintext, in place.
    pub(super) fn open(&self, at: Position, sealed: &mut [u8]) -> Result<(), Error> {
        let (nonce, aad) = self.nonce_and_aad(at);
        let opened = self.key.open_in_place(nonce, aad, sealed);
        opened.map(drop).map_err(|_| Error::BrokenSeal(at.stripe))
    }
}
