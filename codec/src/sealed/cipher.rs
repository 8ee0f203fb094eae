//! The seal on one stripe.

use aws_lc_rs::aead;

use super::key::{Key, sha256};
use super::layout::Layout;
use crate::{Error, Scheme};

/// Where a stripe lies in its object; this is what its nonce and associated data say.
#[derive(Clone, Copy)]
pub(super) struct Position {
    stripe: u64,
    /// The object's size, for the closing stripe. It keeps an object from being cut short unseen.
    closing_size: Option<u64>,
}

impl Position {
    /// A stripe that is not the closing one. A writer needs this before it knows the layout.
    pub(super) fn data(stripe: u64) -> Self {
        Self { stripe, closing_size: None }
    }

    /// Any stripe of an object whose size is known.
    pub(super) fn of(stripe: u64, layout: &Layout) -> Self {
        let is_closing = stripe == layout.closing_stripe();
        Self { stripe, closing_size: is_closing.then_some(layout.size()) }
    }
}

/// AES-256-GCM under one version's key, bound to that version's identity.
pub(super) struct Cipher {
    key: aead::LessSafeKey,
    /// A hash of the scheme, the stripe size and the caller's context.
    binding: [u8; 32],
}

impl Cipher {
    pub(super) fn new(
        key: &Key,
        scheme: &Scheme,
        stripe_size: usize,
        context: &[u8],
    ) -> Result<Self, Error> {
        let binding = sha256(&[
            b"staircase seal v1",
            &scheme.to_bytes(),
            &(stripe_size as u32).to_be_bytes(),
            context,
        ]);
        Self::bound(key, binding)
    }

    /// With a binding that was worked out before.
    pub(super) fn bound(key: &Key, binding: [u8; 32]) -> Result<Self, Error> {
        let key =
            aead::UnboundKey::new(&aead::AES_256_GCM, key.bytes()).map_err(|_| Error::Cipher)?;
        Ok(Self { key: aead::LessSafeKey::new(key), binding })
    }

    pub(super) fn binding(&self) -> &[u8; 32] {
        &self.binding
    }

    /// The nonce, and the associated data: bytes that the tag covers but that are not stored.
    ///
    /// A key seals one version only, and each position once, so nonces never repeat.
    fn nonce_and_aad(&self, position: Position) -> (aead::Nonce, aead::Aad<[u8; 40]>) {
        let mut nonce = [0; 12];
        nonce[3] = position.closing_size.is_some().into();
        nonce[4..].copy_from_slice(&position.stripe.to_be_bytes());
        let mut aad = [0; 40];
        aad[..32].copy_from_slice(&self.binding);
        aad[32..].copy_from_slice(&position.closing_size.unwrap_or(0).to_be_bytes());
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
