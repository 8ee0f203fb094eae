//! The index of a linked object: what it takes to open each of its parts.

use std::fmt;

use super::cipher::Cipher;
use super::key::Key;
use super::{Layout, Opener};
use crate::{Error, Scheme, SecretBuf};

/// A part's size (8), its stripe size (4) and the length of its attributes (4).
const SHAPE_LEN: usize = 16;

/// A part's key, and then its binding.
const SECRET_LEN: usize = 64;

/// One part in the index of a linked object. It opens that part without any key share, so it is as
/// secret as the part. Wiped on drop.
pub struct IndexEntry {
    size: u64,
    stripe_size: u32,
    attributes_len: u32,
    secret: SecretBuf,
}

impl Opener {
    /// What an index must hold for this object to be one of its parts.
    pub fn index_entry(&self) -> IndexEntry {
        let mut secret = SecretBuf::default();
        secret.extend_from_slice(self.key.bytes());
        secret.extend_from_slice(self.cipher.binding());
        IndexEntry {
            size: self.layout.size(),
            stripe_size: self.layout.stripe_size() as u32,
            attributes_len: self.layout.attributes_len() as u32,
            secret,
        }
    }
}

impl IndexEntry {
    /// The bytes that one entry takes in an index.
    pub const LEN: usize = SHAPE_LEN + SECRET_LEN;

    /// The plaintext of an index. Every part's sizes come before any key, so that a reader can find
    /// its way in the shares from the first fifth.
    pub fn encode_all(entries: &[&Self]) -> SecretBuf {
        let mut index = SecretBuf::default();
        for entry in entries {
            index.extend_from_slice(&entry.size.to_be_bytes());
            index.extend_from_slice(&entry.stripe_size.to_be_bytes());
            index.extend_from_slice(&entry.attributes_len.to_be_bytes());
        }
        for entry in entries {
            index.extend_from_slice(&entry.secret);
        }
        index
    }

    /// The entries in the plaintext of an index.
    pub fn decode_all(index: &[u8]) -> Result<Vec<Self>, Error> {
        if !index.len().is_multiple_of(Self::LEN) {
            return Err(Error::BadIndex);
        }
        let (shapes, secrets) = index.split_at(index.len() / Self::LEN * SHAPE_LEN);
        let entries = shapes.chunks(SHAPE_LEN).zip(secrets.chunks(SECRET_LEN));
        entries.map(|(shape, secret)| Self::decode(shape, secret).ok_or(Error::BadIndex)).collect()
    }

    fn decode(shape: &[u8], secret_bytes: &[u8]) -> Option<Self> {
        let (size, rest) = shape.split_first_chunk()?;
        let (stripe_size, attributes_len) = rest.split_first_chunk()?;
        let mut secret = SecretBuf::default();
        secret.extend_from_slice(secret_bytes);
        Some(Self {
            size: u64::from_be_bytes(*size),
            stripe_size: u32::from_be_bytes(*stripe_size),
            attributes_len: u32::from_be_bytes(attributes_len.try_into().ok()?),
            secret,
        })
    }

    /// The part's layout. Every part has the scheme of the object that it is linked into.
    pub fn layout(&self, scheme: &Scheme) -> Result<Layout, Error> {
        Layout::new(scheme, self.stripe_size as usize, self.size, self.attributes_len as usize)
    }

    /// Opens the part. A part that is linked has no key shares, so the opener has none.
    pub fn opener(&self, scheme: &Scheme) -> Result<Opener, Error> {
        let (key, binding) = self.secret.split_last_chunk().ok_or(Error::BadIndex)?;
        let key = Key::from_bytes(key);
        let cipher = Cipher::bound(&key, *binding)?;
        Ok(Opener::with_cipher(self.layout(scheme)?, key, cipher, Vec::new()))
    }
}

impl fmt::Debug for IndexEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("IndexEntry(hidden)")
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;
    use crate::sealed::{Sealer, ShareBytes};

    fn part(context: &[u8], data: &[u8]) -> (IndexEntry, ShareBytes) {
        let mut sealer = Sealer::new(&Scheme::default(), 1024, context, rand::rng()).unwrap();
        let key_hash = sealer.key_hash();
        let key_shares = sealer.key_shares().to_vec();
        sealer.write(data).unwrap();
        let (layout, shares) = sealer.finish(b"abc").unwrap();
        let keys: Vec<_> = (1..=6).map(|i| (i, &key_shares[i - 1][..])).collect();
        (Opener::new(&layout, context, &key_hash, &keys).unwrap().index_entry(), shares)
    }

    #[test]
    fn an_entry_opens_its_own_part_and_no_other() {
        let (first, first_shares) = part(b"first", b"one");
        let (second, _) = part(b"second", b"two");
        let index = IndexEntry::encode_all(&[&first, &second]);
        assert_eq!(index[..SHAPE_LEN], [0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 4, 0, 0, 0, 0, 3]);
        assert_eq!(index[2 * SHAPE_LEN..][..SECRET_LEN], *first.secret);

        let entries = IndexEntry::decode_all(&index).unwrap();
        let shares: Vec<_> = (1..=4).map(|i| (i, &first_shares[i - 1][..])).collect();
        let open = |entry: &IndexEntry| entry.opener(&Scheme::default())?.open(0..2, &shares);
        assert_eq!(*open(&entries[0]).unwrap().data, *b"one");
        assert_eq!(open(&entries[1]).err(), Some(Error::BrokenSeal(0)));
        assert_eq!(IndexEntry::decode_all(&index[1..]).err(), Some(Error::BadIndex));
    }
}
