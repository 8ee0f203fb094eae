//! Properties of share files: valid ones, damaged ones and made-up ones.
#![allow(clippy::unwrap_used)]

mod invariants;

use invariants::{Split, check_header, mend_checksum};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use staircase_codec::Scheme;
use staircase_codec::sealed::{Layout, ShareHeader};
use staircase_codec::sealed::{MAX_ATTRIBUTES_LEN, MAX_SIZE, STRIPE_SIZES};

fn schemes(max_n: usize) -> impl Strategy<Value = Scheme> {
    (2..=max_n, any::<[Index; 2]>(), any::<u64>()).prop_map(|(n, [t, z], mask)| {
        let t = 2 + t.index(n - 1);
        let z = 1 + z.index(t - 1);
        let steps: Vec<_> = (t..=n).filter(|d| mask >> (d % 64) & 1 == 1).collect();
        Scheme::with_steps(n, t - z, z, &steps).unwrap()
    })
}

prop_compose! {
    fn headers()(
        scheme in prop_oneof![schemes(8), schemes(255), Just(Scheme::new(255, 1, 1).unwrap())],
        stripe_size in prop_oneof![STRIPE_SIZES, Just(*STRIPE_SIZES.start())],
        size in prop_oneof![0..3000u64, 0..MAX_SIZE, Just(MAX_SIZE), Just(0)],
        attributes_len in 0..=MAX_ATTRIBUTES_LEN,
        (number, key_hash) in any::<(Index, [u8; 32])>(),
    ) -> ShareHeader {
        let layout = Layout::new(&scheme, stripe_size, size, attributes_len).unwrap();
        ShareHeader::new(1 + number.index(scheme.n()), &layout, key_hash).unwrap()
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_header_survives_a_round_trip(header in headers(), at: u64) {
        let parsed = check_header(&header.to_bytes(), at).unwrap();
        prop_assert_eq!(format!("{parsed:?}"), format!("{header:?}"));
    }

    #[test]
    fn a_changed_or_short_header_is_refused(header in headers(), at: Index, flip in 1..=255u8) {
        let mut bytes = header.to_bytes();
let at = at.index(ShareHeader::LEN);
        prop_assert!(ShareHeader::parse(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(ShareHeader::parse(&bytes).is_err());
    }

    #[test]
    fn a_forged_header_is_refused_or_usable(
        header in headers(),
        edits in vec((8..62usize, prop_oneof![Just(0), Just(255), any::<u8>()]), 1..4),
        at: u64,
    ) {
        let mut bytes = header.to_bytes();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        mend_checksum(&mut bytes);
        check_header(&bytes, at);
    }

    #[test]
    fn any_t_intact_files_outweigh_arbitrary_bytes_in_the_rest(
        scheme in schemes(7),
        size in 0..2500usize,
        order in Just(Vec::from_iter(0..7usize)).prop_shuffle(),
        noise in vec((any::<Index>(), vec(any::<u8>(), 0..60)), 7),
    ) {
        let split = Split::new(&scheme, size);
        let mut files = split.files.clone();
        for at in order.into_iter().filter(|&at| at < scheme.n()).skip(scheme.threshold()) {
            let body = &mut files[at][ShareHeader::LEN..];
let (start, bytes) = &noise[at];
            let start = start.index(body.len());
            body[start..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
        }
        prop_assert!(split.check_opening(&files).is_some());
    }

    #[test]
    fn forged_and_short_files_give_the_object_or_an_error(
        scheme in schemes(6),
        size in 0..2500usize,
        forged in vec((any::<Index>(), 10..62usize, 0..8u8), 0..3),
        flipped in vec(any::<(Index, Index, u8)>(), 0..4),
        cut in vec(any::<[Index; 2]>(), 0..3),
    ) {
        let split = Split::new(&scheme, size);
        let mut files = split.files.clone();
        for (file, at, bit) in forged {
            file.get_mut(&mut files)[at] ^= 1 << bit;
        }
        for (file, at, flip) in flipped {
            *at.get_mut(file.get_mut(&mut files).as_mut_slice()) ^= flip;
        }
        for [file, len] in cut {
            let file = file.get_mut(&mut files);
            file.truncate(len.index(file.len() + 1));
        }
        files.iter_mut().for_each(|file| mend_checksum(file));
        split.check_opening(&files);
    }
}
