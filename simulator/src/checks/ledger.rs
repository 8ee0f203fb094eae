//! What the checks remember of a run.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use parking_lot::Mutex;
use staircase_proto::{Name, NodeNumber, v1};

use crate::history::Moment;
use crate::network::message::Call;

#[derive(Default)]
pub(crate) struct Ledger(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    /// By their node and bytes, since one may arrive twice.
    key_shares: BTreeMap<(NodeNumber, Bytes), KeyShare>,
    acknowledged: Vec<Acknowledged>,
    forgets: Vec<(NodeNumber, v1::ForgetRequest)>,
    /// Each name and tombstone whose commit has reached a node.
    deletes: BTreeSet<(String, Option<v1::Version>)>,
    /// What the names of its parts start with, for each link whose commit has reached a node.
    links: BTreeMap<(String, Option<v1::Version>), String>,
    first_staged: BTreeMap<(String, v1::Version), Moment>,
    /// Each name and threshold that an admin has asked for.
    raises: BTreeSet<(String, usize)>,
}

/// A key share that has reached a node.
#[derive(Clone)]
pub(super) struct KeyShare {
    pub(super) node: NodeNumber,
    pub(super) name: String,
    pub(super) version: v1::Version,
    /// It is for a read from this many nodes.
    pub(super) step: usize,
    pub(super) bytes: Bytes,
    /// When it last did.
    pub(super) arrived: Moment,
}

/// A put or a delete that succeeded.
#[derive(Clone)]
pub(super) struct Acknowledged {
    pub(super) name: String,
    pub(super) version: v1::Version,
    /// How many disks must hold it.
    pub(super) quorum: usize,
    pub(super) began: Moment,
    pub(super) ended: Moment,
}

impl Ledger {
    /// Notes a call as it reaches `node`.
    pub(crate) fn observe_call(&self, node: NodeNumber, call: &Call, now: Moment) {
        let mut entries = self.0.lock();
        match call.method() {
            "Stage" | "Resume" => {
                for share in key_shares_in(node, call, now).unwrap_or_default() {
                    entries.first_staged.entry((share.name.clone(), share.version)).or_insert(now);
                    entries.key_shares.insert((node, share.bytes.clone()), share);
                }
            }
            "Commit" => entries.links.extend(link_in(call)),
            "Delete" => {
                let manifest = call.last_message::<v1::CommitRequest>().and_then(|it| it.manifest);
                entries.deletes.extend(manifest.map(|manifest| (manifest.name, manifest.version)));
            }
            "Forget" => entries.forgets.extend(call.last_message().map(|request| (node, request))),
            _ => {}
        }
    }

    pub(crate) fn note_raise(&self, name: &Name, threshold: usize) {
        self.0.lock().raises.insert((name.as_str().to_owned(), threshold));
    }

    pub(super) fn has_raise(&self, name: &str, threshold: usize) -> bool {
        self.0.lock().raises.contains(&(name.to_owned(), threshold))
    }

    /// When the first share of a version reached a node. `None` for a tombstone.
    pub(super) fn first_staged(&self, name: &str, version: v1::Version) -> Option<Moment> {
        self.0.lock().first_staged.get(&(name.to_owned(), version)).copied()
    }

    pub(super) fn latest_delete(&self, name: &str) -> Option<v1::Version> {
        let entries = self.0.lock();
        entries.deletes.iter().rfind(|(deleted, _)| deleted == name)?.1
    }

    /// How many tombstones of `name` that are later than `version` have reached a node.
    pub(super) fn deletes_after(&self, name: &str, version: Option<v1::Version>) -> usize {
        let entries = self.0.lock();
        entries.deletes.iter().filter(|(deleted, own)| deleted == name && *own > version).count()
    }

    pub(super) fn note_acknowledged(&self, write: Acknowledged) {
        self.0.lock().acknowledged.push(write);
    }

    pub(super) fn acknowledged(&self, name: &str) -> Vec<Acknowledged> {
        self.0.lock().acknowledged.iter().filter(|write| write.name == name).cloned().collect()
    }

    pub(super) fn key_shares(&self, name: &str) -> Vec<KeyShare> {
        self.0.lock().key_shares.values().filter(|share| share.name == name).cloned().collect()
    }

    /// The key shares of every part of the upload that a version was linked from. `None` if no link
    /// of that version has been committed.
    pub(super) fn key_shares_of_parts(
        &self,
        name: &str,
        version: v1::Version,
    ) -> Option<Vec<KeyShare>> {
        let entries = self.0.lock();
        let upload = entries.links.get(&(name.to_owned(), Some(version)))?;
        let shares = entries.key_shares.values().filter(|share| share.name.starts_with(upload));
        Some(shares.cloned().collect())
    }

    /// The tombstones of `name` that a repair has let any of `nodes` forget.
    pub(super) fn may_have_forgotten(
        &self,
        nodes: impl Fn(NodeNumber) -> bool,
        name: &str,
    ) -> Vec<v1::Version> {
        let entries = self.0.lock();
        let told =
            entries.forgets.iter().filter(|(to, request)| nodes(*to) && request.name == name);
        told.filter_map(|(_, request)| request.version).collect()
    }
}

fn link_in(commit: &Call) -> Option<((String, Option<v1::Version>), String)> {
    let manifest = commit.last_message::<v1::CommitRequest>()?.manifest?;
    Some(((manifest.name, manifest.version), manifest.content?.linked?.upload))
}

fn key_shares_in(node: NodeNumber, stage: &Call, arrived: Moment) -> Option<Vec<KeyShare>> {
    let finish = stage.share_finish()?;
    let manifest = finish.manifest?;
    let version = manifest.version?;
    let steps = manifest.content?.scheme?.steps;
    let key_share = |(bytes, step): (Bytes, u32)| KeyShare {
        node,
        name: manifest.name.clone(),
        version,
        step: step as usize,
        bytes,
        arrived,
    };
    Some(finish.key_shares.into_iter().zip(steps).map(key_share).collect())
}
