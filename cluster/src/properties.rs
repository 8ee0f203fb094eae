//! Properties of manifests and of nodes' answers.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use prost::Message;
use staircase_codec::sealed::{MAX_ATTRIBUTES_LEN, MAX_SIZE, STRIPE_SIZES};
use staircase_proto::limits::MAX_STAGED_REPORTED;
use staircase_proto::{Name, v1};

use crate::invariants::{check_answer, check_manifest};

const NAME: &str = "name";

prop_compose! {
    fn contents()(
        n in prop_oneof![6 => 2..9u32, 1 => 2..=255u32, 1 => Just(255)],
        ([t, z, first], mask) in any::<([Index; 3], u64)>(),
        size in prop_oneof![0..3000u64, 0..MAX_SIZE, Just(MAX_SIZE)],
        stripe_size in STRIPE_SIZES,
        attributes_len in 0..=MAX_ATTRIBUTES_LEN as u32,
    ) -> v1::Content {
        let t = 2 + t.index(n as usize - 1) as u32;
        let z = 1 + z.index(t as usize - 1) as u32;
        let steps = (t..=n).rev().filter(|&d| d == t || mask >> (d % 64) & 1 == 1).collect();
        v1::Content {
            scheme: Some(v1::Scheme { n, k: t - z, z, steps }),
            nodes: (0..n).map(|at| (at + first.index(255) as u32) % 255 + 1).collect(),
            size,
            stripe_size: stripe_size as u32,
            attributes_len,
            key_hash: vec![1; 32].into(), ..Default::default() }
    }
}

prop_compose! {
    fn holdings()(
        content in option::weighted(0.8, contents()),
        [counter, writer, generation, written_at_ms, age_ms] in any::<[u64; 5]>(),
        (proof, step, staged) in any::<([u8; 32], Index, bool)>(),
    ) -> v1::Holding {
        let scheme = content.as_ref().and_then(|content| content.scheme.as_ref());
        let threshold = scheme.map_or(0, |scheme| *step.get(&scheme.steps));
        let manifest = Some(v1::Manifest {
            name: NAME.into(),
            version: Some(v1::Version { counter, writer, generation }),
            content,
            written_at_ms,
            proof_hash: v1::Manifest::hash_of_proof(&proof),
        });
        let proof = proof.to_vec().into();
        v1::Holding { manifest, staged, threshold, age_ms, proof, ..v1::Holding::default() }
    }
}

fn state(committed: Option<v1::Holding>, staged: Vec<v1::Holding>) -> v1::NameState {
    v1::NameState { name: NAME.into(), committed, staged, ..v1::NameState::default() }
}

fn accepts(state: &v1::NameState) -> bool {
    check_answer(&Name::new(NAME).unwrap(), state).is_some()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_valid_answer_is_accepted_for_its_name_only(
        committed in option::of(holdings()),
        staged in vec(holdings(), 1..3),
    ) {
        let state = state(committed, staged);
        prop_assert!(accepts(&state));
        prop_assert!(check_answer(&Name::new("other").unwrap(), &state).is_none());
    }

    #[test]
    fn one_flaw_spoils_an_answer(valid in holdings(), flaw in 0..7, at: Index) {
        let mut holding = valid.clone();
        let mut staged = Vec::new();
        let manifest = holding.manifest.as_mut().unwrap();
        match flaw {
            0 => manifest.version = None,
            1 => manifest.proof_hash.truncate(at.index(32)),
            2 => holding.manifest = None,
            3 => holding.threshold = *at.get(&[1, 256, u32::MAX]),
            4 => holding.proof.truncate(at.index(32)),
            5 => holding.proof = holding.proof.iter().map(|byte| !byte).collect(),
            _ => staged = vec![valid; MAX_STAGED_REPORTED + 1],
        }
        let name = Name::new(NAME).unwrap();
        prop_assert!(crate::Answer::new(&name, state(Some(holding), staged)).is_none());
    }

    #[test]
    fn extreme_numbers_are_refused_or_usable(
        holding in holdings(),
        mut content in contents(),
        edits in vec((0..8, any::<Index>(), select(&[0, 1, 2, 255, 256, 1024, u32::MAX][..])), 1..3),
    ) {
        for (field, at, value) in edits {
            let scheme = content.scheme.as_mut().unwrap();
            match field {
                0 => scheme.n = value,
                1 => scheme.k = value,
                2 => scheme.z = value,
                3 => *at.get_mut(&mut scheme.steps) = value,
                4 => *at.get_mut(&mut content.nodes) = value,
                5 => content.stripe_size = value,
                6 => content.attributes_len = value,
                _ => content.size = u64::from(value) << 32,
            }
        }
        check_manifest(&v1::Manifest { content: Some(content), ..holding.manifest.unwrap() });
    }

    #[test]
    fn changed_bytes_are_refused_or_usable(
        holding in holdings(),
        edits in vec((any::<Index>(), 0..7u8), 1..3),
    ) {
        let mut bytes = state(None, vec![holding]).encode_to_vec();
        edits.into_iter().for_each(|(at, bit)| *at.get_mut(&mut bytes) ^= 1u8 << bit);
        if let Ok(state) = v1::NameState::decode(&bytes[..]) {
            accepts(&state);
        }
    }
}
