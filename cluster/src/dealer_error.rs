//! An [`Error`] on its way from a dealer to its client, so that a write fails alike by either route.
//!
//! Beside its reason and its message, the status has *facts*: the variant and its fields, as the
//! metadata of the `ErrorInfo`. Older clients ignore them. The object's name is not among them, since
//! the client knows it.

use std::collections::HashMap;
use std::error::Error as _;
use std::str::FromStr;

use staircase_codec::Scheme;
use staircase_proto::internal::{describe, facts_of, status_with_facts};
use staircase_proto::limits::MAX_NODES;
use staircase_proto::v1::{self, Reason};
use staircase_proto::{Address, Name, NodeNumber};
use tonic::Status;

use crate::{Cluster, ClusterRecord, Error, ErrorKind, NodeFailure};

/// Facts travel in headers, whose size peers cap. Failures beyond this many bytes are left out.
const MAX_FAILURES_LEN: usize = 1200;
const MAX_CAUSE_CHARS: usize = 200;

/// Stands for the reason of a node whose connection failed.
const NO_REASON: &str = "CONNECTION";

const REASONS: [(ErrorKind, Reason); 8] = [
    (ErrorKind::Invalid, Reason::Invalid),
    (ErrorKind::NotFound, Reason::NotFound),
    (ErrorKind::Range, Reason::Range),
    (ErrorKind::TooFewNodes, Reason::TooFewNodes),
    (ErrorKind::Conflict, Reason::Conflict),
    (ErrorKind::Damaged, Reason::Damaged),
    (ErrorKind::Denied, Reason::Denied),
    (ErrorKind::Denied, Reason::Unauthenticated),
];

#[derive(Default)]
struct Facts(HashMap<String, String>);

impl Facts {
    fn named(error: &str) -> Self {
        Self::default().with("error", error)
    }

    fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.0.insert(key.to_owned(), value.to_string());
        self
    }

    /// Nodes that failed alike share a fact: "3,5 REASON_FULL the node's disk is full".
    fn with_failures(mut self, failures: &[NodeFailure]) -> Self {
        let mut failures: Vec<_> = failures.iter().collect();
        failures.sort_by_key(|failure| (&failure.cause, failure.reason, failure.node));
        let groups = failures.chunk_by(|a, b| a.cause == b.cause && a.reason == b.reason);
        let mut len = 0;
        for (number, group) in groups.enumerate() {
            let key = format!("failure_{number}");
            let nodes = join(group.iter().map(|failure| failure.node));
            let reason = group[0].reason.map_or(NO_REASON, |reason| reason.as_str_name());
            let fact = format!("{nodes} {reason} {:.MAX_CAUSE_CHARS$}", group[0].cause);
            len += key.len() + fact.len();
            if len > MAX_FAILURES_LEN {
                break;
            }
            self = self.with(&key, fact);
        }
        self
    }

    fn of(error: &Error) -> Self {
        let counted = |name, needed, have, failures| {
            Self::named(name).with("needed", needed).with("have", have).with_failures(failures)
        };
        match error {
            Error::Unconfirmed { needed, have, failures } => {
                counted("UNCONFIRMED", needed, have, failures)
            }
            Error::TooFewNodes { needed, have, failures } => {
                counted("TOO_FEW_NODES", needed, have, failures)
            }
            Error::Undecided { needed, failures, .. } => {
                Self::named("UNDECIDED").with("needed", needed).with_failures(failures)
            }
            Error::Joining { nodes, failures } => {
                let nodes = join(nodes.iter().copied());
                Self::named("JOINING").with("nodes", nodes).with_failures(failures)
            }
            Error::LowerThreshold { current, wanted, .. } => {
                Self::named("LOWER_THRESHOLD").with("current", current).with("wanted", wanted)
            }
            Error::Code(staircase_codec::Error::AttributesTooLarge(len)) => {
                Self::named("ATTRIBUTES_TOO_LARGE").with("len", len)
            }
            Error::OtherScheme { config, recorded } => {
                let v1::ClusterRecord { n, k, z, revision, level } = (*recorded).into();
                Self::named("OTHER_SCHEME")
                    .with("config", join([config.n(), config.k(), config.z()].into_iter()))
                    .with("steps", join(config.steps().iter().copied()))
                    .with("recorded", format!("{n},{k},{z}"))
                    .with("revision", revision)
                    .with("level", level)
            }
            Error::NotFound(_) => Self::named("NOT_FOUND"),
            Error::Changed(_) => Self::named("CHANGED"),
            Error::RaisedMeanwhile(_) => Self::named("RAISED_MEANWHILE"),
            Error::VersionsExhausted(_) => Self::named("VERSIONS_EXHAUSTED"),
            Error::Stopped => Self::named("STOPPED"),
            _ => Self::named("OTHER"),
        }
    }

    fn error_name(&self) -> Option<&str> {
        self.0.get("error").map(String::as_str)
    }

    fn number<T: FromStr>(&self, key: &str) -> Option<T> {
        self.0.get(key)?.parse().ok()
    }

    fn list(&self, key: &str) -> Option<Vec<usize>> {
        Some(numbers(self.0.get(key)?).collect())
    }

    fn other_scheme(&self) -> Option<Error> {
        let [n, k, z] = self.list("config")?.try_into().ok()?;
        let config = Scheme::with_steps(n, k, z, &self.list("steps")?).ok()?;
        let recorded: [usize; 3] = self.list("recorded")?.try_into().ok()?;
        let [n, k, z] = recorded.map(|number| u32::try_from(number).unwrap_or(u32::MAX));
        let revision = self.number("revision")?;
        let record = v1::ClusterRecord { n, k, z, revision, level: self.number("level")? };
        Some(Error::OtherScheme { config, recorded: ClusterRecord::from_wire(Some(record))? })
    }

    fn failures(&self) -> Vec<NodeFailure> {
        let facts = (0..MAX_NODES).map_while(|number| self.0.get(&format!("failure_{number}")));
        let groups = facts.filter_map(|fact| {
            let (nodes, rest) = fact.split_once(' ')?;
            let (reason, cause) = rest.split_once(' ')?;
            let known = Reason::from_str_name(reason).unwrap_or(Reason::Unspecified);
            let reason = (reason != NO_REASON).then_some(known);
            let failure = move |node| NodeFailure { reason, ..NodeFailure::reported(node, cause) };
            Some(numbers(nodes).map(failure))
        });
        in_order(groups.flatten())
    }

    /// `None` if they describe no variant that this release can make again.
    fn to_error(&self, name: &Name) -> Option<Error> {
        let name = name.clone();
        let needed = self.number("needed");
        let have = self.number("have");
        let failures = self.failures();
        Some(match self.error_name()? {
            // Whatever else is missing, this one must not pass for a plain failure.
            "UNCONFIRMED" => Error::Unconfirmed {
                needed: needed.unwrap_or(0),
                have: have.unwrap_or(0),
                failures,
            },
            "TOO_FEW_NODES" => Error::TooFewNodes { needed: needed?, have: have?, failures },
            "UNDECIDED" => Error::Undecided { name, needed: needed?, failures },
            "JOINING" => Error::Joining { nodes: self.list("nodes")?, failures },
            "LOWER_THRESHOLD" => {
                let current = self.number("current")?;
                Error::LowerThreshold { name, current, wanted: self.number("wanted")? }
            }
            "ATTRIBUTES_TOO_LARGE" => {
                staircase_codec::Error::AttributesTooLarge(self.number("len")?).into()
            }
            "OTHER_SCHEME" => self.other_scheme()?,
            "NOT_FOUND" => Error::NotFound(name),
            "CHANGED" => Error::Changed(name),
            "RAISED_MEANWHILE" => Error::RaisedMeanwhile(name),
            "VERSIONS_EXHAUSTED" => Error::VersionsExhausted(name),
            _ => return None,
        })
    }
}

fn join(numbers: impl Iterator<Item = usize>) -> String {
    numbers.map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

fn numbers(list: &str) -> impl Iterator<Item = usize> {
    list.split(',').filter_map(|number| number.trim().parse().ok()).take(MAX_NODES)
}

fn in_order(failures: impl Iterator<Item = NodeFailure>) -> Vec<NodeFailure> {
    let mut failures: Vec<_> = failures.take(MAX_NODES).collect();
    failures.sort_by_key(NodeFailure::node);
    failures
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let known = REASONS.iter().find(|(kind, _)| *kind == error.kind());
        let reason = known.map_or(Reason::Failed, |(_, reason)| *reason);
        status_with_facts(reason, &error.to_string(), Facts::of(&error).0)
    }
}

/// The error of a dealer of release 0.1.0. It sends no facts, but its messages will never change.
fn from_old_message(reason: Reason, message: &str, name: &Name) -> Option<Error> {
    let name = name.clone();
    let number_after = |text| message.split_once(text)?.1.split(' ').next()?.parse().ok();
    let needed = message.split(' ').next().and_then(|word| word.parse().ok());
    let failures_after = |text| {
        let list = message.split_once(text).map_or("", |(_, list)| list);
        let groups = list.strip_suffix(')').unwrap_or(list).split("; node").filter_map(|group| {
            let (nodes, cause) = group.trim_start_matches('s').split_once(": ")?;
            Some(numbers(nodes).map(move |node| NodeFailure::reported(node, cause)))
        });
        in_order(groups.flatten())
    };
    Some(match reason {
        Reason::NotFound => Error::NotFound(name),
        Reason::TooFewNodes if message.starts_with("the nodes that answer do not agree") => {
            let failures = failures_after(" are needed (node");
            Error::Undecided { name, needed: number_after("; up to ")?, failures }
        }
        Reason::TooFewNodes => {
            let needed = needed?;
            let have = number_after(", but only ")?;
            let failures = failures_after(" (node");
            if message.starts_with(&format!("{needed} nodes must confirm")) {
                Error::Unconfirmed { needed, have, failures }
            } else {
                Error::TooFewNodes { needed, have, failures }
            }
        }
        Reason::Conflict if message.ends_with("so nothing was stored; try again") => {
            Error::RaisedMeanwhile(name)
        }
        Reason::Failed if message.ends_with("has used up its version numbers") => {
            Error::VersionsExhausted(name)
        }
        _ => return None,
    })
}

/// How much of a request the client had handed to its connection when the call failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sent {
    /// Not its end, without which a dealer changes nothing.
    Part,
    /// All of it.
    Whole,
}

/// A put or a delete that went to a dealer.
pub struct DealerCall<'a> {
    /// The client's own view of the cluster.
    pub cluster: &'a Cluster,
    /// Where the dealer is.
    pub address: Address,
    /// The object.
    pub name: &'a Name,
}

impl DealerCall<'_> {
    /// The error for the call, which ended with `status`.
    pub fn error(self, status: &Status, sent: Sent) -> Error {
        let message = describe(status);
        let Some(reason) = Reason::of(status) else {
            let mut causes = std::iter::successors(status.source(), |&error| error.source());
            let never_connected = causes.any(|cause| cause.is::<tonic::ConnectError>());
            if sent == Sent::Whole && !never_connected {
                return self.unconfirmed(&message);
            }
            return Error::DealerUnreachable { address: self.address, cause: message };
        };
        let facts = Facts(facts_of(status));
        let typed = match facts.error_name() {
            Some(_) => facts.to_error(self.name),
            None => from_old_message(reason, &message, self.name),
        };
        if let Some(error) = typed {
            return error;
        }
        // A dealer that fails, or is stopped, may have been in the middle of the commit.
        let broke_down = reason == Reason::Failed && facts.error_name() != Some("OTHER");
        if broke_down && sent == Sent::Whole {
            return self.unconfirmed(&message);
        }
        let known = REASONS.iter().find(|(_, known)| *known == reason);
        Error::Dealer { kind: known.map_or(ErrorKind::Other, |(kind, _)| *kind), message }
    }

    /// The dealer may have gone on to commit, and no node's word of it has reached us.
    fn unconfirmed(&self, cause: &str) -> Error {
        let quorums = self.cluster.quorums;
        let cause = format!("no word came, since the dealer at {} was lost: {cause}", self.address);
        let failure = |node| NodeFailure { reason: None, ..NodeFailure::new(node, &cause) };
        let failures = NodeNumber::all(quorums.n).map(failure).collect();
        Error::Unconfirmed { needed: quorums.write, have: 0, failures }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name() -> Name {
        Name::new("a name (node 9: x)").unwrap()
    }

    fn failures() -> Vec<NodeFailure> {
        let refused = "Connection refused (os error 111)";
        let causes = [(1, refused), (3, "the node's disk is full"), (5, refused)];
        causes.map(|(node, cause)| NodeFailure::reported(node, cause)).into()
    }

    /// Each with the message that release 0.1.0 sends for it.
    fn released_errors() -> Vec<(Error, String)> {
        let name = name();
        let causes =
            "(nodes 1, 5: Connection refused (os error 111); node 3: the node's disk is full)";
        vec![
            (
                Error::Unconfirmed { needed: 5, have: 3, failures: failures() },
                format!(
                    "5 nodes must confirm the write, but only 3 did, so it may or may not take \
                     effect {causes}"
                ),
            ),
            (
                Error::TooFewNodes { needed: 5, have: 3, failures: failures() },
                format!("5 nodes are needed, but only 3 can take part {causes}"),
            ),
            (
                Error::Undecided { name: name.clone(), needed: 6, failures: failures() },
                format!(
                    "the nodes that answer do not agree on the current version of {name}; up to 6 \
                     are needed {causes}"
                ),
            ),
            (Error::NotFound(name.clone()), format!("there is no object named {name}")),
            (
                Error::RaisedMeanwhile(name.clone()),
                format!(
                    "the threshold of {name} was raised meanwhile, so nothing was stored; try again"
                ),
            ),
            (
                Error::VersionsExhausted(name.clone()),
                format!("{name} has used up its version numbers"),
            ),
        ]
    }

    #[test]
    fn errors_come_through_as_facts() {
        let mut errors: Vec<_> = released_errors().into_iter().map(|(error, _)| error).collect();
        errors.push(Error::Joining { nodes: vec![2, 4], failures: failures() });
        errors.push(Error::LowerThreshold { name: name(), current: 6, wanted: 5 });
        errors.push(Error::Changed(name()));
        let recorded = ClusterRecord::from_wire(Some(v1::ClusterRecord::of_new_cluster(6, 2, 2)));
        let config = Scheme::with_steps(7, 3, 1, &[7, 4]).unwrap();
        errors.push(Error::OtherScheme { config, recorded: recorded.unwrap() });
        for error in errors {
            let sent = format!("{error:?}");
            let received = Facts(facts_of(&error.into())).to_error(&name()).unwrap();
            assert_eq!(format!("{received:?}"), sent);
        }
    }

    #[test]
    fn errors_come_through_from_a_dealer_of_the_first_release() {
        for (error, message) in released_errors() {
            let sent = format!("{error:?}");
            let reason = Reason::of(&error.into()).unwrap();
            let received = from_old_message(reason, &message, &name()).unwrap();
            assert_eq!(format!("{received:?}"), sent);
        }
    }

    #[test]
    fn the_failures_of_the_largest_cluster_fit_in_headers() {
        let failure = |node| NodeFailure::reported(node, &format!("{node} {}", "x".repeat(2000)));
        let failures = (1..=MAX_NODES).map(failure).collect();
        let status = Status::from(Error::Unconfirmed { needed: 200, have: 0, failures });
        assert!(status.details().len() < 3000);
        let received = Facts(facts_of(&status)).to_error(&name());
        assert!(matches!(received, Some(Error::Unconfirmed { needed: 200, .. })));
    }
}
