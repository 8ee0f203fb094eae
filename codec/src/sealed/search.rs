//! Which sets of shares to try when some shares are wrong.

use crate::Scheme;

/// The most sets that one search tries, for `shares` shares. Up to 16 shares that is every set; for
/// more it shrinks with the cost of a try, down to enough for finding one wrong share among 255.
fn max_tries(shares: usize) -> usize {
    const MAX_WORK: u64 = 1 << 32;
    const MAX_TRIES: u64 = 1 << 16;
    // Each try inverts a matrix.
    let work_per_try = (shares.max(1) as u64).pow(3);
    (MAX_WORK / work_per_try).min(MAX_TRIES) as usize
}

/// The number of sets of `choose` among `of`. It is a float because it can exceed any integer type.
fn binomial(of: usize, choose: usize) -> f64 {
    (0..choose).map(|i| (of - i) as f64 / (i + 1) as f64).product()
}

/// The sets of `size` of `members`. Those within the first `size + e` members come before all
/// others, so `e` wrong shares are escaped early wherever they are.
fn sets(members: Vec<usize>, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let count = members.len();
    let first: Vec<usize> = (0..size).collect();
    let positions = std::iter::successors(Some(first), move |set| next_set(set, count));
    positions.map(move |set| set.into_iter().map(|at| members[at]).collect())
}

/// The set after `set`, whose positions ascend and are below `count`. The lowest position that has
/// room moves up by one, and those below it go back to the start.
fn next_set(set: &[usize], count: usize) -> Option<Vec<usize>> {
    let has_room = |&i: &usize| set[i] + 1 < set.get(i + 1).copied().unwrap_or(count);
    let moved = (0..set.len()).find(has_room)?;
    let mut next: Vec<usize> = (0..moved).collect();
    next.push(set[moved] + 1);
    next.extend(&set[moved + 1..]);
    Some(next)
}

/// A step at which enough shares are at hand to decode.
struct Usable {
    step: usize,
    d: usize,
    /// The shares that have this step.
    members: Vec<usize>,
}

impl Usable {
    fn set_count(&self) -> f64 {
        binomial(self.members.len(), self.d)
    }
}

/// The tries of a search, in order: each is a step, and a set of d shares to decode it from.
///
/// `steps_held` says how many steps each share has, and a set names shares by their positions in it.
/// The steps with the fewest sets come first. If `only` names a step, no other is tried.
pub(super) fn candidates(
    scheme: &Scheme,
    steps_held: &[usize],
    only: Option<usize>,
) -> impl Iterator<Item = (usize, Vec<usize>)> + use<> {
    let mut usable = Vec::new();
    for (step, &d) in scheme.steps().iter().enumerate() {
        let members: Vec<_> = (0..steps_held.len()).filter(|&at| steps_held[at] > step).collect();
        if members.len() >= d && only.is_none_or(|only| only == step) {
            usable.push(Usable { step, d, members });
        }
    }
    usable.sort_by(|a, b| a.set_count().total_cmp(&b.set_count()));

    let mut worth_trying: Vec<Usable> = Vec::new();
    for next in usable {
        // If no smaller set of the same shares was all right, no larger one is.
        let rules_out = |tried: &Usable| tried.d < next.d && tried.members == next.members;
        if !worth_trying.iter().any(rules_out) {
            worth_trying.push(next);
        }
    }
    let tries_at = |Usable { step, d, members }| sets(members, d).map(move |set| (step, set));
    worth_trying.into_iter().flat_map(tries_at).take(max_tries(steps_held.len()))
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
