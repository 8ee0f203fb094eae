//! Stripes, the seal, key shares and share-file headers.
#![allow(clippy::unwrap_used)]

use std::ops::Range;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use staircase_codec::sealed::{KeyHash, KeyShare, Layout, Opened, Opener, Sealer, ShareHeader};
use staircase_codec::{Error, Scheme};

const STRIPE: usize = 1024;

/// The data, the wrong shares, and those with wrong key shares.
type Recovered = (Vec<u8>, Vec<usize>, Vec<usize>);

struct Object {
    data: Vec<u8>,
    layout: Layout,
    key_hash: KeyHash,
    key_shares: Vec<Vec<KeyShare>>,
    /// Each share as it is stored: step after step.
    shares: Vec<Vec<u8>>,
}

impl Object {
    fn seal(scheme: &Scheme, threshold: usize, size: usize, write_len: usize) -> Self {
        let mut rng = StdRng::seed_from_u64(size as u64);
        let mut data = vec![0; size];
        rng.fill_bytes(&mut data);
        let mut sealer = Sealer::raised(scheme, threshold, STRIPE, b"name", rng).unwrap();
        let key_hash = sealer.key_hash();
        let key_shares = sealer.key_shares().to_vec();
        let mut batches = Vec::new();
        for part in data.chunks(write_len) {
            sealer.write(part).unwrap();
            batches.push(sealer.take());
        }
        let (layout, last) = sealer.finish(b"attributes").unwrap();
        let steps = last[0].len();
        batches.push(last);
        let step = |i: usize, j: usize| batches.iter().flat_map(move |batch| batch[i][j].clone());
        let shares = (0..scheme.n()).map(|i| (0..steps).flat_map(|j| step(i, j)).collect());
        Self { data, layout, key_hash, key_shares, shares: shares.collect() }
    }

    fn open(&self, context: &[u8], from: &[usize], stripes: Range<u64>) -> Result<Opened, Error> {
        let step = self.layout.scheme().step_for(from.len())?;
        let keys: Vec<_> = from.iter().map(|&i| (i, &self.key_shares[i - 1][..=step])).collect();
        let cut = |i: usize, j| {
            let range = self.layout.range(j, stripes.clone());
            &self.shares[i - 1][range.start as usize..range.end as usize]
        };
        let steps: Vec<Vec<_>> =
            from.iter().map(|&i| (0..=step).map(|j| cut(i, j)).collect()).collect();
        let shares: Vec<_> = from.iter().copied().zip(steps.iter().map(Vec::as_slice)).collect();
        Opener::new(&self.layout, context, &self.key_hash, &keys)?.open(stripes, &shares)
    }

    /// Opens everything, from every share.
    fn recover(&self) -> Result<Recovered, Error> {
        let stripes = 0..self.layout.stripes();
        let steps = self.key_shares[0].len();
        let keys: Vec<_> = (1..).zip(self.key_shares.iter().map(Vec::as_slice)).collect();
        let ranges: Vec<_> = (0..steps).map(|j| self.layout.range(j, stripes.clone())).collect();
        let cut = |share: &Vec<u8>| {
            ranges.iter().map(|r| share[r.start as usize..r.end as usize].to_vec()).collect()
        };
        let steps: Vec<Vec<_>> = self.shares.iter().map(cut).collect();
        let shares: Vec<_> = (1..).zip(steps.iter().map(Vec::as_slice)).collect();
        let mut opener = Opener::new(&self.layout, b"name", &self.key_hash, &keys)?;
        let forged = keys
            .iter()
            .filter(|(i, keys)| !opener.are_genuine(*i, keys))
            .map(|(i, _)| *i)
            .collect();
        let (opened, wrong) = opener.open_despite_damage(stripes, &shares)?;
        Ok((opened.data.to_vec(), wrong, forged))
    }

    fn open_all(&self, from: &[usize]) -> Result<Opened, Error> {
        self.open(b"name", from, 0..self.layout.stripes())
    }
}

#[test]
fn sizes_around_a_stripes_edge_come_back_from_every_step() {
    for scheme in [Scheme::default(), Scheme::with_steps(9, 1, 2, &[8, 5]).unwrap()] {
        for size in [0, 1, STRIPE - 16, STRIPE - 1, STRIPE, STRIPE + 1, 3 * STRIPE, 5000] {
            for write_len in [7, STRIPE, 2500] {
                let object = Object::seal(&scheme, scheme.threshold(), size, write_len);
                let share_len = object.layout.prefix_len(scheme.steps().len());
                assert_eq!(object.shares[0].len() as u64, share_len);
                for d in scheme.threshold()..=scheme.n() {
                    let from: Vec<_> = (1..=scheme.n()).rev().take(d).collect();
                    let opened = object.open_all(&from).unwrap();
                    assert!(*opened.data == *object.data, "{size} bytes from {d}");
                    assert_eq!(*opened.attributes.unwrap(), *b"attributes");
                }
            }
        }
    }
}

#[test]
fn a_range_opens_from_its_own_stripes() {
    let object = Object::seal(&Scheme::default(), 4, 5000, 5000);
    let stripes = object.layout.stripes_for(1024..3000);
    assert_eq!(stripes, 1..3);
    let opened = object.open(b"name", &[1, 2, 3, 5, 6], stripes).unwrap();
    assert!(*opened.data == object.data[1024..3072] && opened.attributes.is_none());
    assert_eq!(object.layout.stripes_for(4999..5000), 4..6);
}

#[test]
fn a_sealer_raised_from_the_start_makes_only_the_remaining_steps() {
    let object = Object::seal(&Scheme::default(), 5, 5000, 5000);
    assert_eq!(object.shares[0].len() as u64, object.layout.prefix_len(2));
    assert_eq!(object.key_shares[0].len(), 2);
    assert!(*object.open_all(&[1, 2, 3, 4, 6]).unwrap().data == *object.data);
}

#[test]
fn a_steps_key_shares_are_useless_to_fewer_nodes() {
    let object = Object::seal(&Scheme::default(), 4, 10, 10);
    let stand_in = |i: usize| [0, 1, 1].map(|step| object.key_shares[i][step].clone());
    let held = [0, 1, 2, 3].map(stand_in);
    let keys: Vec<_> = (1..).zip(held.iter().map(|keys| &keys[..])).collect();
    let opener = Opener::new(&object.layout, b"name", &object.key_hash, &keys);
    assert_eq!(opener.err(), Some(Error::WrongKey));
}

#[test]
fn no_changed_byte_gives_wrong_plaintext() {
    let mut object = Object::seal(&Scheme::default(), 4, 1500, 1500);
    let mut refused = 0;
    for at in 0..object.shares[1].len() {
        object.shares[1][at] ^= 0x40;
        match object.open_all(&[1, 2, 3, 4]) {
            Ok(opened) => assert!(*opened.data == *object.data),
            Err(error) => refused += usize::from(matches!(error, Error::BrokenSeal(_))),
        }
        object.shares[1][at] ^= 0x40;
    }
    assert_eq!(refused, object.shares[1].len());
}

#[test]
fn the_seal_binds_context_position_and_size() {
    let all = [1, 2, 3, 4, 5, 6];
    let seal = || Object::seal(&Scheme::default(), 4, 3 * STRIPE, STRIPE);
    assert_eq!(seal().open(b"other", &all, 0..1).unwrap_err(), Error::BrokenSeal(0));

    let mut swapped = seal();
    let width = swapped.layout.range(0, 0..1).end as usize;
    swapped.shares.iter_mut().for_each(|share| share[..2 * width].rotate_left(width));
    assert_eq!(swapped.open_all(&all).unwrap_err(), Error::BrokenSeal(0));

    let mut shortened = seal();
    shortened.shares.iter_mut().for_each(|share| drop(share.drain(2 * width..3 * width)));
    shortened.layout = Layout::new(&Scheme::default(), STRIPE, 2 * STRIPE as u64, 10).unwrap();
    assert_eq!(shortened.open_all(&all).unwrap_err(), Error::BrokenSeal(2));
}

#[test]
fn headers_tell_damage_from_novelty() {
    let object = Object::seal(&Scheme::with_steps(9, 1, 2, &[8]).unwrap(), 3, 5000, 5000);
    let header = ShareHeader::new(7, &object.layout, object.key_hash).unwrap();
    let bytes = header.to_bytes();
    assert_eq!(bytes.len(), ShareHeader::LEN);
    let parsed = ShareHeader::parse(&bytes).unwrap();
    assert!(parsed.belongs_with(&header) && parsed.number() == 7);

    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 2;
        let expected = if at < 8 { Error::NotAShareFile } else { Error::DamagedHeader };
        assert_eq!(ShareHeader::parse(&changed).unwrap_err(), expected);
        assert_eq!(ShareHeader::parse(&bytes[..at]).unwrap_err(), expected);
    }
    let rewritten = |at: usize, value| {
        let mut changed = bytes[..ShareHeader::LEN - 4].to_vec();
        changed[at] = value;
        changed.extend(crc32fast::hash(&changed).to_be_bytes());
        ShareHeader::parse(&changed).unwrap_err()
    };
    assert_eq!(rewritten(9, 2), Error::NewerFormat(2));
    assert_eq!(rewritten(10, 0), Error::ShareNumber { number: 0, n: 9 });
}

#[test]
fn up_to_n_minus_t_wrong_shares_are_read_around_and_named() {
    for scheme in [Scheme::new(6, 2, 2), Scheme::new(6, 1, 1), Scheme::with_steps(7, 3, 1, &[6])] {
        let scheme = scheme.unwrap();
        let mut outcomes = [0; 2];
        for mask in 0..1u32 << scheme.n() {
            let wrong: Vec<_> = (1..=scheme.n()).filter(|i| mask >> (i - 1) & 1 == 1).collect();
            let seal = || Object::seal(&scheme, scheme.threshold(), 3000, 3000);
            // The same change in every share is the one most likely to cancel out.
            let mut bad_bytes = seal();
            let mut bad_keys = seal();
            for &i in &wrong {
                bad_bytes.shares[i - 1][3] ^= if scheme.k() == 1 { 1 << i } else { 1 };
                for key_share in &mut bad_keys.key_shares[i - 1] {
                    let flipped: Vec<_> = key_share.as_ref().iter().map(|byte| byte ^ 1).collect();
                    *key_share = KeyShare::from_bytes(&flipped).unwrap();
                }
            }
            let data = bad_bytes.data.clone();
            if wrong.len() <= scheme.n() - scheme.threshold() {
                assert!(
                    bad_bytes.recover() == Ok((data.clone(), wrong.clone(), vec![])),
                    "{scheme}: {wrong:?}"
                );
                assert!(bad_keys.recover() == Ok((data, vec![], wrong)));
                continue;
            }
            for result in [bad_bytes.recover(), bad_keys.recover()] {
                outcomes[usize::from(result.is_ok())] += 1;
                assert!(result.ok().is_none_or(|(got, ..)| got == data));
            }
        }
        assert!(outcomes[0] > outcomes[1]);
    }
}

#[test]
fn any_t_shares_rebuild_all_the_others_and_their_key_shares_exactly() {
    for (threshold, steps) in [(4, 3), (5, 2)] {
        let object = Object::seal(&Scheme::default(), threshold, 2500, 2500);
        let stripes = 0..object.layout.stripes();
        let ranges: Vec<_> = (0..steps).map(|j| object.layout.range(j, stripes.clone())).collect();
        let cut = |share: &Vec<u8>| {
            ranges.iter().map(|r| share[r.start as usize..r.end as usize].to_vec()).collect()
        };
        let dealt: Vec<Vec<_>> = object.shares.iter().map(cut).collect();
        let bytes = |keys: &[Vec<KeyShare>]| {
            Vec::from_iter(keys.iter().flat_map(|k| &k[..steps]).map(|k| k.as_ref().to_vec()))
        };
        for mask in (0..64u32).filter(|mask| mask.count_ones() as usize == threshold) {
            let from = || (1..=6).filter(move |i| mask >> (i - 1) & 1 == 1);
            let keys: Vec<_> = from().map(|i| (i, &object.key_shares[i - 1][..])).collect();
            let shares: Vec<_> = from().map(|i| (i, &dealt[i - 1][..])).collect();
            let mut opener = Opener::new(&object.layout, b"name", &object.key_hash, &keys).unwrap();
            assert!(
                opener.rebuild(stripes.clone(), threshold, &shares) == Ok((dealt.clone(), vec![]))
            );
            assert!(bytes(opener.key_shares()) == bytes(&object.key_shares));
        }
    }
}

#[test]
fn reused_buffers_leave_no_trace_in_the_shares() {
    let scheme = Scheme::new(6, 2, 2).unwrap();
    let sealer = || Sealer::new(&scheme, STRIPE, b"name", StdRng::seed_from_u64(1)).unwrap();
    let mut fresh = sealer();
    let mut reusing = sealer();
    // Of the wrong shape at first, and later both too long and too short.
    let mut spent = vec![vec![vec![0xEE; 9 * STRIPE]; 5]; 2];
    for len in [3 * STRIPE, 5, STRIPE, 7 * STRIPE, 0, 2 * STRIPE + 1, 1] {
        fresh.write(&vec![7; len]).unwrap();
        reusing.write(&vec![7; len]).unwrap();
        spent = reusing.take_reusing(spent);
        assert!(spent == fresh.take(), "after {len} bytes");
    }
    assert!(reusing.finish(b"end").unwrap().1 == fresh.finish(b"end").unwrap().1);
}
