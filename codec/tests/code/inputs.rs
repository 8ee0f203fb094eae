//! Awkward and wrong inputs.

use rand::SeedableRng;
use rand::rngs::StdRng;
use staircase_codec::{Code, Error, Scheme};

use crate::{prefixes, random_bytes};

#[test]
fn empty_tiny_and_zero_edged_secrets_come_back_exactly() {
    let code = Code::new(&Scheme::default());
    for secret in [&b""[..], b"\0", b"x", b"\0\0\0x", b"x\0\0\0", &[0; 25]] {
        let shares = code.encode(secret, &mut StdRng::seed_from_u64(1));
        let heard = prefixes(&shares, &[6, 1, 4, 3], shares[0].len());
        assert_eq!(*code.decode(secret.len(), &heard).unwrap(), *secret);
    }
}

#[test]
fn the_largest_schemes_work() {
    for (k, z) in [(1, 1), (1, 254), (254, 1), (100, 100)] {
        let scheme = Scheme::new(255, k, z).unwrap();
        let code = Code::new(&scheme);
        let secret = random_bytes(1, 1000);
        let shares = code.encode(&secret, &mut StdRng::seed_from_u64(2));
        for d in [255, (255 + k + z) / 2, k + z] {
            let last: Vec<_> = (256 - d..=255).collect();
            let heard = prefixes(&shares, &last, scheme.prefix_len(1000, d).unwrap());
            assert!(*code.decode(1000, &heard).unwrap() == *secret, "({k}, {z}) from {d}");
        }
    }
}

#[test]
fn keys_are_uniform_and_include_zero() {
    // Share 1 of an all-zero secret at (2, 1, 1) is the keys themselves.
    let code = Code::new(&Scheme::new(2, 1, 1).unwrap());
    let shares = code.encode(&[0; 256_000], &mut StdRng::seed_from_u64(3));
    let mut counts = [0; 256];
    shares[0].iter().for_each(|&key| counts[usize::from(key)] += 1);
    // Each count is 1000 ± 31.6, so these bounds are five standard deviations.
    assert!(counts.iter().all(|count| (842..=1158).contains(count)), "{counts:?}");
}

#[test]
fn zero_leading_coefficients_decode() {
    let code = Code::new(&Scheme::default());
    let shares = code.encode_with_keys(b"secret", &vec![0; code.key_len(6)]).unwrap();
    let heard = prefixes(&shares, &[2, 3, 4, 5], shares[0].len());
    assert_eq!(*code.decode(6, &heard).unwrap(), *b"secret");
}

#[test]
fn a_duplicate_counts_once_and_share_zero_is_refused() {
    let code = Code::new(&Scheme::default());
    let shares = code.encode(&[7; 24], &mut StdRng::seed_from_u64(4));
    let decode = |heard: &[(usize, &[u8])]| code.decode(24, heard).map(|secret| secret.to_vec());
    assert_eq!(decode(&prefixes(&shares, &[1, 2, 2, 3, 4], 12)), Ok(vec![7; 24]));
    let too_few = Error::TooFewShares { have: 3, needed: 4 };
    assert_eq!(decode(&prefixes(&shares, &[1, 2, 2, 3], 12)), Err(too_few));

    let mut heard = prefixes(&shares, &[1, 2, 3, 4], 12);
    for (number, error) in [
        (0, Error::ShareNumber { number: 0, n: 6 }),
        (7, Error::ShareNumber { number: 7, n: 6 }),
        (257, Error::ShareNumber { number: 257, n: 6 }),
        (2, Error::ConflictingShares { number: 2 }),
    ] {
        heard[3].0 = number;
        assert_eq!(decode(&heard), Err(error));
    }
}

#[test]
fn short_shares_and_wrong_key_counts_are_errors() {
    let code = Code::new(&Scheme::default());
    let shares = code.encode(&[7; 24], &mut StdRng::seed_from_u64(5));
    let heard = prefixes(&shares, &[1, 2, 3, 4, 5], 7);
    let short = Error::ShareLength { number: 1, len: 7, needed: 8 };
    assert_eq!(code.decode(24, &heard).unwrap_err(), short);
    assert!(matches!(code.decode(usize::MAX, &heard), Err(Error::ShareLength { .. })));
    let wrong = code.encode_with_keys(&[7; 24], &[0; 23]);
    assert_eq!(wrong, Err(Error::KeyCount { given: 23, needed: 24 }));
}

#[test]
fn bad_schemes_name_the_valid_values() {
    let message = |n, k, z, steps| Scheme::with_steps(n, k, z, steps).unwrap_err().to_string();
    assert!(message(256, 1, 1, &[]).contains("from 2 to 255"));
    assert!(message(6, 0, 1, &[]).contains("at least 1"));
    assert!(message(6, 1, 0, &[]).contains("at least 1"));
    assert!(message(6, usize::MAX, 3, &[]).contains("more than n = 6"));
    assert!(message(6, 2, 2, &[3]).contains("from k + z = 4 to n = 6"));
    assert_eq!(Scheme::with_steps(6, 2, 2, &[5, 6, 5]), Scheme::new(6, 2, 2));
    assert_eq!(Scheme::new(6, 2, 2), Ok(Scheme::default()));
    let gap = Scheme::with_steps(6, 2, 2, &[6]).unwrap();
    assert!(gap.raised_to(5).unwrap_err().to_string().contains("[6, 4]"));
}

#[test]
fn reused_buffers_give_what_new_ones_do() {
    let (mut shares, mut opened, mut scratch) = Default::default();
    for (n, len) in [(7, 1000), (4, 33), (6, 5000), (6, 0)] {
        let code = Code::new(&Scheme::new(n, 2, 1).unwrap());
        let secret = vec![n as u8; len];
        let keys = vec![7; code.key_len(len)];
        code.encode_reusing(&secret, &keys, &mut shares, &mut scratch).unwrap();
        assert_eq!(shares, code.encode_with_keys(&secret, &keys).unwrap());
        let three: Vec<_> = (1..=3).map(|i| (i, &shares[i - 1][..])).collect();
        code.decode_reusing(len, &three, &mut opened, &mut scratch).unwrap();
        assert_eq!(*opened, *secret);
    }
}
