//! Opening stripes although some shares are wrong, and naming those shares.
//!
//! The code cannot tell which shares are wrong, but the seal can tell whether a result is. So this
//! tries sets of shares until one opens, encodes the result again, and compares every share with it.

use std::collections::BTreeSet;
use std::ops::Range;

use super::ShareBytes;
use super::opener::{Opened, Opener, checked_steps};
use super::search::candidates;
use crate::limits::TAG_LEN;
use crate::matrix::Matrix;
use crate::scheme::Block;
use crate::{Code, Error, SecretBuf, decode};

/// What one share brought.
struct Brought<'a> {
    number: usize,
    /// Its bytes of each step.
    steps: Vec<&'a [u8]>,
}

impl Brought<'_> {
    /// Takes the next stripe, which has `blocks`, off the front of each step.
    fn next_stripe(&mut self, blocks: &[Block]) -> Self {
        let steps = self.steps.iter_mut().zip(blocks);
        let steps = steps.filter_map(|(step, block)| step.split_off(..block.width())).collect();
        Self { number: self.number, steps }
    }

    /// Compares the steps that both have.
    fn differs_from(&self, right: &ShareBytes) -> bool {
        self.steps.iter().zip(&right[self.number - 1]).any(|(sent, right)| sent != right)
    }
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
            for (step, more) in all.iter_mut().flatten().zip(right.iter().flatten()) {
                step.extend(more);
            }
        })?;
        Ok((all, wrong))
    }

    /// Searches each stripe, at `only_step` if that is given, and passes what it finds to `take`.
    /// Returns the shares that were wrong in any stripe.
    fn each_stripe<B: AsRef<[u8]>>(
        &mut self,
        stripes: Range<u64>,
        shares: &[(usize, &[B])],
        only_step: Option<usize>,
        mut take: impl FnMut(Opened, &ShareBytes),
    ) -> Result<Vec<usize>, Error> {
        let layout = self.layout.clone();
        let mut unread = Vec::with_capacity(shares.len());
        for &(number, held) in shares {
            layout.scheme().point_of(number)?;
            let step_count = held.len().min(layout.scheme().steps().len());
            let steps = checked_steps(&layout, &stripes, &[(number, held)], step_count)?.concat();
            unread.push(Brought { number, steps });
        }

        let mut wrong = BTreeSet::new();
        for stripe in stripes {
            let blocks = layout.blocks(stripe);
            let brought: Vec<_> =
                unread.iter_mut().map(|share| share.next_stripe(blocks)).collect();
            let (opened, right) = self.search(stripe, &brought, only_step)?;
            take(opened, &right);
            let differing = brought.iter().filter(|share| share.differs_from(&right));
            wrong.extend(differing.map(|share| share.number));
            // A share that was wrong once is tried last, but may be right where others are not.
            unread.sort_by_key(|share| wrong.contains(&share.number));
        }
        Ok(wrong.into_iter().collect())
    }

    /// The stripe, and what every share should have of the steps that it was decoded from.
    fn search(
        &mut self,
        stripe: u64,
        shares: &[Brought<'_>],
        only_step: Option<usize>,
    ) -> Result<(Opened, ShareBytes), Error> {
        let steps_held: Vec<_> = shares.iter().map(|share| share.steps.len()).collect();
        for (step, members) in candidates(self.layout.scheme(), &steps_held, only_step) {
            let members = || members.iter().map(|&at| &shares[at]);
            let set: Vec<_> =
                members().map(|share| (share.number, &share.steps[..=step])).collect();
            let opened = match self.open(stripe..stripe + 1, &set) {
                Ok(opened) => opened,
                Err(Error::BrokenSeal(_)) => continue,
                Err(error) => return Err(error),
            };
            // A change that reaches only the padding and the random keys passes the seal. So the set
            // counts as right only if encoding its result gives the set back.
            let right = self.encode_again(stripe, &set)?;
            if !members().any(|share| share.differs_from(&right)) {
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
        // d shares say nothing about the keys of the steps for fewer, so those steps are left out.
        let scheme = self.layout.scheme().raised_to(set.len())?;
        let code = Code::new(&scheme);
        let blocks = &self.layout.blocks(stripe)[..scheme.steps().len()];
        let points: Vec<_> =
            set.iter().map(|&(number, _)| scheme.point_of(number)).collect::<Result<_, _>>()?;
        let solver = Matrix::solver(&points, blocks[0].rows);
        let pieces_of = |step: usize| set.iter().map(|(_, steps)| steps[step]).collect();
        let pieces: Vec<Vec<&[u8]>> = (0..blocks.len()).map(pieces_of).collect();

        let sealed_len = self.layout.plaintext_len(stripe) + TAG_LEN;
        let mut sealed = SecretBuf::zeroed(blocks[0].load_len());
        let mut keys = SecretBuf::zeroed(code.key_len(sealed_len));
        let scratch = &mut self.scratch;
        decode::decode(
            self.kernel,
            &solver,
            blocks,
            &pieces,
            scratch,
            &mut sealed,
            Some(&mut keys),
        );

        let shares = code.encode_with_keys(&sealed[..sealed_len], &keys)?;
        let into_steps = |share: Vec<u8>| {
            blocks.iter().map(|block| share[block.columns.clone()].to_vec()).collect()
        };
        Ok(shares.into_iter().map(into_steps).collect())
    }
}
