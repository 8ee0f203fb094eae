//! What a set of answers proves. Nothing here does I/O.
//!
//! Two facts carry every rule. A version's proof is revealed only once a write quorum has staged
//! it. And a write is acknowledged only once a write quorum has committed its version or a later
//! one, so at most n − q honest nodes can deny it.
//!
//! Here q is the write quorum. A node's *head* is the version that it has committed. A node
//! *denies* a version if its head is earlier. Up to z nodes may lie, so a statement is *vouched
//! for* if more than z make it: one of those is honest.
//!
//! A blank or restored node is *joining*, and the others are *members*. A joining node may have
//! acknowledged a write and forgotten it. So it can vouch for what it has, but it denies nothing.

use std::cmp::Reverse;

use staircase_codec::Scheme;
use staircase_proto::NodeNumber;
use staircase_proto::v1::{Standing, Version};

use crate::{Answer, Held, Manifest, ObjectInfo};

/// The answers of distinct nodes about one name.
pub(crate) type Answers = [(NodeNumber, Answer)];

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
    /// Nothing later than this version has been acknowledged, unless both are tombstones.
    Current(Current),
    /// No version has been acknowledged, or the last was a tombstone that is being forgotten.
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

/// Whether the nodes can still be asked again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attempt {
    /// They can, and a disagreement may be only a write under way.
    Early,
    /// Asking again and again has not changed the picture.
    Last,
}

impl Verdict {
    /// Whether the name is known to be absent or deleted.
    pub fn is_no_object(&self) -> bool {
        match self {
            Self::Current(current) => current.manifest.is_tombstone(),
            Self::Absent => true,
            Self::Unsure => false,
        }
    }
}

impl Current {
    /// Describes the object. `None` for a tombstone.
    pub fn info(&self) -> Option<ObjectInfo> {
        self.manifest.info(self.threshold)
    }
}

/// The least q for which both of these hold.
pub(crate) fn write_quorum(n: usize, t: usize) -> usize {
    // Two quorums share at least 2q − n ≥ t nodes, of which at least t − z = k are honest. So what
    // one quorum has staged, any other has t shares of.
    let two_quorums_share_t = (n + t).div_ceil(2);
    // q + t > n, so the t nodes that a read needs include one that took the last write.
    let any_t_meet_a_quorum = n - t + 1;
    two_quorums_share_t.max(any_t_meet_a_quorum)
}

/// The fewest nodes that can read, given the scheme's `steps` and the threshold of each share.
pub(crate) fn threshold_in_force(steps: &[usize], shares: &[usize]) -> Option<usize> {
    // A read from d nodes needs d shares that have not been cut shorter than its step.
    let readable = |&d: &usize| shares.iter().filter(|&&threshold| threshold <= d).count() >= d;
    steps.iter().copied().rfind(readable)
}

impl Quorums {
    pub(crate) fn new(scheme: &Scheme) -> Self {
        let n = scheme.n();
        let t = scheme.threshold();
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

    /// Any set of this many nodes meets every write quorum, since a write misses at most n − q.
    pub(crate) fn meeting_every_write(&self) -> usize {
        self.n - self.write + 1
    }

    /// Whether, of nodes with these standings, one would remember any acknowledged write.
    pub(crate) fn remember_every_write(&self, standings: impl Iterator<Item = Standing>) -> bool {
        let mut members = 0;
        let mut blank = 0;
        for standing in standings {
            members += usize::from(standing == Standing::Member);
            blank += usize::from(standing == Standing::Blank);
        }
        // With more than n − t blank nodes, nothing from before they began can be read any more, and
        // t of them meet the quorum of any write since. This is how a new cluster looks if each of
        // its nodes was made blank by hand.
        let began_afresh = blank > self.n - self.t && blank >= self.t;
        members >= self.meeting_every_write() || began_afresh
    }

    /// The (z + 1)th highest of `values`. An honest node said that or more, so no z nodes can push
    /// it up.
    pub fn vouched<T: Ord>(&self, values: impl Iterator<Item = T>) -> Option<T> {
        let mut values: Vec<_> = values.collect();
        values.sort_unstable();
        values.into_iter().nth_back(self.z)
    }

    /// So many denials disprove a claim. Even if z of the deniers lie, n − q + 1 are honest. Those meet
    /// every write quorum in at least one node, which would not deny what that quorum took.
    pub(crate) fn disproving(&self) -> usize {
        self.meeting_every_write() + self.z
    }

    /// The latest version that some node shows the proof for, and whose manifest more than z hold.
    ///
    /// One of those holders is honest, so a real writer made the manifest. The proof matches the
    /// hash in it, so that writer had staged it on a quorum, whichever node shows the proof.
    pub(crate) fn latest_credible(&self, answers: &Answers) -> Option<Current> {
        let mut heads: Vec<_> =
            answers.iter().filter_map(|(_, answer)| answer.committed.as_ref()).collect();
        heads.sort_by_key(|head| Reverse(head.manifest.version()));
        heads.iter().find_map(|head| {
            let thresholds = holdings(answers, &head.manifest).map(|held| held.threshold);
            // With z holders or fewer, no threshold is vouched for, and neither is the version.
            let threshold = self.vouched(thresholds)?;
            Some(Current { manifest: head.manifest.clone(), threshold })
        })
    }

    /// Which version is current: the latest credible one, if enough nodes have answered and nothing
    /// later can have been acknowledged. A read never falls back to an earlier version.
    pub(crate) fn decide(&self, answers: &Answers, attempt: Attempt) -> Verdict {
        let latest = self.latest_credible(answers);
        let version = latest.as_ref().map(|current| current.manifest.version());
        let enough_answers = answers.len() >= self.answers_needed(latest.as_ref());
        let is_settled =
            self.nothing_later(answers, version, attempt) || self.is_deleted_either_way(answers);
        if !enough_answers || !is_settled || !self.remember_every_write(standings(answers)) {
            return Verdict::Unsure;
        }
        latest.map_or(Verdict::Absent, Verdict::Current)
    }

    /// The fewest answers on which `latest` may be taken for current. They always meet the quorum
    /// of every acknowledged write, since t is at least n − q + 1.
    fn answers_needed(&self, latest: Option<&Current>) -> usize {
        match latest {
            // An object with a lower threshold than the cluster's must read from fewer than t nodes.
            Some(current) if !current.manifest.is_tombstone() => {
                current.threshold.min(self.t).max(self.meeting_every_write())
            }
            _ => self.t,
        }
    }

    /// Whether no acknowledged object can be current: the latest credible version is no object, and
    /// every later claim is a tombstone. True or false, such claims lead to the same answer.
    ///
    /// They cannot always be disproved. A repair that is cut off leaves a tombstone on z nodes or
    /// fewer, and those that have forgotten it may be too few to outvote them.
    pub(crate) fn shows_no_object(&self, answers: &Answers) -> bool {
        let latest = self.latest_credible(answers);
        let version = latest.as_ref().map(|current| current.manifest.version());
        let agrees = |answer: &Answer| answer.head() <= version || answer.tombstone().is_some();
        answers.len() >= self.t
            && self.remember_every_write(standings(answers))
            && latest.is_none_or(|current| current.manifest.is_tombstone())
            && answers.iter().all(|(_, answer)| agrees(answer))
    }

    /// A read needs all n answers for that, because the claim is not written back. If it is a delete
    /// whose writer died, a node that was not heard might show the object to the next reader.
    fn is_deleted_either_way(&self, answers: &Answers) -> bool {
        answers.len() == self.n && self.shows_no_object(answers)
    }

    /// Whether a tombstone that is later than `version` may have been acknowledged, and is too young
    /// to have been forgotten. A read need not settle that, but liars may be hiding a delete.
    pub fn may_hide_a_delete(&self, answers: &Answers, version: Option<Version>) -> bool {
        let tombstones = answers.iter().filter_map(|(_, answer)| answer.tombstone());
        let mut young = tombstones.filter(|tombstone| tombstone.is_kept);
        // A 0.1.0 node forgets a tombstone however young it is, and its floor then shows that.
        let floor = self.vouched(answers.iter().map(|(_, answer)| answer.counter_floor));
        let is_open = |claim: Version| Some(claim) > version && Some(claim.counter) > floor;
        young.any(|tombstone| is_open(tombstone.manifest.version()))
            && !self.nothing_later(answers, version, Attempt::Early)
    }

    /// Whether the answers rule out an acknowledged version later than `version`.
    fn nothing_later(&self, answers: &Answers, version: Option<Version>, attempt: Attempt) -> bool {
        let deniers = members(answers).filter(|answer| answer.head() <= version).count();

        // The answers meet every write quorum, and no node claims anything later. A later write
        // stays hidden only if every node in which they meet lies.
        let nobody_claims = answers.iter().all(|(_, answer)| answer.head() <= version);

        let disproved = deniers >= self.disproving();

        // More than z nodes may be wrong, each in its own way, and must not block a name for good.
        // An acknowledged version is on q − z honest nodes, and with n members we have heard
        // them all. If that is two or more, a claim that no second node shares was not acknowledged.
        let outvoted = attempt == Attempt::Last
            && members(answers).count() == self.n
            && deniers >= self.t
            && self.write >= self.z + 2
            && later_claims_are_all_alone(answers, version);

        nobody_claims || disproved || outvoted
    }
}

/// The answers that can deny something.
pub(crate) fn members(answers: &Answers) -> impl Iterator<Item = &Answer> {
    answers.iter().map(|(_, answer)| answer).filter(|answer| !answer.is_joining())
}

pub(crate) fn standings(answers: &Answers) -> impl Iterator<Item = Standing> {
    answers.iter().map(|(_, answer)| answer.standing)
}

/// What each node that has this very manifest, staged or committed, holds of it.
fn holdings<'a>(answers: &'a Answers, manifest: &'a Manifest) -> impl Iterator<Item = &'a Held> {
    answers.iter().filter_map(|(_, answer)| answer.holding(manifest))
}

/// Whether each head that is later than `version` is held by one node only.
fn later_claims_are_all_alone(answers: &Answers, version: Option<Version>) -> bool {
    let heads = answers.iter().filter_map(|(_, answer)| answer.committed.as_ref());
    let mut later = heads.filter(|head| Some(head.manifest.version()) > version);
    later.all(|claim| holdings(answers, &claim.manifest).count() == 1)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use staircase_proto::v1;

    use super::*;
    use crate::counter::{MAX_LEAP, NoCounter};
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
        Held {
            manifest,
            staged: true,
            threshold,
            age: Default::default(),
            damaged: false,
            is_kept: false,
        }
    }

    /// One word a node: its committed counter (0 for none), then `+` and a staged one. A `b` or an
    /// `r` in front makes the node blank or restored.
    fn answers(nodes: &str) -> Vec<(NodeNumber, Answer)> {
        let answer = |word: &str| {
            let standing = match &word[..1] {
                "b" => Standing::Blank,
                "r" => Standing::Restored,
                _ => Standing::Member,
            };
            let word = word.trim_start_matches(['b', 'r']);
            let mut counters = word.split('+').map(|counter| counter.parse().unwrap());
            let committed = counters.next().filter(|&counter| counter > 0).map(|c| held(c, 4));
            Answer {
                counter_floor: 0,
                standing,
                first_step: None,
                cluster_record: None,
                committed,
                staged: counters.map(|counter| held(counter, 4)).collect(),
            }
        };
        NodeNumber::all(255).zip(nodes.split(' ').map(answer)).collect()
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
            ("r1 1 1 1", Some(1), "a joining node vouches for what it has"),
            ("r1 r1 r1 1", UNSURE, "but three may hide a write that the fourth missed"),
            ("b0 b0 b0 0", UNSURE, "or a whole name"),
            ("2 2 r1 r1 r1 1", UNSURE, "and they disprove no claim"),
            ("2 2 2 r1 r1 r1", Some(2), "more than z members remember"),
            ("b0 b0 b0 b0", Some(0), "a new cluster"),
            ("b0 b0 b0 b0 b0 1", UNSURE, "a survivor is not outvoted"),
        ] {
            let decided = match default().decide(&answers(nodes), Attempt::Early) {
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
        assert_eq!(quorums.decide(&answers("9 8 7 6 1 1"), Attempt::Early), Verdict::Unsure);
        assert!(matches!(
            quorums.decide(&answers("9 8 7 6 1 1"), Attempt::Last),
            Verdict::Current(_)
        ));
        assert_eq!(quorums.decide(&answers("9 8 7 1 1"), Attempt::Last), Verdict::Unsure);
        let small = Quorums::new(&Scheme::new(5, 1, 2).unwrap());
        assert_eq!(small.decide(&answers("1 1 1 2 2"), Attempt::Last), Verdict::Unsure);
    }

    #[test]
    fn a_half_forgotten_tombstone_leaves_the_name_absent_and_hides_no_later_write() {
        let quorums = Quorums::new(&Scheme::new(2, 1, 1).unwrap());
        let mut answers = answers("7 0");
        assert_eq!(quorums.decide(&answers, Attempt::Last), Verdict::Unsure, "an object's claim");

        let claim = answers[0].1.committed.as_mut().unwrap();
        let tombstone = v1::Manifest { content: None, ..claim.manifest.to_message() };
        claim.manifest = Manifest::new(tombstone).unwrap();
        assert_eq!(quorums.decide(&answers, Attempt::Early), Verdict::Absent);
        assert_eq!(quorums.next_counter(&answers, now()), Ok(8));

        let larger = Quorums::new(&Scheme::new(5, 1, 2).unwrap());
        answers.extend(NodeNumber::all(4).skip(2).map(|node| (node, Answer::default())));
        assert_eq!(larger.decide(&answers, Attempt::Last), Verdict::Unsure, "one node is unheard");
    }

    fn now() -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
    }

    #[test]
    fn a_counter_passes_the_floor_of_a_single_node() {
        let mut answers = answers("0 0 0 0 0");
        answers[4].1.counter_floor = 9;
        assert_eq!(default().next_counter(&answers, now()), Ok(10));
        answers[4].1.counter_floor = MAX_LEAP + 1;
        assert_eq!(default().next_counter(&answers, now()), Ok(1));
        answers[4].1.committed = Some(held(3, 4));
        assert_eq!(default().next_counter(&answers, now()), Ok(4), "its head counts");
    }

    #[test]
    fn a_far_counter_is_passed_unless_enough_nodes_deny_it() {
        let far = 3 * MAX_LEAP;
        // Nodes 1 and 2 have forgotten a tombstone that node 3 missed, and nodes 4 and 5 lie.
        let mut answers = answers("0 0 0 0 0 0");
        answers[..2].iter_mut().for_each(|(_, answer)| answer.counter_floor = far);
        assert_eq!(default().next_counter(&answers[..5], now()), Ok(far + 1));
        assert_eq!(default().next_counter(&answers, now()), Ok(1));
    }

    #[test]
    fn z_nodes_move_neither_the_counter_nor_the_threshold() {
        let huge = u64::MAX;
        let next = |nodes: &str| default().next_counter(&answers(nodes), now());
        assert_eq!(next(&format!("{huge} {huge} 3 3 2 2")), Ok(4));
        assert_eq!(next(&format!("{huge} {huge} 3 3 2")), Err(NoCounter::OpenClaim));
        assert_eq!(next(&format!("{huge} {huge} {huge} 3 2")), Err(NoCounter::UsedUp));
        assert_eq!(next("2 1+2 1+2 1 1"), Ok(3));
        // Two liars and a stale node must not push a write under an acknowledged one.
        assert_eq!(next("3 3 1 1 1"), Ok(4));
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
