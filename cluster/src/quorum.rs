//! What a set of answers proves. Nothing here does I/O.
//!
//! Two facts carry every rule. A version's proof is revealed only once a write quorum has staged
//! it. And a write is acknowledged only once a write quorum has committed its version or a later
//! one, so at most n − q honest nodes can deny it.

use staircase_codec::Scheme;

use staircase_proto::v1::Version;

use crate::{Answer, Held, Manifest};

/// The sizes that follow from a cluster's scheme.
#[derive(Debug, Clone, Copy)]
pub struct Quorums {
    /// Nodes in the cluster.
    pub n: usize,
    /// The word of this many nodes counts for nothing.
    pub z: usize,
    /// The cluster's threshold.
    pub t: usize,
    /// Nodes that a write needs.
    pub write: usize,
}

/// What the answers say of a name.
#[derive(Debug, Clone, PartialEq)]
pub enum Verdict {
    /// Nothing later than this version has been acknowledged.
    Current(Current),
    /// No version has been acknowledged.
    Absent,
    /// More answers, or later ones, are needed.
    Unsure,
}

/// A version that more than z nodes vouch for.
#[derive(Debug, Clone, PartialEq)]
pub struct Current {
    /// Its manifest.
    pub manifest: Manifest,
    /// The highest threshold that more than z nodes vouch for.
    pub threshold: usize,
}

/// Two such quorums share t nodes, and any t nodes include one of each.
fn write_quorum(n: usize, t: usize) -> usize {
    (n + t).div_ceil(2).max(n - t + 1)
}

/// The fewest nodes that can read, given the threshold of each share.
pub(crate) fn threshold_in_force(steps: &[usize], shares: &[usize]) -> Option<usize> {
    let readable = |&d: &usize| shares.iter().filter(|&&threshold| threshold <= d).count() >= d;
    steps.iter().copied().rfind(readable)
}

impl Quorums {
    pub(crate) fn new(scheme: &Scheme) -> Self {
        let (n, t) = (scheme.n(), scheme.threshold());
        Self { n, z: scheme.z(), t, write: write_quorum(n, t) }
    }

    /// Nodes that the write of an object with `threshold` needs. It is never below the cluster's
    /// quorum, which readers rely on for versions that they have not seen.
    pub fn write_for(&self, threshold: usize) -> usize {
        self.write.max(write_quorum(self.n, threshold))
    }

    /// Any two sets of this many nodes meet.
    pub(crate) fn majority(&self) -> usize {
        self.n / 2 + 1
    }

    /// The (z + 1)th highest of `values`: no z nodes can push it up.
    pub fn vouched<T: Ord>(&self, values: impl Iterator<Item = T>) -> Option<T> {
        let mut values: Vec<_> = values.collect();
        values.sort_unstable();
        values.into_iter().nth_back(self.z)
    }

    /// A counter above that of every acknowledged version, given a quorum of answers.
    ///
    /// If they are not `decided`, the highest claim may be the true one and has to be passed; `None`
    /// if it is so far ahead that passing it would let a node use the counter up.
    pub fn next_counter(&self, answers: &[(usize, Answer)], decided: bool) -> Option<u64> {
        const MAX_LEAP: u64 = 1 << 24;
        let highest = |answer: &Answer| answer.all().map(|h| h.manifest.version().counter).max();
        let counters = answers
            .iter()
            .map(|(_, answer)| highest(answer).unwrap_or(0).max(answer.counter_floor));
        let vouched = self.vouched(counters).unwrap_or(0);
        let claims = answers.iter().filter_map(|(_, answer)| answer.head()).filter(|_| !decided);
        let passed = claims.map(|version| version.counter).fold(vouched, u64::max);
        passed.checked_add(1).filter(|_| passed - vouched <= MAX_LEAP)
    }

    /// The latest version that some node shows the proof for, and whose manifest more than z hold.
    pub fn latest_credible(&self, answers: &[(usize, Answer)]) -> Option<Current> {
        let mut heads: Vec<_> = answers.iter().filter_map(|(_, a)| a.committed.as_ref()).collect();
        heads.sort_by_key(|held| std::cmp::Reverse(held.manifest.version()));
        heads.iter().find_map(|head| {
            let holdings = answers.iter().filter_map(|(_, answer)| answer.holding(&head.manifest));
            let threshold = self.vouched(holdings.map(|held| held.threshold))?;
            Some(Current { manifest: head.manifest.clone(), threshold })
        })
    }

    /// Whether no two nodes claim the same version after `version`, as the honest holders of an
    /// acknowledged one would.
    fn all_alone(&self, answers: &[(usize, Answer)], version: Option<Version>) -> bool {
        let claims =
            answers.iter().filter_map(|(_, a)| a.committed.as_ref().filter(|_| a.head() > version));
        let holders = |claim: &Held| {
            answers.iter().filter(|(_, a)| a.holding(&claim.manifest).is_some()).count()
        };
        self.write >= self.z + 2 && claims.map(holders).all(|holders| holders == 1)
    }

    /// Decides from the answers of distinct nodes.
    ///
    /// `settled` says that asking again and again has not changed the picture. Then, if all n have
    /// answered, t that agree are enough to outvote others that agree with nobody.
    pub fn decide(&self, answers: &[(usize, Answer)], settled: bool) -> Verdict {
        let latest = self.latest_credible(answers);
        let version = latest.as_ref().map(|current| current.manifest.version());
        let deniers = answers.iter().filter(|(_, answer)| answer.head() <= version).count();
        let honest_deniers_needed = self.n - self.write + 1;
        let needed = match &latest {
            Some(current) if current.manifest.layout().is_some() => {
                current.threshold.min(self.t).max(honest_deniers_needed)
            }
            _ => self.t,
        };
        // Falling back is never allowed, so a claim of anything later must be disproved, even if z
        // of those who deny it are lying.
        let disproved = deniers == answers.len()
            || deniers >= honest_deniers_needed + self.z
            || (settled
                && answers.len() == self.n
                && deniers >= self.t
                && self.all_alone(answers, version));
        if !disproved || answers.len() < needed {
            return Verdict::Unsure;
        }
        latest.map_or(Verdict::Absent, Verdict::Current)
    }
}

#[cfg(test)]
mod tests {
    use staircase_proto::v1;

    use super::*;
    use crate::scheme_to_wire;

    fn held(counter: u64, threshold: usize) -> Held {
        let content = v1::Content {
            scheme: Some(scheme_to_wire(&Scheme::default())),
            nodes: (1..=6).collect(),
            stripe_size: 1024,
            key_hash: vec![0; 32].into(),
            ..Default::default()
        };
        let version = Some(v1::Version { counter, ..Default::default() });
        let manifest = v1::Manifest {
            name: "a".into(),
            version,
            content: Some(content),
            written_at_ms: 0,
            proof_hash: vec![0; 32].into(),
        };
        let manifest = Manifest::new(manifest).unwrap();
        Held { manifest, staged: true, threshold, age: Default::default(), damaged: false }
    }

    /// One word a node: its committed counter (0 for none), then `+` and a staged one.
    fn answers(nodes: &str) -> Vec<(usize, Answer)> {
        let answer = |word: &str| {
            let mut counters = word.split('+').map(|counter| counter.parse().unwrap());
            let committed = counters.next().filter(|&counter| counter > 0).map(|c| held(c, 4));
            Answer {
                counter_floor: 0,
                first_step: None,
                committed,
                staged: counters.map(|counter| held(counter, 4)).collect(),
            }
        };
        (1..).zip(nodes.split(' ').map(answer)).collect()
    }

    fn default() -> Quorums {
        Quorums::new(&Scheme::default())
    }

    #[test]
    fn verdicts() {
        const UNSURE: Option<u64> = None;
        for (nodes, expected, why) in [
            ("1 1 1 1 1 1", Some(1), "all agree"),
            ("2 2 2 1", Some(2), "t nodes, one of them stale"),
            ("1 1 1", UNSURE, "fewer than t"),
            ("0 0 0 0", Some(0), "absent"),
            ("0 0 0", UNSURE, "too few to call it absent"),
            ("1+2 1+2 1+2 1+2 1+2 1+2", Some(1), "staged is not visible"),
            ("2 1+2 1+2 1+2 1", Some(2), "a writer died in its commit"),
            ("9 9 1 1 1 1", Some(1), "z nodes cannot invent a version"),
            ("9 9 0 0 0 0", Some(0), "nor a name"),
            ("2 2 1 1 1", UNSURE, "nor, with a stale node, roll one back"),
            ("9 1 1 1 1", Some(1), "one node cannot block four"),
            ("2 1 1 1", UNSURE, "no fallback without a quorum"),
            ("4 3 2 1 1 1", UNSURE, "too many are ahead"),
        ] {
            let decided = match default().decide(&answers(nodes), false) {
                Verdict::Current(current) => Some(current.manifest.version().counter),
                Verdict::Absent => Some(0),
                Verdict::Unsure => UNSURE,
            };
            assert_eq!(decided, expected, "{why}");
        }
    }

    #[test]
    fn more_than_z_that_agree_with_nobody_are_outvoted_in_the_end() {
        let quorums = Quorums::new(&Scheme::new(6, 1, 1).unwrap());
        assert_eq!(quorums.decide(&answers("9 8 7 6 1 1"), false), Verdict::Unsure);
        assert!(matches!(quorums.decide(&answers("9 8 7 6 1 1"), true), Verdict::Current(_)));
        assert_eq!(quorums.decide(&answers("9 8 7 1 1"), true), Verdict::Unsure);
        let small = Quorums::new(&Scheme::new(5, 1, 2).unwrap());
        assert_eq!(small.decide(&answers("1 1 1 2 2"), true), Verdict::Unsure);
    }

    #[test]
    fn z_nodes_move_neither_the_counter_nor_the_threshold() {
        let huge = u64::MAX;
        let lying = answers(&format!("{huge} {huge} 3 3 2"));
        assert_eq!(
            [true, false].map(|decided| default().next_counter(&lying, decided)),
            [Some(4), None]
        );
        assert_eq!(default().next_counter(&answers("2 1+2 1+2 1 1"), true), Some(3));
        // Two liars and a stale node must not push a write under an acknowledged one.
        assert_eq!(default().next_counter(&answers("3 3 1 1 1"), false), Some(4));
        for (raised, expected) in [(2, 4), (3, 6)] {
            let mut answers = answers("1 1 1 1 1 1");
            answers[..raised].iter_mut().for_each(|(_, a)| a.committed = Some(held(1, 6)));
            assert_eq!(default().latest_credible(&answers).unwrap().threshold, expected);
        }
    }

    #[test]
    fn quorums_overlap_as_the_rules_assume() {
        assert_eq!(default().write, 5);
        for n in 2..=255 {
            for t in 2..=n {
                let quorum = write_quorum(n, t);
                assert!(quorum <= n && 2 * quorum - n >= t && quorum + t > n, "n = {n}, t = {t}");
            }
        }
    }

    #[test]
    fn the_old_threshold_stays_in_force_while_enough_nodes_keep_it() {
        let in_force = |shares: &[usize]| threshold_in_force(&[6, 5, 4], shares);
        assert_eq!(in_force(&[6, 6, 4, 4, 4, 4]), Some(4));
        assert_eq!(in_force(&[5, 5, 5, 4, 4, 4]), Some(5));
        assert_eq!(in_force(&[6, 5, 5, 4, 4, 4]), Some(5));
        assert_eq!(in_force(&[6, 6, 6, 6, 6]), None);
    }
}
