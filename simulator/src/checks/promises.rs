//! The figures of `docs/guarantees.md`. They are written out again here, so that a mistake in the
//! product's own arithmetic does not change what the product is held to.

use std::collections::BTreeSet;
use std::time::Duration;

use staircase_client::{Error, ErrorKind, Scheme};
use staircase_proto::NodeNumber;

use crate::history::Promise;
use crate::operation::Operation;
use crate::scenario::Scenario;

/// What was wrong with the nodes at some time during an operation.
pub(crate) struct Troubles {
    /// They were not up for it.
    pub(crate) missed: BTreeSet<NodeNumber>,
    /// They were blank or restored, and not yet repaired.
    pub(crate) forgetful: BTreeSet<NodeNumber>,
    /// They lied, or were restored in silence.
    pub(crate) wrong: BTreeSet<NodeNumber>,
}

/// How many disks must hold an acknowledged version that has this threshold.
pub(crate) fn write_quorum(scheme: &Scheme, threshold: usize) -> usize {
    let n = scheme.n();
    let formula = |t: usize| (n + t).div_ceil(2).max(n - t + 1);
    formula(threshold).max(formula(scheme.threshold()))
}

/// How late a message may be, in both directions, with its node still counting as up.
pub(crate) fn tolerated_lateness(scenario: &Scenario) -> Duration {
    // Against liars, a read relies on nodes that it waits for only with the shorter read patience.
    let all_are_right = scenario.liars.is_empty() && scenario.undeclared.is_empty();
    Duration::from_millis(if all_are_right { 400 } else { 40 })
}

/// Whether `operation` may fail with `error`.
pub(crate) fn allows_error(
    scenario: &Scenario,
    operation: &Operation,
    error: &Error,
    Troubles { missed, forgetful, wrong }: &Troubles,
) -> bool {
    let scheme = &scenario.scheme;
    let up = scheme.n() - missed.len();
    let quorum_was_up = up >= write_quorum(scheme, scheme.threshold());
    match (error.kind(), operation) {
        // Another caller got in the way.
        (ErrorKind::Conflict, _) => true,
        // The threshold is below the object's.
        (ErrorKind::Invalid, Operation::Raise { .. }) => true,
        (ErrorKind::TooFewNodes | ErrorKind::Damaged, _) if !wrong.is_empty() => true,
        (ErrorKind::TooFewNodes, _) if scenario.may_lose_objects => true,
        (ErrorKind::TooFewNodes, Operation::Delete(_) | Operation::Put { .. })
            if scenario.repairs_race_with_writers() =>
        {
            true
        }
        // It reads too, and it needs a quorum that has every part.
        (
            ErrorKind::TooFewNodes | ErrorKind::NotFound,
            Operation::Put { parts: Some(parts), .. },
        ) => {
            let may_be_hidden = !wrong.is_empty() || scenario.may_lose_objects;
            let lacks_nodes = !missed.is_empty() || !forgetful.is_empty();
            parts.may_lose_its_parts()
                || may_be_hidden
                || (lacks_nodes && error.kind() == ErrorKind::TooFewNodes)
        }
        (ErrorKind::TooFewNodes, Operation::Delete(_)) => !quorum_was_up,
        // A name with a raised threshold needs more, and the error says how many.
        (ErrorKind::TooFewNodes, Operation::Put { .. }) => match error {
            Error::TooFewNodes { needed, .. } | Error::Unconfirmed { needed, .. } => up < *needed,
            _ => false,
        },
        // A half-forgotten tombstone, or a raised threshold, can take every node to read past.
        (ErrorKind::TooFewNodes, Operation::Get(_) | Operation::Stat(_) | Operation::List) => {
            !missed.is_empty() || !forgetful.is_empty()
        }
        // It needs as many shares as the new threshold, and a put may have missed some nodes.
        (ErrorKind::TooFewNodes, Operation::Raise { .. }) => true,
        (ErrorKind::TooFewNodes, Operation::Refresh(_) | Operation::Repair(_)) => !quorum_was_up,
        _ => false,
    }
}

/// What a read is promised.
pub(crate) fn to_a_read(scenario: &Scenario, troubles: &Troubles) -> Promise {
    let scheme = &scenario.scheme;
    let quorum = write_quorum(scheme, scheme.threshold());
    let may_miss = scheme.n() - quorum;
    // A node that has forgotten a write is no more use than one that is down.
    let no_use = &troubles.missed | &troubles.forgetful;
    if troubles.wrong.is_empty() {
        let quorum_was_up = no_use.len() <= may_miss;
        return if quorum_was_up { Promise::Linearizable } else { Promise::NewestAcknowledged };
    }

    // Liars can show an unacknowledged write to one reader and not to the next.
    //
    // An acknowledged write is hidden only from a reader who hears no honest node that has it. The
    // last write may have missed n − q nodes, and the liars may deny it.
    let heard_a_holder = no_use.union(&troubles.wrong).count() < quorum;
    if heard_a_holder { Promise::NewestAcknowledged } else { Promise::Authentic }
}
