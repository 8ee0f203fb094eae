//! Properties of stored records and blocks.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::v1;

use super::blocks::DATA_LEN;
use super::invariants::{check_blocks, check_record};
use super::place::{Medium, Place, ShareId};
use super::record::{Record, Share};

const KEY: &[u8] = b"key";

/// A tombstone if there are no steps.
fn record(steps: &[u32]) -> Record {
    let content = steps.last().map(|t| v1::Content {
        scheme: Some(v1::Scheme { n: 9, k: t - 1, z: 1, steps: steps.to_vec() }),
        nodes: (1..=9).collect(),
        key_hash: vec![1; 32].into(),
        ..v1::Content::default()
    });
    let manifest = v1::Manifest {
        name: "name".into(),
        version: Some(v1::Version::default()),
        content,
        proof_hash: vec![2; 32].into(),
        ..v1::Manifest::default()
    };
    Record::new(&CheckedManifest::new(Some(manifest)).unwrap(), 1_700_000_000_000)
}

prop_compose! {
    fn records()(
        steps in proptest::sample::subsequence(Vec::from_iter((2..=9).rev()), 0..=8),
        (last, id, [staged, committed, abandoned, in_files]) in any::<(Index, u128, [bool; 4])>(),
        lengths in vec(0..1u64 << 55, 8),
        slots in vec(any::<u32>(), 8),
    ) -> Record {
        let mut record = record(&steps);
        let state = &mut record.state;
        state.staged = staged;
        state.committed = committed;
        state.abandoned = abandoned;
        state.proof = vec![3; if committed { 32 } else { 0 }];
        if !steps.is_empty() {
            let last = last.index(steps.len());
            let medium = if in_files { Medium::Files } else { Medium::Sled };
            let place = Place { id: ShareId(id), medium };
            state.threshold = steps[last];
            state.share =
                staged.then(|| Share::new(place, lengths[..=last].into(), slots[..=last].into()));
        }
        record
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_record_survives_a_round_trip_and_a_raise(record in records(), threshold in 0..11u32) {
        let bytes = record.encode(KEY);
        prop_assert_eq!(Record::decode(KEY, &bytes).unwrap(), Some(record));
        prop_assert!(check_record(KEY, &bytes, threshold));
    }

    #[test]
    fn a_changed_or_short_record_is_damaged(record in records(), at: Index, flip in 1..=255u8) {
        let mut bytes = record.encode(KEY);
        let at = at.index(bytes.len());
        prop_assert_eq!(Record::decode(KEY, &bytes[..at]).unwrap(), None);
        bytes[at] ^= flip;
        prop_assert_eq!(Record::decode(KEY, &bytes).unwrap(), None);
    }

    #[test]
    fn a_forged_record_is_refused_or_usable(
        record in records(),
        edits in vec((any::<Index>(), 0..8u8), 1..3),
        threshold in 0..11u32,
    ) {
        let mut bytes = record.encode(KEY);
        bytes.truncate(bytes.len() - 4);
        edits.into_iter().for_each(|(at, bit)| *at.get_mut(&mut bytes) ^= 1u8 << bit);
        bytes.extend(crc32fast::hash(&[KEY, &bytes].concat()).to_be_bytes());
        check_record(KEY, &bytes, threshold);
    }

    #[test]
    fn an_inconsistent_state_is_refused_or_usable(
        mut record in records(),
        other in records(),
        threshold in 0..11u32,
    ) {
        record.state = other.state;
        check_record(KEY, &record.encode(KEY), threshold);
    }

    #[test]
    fn blocks_survive_a_round_trip_and_no_change(
        whole in 0..4usize,
        rest in prop_oneof![0..6usize, 0..DATA_LEN, Just(DATA_LEN - 1)],
        piece_len in prop_oneof![1..10_000usize, Just(DATA_LEN)],
        flip: usize,
    ) {
        let data: Vec<_> = (0..whole * DATA_LEN + rest).map(|at| (at % 251) as u8).collect();
        check_blocks(&data, piece_len, flip);
    }
}

#[test]
fn a_threshold_that_is_not_a_step_is_damage_even_without_a_share() {
    for (steps, threshold) in [(&[6, 4][..], 0), (&[6, 4], 5), (&[6, 4], 7), (&[], 4)] {
        let mut record = record(steps);
        record.state.threshold = threshold;
        assert_eq!(Record::decode(KEY, &record.encode(KEY)).unwrap(), None);
    }
}
