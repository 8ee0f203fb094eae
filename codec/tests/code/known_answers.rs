//! The code against the tables of the paper, stored vectors and the reference encoder.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use staircase_codec::{Code, Kernel, Scheme};

use crate::reference::{self, Fill, Gf5, Gf256};
use crate::{prefixes, random_bytes};

/// The paper's table for (n, k, z, d) = (4, 1, 1, 3): a row per symbol, a column per party.
const FIXED_TABLE: &str = "
    s1+s2+r1  s1+2s2+4r1  s1+3s2+4r1  s1+4s2+r1
    r1+r2     r1+2r2      r1+3r2      r1+4r2";

/// The paper's table for the universal (4, 1, 1) code.
const UNIVERSAL_TABLE: &str = "
    s1+s2+s3+r1  s1+2s2+4s3+3r1  s1+3s2+4s3+2r1  s1+4s2+s3+4r1
    s4+s5+s6+r2  s4+2s5+4s6+3r2  s4+3s5+4s6+2r2  s4+4s5+s6+4r2
    r1+r2+r3     r1+2r2+4r3      r1+3r2+4r3      r1+4r2+r3
    s3+r4        s3+2r4          s3+3r4          s3+4r4
    s6+r5        s6+2r5          s6+3r5          s6+4r5
    r3+r6        r3+2r6          r3+3r6          r3+4r6";

/// The code is linear, so encoding each variable alone gives its coefficient in every symbol.
fn table_over_gf5(steps: &[usize], alpha: usize) -> Vec<String> {
    let mut cells = vec![Vec::new(); alpha * 4];
    for variable in 0..2 * alpha {
        let mut unit = vec![0; 2 * alpha];
        unit[variable] = 1;
        let (secret, keys) = unit.split_at(alpha);
        let shares = reference::encode::<Gf5>((4, 1, steps), Fill::Columns, secret, keys);
        let name = format!("{}{}", ["s", "r"][variable / alpha], variable % alpha + 1);
        for (at, cell) in cells.iter_mut().enumerate() {
            match shares[at % 4][at / 4] {
                0 => {}
                1 => cell.push(name.clone()),
                coefficient => cell.push(format!("{coefficient}{name}")),
            }
        }
    }
    cells.iter().map(|terms| terms.join("+")).collect()
}

#[test]
fn the_reference_reproduces_both_of_the_papers_tables() {
    assert_eq!(table_over_gf5(&[3, 2], 2), Vec::from_iter(FIXED_TABLE.split_whitespace()));
    assert_eq!(table_over_gf5(&[4, 3, 2], 6), Vec::from_iter(UNIVERSAL_TABLE.split_whitespace()));
}

#[test]
fn the_code_and_the_reference_match_every_vector() {
    let cases: Vec<serde_json::Value> =
        serde_json::from_str(include_str!("../data/vectors.json")).unwrap();
    assert_eq!(cases.len(), 10);
    let number = |value: &serde_json::Value| value.as_u64().unwrap() as usize;
    let bytes = |value: &serde_json::Value| hex::decode(value.as_str().unwrap()).unwrap();
    for case in cases {
        let list = |key: &str| case[key].as_array().unwrap().iter();
        let [n, k, z] = ["n", "k", "z"].map(|key| number(&case[key]));
        let steps: Vec<_> = list("d").map(number).collect();
        let secret = bytes(&case["secret"]);
        let keys = bytes(&case["keys"]);
        let shares: Vec<_> = list("shares").map(bytes).collect();
        assert_eq!(reference::encode::<Gf256>((n, z, &steps), Fill::Rows, &secret, &keys), shares);

        let scheme = Scheme::with_steps(n, k, z, &steps).unwrap();
        for kernel in Kernel::available() {
            let code = Code::with_kernel(&scheme, kernel);
            assert_eq!(code.encode_with_keys(&secret, &keys).unwrap(), shares, "{kernel:?}");
            for (&d, len) in steps.iter().zip(list("prefix_lengths").map(number)) {
                assert_eq!(scheme.prefix_len(secret.len(), d), Ok(len));
                let last: Vec<_> = (n - d + 1..=n).collect();
                let decoded = code.decode(secret.len(), &prefixes(&shares, &last, len)).unwrap();
                assert_eq!(*decoded, *secret);
            }
        }
    }
}

fn schemes() -> impl Strategy<Value = Scheme> {
    (1..6usize, 1..6usize, 0..10usize).prop_flat_map(|(k, z, spare)| {
        let n = k + z + spare;
        prop::collection::vec(k + z..=n, 0..12)
            .prop_map(move |steps| Scheme::with_steps(n, k, z, &steps).unwrap())
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_code_matches_the_reference(scheme in schemes(), len in 0..1500usize, seed: u64) {
        let secret = random_bytes(seed, len);
        let keys = random_bytes(!seed, Code::new(&scheme).key_len(len));
        let parameters = (scheme.n(), scheme.z(), scheme.steps());
        let expected = reference::encode::<Gf256>(parameters, Fill::Rows, &secret, &keys);
        for kernel in Kernel::available() {
            let shares = Code::with_kernel(&scheme, kernel).encode_with_keys(&secret, &keys);
            prop_assert!(shares.unwrap() == expected, "{kernel:?}");
        }
    }

    #[test]
    fn prefixes_meet_the_bound_when_the_length_divides(scheme in schemes(), units in 1..4usize) {
        let alphas = scheme.steps().iter().map(|d| d - scheme.z());
        let len = units * alphas.product::<usize>();
        for &d in scheme.steps() {
            prop_assert_eq!(scheme.prefix_len(len, d), Ok(len / (d - scheme.z())));
        }
    }
}
