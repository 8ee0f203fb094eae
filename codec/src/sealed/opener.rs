//! From the bytes of shares to verified plaintext, when the shares are right.

use std::ops::Range;

use aws_lc_rs::constant_time::verify_slices_are_equal;

use super::cipher::{Cipher, Position};
use super::key::Key;
use super::{KeyHash, KeyShare, Layout};
use crate::limits::TAG_LEN;
use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Error, Kernel, SecretBuf, decode};

/// Decodes and verifies the stripes of one object, in any order and from any sets of shares.
pub struct Opener {
    pub(super) layout: Layout,
    key_shares: Vec<Vec<KeyShare>>,
    pub(super) key: Key,
    pub(super) cipher: Cipher,
    pub(super) kernel: Kernel,
    /// Kept because most reads use the same shares from start to end.
    last_solver: Option<Solver>,
    pub(super) scratch: SecretBuf,
}

/// The matrix that decodes from the shares at `points`.
struct Solver {
    points: Vec<u8>,
    matrix: Matrix,
}

/// Verified plaintext.
#[derive(Debug)]
#[non_exhaustive]
pub struct Opened {
    /// The data stripes, one after another.
    pub data: SecretBuf,
    /// The object's attributes, if the closing stripe was among the stripes.
    pub attributes: Option<SecretBuf>,
}

impl Opener {
    /// Recovers the object's key from `(share number, key shares)` pairs. Each share brings the key
    /// shares of its first steps. If some are wrong, it searches as
    /// [`open_despite_damage`](Self::open_despite_damage) does.
    pub fn new(
        layout: &Layout,
        context: &[u8],
        key_hash: &KeyHash,
        key_shares: &[(usize, &[KeyShare])],
    ) -> Result<Self, Error> {
        let key = Key::recover(layout.scheme(), key_hash, key_shares)?;
        let cipher = Cipher::new(&key, layout.scheme(), layout.stripe_size(), context)?;
        let dealt = key.split(layout.scheme())?;
        Ok(Self::with_cipher(layout.clone(), key, cipher, dealt))
    }

    pub(super) fn with_cipher(
        layout: Layout,
        key: Key,
        cipher: Cipher,
        key_shares: Vec<Vec<KeyShare>>,
    ) -> Self {
        Self {
            layout,
            key,
            cipher,
            key_shares,
            kernel: Kernel::best(),
            last_solver: None,
            scratch: SecretBuf::default(),
        }
    }

    /// Whether these are the first key shares that were dealt with share `number`.
    pub fn are_genuine(&self, number: usize, key_shares: &[KeyShare]) -> bool {
        let same = |(a, b): (&KeyShare, &KeyShare)| {
            verify_slices_are_equal(a.as_ref(), b.as_ref()).is_ok()
        };
        let Some(dealt) = number.checked_sub(1).and_then(|at| self.key_shares.get(at)) else {
            return false;
        };
        key_shares.len() <= dealt.len() && key_shares.iter().zip(dealt).all(same)
    }

    /// The key shares as they were dealt, for every step of the scheme: `key_shares()[i - 1][j]` goes
    /// with step `j` of share `i`.
    pub fn key_shares(&self) -> &[Vec<KeyShare>] {
        &self.key_shares
    }

    /// Opens `stripes` from `(share number, steps)` pairs, using the largest step d that there are
    /// enough pairs for. Each share brings its [`Layout::range`] of every step up to that one.
    pub fn open<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        shares: &[(usize, &[B])],
    ) -> Result<Opened, Error> {
        self.open_reusing(stripes, shares, SecretBuf::default())
    }

    /// Like [`open`](Self::open), and overwrites `data` in place of a new buffer.
    pub fn open_reusing<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        shares: &[(usize, &[B])],
        mut data: SecretBuf,
    ) -> Result<Opened, Error> {
        let layout = &self.layout;
        let scheme = layout.scheme();
        let last_step = scheme.step_for(shares.len())?;
        let d = scheme.steps()[last_step];
        let shares = &shares[..d];
        let mut unread = checked_steps(layout, &stripes, shares, last_step + 1)?;
        let points = checked_points(layout, shares)?;
        self.last_solver.take_if(|solver| solver.points != points);
        let solver = self.last_solver.get_or_insert_with(|| {
            let matrix = Matrix::solver(&points, scheme.steps()[0]);
            Solver { points, matrix }
        });

        // Each stripe is decoded in place, and the next one overwrites its tag and padding. The last
        // needs room for both. Padding is under one byte for each row, and so under n.
        let total_len: usize = stripes.clone().map(|stripe| layout.plaintext_len(stripe)).sum();
        data.set_len(total_len + TAG_LEN + scheme.n());
        let mut data_len = 0;
        let mut attributes = None;
        for stripe in stripes {
            let blocks = &layout.blocks(stripe)[..=last_step];
            let pieces = next_pieces(&mut unread, blocks);
            let out = &mut data[data_len..][..blocks[0].load_len()];
            let scratch = &mut self.scratch;
            decode::decode(self.kernel, &solver.matrix, blocks, &pieces, scratch, out, None);

            let len = layout.plaintext_len(stripe);
            self.cipher.open(Position::of(stripe, layout), &mut out[..len + TAG_LEN])?;
            if stripe == layout.closing_stripe() {
                attributes.insert(SecretBuf::default()).extend_from_slice(&out[..len]);
            } else {
                data_len += len;
            }
        }
        data.truncate(data_len);
        Ok(Opened { data, attributes })
    }
}

/// Takes one stripe, which has `blocks`, off the front of `unread`. Both that and the result are by
/// step, and then by share.
fn next_pieces<'a>(unread: &mut [Vec<&'a [u8]>], blocks: &[Block]) -> Vec<Vec<&'a [u8]>> {
    let mut pieces = Vec::with_capacity(blocks.len());
    for (step, block) in unread.iter_mut().zip(blocks) {
        pieces.push(step.iter_mut().filter_map(|share| share.split_off(..block.width())).collect());
    }
    pieces
}

/// The shares' bytes by step, each of exactly the length that `stripes` have there.
pub(super) fn checked_steps<'a, B: AsRef<[u8]>>(
    layout: &Layout,
    stripes: &Range<u64>,
    shares: &[(usize, &'a [B])],
    steps: usize,
) -> Result<Vec<Vec<&'a [u8]>>, Error> {
    if stripes.end > layout.stripes() {
        return Err(Error::NoSuchStripe(stripes.end - 1));
    }
    let one_step = |step| {
        let range = layout.range_in_step(step, stripes.clone());
        let needed = range.end.saturating_sub(range.start) as usize;
        let checked = |&(number, held): &(usize, &'a [B])| {
            let bytes = held.get(step).map_or(&[][..], |bytes: &B| bytes.as_ref());
            let len = bytes.len();
            if len == needed { Ok(bytes) } else { Err(Error::ShareLength { number, len, needed }) }
        };
        shares.iter().map(checked).collect()
    };
    (0..steps).map(one_step).collect()
}

/// The shares' points. They must all differ, or the solver would divide by zero.
fn checked_points<T>(layout: &Layout, shares: &[(usize, T)]) -> Result<Vec<u8>, Error> {
    let mut points = Vec::with_capacity(shares.len());
    for (number, _) in shares {
        let point = layout.scheme().point_of(*number)?;
        if !points.contains(&point) {
            points.push(point);
        }
    }
    if points.len() < shares.len() {
        return Err(Error::TooFewShares { have: points.len(), needed: shares.len() });
    }
    Ok(points)
}
