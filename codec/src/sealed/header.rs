//! The header of a share file, and where the rest of the file lies.

use super::{KeyHash, KeyShare, Layout};
use crate::{Error, Scheme};

const MAGIC: &[u8; 8] = b"STAIRSHR";
const FORMAT: u16 = 1;

/// A header ends with a CRC-32 of all that comes before.
const CHECKSUM_LEN: usize = 4;

/// What a share file says about itself.
///
/// The file is this header and then, for each step, its key share and its bytes. So a reader of d
/// files needs a prefix of each, and cutting a file short drops key shares with their steps.
#[derive(Debug, Clone)]
pub struct ShareHeader {
    number: usize,
    layout: Layout,
    key_hash: KeyHash,
}

impl ShareHeader {
    /// The length of a header.
    pub const LEN: usize = 98;

    /// The context that share files are sealed with. They have no name or version to bind.
    pub const CONTEXT: &[u8] = b"share file";

    /// The header of share `number`.
    pub fn new(number: usize, layout: &Layout, key_hash: KeyHash) -> Result<Self, Error> {
        layout.scheme().point_of(number)?;
        Ok(Self { number, layout: layout.clone(), key_hash })
    }

    /// Which share this is, from 1.
    pub fn number(&self) -> usize {
        self.number
    }

    /// The layout of the object.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The hash of the object's key.
    pub fn key_hash(&self) -> &KeyHash {
        &self.key_hash
    }

    /// Whether both files came from one split.
    pub fn belongs_with(&self, other: &Self) -> bool {
        self.shared_fields() == other.shared_fields()
    }

    /// Where the key share of `step` starts in a share file; the step's bytes follow it. For one
    /// past the last step, this is the length of the file.
    pub fn step_offset(layout: &Layout, step: usize) -> u64 {
        (Self::LEN + step * KeyShare::LEN) as u64 + layout.prefix_len(step)
    }

    /// The fields that are the same in every file of one split.
    fn shared_fields(&self) -> Vec<u8> {
        let fields: [&[u8]; _] = [
            &self.layout.scheme().to_bytes(),
            &(self.layout.stripe_size() as u32).to_be_bytes(),
            &self.layout.size().to_be_bytes(),
            &(self.layout.attributes_len() as u32).to_be_bytes(),
            &self.key_hash,
        ];
        fields.concat()
    }

    /// The [`LEN`](Self::LEN) bytes to store.
    pub fn to_bytes(&self) -> Vec<u8> {
        let fields: [&[u8]; _] =
            [MAGIC, &FORMAT.to_be_bytes(), &[self.number as u8], &self.shared_fields()];
        let mut bytes = fields.concat();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }

    /// Reads the header at the start of `file`.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        /// The next field.
        fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Error> {
            let (field, tail) = rest.split_first_chunk().ok_or(Error::DamagedHeader)?;
            *rest = tail;
            Ok(*field)
        }
        let rest = &mut file.strip_prefix(MAGIC).ok_or(Error::NotAShareFile)?;
        let format = u16::from_be_bytes(take(rest)?);
        let [number, n, k, z] = take(rest)?.map(usize::from);
        let step_set: [u8; 32] = take(rest)?;
        let stripe_size = u32::from_be_bytes(take(rest)?) as usize;
        let size = u64::from_be_bytes(take(rest)?);
        let attributes_len = u32::from_be_bytes(take(rest)?) as usize;
        let key_hash = take(rest)?;
        let checksum = u32::from_be_bytes(take(rest)?);

        // Every format keeps this checksum in this place, so that a damaged header is never taken
        // for one from a newer release.
        if checksum != crc32fast::hash(&file[..Self::LEN - CHECKSUM_LEN]) {
            return Err(Error::DamagedHeader);
        }
        match format {
            FORMAT => {}
            0 => return Err(Error::DamagedHeader),
            newer => return Err(Error::NewerFormat(newer)),
        }
        let steps: Vec<_> = (0..256).filter(|d| step_set[d / 8] >> (d % 8) & 1 == 1).collect();
        let scheme = Scheme::with_steps(n, k, z, &steps)?;
        let layout = Layout::new(&scheme, stripe_size, size, attributes_len)?;
        Self::new(number, &layout, key_hash)
    }
}
