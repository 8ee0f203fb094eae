//! From plaintext to the bytes of shares.

use rand::CryptoRng;

use super::cipher::{Cipher, Position};
use super::key::Key;
use super::{KeyHash, KeyShare, Layout};
use crate::limits::{MAX_SIZE, TAG_LEN};
use crate::{Code, Error, Scheme, SecretBuf};

/// Bytes to append to shares: `bytes[i - 1][j]` continues step `j` of share `i`.
pub type ShareBytes = Vec<Vec<Vec<u8>>>;

/// Seals and codes one object, a stripe at a time.
pub struct Sealer<R> {
    /// The layout that the object would have if it were empty.
    empty: Layout,
    coder: StripeCoder<R>,
    key_hash: KeyHash,
    key_shares: Vec<Vec<KeyShare>>,
    /// Plaintext that does not fill a stripe yet.
    pending: SecretBuf,
    size: u64,
}

/// Seals and codes whole stripes, and collects the result.
struct StripeCoder<R> {
    code: Code,
    cipher: Cipher,
    rng: R,
    next_stripe: u64,
    /// The sealed stripe, then its random keys.
    input: SecretBuf,
    scratch: SecretBuf,
    /// A reused buffer is overwritten without being cleared first, so it may end in stale bytes.
    output: ShareBytes,
    /// For each step, how many bytes of every share in `output` are new.
    filled: Vec<usize>,
}

impl<R: CryptoRng> Sealer<R> {
    /// Starts an object under a fresh key. It will open only with the same `context`, which should
    /// say what the object is: its name and version, say.
    pub fn new(scheme: &Scheme, stripe_size: usize, context: &[u8], rng: R) -> Result<Self, Error> {
        Self::raised(scheme, scheme.threshold(), stripe_size, context, rng)
    }

    /// Like [`new`](Self::new), with the threshold raised from the start: the later steps and
    /// their key shares are never made.
    pub fn raised(
        scheme: &Scheme,
        threshold: usize,
        stripe_size: usize,
        context: &[u8],
        mut rng: R,
    ) -> Result<Self, Error> {
        let empty = Layout::new(scheme, stripe_size, 0, 0)?;
        let dealt = scheme.raised_to(threshold)?;
        let key = Key::random(&mut rng);
        let key_shares = key.split(&dealt)?;
        let coder = StripeCoder {
            code: Code::new(&dealt),
            // Bound to the whole scheme, so a seal is the same whenever the threshold is raised.
            cipher: Cipher::new(&key, scheme, stripe_size, context)?,
            rng,
            next_stripe: 0,
            input: SecretBuf::default(),
            scratch: SecretBuf::default(),
            output: vec![vec![Vec::new(); dealt.steps().len()]; dealt.n()],
            filled: vec![0; dealt.steps().len()],
        };
        let pending = SecretBuf::default();
        Ok(Self { empty, coder, key_hash: key.hash(), key_shares, pending, size: 0 })
    }

    /// The hash of the object's key.
    pub fn key_hash(&self) -> KeyHash {
        self.key_hash
    }

    /// The key shares: `key_shares()[i - 1][j]` goes with step `j` of share `i`.
    pub fn key_shares(&self) -> &[Vec<KeyShare>] {
        &self.key_shares
    }

    /// How much plaintext, in whole stripes, makes about `budget` bytes of shares; at least one
    /// stripe. Writing that much between calls of [`take`](Self::take) bounds the memory in use.
    pub fn input_for(&self, budget: usize) -> usize {
        let stripes = self.empty.stripes_within(budget, self.empty.scheme().n());
        stripes as usize * self.empty.stripe_size()
    }

    /// Makes room for the shares of `len` more bytes, which saves copies if they come in pieces.
    pub fn reserve(&mut self, len: usize) {
        let stripe_size = self.empty.stripe_size();
        let stripes = self.pending.len().saturating_add(len) / stripe_size;
        self.coder.reserve(stripe_size, stripes);
    }

    /// Adds plaintext. Share bytes pile up until [`take`](Self::take) collects them.
    pub fn write(&mut self, mut plaintext: &[u8]) -> Result<(), Error> {
        let stripe_size = self.empty.stripe_size();
        if plaintext.len() as u64 > MAX_SIZE - self.size {
            return Err(Error::ObjectTooLarge);
        }
        self.size += plaintext.len() as u64;
        self.reserve(plaintext.len());
        while !plaintext.is_empty() {
            let room = stripe_size - self.pending.len();
            let (part, rest) = plaintext.split_at(room.min(plaintext.len()));
            plaintext = rest;
            // A whole stripe is sealed where it lies, which saves a copy.
            if part.len() == stripe_size {
                self.coder.push_data(part)?;
                continue;
            }
            self.pending.extend_from_slice(part);
            if self.pending.len() == stripe_size {
                self.coder.push_data(&self.pending)?;
                self.pending.truncate(0);
            }
        }
        Ok(())
    }

    /// Collects the share bytes of the stripes that were completed since the last call.
    pub fn take(&mut self) -> ShareBytes {
        self.take_reusing(Vec::new())
    }

    /// Like [`take`](Self::take), for a loop: the next stripes overwrite the buffers of `spent`.
    pub fn take_reusing(&mut self, mut spent: ShareBytes) -> ShareBytes {
        let StripeCoder { code, output, filled, .. } = &mut self.coder;
        spent.resize(code.scheme().n(), Vec::new());
        for share in &mut spent {
            share.resize(filled.len(), Vec::new());
        }
        for share in output.iter_mut() {
            for (step, &len) in share.iter_mut().zip(filled.iter()) {
                step.truncate(len);
            }
        }
        filled.fill(0);
        std::mem::replace(output, spent)
    }

    /// Ends the object with its attributes. Returns its layout and the last of its share bytes.
    pub fn finish(mut self, attributes: &[u8]) -> Result<(Layout, ShareBytes), Error> {
        let scheme = self.empty.scheme();
        let stripe_size = self.empty.stripe_size();
        let layout = Layout::new(scheme, stripe_size, self.size, attributes.len())?;
        if !self.pending.is_empty() {
            self.coder.push_data(&self.pending)?;
        }
        self.coder.push(Position::of(layout.closing_stripe(), &layout), attributes)?;
        Ok((layout, self.take()))
    }
}

impl<R: CryptoRng> StripeCoder<R> {
    fn reserve(&mut self, stripe_size: usize, stripes: usize) {
        let blocks = self.code.scheme().blocks(stripe_size + TAG_LEN);
        for share in &mut self.output {
            for ((step, block), filled) in share.iter_mut().zip(&blocks).zip(&self.filled) {
                let needed = filled + stripes * block.width();
                step.reserve(needed.saturating_sub(step.len()));
            }
        }
    }

    fn push_data(&mut self, plaintext: &[u8]) -> Result<(), Error> {
        self.push(Position::data(self.next_stripe), plaintext)
    }

    /// Seals and codes one stripe, onto the end of `output`.
    fn push(&mut self, position: Position, plaintext: &[u8]) -> Result<(), Error> {
        self.next_stripe += 1;
        let sealed_len = plaintext.len() + TAG_LEN;
        self.input.set_len(sealed_len + self.code.key_len(sealed_len));
        let (sealed, keys) = self.input.split_at_mut(sealed_len);
        self.cipher.seal(position, plaintext, sealed)?;
        self.rng.fill_bytes(keys);

        let blocks = self.code.scheme().blocks(sealed_len);
        // The code writes straight into the shares. It takes its room by step, and then by share.
        let mut out: Vec<Vec<&mut [u8]>> = blocks.iter().map(|_| Vec::new()).collect();
        for share in &mut self.output {
            for (j, step) in share.iter_mut().enumerate() {
                let start = self.filled[j];
                let end = start + blocks[j].width();
                step.resize(step.len().max(end), 0);
                out[j].push(&mut step[start..end]);
            }
        }
        self.code.encode_into(&blocks, sealed, keys, &mut self.scratch, &mut out);
        for (filled, block) in self.filled.iter_mut().zip(&blocks) {
            *filled += block.width();
        }
        Ok(())
    }
}
