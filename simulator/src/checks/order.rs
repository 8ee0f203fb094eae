//! Reads return what they should: histories are linearizable, and what was deleted stays deleted.

use porcupine_rs::{Model, Operation};
use staircase_client::Name;

use super::ledger::Acknowledged;
use crate::Check;
use crate::history::{Effect, Event, Moment, Promise, Value, describe};
use crate::world::World;

pub(crate) fn check(world: &World) {
    for name in &world.scenario.names {
        let events = world.history.of(name);
        for read in &events {
            if let Err((check, why)) = check_alone(read, &events) {
                let detail = format!("a read of {name} returned {}, {why}", describe(read.value));
                world.journal.fail_at(read.time, check, Some(name), detail);
            }
        }
        if let Some(read) = first_out_of_order(&events) {
            report(world, name, read);
        }
    }
}

/// Nodes keep the higher of two versions. So a write must be above each that was acknowledged before
/// it began, or any node that still has that one would drop it.
pub(super) fn check_version(world: &World, write: &Acknowledged) {
    // Liars can make an honest node's floor look like a lie. `durability` sees if harm comes of it.
    if !world.scenario.liars.is_empty() {
        return;
    }
    let earlier_writes = world.ledger.acknowledged(&write.name);
    let is_in_the_way =
        |other: &&Acknowledged| other.ended < write.began && other.version > write.version;
    if let Some(other) = earlier_writes.iter().find(is_in_the_way) {
        let Acknowledged { name, version, .. } = write;
        let detail =
            format!("version {version} of {name} is below {}, which came before it", other.version);
        world.journal.fail(Check::Linearizability, Name::new(name).ok().as_ref(), detail);
    }
}

fn report(world: &World, name: &Name, read: &Event) {
    let value = describe(read.value);
    let detail =
        format!("no order of the operations on {name} explains the read that returned {value}");
    world.journal.fail_at(read.time, Check::Linearizability, Some(name), detail);
}

/// Checks one read against the writes, and not against other reads.
fn check_alone(read: &Event, events: &[Event]) -> Result<(), (Check, &'static str)> {
    let Effect::Read(promise) = read.effect else { return Ok(()) };
    let writes = || events.iter().filter(|event| !matches!(event.effect, Effect::Read(_)));

    // The latest moment at which a write of this value may have taken effect. A name begins absent.
    let sources = writes().filter(|write| write.value == read.value && write.began < read.ended);
    let at_the_start = read.value.is_none().then_some(0);
    let Some(written) = sources.map(settled).max().or(at_the_start) else {
        return Err((Check::Integrity, "which no write that may have succeeded gave it"));
    };
    if promise == Promise::Authentic {
        return Ok(());
    }

    let mut between = writes().filter(|write| written < write.began && settled(write) < read.began);
    match between.next() {
        None => Ok(()),
        Some(Event { value: None, .. }) => Err((Check::Deletion, "which had been deleted")),
        Some(_) => Err((Check::Linearizability, "which an acknowledged put had replaced")),
    }
}

/// By when an operation has had whatever effect it has.
fn settled(event: &Event) -> Moment {
    if event.effect == Effect::Unconfirmed { Moment::MAX } else { event.ended }
}

/// The earliest read that cannot be put in one order with the writes and the reads before it.
fn first_out_of_order(events: &[Event]) -> Option<&Event> {
    if is_linearizable(events, Moment::MAX) {
        return None;
    }
    let mut reads =
        events.iter().filter(|event| event.effect == Effect::Read(Promise::Linearizable));
    reads.find(|read| !is_linearizable(events, read.ended))
}

/// Reads that ended after `until` are left out.
fn is_linearizable(events: &[Event], until: Moment) -> bool {
    let counts =
        |event: &Event| event.effect == Effect::Read(Promise::Linearizable) && event.ended <= until;
    let was_seen = |value| events.iter().any(|event| counts(event) && event.value == value);
    let matters = |event: &&Event| match event.effect {
        Effect::Acknowledged => true,
        // One that nobody saw can be put last. Each that is kept doubles the search.
        Effect::Unconfirmed => was_seen(event.value),
        Effect::Read(_) => counts(event),
    };
    let operation = |event: &Event| Operation::<Register> {
        client_id: None,
        call_time: event.began,
        return_time: settled(event),
        op: if counts(event) { Access::Read(event.value) } else { Access::Write(event.value) },
        metadata: None,
    };
    let history: Vec<_> = events.iter().filter(matters).map(operation).collect();
    porcupine_rs::check_operations(&history)
}

/// A name as its users think of it.
#[derive(Clone)]
struct Register;

#[derive(Debug, Clone)]
enum Access {
    Read(Value),
    Write(Value),
}

impl Model for Register {
    type State = Value;
    type Op = Access;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(state: &Value, access: &Access) -> (bool, Value) {
        match access {
            Access::Read(value) => (value == state, *state),
            Access::Write(value) => (true, *value),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Content;

    const WRITE: Effect = Effect::Acknowledged;
    const CUT_OFF: Effect = Effect::Unconfirmed;
    const READ: Effect = Effect::Read(Promise::Linearizable);
    const WEAK_READ: Effect = Effect::Read(Promise::NewestAcknowledged);

    /// Judges operations that follow one another. The size 0 stands for no object.
    fn judge(steps: &[(Effect, u64)]) -> Option<Check> {
        let event = |(place, &(effect, size)): (Moment, &(Effect, u64))| Event {
            name: Name::new("a").unwrap(),
            effect,
            value: (size > 0).then_some(Content { size }),
            began: 2 * place,
            ended: 2 * place + 1,
            time: Default::default(),
        };
        let events: Vec<_> = (1..).zip(steps).map(event).collect();
        let alone = events.iter().find_map(|read| check_alone(read, &events).err());
        let together = first_out_of_order(&events).map(|_| Check::Linearizability);
        alone.map(|(check, _)| check).or(together)
    }

    #[test]
    fn wrong_histories_fail_and_right_ones_pass() {
        use Check::{Deletion, Integrity, Linearizability};
        let cases: [(&[_], _); 8] = [
            (&[(READ, 0), (WRITE, 1), (READ, 1), (WRITE, 0), (READ, 0)], None),
            (&[(WRITE, 1), (READ, 2)], Some(Integrity)),
            (&[(WRITE, 1), (WRITE, 2), (WEAK_READ, 1)], Some(Linearizability)),
            (&[(WRITE, 1), (WEAK_READ, 0)], Some(Linearizability)),
            (&[(WRITE, 1), (WRITE, 0), (WEAK_READ, 1)], Some(Deletion)),
            (&[(WRITE, 1), (CUT_OFF, 2), (READ, 1), (READ, 2)], None),
            (&[(WRITE, 1), (CUT_OFF, 2), (READ, 2), (READ, 1)], Some(Linearizability)),
            (&[(WRITE, 1), (CUT_OFF, 2), (READ, 2), (WEAK_READ, 1)], None),
        ];
        for (steps, expected) in cases {
            assert_eq!(judge(steps), expected, "{steps:?}");
        }
    }
}
