//! Opening stripes although some shares are wrong, and naming those shares.

use std::collections::BTreeSet;
use std::ops::Range;

use super::ShareBytes;
use super::key::TAG_LEN;
use super::opener::{Opened, Opener, checked_steps};
use super::search::candidates;
use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Code, Error, SecretBuf, decode};

/// A share's number, and its bytes of each step.
type Piece<'a> = (usize, Vec<&'a [u8]>);

/// Takes the next stripe, which has `blocks`, off the front of each step.
fn split_off<'a>((number, steps): &mut Piece<'a>, blocks: &[Block]) -> Piece<'a> {
    let cut = steps.iter_mut().zip(blocks).filter_map(|(step, b)| step.split_off(..b.width()));
    (*number, cut.collect())
}

fn differs((number, steps): &Piece<'_>, right: &ShareBytes) -> bool {
    steps.iter().zip(&right[number - 1]).any(|(sent, right)| sent != right)
}

impl Opener {
    /// Like [`open`](Self::open), but when a stripe fails its seal it tries other sets of shares.
    /// The shares may bring different numbers of steps; the more they bring, the more can be wrong.
    ///
    /// Also returns the numbers of the shares that differ from the good result, encoded again.
    ///
    /// With up to 16 shares it succeeds if any t are right. With more it gives up on a stripe after
    /// min(2^16, 2^32 / shares³) sets, which is always enough for one wrong share.
    pub fn open_despite_damage<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        shares: &[(usize, &[B])],
    ) -> Result<(Opened, Vec<usize>), Error> {
        let mut all = Opened { data: SecretBuf::default(), attributes: None };
        let wrong = self.each_stripe(stripes, shares, None, |opened, _| {
            all.data.extend_from_slice(&opened.data);
            all.attributes = opened.attributes;
        })?;
        Ok((all, wrong))
    }

    /// Makes every share's bytes of `stripes` again, exactly as they were dealt, for the steps up to
    /// `threshold`. At least that many of `shares` must bring those steps, and be right.
    ///
    /// Also returns the numbers of the shares that differ.
    pub fn rebuild<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        threshold: usize,
        shares: &[(usize, &[B])],
    ) -> Result<(ShareBytes, Vec<usize>), Error> {
        let steps = self.layout.scheme().raised_to(threshold)?.steps().len();
        let mut all = vec![vec![Vec::new(); steps]; self.layout.scheme().n()];
        let wrong = self.each_stripe(stripes, shares, Some(steps - 1), |_, right| {
            all.iter_mut()
                .flatten()
                .zip(right.iter().flatten())
                .for_each(|(step, more)| step.extend(more));
        })?;
        Ok((all, wrong))
    }

    /// Searches each stripe, at `step` if one is given, and gives the shares that were wrong in any.
    fn each_stripe<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        shares: &[(usize, &[B])],
        step: Option<usize>,
        mut take: impl FnMut(Opened, &ShareBytes),
    ) -> Result<Vec<usize>, Error> {
        let (layout, mut wrong) = (self.layout.clone(), BTreeSet::new());
        let mut unread = Vec::with_capacity(shares.len());
        for share in shares {
            layout.scheme().check_number(share.0)?;
            let steps = share.1.len().min(layout.scheme().steps().len());
            unread.push((share.0, checked_steps(&layout, &stripes, &[*share], steps)?.concat()));
        }
        for stripe in stripes {
            let pieces: Vec<_> =
                unread.iter_mut().map(|share| split_off(share, layout.blocks(stripe))).collect();
            let (opened, right) = self.search(stripe, &pieces, step)?;
            take(opened, &right);
            wrong.extend(
                pieces.iter().filter(|piece| differs(piece, &right)).map(|(number, _)| *number),
            );
            // A share that was wrong once is tried last, but may be right where others are not.
            unread.sort_by_key(|(number, _)| wrong.contains(number));
        }
        Ok(wrong.into_iter().collect())
    }

    /// The stripe, and what every share should have of the steps that it was decoded from.
    fn search(
        &mut self,
        stripe: u64,
        pieces: &[Piece<'_>],
        step: Option<usize>,
    ) -> Result<(Opened, ShareBytes), Error> {
        let held: Vec<_> = pieces.iter().map(|(_, steps)| steps.len()).collect();
        for (step, members) in candidates(self.layout.scheme(), &held, step) {
            let set: Vec<_> =
                members.iter().map(|&at| (pieces[at].0, &pieces[at].1[..=step])).collect();
            let opened = match self.open(stripe..stripe + 1, &set) {
                Err(Error::BrokenSeal(_)) => continue,
                opened => opened?,
            };
            // A change that reaches only the padding and the random keys passes the seal.
            let right = self.encode_again(stripe, &set)?;
            if !members.iter().any(|&at| differs(&pieces[at], &right)) {
                return Ok((opened, right));
            }
        }
        Err(Error::BrokenSeal(stripe))
    }

    /// Solves for the random keys as well as the secret, and encodes both.
    fn encode_again(
        &mut self,
        stripe: u64,
        set: &[(usize, &[&[u8]])],
    ) -> Result<ShareBytes, Error> {
        let code = Code::new(&self.layout.scheme().raised_to(set.len())?);
        let blocks = &self.layout.blocks(stripe)[..code.scheme().steps().len()];
        let points = set.iter().map(|(number, _)| code.scheme().check_number(*number));
        let solver = Matrix::solver(&points.collect::<Result<Vec<_>, _>>()?, blocks[0].rows);
        let step = |step: usize| set.iter().map(|(_, steps)| steps[step]).collect();
        let pieces: Vec<Vec<&[u8]>> = (0..blocks.len()).map(step).collect();

        let sealed_len = self.layout.plaintext_len(stripe) + TAG_LEN;
        let mut sealed = SecretBuf::zeroed(blocks[0].load_len());
        let mut keys = SecretBuf::zeroed(code.key_len(sealed_len));
        decode::decode(
            self.kernel,
            &solver,
            blocks,
            &pieces,
            &mut self.scratch,
            (&mut sealed, &mut keys),
        );
        let shares = code.encode_with_keys(&sealed[..sealed_len], &keys)?;
        let by_step =
            |share: Vec<u8>| blocks.iter().map(|b| share[b.columns.clone()].to_vec()).collect();
        Ok(shares.into_iter().map(by_step).collect())
    }
}
