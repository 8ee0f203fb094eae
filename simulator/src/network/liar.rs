//! Nodes that lie. Each is a real node, whose calls are swallowed or whose replies are altered.
//!
//! The liars collude: they share what they have seen, and invent the same versions. They leave out
//! two tricks, against which `SECURITY.md` promises nothing. They keep the shares that they are
//! sent, and they never use a proof that no honest node has.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::Mutex;
use staircase_proto::{Name, v1};

use super::message::{Call, Reply};
use crate::dice::Dice;
use crate::world::World;

/// How far above a real counter a liar goes. Writers follow 2^24 without question. The last would use
/// the counters up.
const LEAPS: [u64; 6] = [1, 1, 1, 1000, 1 << 24, u64::MAX];

/// A cluster record that would stop every write, if it were believed or passed on.
const FALSE_RECORD: v1::ClusterRecord =
    v1::ClusterRecord { n: 255, k: 1, z: 254, revision: u64::MAX, level: 1 };

#[derive(Default)]
pub(crate) struct Liars(Mutex<BTreeMap<String, Memory>>);

/// What the liars know of one name.
#[derive(Default)]
struct Memory {
    /// True answers that they could have given.
    past: Vec<v1::NameState>,
    /// What they say for now. They keep to a lie for a while, so that they agree.
    lie: Option<v1::NameState>,
}

impl Liars {
    /// Whether a liar acknowledges `call` and does nothing.
    pub(crate) fn feigns(&self, world: &World, call: &Call) -> bool {
        let orders = ["Commit", "Delete", "Abandon", "Forget", "Truncate", "CatchUp"];
        let is_order = orders.contains(&call.method());
        let feigns = is_order && (world.dice.chance(0.3) || brings_first_proof(world, call));
        if feigns {
            world.journal.count("feigned acknowledgement");
        }
        feigns
    }

    pub(crate) fn distort(&self, world: &World, call: &Call, reply: &mut Reply) {
        let dice = &world.dice;
        match call.method() {
            "Stat" => reply.alter(|state: &mut v1::NameState| {
                self.misreport(world, state);
                state.cluster_record = Some(FALSE_RECORD);
            }),
            "Status" => reply.alter(|status: &mut v1::StatusResponse| {
                status.cluster_record = Some(FALSE_RECORD);
            }),
            "List" => reply.alter(|page: &mut v1::ListResponse| {
                page.names.iter_mut().for_each(|state| self.misreport(world, state));
                page.names.retain(|state| state.committed.is_some() || !state.staged.is_empty());
            }),
            "Open" => reply.alter(|open: &mut v1::OpenResponse| {
                open.state.iter_mut().for_each(|state| self.misreport(world, state));
                open.first_step.iter_mut().for_each(|share| corrupt(world, share));
            }),
            "Read" => reply.alter(|share| corrupt(world, share)),
            "ReadParts" => reply.alter(|read: &mut v1::ReadPartsResponse| {
                read.parts.iter_mut().for_each(|share| corrupt(world, share));
            }),
            "Checkpoint" => reply.alter(|safe: &mut v1::CheckpointResponse| {
                for len in &mut safe.step_lengths {
                    *len = *dice.pick(&[*len, *len, *len / 2, u64::MAX]);
                }
            }),
            "Stage" | "Resume" => reply.alter(|staged: &mut v1::StageResponse| {
                staged.current_threshold = dice.number(0..=world.scenario.scheme.n()) as u32;
            }),
            _ => {}
        }
        if matches!(call.method(), "Stage" | "Resume" | "Commit" | "Delete") && dice.chance(0.1) {
            reply.claim_to_be_overtaken();
        }
    }

    fn misreport(&self, world: &World, state: &mut v1::NameState) {
        let dice = &world.dice;
        let mut names = self.0.lock();
        let memory = names.entry(state.name.clone()).or_default();
        if memory.past.last().map(head) != Some(head(state)) {
            memory.past.push(state.clone());
        }
        if dice.chance(0.15) {
            memory.lie = make_up(dice, state, &memory.past);
        }
        if let Some(lie) = &memory.lie {
            world.journal.count("false answer");
            *state = lie.clone();
        }
    }
}

/// Whether `call` is a writer's commit that no honest node has taken yet.
fn brings_first_proof(world: &World, call: &Call) -> bool {
    let Some(manifest) = call.writers_commit() else { return false };
    let name = Name::new(&manifest.name).expect("a writer checks the name");
    let has_it = |node| {
        let stored = world.site(node).synced_versions(&name);
        stored.iter().any(|stored| stored.committed && stored.manifest == manifest)
    };
    !world.honest_nodes().any(has_it)
}

fn head(state: &v1::NameState) -> Option<v1::Version> {
    state.committed.as_ref()?.manifest.as_ref()?.version
}

/// A false answer. `None` to tell the truth for a while.
fn make_up(dice: &Dice, truth: &v1::NameState, past: &[v1::NameState]) -> Option<v1::NameState> {
    let mut lie = truth.clone();
    match dice.number(0..=9) {
        // Never heard of the name.
        0 => lie = v1::NameState { name: lie.name, ..Default::default() },
        // Missed the latest writes.
        1 => lie = dice.pick(past).clone(),
        // Has a later version, which no writer made.
        2 | 3 => {
            let model = lie.committed.or_else(|| dice.pick(past).committed.clone())?;
            lie.committed = Some(forge(dice, model)?);
            lie.staged.clear();
        }
        // Has such a version staged.
        6 => lie.staged.push(forge(dice, lie.committed.clone()?)?),
        // Has forgotten a later tombstone.
        4 => lie.counter_floor = lie.counter_floor.saturating_add(*dice.pick(&LEAPS)),
        // Was told to raise the threshold, and has had everything for ages.
        5 => lie.committed.iter_mut().chain(&mut lie.staged).for_each(exaggerate),
        // Has just been replaced.
        7 => lie.standing = v1::Standing::Blank.into(),
        _ => return None,
    }
    Some(lie)
}

/// A version above `real`, with a proof that fits it. Anyone can make one.
fn forge(dice: &Dice, real: v1::Holding) -> Option<v1::Holding> {
    let mut manifest = real.manifest.clone()?;
    let version = manifest.version.as_mut()?;
    version.counter = version.counter.saturating_add(*dice.pick(&LEAPS));
    let mut proof = vec![0; 32];
    dice.fill(&mut proof);
    manifest.proof_hash = v1::Manifest::hash_of_proof(&proof);

    let mut threshold = real.threshold;
    if dice.chance(0.4) {
        manifest.content = None;
        threshold = 0;
    }
    Some(v1::Holding { manifest: Some(manifest), proof: proof.into(), threshold, ..real })
}

fn exaggerate(held: &mut v1::Holding) {
    held.age_ms = u64::from(u32::MAX);
    let content = held.manifest.as_ref().and_then(|manifest| manifest.content.as_ref());
    if let Some(scheme) = content.and_then(|content| content.scheme.as_ref()) {
        held.threshold = scheme.n;
    }
}

/// Sometimes changes a byte of a share or of a key share.
fn corrupt(world: &World, share: &mut v1::ReadResponse) {
    let dice = &world.dice;
    for part in share.key_shares.iter_mut().chain([&mut share.data]) {
        if !part.is_empty() && dice.chance(0.15) {
            world.journal.count("corrupt share");
            let mut bytes = part.to_vec();
            bytes[dice.number(0..=part.len() - 1)] ^= dice.number(1..=255) as u8;
            *part = Bytes::from(bytes);
        }
    }
}
