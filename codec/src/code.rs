//! The bare code's public face: it checks its arguments, and leaves the arithmetic to
//! [`encode`] and [`decode`].

use rand::CryptoRng;

use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Error, Kernel, Scheme, SecretBuf, decode, encode};

/// The bare Staircase code for one [`Scheme`]. The [crate documentation](crate) has an example.
#[derive(Debug, Clone)]
pub struct Code {
    scheme: Scheme,
    kernel: Kernel,
    /// One row for each share, and one column for each row of the first block.
    vandermonde: Matrix,
}

/// A share, or a prefix of one, whose number has been checked.
struct Share<'a> {
    point: u8,
    bytes: &'a [u8],
}

impl Code {
    /// The code for `scheme`, on the [best](Kernel::best) kernel.
    pub fn new(scheme: &Scheme) -> Self {
        Self::with_kernel(scheme, Kernel::best())
    }

    /// The code for `scheme`, on a chosen kernel. All kernels give the same bytes.
    pub fn with_kernel(scheme: &Scheme, kernel: Kernel) -> Self {
        // No share has the point 0: it would be the first row of the secret, with no key added.
        let points = (1..=u8::MAX).take(scheme.n());
        let vandermonde = Matrix::vandermonde(points, scheme.steps()[0]);
        Self { scheme: scheme.clone(), kernel, vandermonde }
    }

    /// The scheme of this code.
    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// Splits `secret` into n shares; share `i` is at index `i - 1`.
    pub fn encode(&self, secret: &[u8], rng: &mut (impl CryptoRng + ?Sized)) -> Vec<Vec<u8>> {
        let mut keys = SecretBuf::zeroed(self.key_len(secret.len()));
        rng.fill_bytes(&mut keys);
        let mut shares = Vec::new();
        self.fill_shares(secret, &keys, &mut shares, &mut SecretBuf::default());
        shares
    }

    /// How many random bytes a secret of `secret_len` bytes takes.
    pub fn key_len(&self, secret_len: usize) -> usize {
        self.scheme.share_len(secret_len).saturating_mul(self.scheme.z())
    }

    /// Like [`encode`](Self::encode), with the caller's [`key_len`](Self::key_len) random bytes.
    /// Secrecy holds only if they are uniform, secret and used once.
    pub fn encode_with_keys(&self, secret: &[u8], keys: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        let mut shares = Vec::new();
        self.encode_reusing(secret, keys, &mut shares, &mut SecretBuf::default())?;
        Ok(shares)
    }

    /// Like [`encode_with_keys`](Self::encode_with_keys), for a loop: it overwrites `shares`, and
    /// allocates no large buffer once they and `scratch` have been used.
    pub fn encode_reusing(
        &self,
        secret: &[u8],
        keys: &[u8],
        shares: &mut Vec<Vec<u8>>,
        scratch: &mut SecretBuf,
    ) -> Result<(), Error> {
        let needed = self.key_len(secret.len());
        if keys.len() != needed {
            return Err(Error::KeyCount { given: keys.len(), needed });
        }
        self.fill_shares(secret, keys, shares, scratch);
        Ok(())
    }

    /// Recovers a secret of `secret_len` bytes from `(number, bytes)` pairs. A share given twice
    /// counts once.
    ///
    /// It uses the largest step d for which d of the shares have [`Scheme::prefix_len`] bytes, and
    /// reads no further. Wrong shares give a wrong secret, not an error.
    pub fn decode(&self, secret_len: usize, shares: &[(usize, &[u8])]) -> Result<SecretBuf, Error> {
        let mut secret = SecretBuf::default();
        self.decode_reusing(secret_len, shares, &mut secret, &mut SecretBuf::default())?;
        Ok(secret)
    }

    /// Like [`decode`](Self::decode), for a loop: it overwrites `secret`, and allocates no large buffer
    /// once that and `scratch` have been used.
    pub fn decode_reusing(
        &self,
        secret_len: usize,
        shares: &[(usize, &[u8])],
        secret: &mut SecretBuf,
        scratch: &mut SecretBuf,
    ) -> Result<(), Error> {
        let shares = self.distinct(shares)?;
        let blocks = self.scheme.blocks(secret_len);
        let long_enough = |block: &Block| {
            let prefix_len = block.columns.end;
            shares.iter().filter(move |share| share.bytes.len() >= prefix_len)
        };
        let is_solvable = |block: &Block| long_enough(block).count() >= block.rows;
        let Some(step) = blocks.iter().position(is_solvable) else {
            let needed = blocks[self.scheme.step_for(shares.len())?].columns.end;
            let shortest = shares.iter().map(|share| (share.bytes.len(), share.point)).min();
            let (len, point) = shortest.unwrap_or_default();
            return Err(Error::ShareLength { number: point.into(), len, needed });
        };
        let d = blocks[step].rows;
        let (points, prefixes): (Vec<u8>, Vec<&[u8]>) =
            long_enough(&blocks[step]).take(d).map(|share| (share.point, share.bytes)).unzip();
        let blocks = &blocks[..=step];
        let pieces_of =
            |block: &Block| prefixes.iter().map(|prefix| &prefix[block.columns.clone()]).collect();
        let pieces: Vec<_> = blocks.iter().map(pieces_of).collect();

        let solver = Matrix::solver(&points, blocks[0].rows);
        secret.set_len(blocks[0].load_len());
        decode::decode(self.kernel, &solver, blocks, &pieces, scratch, secret, None);
        secret.truncate(secret_len);
        Ok(())
    }

    /// Each share once. Of one that was given twice, the longer copy is kept.
    fn distinct<'a>(&self, shares: &[(usize, &'a [u8])]) -> Result<Vec<Share<'a>>, Error> {
        let mut distinct: Vec<Share<'a>> = Vec::new();
        for &(number, bytes) in shares {
            let point = self.scheme.point_of(number)?;
            let Some(seen) = distinct.iter_mut().find(|seen| seen.point == point) else {
                distinct.push(Share { point, bytes });
                continue;
            };
            // This does not stop at the first difference, so its time says nothing of the bytes.
            let differences = seen.bytes.iter().zip(bytes).fold(0, |bits, (a, b)| bits | (a ^ b));
            if differences != 0 {
                return Err(Error::ConflictingShares { number });
            }
            if bytes.len() > seen.bytes.len() {
                seen.bytes = bytes;
            }
        }
        Ok(distinct)
    }

    /// `keys` must have [`key_len`](Self::key_len) bytes.
    fn fill_shares(
        &self,
        secret: &[u8],
        keys: &[u8],
        shares: &mut Vec<Vec<u8>>,
        scratch: &mut SecretBuf,
    ) {
        let blocks = self.scheme.blocks(secret.len());
        let len = self.scheme.share_len(secret.len());
        shares.resize(self.scheme.n(), Vec::new());
        let mut out: Vec<_> = blocks.iter().map(|_| Vec::with_capacity(shares.len())).collect();
        for share in shares {
            share.resize(len, 0);
            let mut rest = share.as_mut_slice();
            for (block, pieces) in blocks.iter().zip(&mut out) {
                pieces.extend(rest.split_off_mut(..block.width()));
            }
        }
        self.encode_into(&blocks, secret, keys, scratch, &mut out);
    }

    /// Writes block `j` of share `i + 1` to `out[j][i]`.
    pub(crate) fn encode_into(
        &self,
        blocks: &[Block],
        secret: &[u8],
        keys: &[u8],
        scratch: &mut SecretBuf,
        out: &mut [Vec<&mut [u8]>],
    ) {
        encode::encode(self.kernel, &self.vandermonde, blocks, secret, keys, scratch, out);
    }
}
