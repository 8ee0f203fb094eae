//! What a verify, a repair or a refresh says about one name.

use std::fmt;

use staircase_client::{Error, Name, NodeFailure};
use staircase_proto::{NodeNumber, v1};

/// What was found, and done, about one name.
#[derive(Debug)]
#[non_exhaustive]
pub struct ObjectReport {
    /// The name.
    pub name: Name,
    /// Whether it is an object, and not only a tombstone or the leftovers of a write.
    pub exists: bool,
    /// What is wrong, by node.
    pub findings: Vec<Finding>,
    /// The nodes that could not be checked, or written to.
    pub missed: Vec<NodeFailure>,
    /// Whether it was dealt again.
    pub refreshed: bool,
    /// Why it could not be checked, repaired or refreshed. It was then left as it was.
    pub error: Option<Error>,
}

/// Something that is wrong on one node.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The node, from 1.
    pub node: usize,
    /// What is wrong.
    pub problem: Problem,
    /// Whether it has been put right.
    pub fixed: bool,
}

/// What can be wrong on a node.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Problem {
    /// It has no share of the current version.
    Missing,
    /// Its share, key share or manifest is short, rotten or wrong, as the text says.
    Damaged(String),
    /// It missed a delete.
    MissedDelete,
    /// It missed a threshold change.
    MissedTruncation,
    /// It has a version that z nodes or fewer know of: invented, or long since deleted or lost.
    /// Nothing is done on so few nodes' word.
    Invented,
    /// It holds a write that was never committed. This is no damage.
    AbandonedWrite,
    /// It holds a tombstone that no node needs any more. This is no damage.
    Tombstone,
}

impl ObjectReport {
    pub(super) fn new(name: &Name, missed: &[NodeFailure]) -> Self {
        Self {
            name: name.clone(),
            exists: false,
            findings: Vec::new(),
            missed: missed.to_vec(),
            refreshed: false,
            error: None,
        }
    }

    pub(super) fn add_finding(&mut self, node: NodeNumber, problem: Problem) {
        self.add(Finding { node: node.get(), problem, fixed: false });
    }

    /// Notes a failure for which the node's own data is at fault.
    pub(super) fn add_damage(&mut self, failure: &NodeFailure) {
        let problem = Problem::Damaged(failure.cause().to_owned());
        self.add(Finding { node: failure.node(), problem, fixed: false });
    }

    /// Keeps only the first of a node's reasons for needing a new share.
    fn add(&mut self, new: Finding) {
        let same_need = |known: &Finding| known.node == new.node && known.problem.needs_share();
        let repeated = new.problem.needs_share() && self.findings.iter().any(same_need);
        if !repeated {
            self.findings.push(new);
        }
    }

    /// Notes nodes that could not be checked or written to, each with its first failure only.
    pub(super) fn add_missed(&mut self, failures: impl IntoIterator<Item = NodeFailure>) {
        for failure in failures {
            if self.missed.iter().all(|known| known.node() != failure.node()) {
                self.missed.push(failure);
            }
        }
    }

    /// The nodes with an unfixed problem of this kind.
    pub(super) fn nodes_with(&self, kind: impl Fn(&Problem) -> bool) -> Vec<NodeNumber> {
        let open = self.findings.iter().filter(|finding| !finding.fixed && kind(&finding.problem));
        open.filter_map(|finding| NodeNumber::new(finding.node)).collect()
    }

    /// Marks problems of this kind as fixed on `nodes`.
    pub(super) fn mark_fixed(&mut self, nodes: &[NodeNumber], kind: impl Fn(&Problem) -> bool) {
        for finding in &mut self.findings {
            if nodes.iter().any(|node| node.get() == finding.node) && kind(&finding.problem) {
                finding.fixed = true;
            }
        }
    }

    /// Whether `node` now has all that it should of this name. A version that only it has does not
    /// count against it.
    pub(super) fn leaves_whole(&self, node: NodeNumber) -> bool {
        let lacks = |problem: &Problem| problem.is_damage() && *problem != Problem::Invented;
        self.error.is_none()
            && !self.nodes_with(lacks).contains(&node)
            && self.missed.iter().all(|failure| failure.node() != node.get())
    }

    /// The findings that were damage, and have been put right.
    pub(crate) fn repaired_damage(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| finding.fixed && finding.problem.is_damage())
    }

    /// Whether damage remains, or the object could not be dealt with.
    pub fn is_damaged(&self) -> bool {
        let remains = |finding: &Finding| !finding.fixed && finding.problem.is_damage();
        self.error.is_some() || self.findings.iter().any(remains)
    }
}

impl Problem {
    pub(super) fn needs_share(&self) -> bool {
        matches!(self, Self::Missing | Self::Damaged(_))
    }

    /// Whether it costs redundancy or secrecy, and not only space.
    pub fn is_damage(&self) -> bool {
        !matches!(self, Self::AbandonedWrite | Self::Tombstone)
    }

    /// The name of its kind, in snake case, for programs.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Damaged(_) => "damaged",
            Self::MissedDelete => "missed_delete",
            Self::MissedTruncation => "missed_truncation",
            Self::Invented => "invented",
            Self::AbandonedWrite => "abandoned_write",
            Self::Tombstone => "tombstone",
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "has no share",
            Self::Damaged(cause) => cause,
            Self::MissedDelete => "missed the delete",
            Self::MissedTruncation => "missed the threshold change",
            Self::Invented => "has a version that too few other nodes know of",
            Self::AbandonedWrite => "holds a write that was never committed",
            Self::Tombstone => "holds a tombstone that is no longer needed",
        })
    }
}

impl From<ObjectReport> for v1::ObjectReport {
    fn from(report: ObjectReport) -> Self {
        let finding = |Finding { node, problem, fixed }| v1::Finding {
            node: node as u32,
            kind: problem.kind().to_owned(),
            detail: problem.to_string(),
            fixed,
        };
        Self {
            name: report.name.as_str().to_owned(),
            findings: report.findings.into_iter().map(finding).collect(),
            missed: report.missed.into_iter().map(Into::into).collect(),
            refreshed: report.refreshed,
            error: report.error.map(|error| error.to_string()).unwrap_or_default(),
        }
    }
}
