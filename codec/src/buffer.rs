//! A buffer that leaves no copy of its bytes behind.

use std::fmt;
use std::ops::{Deref, DerefMut};

/// Plaintext or key bytes: wiped on drop and when outgrown, and hidden from `Debug`.
#[derive(Default)]
pub struct SecretBuf {
    /// Never shortened, so that wiping it reaches every byte that was ever in use.
    store: Vec<u8>,
    len: usize,
}

impl SecretBuf {
    /// A buffer of `len` zeros.
    pub fn zeroed(len: usize) -> Self {
        Self { store: vec![0; len], len }
    }

    /// Appends `bytes`.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let start = self.len;
        self.set_len(start + bytes.len());
        self[start..].copy_from_slice(bytes);
    }

    /// Keeps the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Changes the length, for a caller who will overwrite the bytes. Those past the old length hold
    /// whatever this buffer held there before, or zeros.
    pub fn set_len(&mut self, len: usize) {
        if len > self.store.len() {
            // A `Vec` that grew by itself would free its old bytes without wiping them.
            let mut grown = Self::zeroed(len.max(self.store.len() * 2));
            grown.store[..self.len].copy_from_slice(self);
            *self = grown;
        }
        self.len = len;
    }
}

impl Drop for SecretBuf {
    fn drop(&mut self) {
        // A plain fill and a barrier run at memory speed; volatile byte writes do not.
        self.store.fill(0);
        zeroize::optimization_barrier(self.store.as_slice());
    }
}

impl Deref for SecretBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.store[..self.len]
    }
}

impl DerefMut for SecretBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.store[..self.len]
    }
}

impl AsRef<[u8]> for SecretBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for SecretBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretBuf({} bytes)", self.len)
    }
}
