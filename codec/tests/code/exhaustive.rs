//! Every scheme, set of steps and set of shares, for n up to 7.

use std::sync::LazyLock;

use staircase_codec::{Code, Scheme};

use crate::reference::{Field, Gf256};
use crate::{prefixes, random_bytes};

/// Every subset of `first..=last`.
fn subsets(first: usize, last: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..1u32 << (last + 1 - first))
        .map(move |mask| (first..=last).filter(|i| mask >> (i - first) & 1 == 1).collect())
}

fn all_schemes() -> Vec<Scheme> {
    let mut schemes = Vec::new();
    for n in 2..=7 {
        for (k, z) in (1..n).flat_map(|k| (1..=n - k).map(move |z| (k, z))) {
            let steps = subsets(k + z + 1, n);
            schemes.extend(steps.map(|steps| Scheme::with_steps(n, k, z, &steps).unwrap()));
        }
    }
    assert_eq!(schemes.len(), 219);
    schemes
}

/// 60 is a multiple of every α here, which gives the paper's own code; the rest need padding.
const LENGTHS: [usize; 5] = [1, 2, 7, 60, 61];

#[test]
fn every_set_of_d_shares_decodes_from_its_prefixes_alone() {
    for scheme in all_schemes() {
        let code = Code::new(&scheme);
        for len in LENGTHS.into_iter().chain([0, 1001]) {
            let secret = random_bytes(1, len);
            let keys = random_bytes(2, code.key_len(len));
            let shares = code.encode_with_keys(&secret, &keys).unwrap();
            for set in subsets(1, scheme.n()).filter(|set| set.len() >= scheme.threshold()) {
                let prefix = scheme.prefix_len(len, set.len()).unwrap();
                let decoded = code.decode(len, &prefixes(&shares, &set, prefix)).unwrap();
                assert!(*decoded == *secret, "{scheme}: {len} bytes from {set:?}");
            }
        }
    }
}

static PRODUCTS: LazyLock<Vec<Vec<u8>>> =
    LazyLock::new(|| (0..=255).map(|a| (0..=255).map(|b| Gf256::mul(a, b)).collect()).collect());

fn rank(mut rows: Vec<Vec<u8>>) -> usize {
    let mut rank = 0;
    while let Some(pivot) = rows.pop() {
        let Some(column) = pivot.iter().position(|&cell| cell != 0) else { continue };
        rank += 1;
        let by_lead = &PRODUCTS[usize::from(pivot[column])];
        for row in rows.iter_mut().filter(|row| row[column] != 0) {
            let by_cell = &PRODUCTS[usize::from(row[column])];
            for (cell, &above) in row.iter_mut().zip(&pivot) {
                *cell = by_lead[usize::from(*cell)] ^ by_cell[usize::from(above)];
            }
        }
    }
    rank
}

/// How many symbols of information about a secret of `len` symbols each of `sets` holds.
///
/// The shares of a set are A·secret + B·keys. With uniform keys they hold rank [A B] − rank B
/// symbols about the secret. The real encoder gives A and B, a unit vector at a time.
fn leaks(scheme: &Scheme, len: usize, sets: &[Vec<usize>]) -> Vec<usize> {
    let code = Code::new(scheme);
    let inputs = len + code.key_len(len);
    let encode_unit = |at| {
        let mut unit = vec![0; inputs];
        unit[at] = 1;
        code.encode_with_keys(&unit[..len], &unit[len..]).unwrap()
    };
    let images: Vec<_> = (0..inputs).map(encode_unit).collect();
    let leak = |set: &Vec<usize>| {
        let seen = |shares: &Vec<Vec<u8>>| set.iter().flat_map(|i| shares[i - 1].clone()).collect();
        let map: Vec<Vec<u8>> = images.iter().map(seen).collect();
        rank(map.clone()) - rank(map[len..].to_vec())
    };
    sets.iter().map(leak).collect()
}

#[test]
fn every_set_of_z_shares_learns_nothing() {
    for scheme in all_schemes() {
        let sets: Vec<_> = subsets(1, scheme.n()).filter(|set| set.len() == scheme.z()).collect();
        for len in LENGTHS {
            assert_eq!(leaks(&scheme, len, &sets), vec![0; sets.len()], "{scheme}: {len} bytes");
        }
    }
}

/// This is why objects are sealed. It also shows that the rank test can see a leak.
#[test]
fn the_bare_code_leaks_between_z_and_the_threshold() {
    let sets = [vec![1, 2, 3], vec![1, 2, 3, 4]];
    assert_eq!(leaks(&Scheme::default(), 24, &sets), [12, 24]);
    let raised = Scheme::new(4, 1, 1).unwrap().raised_to(3).unwrap();
    assert_eq!(leaks(&raised, 6, &[vec![1, 2]]), [3]);
}
