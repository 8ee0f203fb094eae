//! The things that a caller does, each through the library's public API.

use std::fmt;

use futures_util::{TryStreamExt, stream};
use staircase_client::{Error, Name, NodeFailure, ObjectInfo, PutOptions, Role};
use staircase_dealer::{Dealer, ObjectReport, RepairOptions, Scrutiny};
use staircase_proto::v1;

use crate::history::{Content, Value};
use crate::multipart::{self, InParts};
use crate::world::World;

#[derive(Debug, Clone)]
pub(crate) enum Operation {
    /// Without a `k` of its own, it keeps the name's threshold.
    Put {
        name: Name,
        content: Content,
        k: Option<usize>,
        parts: Option<InParts>,
    },
    Delete(Name),
    Get(Name),
    Stat(Name),
    List,
    Raise {
        name: Name,
        threshold: usize,
    },
    Refresh(Name),
    Repair(Scrutiny),
    EndJoining,
}

/// What an operation that succeeded returned.
pub(crate) enum Outcome {
    Stored {
        version: v1::Version,
        threshold: usize,
    },
    Deleted {
        missed: Vec<NodeFailure>,
    },
    /// The value of each name that was read.
    Seen(Vec<(Name, Value)>),
    /// A get returned bytes that no put has stored.
    WrongBytes,
    Raised {
        version: String,
        threshold: usize,
        missed: Vec<NodeFailure>,
    },
    Walked(Vec<ObjectReport>),
}

#[derive(Clone, Copy)]
enum Kind {
    Put,
    Delete,
    Get,
    Stat,
    List,
    Raise,
    Refresh,
    Repair,
}

impl Operation {
    /// Something that a caller with `role` may do.
    pub(crate) fn choose(world: &World, role: Role) -> Self {
        let World { dice, scenario, .. } = world;
        let reads = scenario.reads;
        let mut kinds = vec![(6 * reads, Kind::Get), (3 * reads, Kind::Stat), (reads, Kind::List)];
        if role != Role::Reader {
            kinds.extend([(100, Kind::Put), (10 * scenario.deletes, Kind::Delete)]);
        }
        if role == Role::Admin {
            kinds.extend([(15, Kind::Raise), (15, Kind::Refresh), (30, Kind::Repair)]);
        }

        let name = dice.pick(&scenario.names).clone();
        match dice.weighted(&kinds) {
            Kind::Put => Self::put(world, name, role),
            Kind::Delete => Self::Delete(name),
            Kind::Get => Self::Get(name),
            Kind::Stat => Self::Stat(name),
            Kind::List => Self::List,
            Kind::Raise => {
                let threshold = *dice.pick(scenario.scheme.steps());
                Self::Raise { name, threshold: threshold.min(scenario.highest_threshold) }
            }
            Kind::Refresh => Self::Refresh(name),
            Kind::Repair => Self::repair(world),
        }
    }

    fn put(world: &World, name: Name, role: Role) -> Self {
        let World { dice, scenario, history, .. } = world;
        let scheme = &scenario.scheme;
        let any_k = dice.number(1..=scenario.highest_threshold - scheme.z());
        // Naming the cluster's k undoes a raise. Otherwise every name would end up needing all n.
        let k = dice.weighted(&[(14, None), (5, Some(scheme.k())), (1, Some(any_k))]);
        // A completion must read, which the other writers may not.
        let is_in_parts =
            role == Role::Admin && scenario.in_parts > 0.0 && dice.chance(scenario.in_parts);
        let parts = is_in_parts.then(|| InParts::choose(dice));
        Self::Put { name, content: history.new_content(dice), k, parts }
    }

    pub(crate) fn repair(world: &World) -> Self {
        Self::Repair(*world.dice.pick(&[Scrutiny::Records, Scrutiny::Checksums, Scrutiny::Bytes]))
    }

    /// `None` if it is about every name.
    pub(crate) fn name(&self) -> Option<&Name> {
        match self {
            Self::Put { name, .. } | Self::Raise { name, .. } => Some(name),
            Self::Delete(name) | Self::Get(name) | Self::Stat(name) | Self::Refresh(name) => {
                Some(name)
            }
            Self::List | Self::Repair(_) | Self::EndJoining => None,
        }
    }

    pub(crate) async fn perform(&self, world: &World, dealer: &Dealer) -> Result<Outcome, Error> {
        match self.attempt(world, dealer).await {
            Err(Error::NotFound(name)) => Ok(Outcome::Seen(vec![(name, None)])),
            result => result,
        }
    }

    async fn attempt(&self, world: &World, dealer: &Dealer) -> Result<Outcome, Error> {
        let client = dealer.client();
        Ok(match self {
            Self::Put { name, content, k, parts } => {
                let mut options = PutOptions::default();
                options.k = *k;
                let data = stream::iter([Ok(content.bytes())]);
                let report = match parts {
                    Some(parts) => parts.put(world, dealer, name, *content, options).await?,
                    None => dealer.put_stream(name.as_str(), data, options).await?,
                };
                let threshold = report.object.threshold;
                let version = v1::ObjectInfo::from(report.object).version.unwrap_or_default();
                Outcome::Stored { version, threshold }
            }
            Self::Delete(name) => Outcome::Deleted { missed: dealer.delete(name.as_str()).await? },
            Self::Get(name) => {
                let bytes = client.get(name.as_str()).await?;
                let content = Content { size: bytes.len() as u64 };
                if bytes != content.bytes() {
                    return Ok(Outcome::WrongBytes);
                }
                Outcome::Seen(vec![(name.clone(), Some(content))])
            }
            Self::Stat(name) => {
                let size = client.stat(name.as_str()).await?.size;
                Outcome::Seen(vec![(name.clone(), Some(Content { size }))])
            }
            Self::List => {
                let mut seen: Vec<_> =
                    world.scenario.names.iter().map(|name| (name.clone(), None)).collect();
                let mut listing = client.list("");
                while let Some(entry) = listing.next().await.transpose() {
                    let object = match entry {
                        Ok(ObjectInfo { name, .. }) | Err(Error::Undecided { name, .. })
                            if multipart::is_part(name.as_str()) =>
                        {
                            continue;
                        }
                        entry => entry?,
                    };
                    seen.retain(|(name, _)| *name != object.name);
                    seen.push((object.name, Some(Content { size: object.size })));
                }
                Outcome::Seen(seen)
            }
            Self::Raise { name, threshold } => {
                let plan = client.plan_threshold(name.as_str(), *threshold, |_, _| {}).await?;
                let version = plan.object().version();
                Outcome::Raised {
                    version,
                    threshold: *threshold,
                    missed: plan.apply().await?.missed,
                }
            }
            Self::Refresh(name) => {
                let walk = dealer.refresh(name.as_str(), PutOptions::default());
                Outcome::Walked(walk.try_collect().await?)
            }
            Self::Repair(scrutiny) => {
                let mut options = RepairOptions::default();
                options.scrutiny = *scrutiny;
                options.grace = world.scenario.grace;
                Outcome::Walked(dealer.repair("", options).try_collect().await?)
            }
            Self::EndJoining => dealer.end_joining().await.map(|_| Outcome::Walked(Vec::new()))?,
        })
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Put { name, content, k, parts } => {
                write!(f, "put {name} {content}")?;
                k.iter().try_for_each(|k| write!(f, " with k = {k}"))?;
                parts.iter().try_for_each(|parts| parts.fmt(f))
            }
            Self::Delete(name) => write!(f, "delete {name}"),
            Self::Get(name) => write!(f, "get {name}"),
            Self::Stat(name) => write!(f, "stat {name}"),
            Self::List => write!(f, "list"),
            Self::Raise { name, threshold } => write!(f, "raise {name} to {threshold}"),
            Self::Refresh(name) => write!(f, "refresh {name}"),
            Self::Repair(scrutiny) => write!(f, "repair by {scrutiny:?}"),
            Self::EndJoining => write!(f, "end joining"),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers =
            |missed: &[NodeFailure]| missed.iter().map(NodeFailure::node).collect::<Vec<_>>();
        match self {
            Self::Stored { threshold, .. } => write!(f, "stored, with threshold {threshold}"),
            Self::Deleted { missed } => write!(f, "deleted, missed {:?}", numbers(missed)),
            Self::Seen(values) => {
                let line = |(name, value): &(Name, Value)| {
                    format!("{name} {}", crate::history::describe(*value))
                };
                f.write_str(&values.iter().map(line).collect::<Vec<_>>().join(", "))
            }
            Self::WrongBytes => f.write_str("wrong bytes"),
            Self::Raised { missed, .. } => write!(f, "raised, missed {:?}", numbers(missed)),
            Self::Walked(reports) => {
                write!(f, "done")?;
                reports.iter().try_for_each(|report| write_report(f, report))
            }
        }
    }
}

fn write_report(f: &mut fmt::Formatter<'_>, report: &ObjectReport) -> fmt::Result {
    let name = &report.name;
    for finding in &report.findings {
        let state = if finding.fixed { "fixed" } else { "found" };
        write!(f, "; {name}: {state} {} on {}", finding.problem.kind(), finding.node)?;
    }
    if report.refreshed {
        write!(f, "; {name}: refreshed")?;
    }
    report.error.iter().try_for_each(|error| write!(f, "; {name}: {}", brief(error)))
}

/// An error without its list of each node's failure.
pub(crate) fn brief(error: &Error) -> String {
    match error {
        Error::TooFewNodes { needed, have, .. } => format!("too few nodes, {have} of {needed}"),
        Error::Unconfirmed { needed, have, .. } => format!("unconfirmed, {have} of {needed}"),
        Error::Undecided { .. } => "undecided".to_owned(),
        other => other.to_string(),
    }
}
