//! Which sets of shares to try when some shares are wrong.

use crate::Scheme;

/// The most sets that one search tries, for `shares` shares. Up to 16 shares that is every set; for
/// more it shrinks with the cost of a try, down to enough for finding one wrong share among 255.
fn max_tries(shares: usize) -> usize {
    ((1u64 << 32) / (shares.max(1) as u64).pow(3)).min(1 << 16) as usize
}

fn binomial(of: usize, choose: usize) -> f64 {
    (0..choose).map(|i| (of - i) as f64 / (i + 1) as f64).product()
}

/// The sets of `size` of `members`. Those within the first `size + e` members come before all
/// others, so `e` wrong shares are escaped early wherever they are.
fn sets(members: Vec<usize>, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let count = members.len();
    let next = move |set: &Vec<usize>| {
        let movable = |&i: &usize| set[i] + 1 < set.get(i + 1).copied().unwrap_or(count);
        let moved = (0..size).find(movable)?;
        Some((0..moved).chain([set[moved] + 1]).chain(set[moved + 1..].iter().copied()).collect())
    };
    let positions = std::iter::successors(Some((0..size).collect()), next);
    positions.map(move |set| set.into_iter().map(|at| members[at]).collect())
}

/// Steps, each with a set of d positions in `held`, which says how many steps each share has. The
/// steps with the fewest sets come first, unless `only` names one.
pub(super) fn candidates(
    scheme: &Scheme,
    held: &[usize],
    only: Option<usize>,
) -> impl Iterator<Item = (usize, Vec<usize>)> + use<> {
    let members = |step| (0..held.len()).filter(|&i| held[i] > step).collect::<Vec<_>>();
    let mut steps: Vec<_> =
        scheme.steps().iter().enumerate().map(|(step, &d)| (step, d, members(step))).collect();
    steps.retain(|(step, d, members)| members.len() >= *d && only.is_none_or(|only| only == *step));
    steps.sort_by(|a, b| binomial(a.2.len(), a.1).total_cmp(&binomial(b.2.len(), b.1)));
    // If no smaller set of the same shares was all right, no larger one is.
    let useful = |at: usize| {
        !steps[..at].iter().any(|tried| tried.1 < steps[at].1 && tried.2 == steps[at].2)
    };
    let steps: Vec<_> =
        (0..steps.len()).filter(|&at| useful(at)).map(|at| steps[at].clone()).collect();
    let tries = steps
        .into_iter()
        .flat_map(|(step, d, members)| sets(members, d).map(move |set| (step, set)));
    tries.take(max_tries(held.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn up_to_16_shares_every_set_of_t_is_tried() {
        for n in 2..=16 {
            for t in 2..=n {
                let scheme = Scheme::new(n, 1, t - 1).unwrap();
                let tries = candidates(&scheme, &vec![n; n], None).map(|(_, set)| set);
                let sets: std::collections::BTreeSet<_> =
                    tries.filter(|set| set.len() == t).collect();
                assert_eq!(sets.len() as f64, binomial(n, t).round(), "n = {n}, t = {t}");
            }
        }
    }

    #[test]
    fn among_255_shares_the_search_is_short_and_escapes_any_one() {
        for scheme in [Scheme::new(255, 100, 100), Scheme::with_steps(255, 100, 100, &[])] {
            let tries: Vec<_> = candidates(&scheme.unwrap(), &[255; 255], None).collect();
            assert_eq!(tries.len(), 259);
            assert!((0..255).all(|wrong| tries.iter().any(|(_, set)| !set.contains(&wrong))));
        }
    }
}
