//! Tables of cases for the rules. Each is about version 2 of a name, whose steps are 6, 5 and 4.

use staircase_proto::internal::CheckedManifest;
use staircase_proto::{NodeNumber, v1};

use super::place::{Medium, Place, ShareId};
use super::record::{Record, Share};
use super::rules::{self, Abandon, AbandonMode, Arrival, Committer, StageMode};
use crate::error::Error;

const PROOF: &[u8] = &[7; 32];

fn version(counter: u64) -> v1::Version {
    v1::Version { counter, ..v1::Version::default() }
}

fn new_record(counter: u64, content: Option<v1::Content>) -> Record {
    let manifest = v1::Manifest {
        name: "name".into(),
        version: Some(version(counter)),
        content,
        proof_hash: v1::Manifest::hash_of_proof(PROOF),
        ..v1::Manifest::default()
    };
    Record::new(&CheckedManifest::new(Some(manifest)).unwrap(), 0)
}

fn tombstone(counter: u64) -> Record {
    new_record(counter, None)
}

fn object(counter: u64) -> Record {
    let content = v1::Content {
        scheme: Some(v1::Scheme { n: 6, k: 2, z: 2, steps: vec![6, 5, 4] }),
        nodes: (1..=6).collect(),
        key_hash: vec![1; 32].into(),
        ..v1::Content::default()
    };
    new_record(counter, Some(content))
}

fn share(slots: &[u32]) -> Share {
    let place = Place { id: ShareId(slots[0].into()), medium: Medium::Files };
    Share::new(place, vec![100; slots.len()], slots.to_vec())
}

/// An object gets a share whose key shares are in slots 1, 2 and 3.
fn staged(mut record: Record) -> Record {
    record.state.staged = true;
    record.state.share = (!record.is_tombstone()).then(|| share(&[1, 2, 3]));
    record
}

fn committed(mut record: Record) -> Record {
    record.state.committed = true;
    record.state.proof = PROOF.to_vec();
    record
}

fn abandoned(mut record: Record) -> Record {
    record.state.abandoned = true;
    record
}

fn raised(mut record: Record, threshold: u32) -> Record {
    record.raise(threshold).unwrap();
    record
}

/// The outcome in words, or the name of the error.
fn describe<T>(result: Result<T, Error>, words: impl FnOnce(T) -> String) -> String {
    result.map_or_else(|error| format!("{error:?}"), words)
}

fn slots(record: &Record) -> Vec<u32> {
    record.state.share.clone().unwrap_or_default().slots
}

#[test]
fn a_share_must_fit_its_manifest() {
    for (record, step_count, node, expected) in [
        (object(2), 3, 1, "Some(4)"),
        (object(2), 1, 6, "Some(6)"),
        (object(2), 0, 1, "StepLengths"),
        (object(2), 4, 1, "StepLengths"),
        (object(2), 3, 7, "NotOurShare"),
        (tombstone(2), 0, 7, "None"),
        (tombstone(2), 1, 1, "StepLengths"),
    ] {
        let node = NodeNumber::new(node).unwrap();
        let threshold = rules::threshold_of_share(&record.manifest, step_count, node);
        assert_eq!(describe(threshold, |threshold| format!("{threshold:?}")), expected);
    }
}

#[test]
fn a_stage_never_undoes_a_delete_or_a_truncation() {
    use StageMode::{KeepExisting, Replace};
    let cases = [
        (KeepExisting, None, None, "keep [7, 8, 9], erase []"),
        (KeepExisting, None, Some(tombstone(1)), "keep [7, 8, 9], erase []"),
        (KeepExisting, None, Some(object(3)), "keep [7, 8, 9], erase [], superseded"),
        (KeepExisting, None, Some(tombstone(3)), "nothing"),
        (Replace, None, Some(tombstone(3)), "nothing"),
        (KeepExisting, Some(staged(object(2))), None, "nothing"),
        (KeepExisting, Some(staged(tombstone(2))), None, "OtherManifest"),
        (KeepExisting, Some(raised(committed(object(2)), 5)), None, "keep [7, 8], erase [9]"),
        (Replace, Some(staged(object(2))), None, "keep [7, 8, 9], erase [1, 2, 3]"),
        (Replace, Some(raised(staged(object(2)), 6)), None, "keep [7], erase [1, 8, 9]"),
        (Replace, Some(staged(tombstone(2))), None, "keep [7, 8, 9], erase []"),
    ];
    let manifest = &object(2).manifest;
    for (case, (mode, held, current, expected)) in cases.into_iter().enumerate() {
        let arrival =
            Arrival { manifest, share: Some(share(&[7, 8, 9])), threshold: Some(4), mode };
        let stage = rules::stage(arrival, held.as_ref(), current.map(committed).as_ref(), 0);
        let outcome = describe(stage, |stage| {
            let Some(stage) = stage else { return "nothing".into() };
            assert!(stage.record.state.staged);
            assert_eq!(stage.record.state.committed, held.is_some_and(|held| held.state.committed));
            let erased: Vec<_> = stage.garbage.into_iter().flat_map(|item| item.slots).collect();
            let superseded = if stage.is_superseded { ", superseded" } else { "" };
            format!("keep {:?}, erase {erased:?}{superseded}", slots(&stage.record))
        });
        assert_eq!(outcome, expected, "case {case}");
    }
}

#[test]
fn what_a_commit_does_depends_on_who_asks() {
    // The outcomes are for the author, another writer and a reader.
    let cases = [
        (object(2), Some(staged(object(2))), Some(object(1)), ["commit"; 3]),
        (object(2), None, None, ["NotStaged", "commit", "ReaderCommit"]),
        (object(2), Some(abandoned(staged(object(2)))), None, ["NotStaged", "commit", "commit"]),
        (object(2), Some(committed(object(2))), Some(object(2)), ["nothing"; 3]),
        (object(2), Some(staged(object(2))), Some(object(3)), ["nothing"; 3]),
        (object(2), None, Some(tombstone(3)), ["nothing"; 3]),
        (object(2), Some(staged(tombstone(2))), None, ["OtherManifest"; 3]),
        (tombstone(2), Some(staged(tombstone(2))), Some(object(1)), ["commit, erase"; 3]),
        (tombstone(2), None, Some(object(1)), ["NotStaged", "commit, erase", "ReaderCommit"]),
        (tombstone(2), Some(committed(tombstone(2))), Some(tombstone(2)), ["erase"; 3]),
        (tombstone(2), None, Some(object(3)), ["erase", "erase", "nothing"]),
    ];
    for (case, (asked, held, current, expected)) in cases.into_iter().enumerate() {
        let current = current.map(committed);
        let outcomes = [Committer::Author, Committer::Writer, Committer::Reader].map(|by| {
            let commit =
                rules::commit(&asked.manifest, PROOF, by, held.as_ref(), current.as_ref(), 0);
            describe(commit, |commit| {
                if let Some(record) = &commit.new_current {
                    assert_eq!(*record, committed(held.as_ref().unwrap_or(&asked).clone()));
                }
                match (commit.new_current, commit.erases_earlier) {
                    (Some(_), true) => "commit, erase".into(),
                    (Some(_), false) => "commit".into(),
                    (None, true) => "erase".into(),
                    (None, false) => "nothing".into(),
                }
            })
        });
        assert_eq!(outcomes, expected, "case {case}");
    }
}

#[test]
fn what_may_have_been_committed_is_not_abandoned() {
    // The outcomes are for the first round and the second.
    let cases = [
        (None, None, ["nothing", "nothing"]),
        (Some(staged(object(2))), Some(object(1)), ["abandoned: true", "remove 2"]),
        (Some(committed(staged(object(2)))), Some(object(2)), ["Committed", "Committed"]),
        (Some(staged(object(2))), Some(object(3)), ["Committed", "remove 2"]),
        (None, Some(object(3)), ["Committed", "nothing"]),
    ];
    for (case, (held, current, expected)) in cases.into_iter().enumerate() {
        let current = current.map(committed);
        let outcomes = [AbandonMode::RefuseCommit, AbandonMode::Erase].map(|mode| {
            let abandon = rules::abandon(version(2), mode, held.clone(), current.as_ref());
            describe(abandon, |abandon| match abandon {
                Abandon::Nothing => "nothing".into(),
                Abandon::Write(record) => format!("abandoned: {}", record.state.abandoned),
                Abandon::Remove(record) => format!("remove {}", record.version().counter),
            })
        });
        assert_eq!(outcomes, expected, "case {case}");
    }
}

#[test]
fn only_the_current_tombstone_is_forgotten_and_the_floor_only_rises() {
    let cases = [
        (Some(tombstone(2)), 1, Some(Some(2))),
        (Some(tombstone(2)), 2, Some(None)),
        (Some(tombstone(2)), 9, Some(None)),
        (Some(tombstone(1)), 0, None),
        (Some(tombstone(3)), 0, None),
        (Some(object(2)), 0, None),
        (None, 0, None),
    ];
    for (case, (current, floor, expected)) in cases.into_iter().enumerate() {
        let forget = rules::forget(version(2), current.map(committed), floor);
        assert_eq!(forget.map(|forget| forget.new_floor), expected, "case {case}");
    }
}

#[test]
fn a_truncate_only_raises_and_spares_what_lies_beneath_a_staged_version() {
    let cases = [
        (committed(staged(object(2))), 6, "6: keep [1], erase [2, 3] and earlier versions"),
        (committed(staged(object(2))), 4, "4: keep [1, 2, 3], erase [] and earlier versions"),
        (committed(object(2)), 5, "5: keep [], erase [] and earlier versions"),
        (staged(object(2)), 5, "5: keep [1, 2], erase [3]"),
        (raised(staged(object(2)), 6), 5, "6: keep [1], erase []"),
        (staged(object(2)), 3, "NotAStep { threshold: 3, steps: [6, 5, 4] }"),
        (committed(tombstone(2)), 0, "NotAStep { threshold: 0, steps: [] }"),
    ];
    for (held, threshold, expected) in cases {
        let outcome = describe(rules::truncate(&held, threshold), |truncate| {
            let threshold = truncate.record.state.threshold;
            let erased = truncate.cut.map(|cut| cut.slots).unwrap_or_default();
            let earlier = if truncate.erases_earlier { " and earlier versions" } else { "" };
            format!("{threshold}: keep {:?}, erase {erased:?}{earlier}", slots(&truncate.record))
        });
        assert_eq!(outcome, expected);
    }
}
