//! Why an operation failed, and why a node took no part in one.

use std::collections::BTreeMap;
use std::{fmt, io};

use staircase_proto::internal::Escaped;
use staircase_proto::limits::MAX_PARTS;
use staircase_proto::v1::{self, Reason};
use staircase_proto::{Address, CredentialsError, Name, NameError, NodeNumber, Role};

use crate::ClusterRecord;

/// Why an operation failed. No variant holds plaintext, keys or share bytes.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(transparent)]
    Name(#[from] NameError),
    /// A scheme, a threshold or a size that the code does not allow.
    #[error(transparent)]
    Code(#[from] staircase_codec::Error),
    #[error("the scheme has n = {n}, but {nodes} nodes are listed")]
    NodeCount { nodes: usize, n: usize },
    #[error("{0} is listed twice; one node must never hold two shares")]
    SameAddress(Address),
    #[error(
        "nothing was changed: the config has n = {}, k = {}, z = {}, but the nodes record n = {}, \
         k = {}, z = {}; correct the config, which is the dealer's or the gateway's if the write \
         went through one",
        config.n(), config.k(), config.z(), recorded.n, recorded.k, recorded.z
    )]
    OtherScheme { config: staircase_codec::Scheme, recorded: ClusterRecord },
    #[error("nodes {0:?} run an older release; upgrade them first")]
    OldNodes(Vec<usize>),
    #[error("not every node has the new cluster record; run the command again{}", causes(failures))]
    RecordUnfinished { failures: Vec<NodeFailure> },
    #[error("there is no node {node}: nodes are numbered from 1 to {n}")]
    NoSuchNode { node: usize, n: usize },
    #[error("the range {first}-{last} ends before it starts")]
    BackwardRange { first: u64, last: u64 },
    #[error("the threshold of {name} is already {current}, and cannot be lowered to {wanted}")]
    LowerThreshold { name: Name, current: usize, wanted: usize },
    #[error("the config names no dealer")]
    NoDealer,
    #[error(
        "a limit of {rate} bytes a second is too low to keep in touch with every node; the least is \
         {}KiB",
        least >> 10
    )]
    RateTooLow { rate: u64, least: u64 },
    #[error("parts are numbered from 1 to {MAX_PARTS}; list at least one, in ascending order")]
    PartNumbers,
    #[error("that is not the id of an upload")]
    UploadId,

    #[error("the upload for {name} has no part {number}")]
    MissingPart { name: Name, number: u32 },
    #[error("there is no object named {0}")]
    NotFound(Name),
    #[error("the range starts at byte {first}, but {}", valid_range(*size))]
    Range { first: u64, size: u64 },
    #[error("{needed} nodes are needed, but only {have} can take part{}", causes(failures))]
    TooFewNodes { needed: usize, have: usize, failures: Vec<NodeFailure> },
    #[error(
        "the nodes that answer do not agree on the current version of {name}; up to {needed} are \
         needed{}",
        causes(failures)
    )]
    Undecided { name: Name, needed: usize, failures: Vec<NodeFailure> },
    #[error(
        "nodes {nodes:?} are joining, and too few others answer to tell what those have forgotten{}; \
         bring the others back, or accept what is left with `staircase repair --end-joining`",
        causes(failures)
    )]
    Joining { nodes: Vec<usize>, failures: Vec<NodeFailure> },
    /// The write may have taken effect, or may yet. It is the only error of which that is true. If
    /// the dealer was lost once it had the whole request, `have` is 0, and `failures` say so.
    #[error(
        "{needed} nodes must confirm the write, but only {have} did, so it may or may not take \
         effect{}",
        causes(failures)
    )]
    Unconfirmed { needed: usize, have: usize, failures: Vec<NodeFailure> },
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("this needs the role {0}, which the certificate lacks")]
    MissingRole(Role),
    #[error("the nodes refuse the certificate ({0})")]
    Refused(NodeFailure),
    #[error("{0} was overwritten or deleted meanwhile; try again")]
    Changed(Name),
    #[error("the threshold of {0} was raised meanwhile, so nothing was stored; try again")]
    RaisedMeanwhile(Name),
    #[error(
        "{name} cannot be checked or rebuilt, since nodes {nodes:?} say that its threshold was \
         raised to {threshold} and the rest do not; if you began that change, run it again, and \
         if not, those nodes are lying"
    )]
    UnfinishedChange { name: Name, threshold: usize, nodes: Vec<usize> },

    #[error("{name} is damaged: {cause}")]
    Damaged { name: Name, cause: staircase_codec::Error },
    #[error("the sealed attributes of {0} do not parse")]
    Attributes(Name),
    #[error("{0} has used up its version numbers")]
    VersionsExhausted(Name),

    #[error("cannot read the input, so nothing was stored: {0}")]
    Input(io::Error),
    /// The dealer did not get the whole request, so nothing was changed.
    #[error("cannot reach the dealer at {address}: {cause}")]
    DealerUnreachable { address: Address, cause: String },
    /// The dealer met an error that has no other variant here, and this is its message.
    #[error("{message}")]
    Dealer { kind: ErrorKind, message: String },
    #[error("the dealer made a manifest that readers would refuse; this is a bug")]
    Manifest,
    #[error("cannot set up a connection: {0}")]
    Transport(#[source] Box<dyn std::error::Error + Send + Sync>),
    #[error("the operation has failed already, or the runtime is shutting down")]
    Stopped,
}

/// What a caller may want to do about an [`Error`]. It is the same with or without a dealer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request can never succeed.
    Invalid,
    /// There is no such name.
    NotFound,
    /// The range starts past the end of the object.
    Range,
    /// It may succeed with more nodes up.
    TooFewNodes,
    /// Another caller got in the way; it may succeed if tried again.
    Conflict,
    /// Stored bytes failed their integrity check.
    Damaged,
    /// The caller's certificate is refused, or lacks a role.
    Denied,
    /// Anything else.
    Other,
}

impl Error {
    /// The kind of this error.
    pub fn kind(&self) -> ErrorKind {
        use Error::*;
        match self {
            Name(_) | Code(_) | NodeCount { .. } | SameAddress(_) | NoSuchNode { .. } => {
                ErrorKind::Invalid
            }
            BackwardRange { .. } | LowerThreshold { .. } | NoDealer => ErrorKind::Invalid,
            OtherScheme { .. } | RateTooLow { .. } | PartNumbers | UploadId => ErrorKind::Invalid,
            RecordUnfinished { .. } => ErrorKind::TooFewNodes,
            NotFound(_) | MissingPart { .. } => ErrorKind::NotFound,
            Range { .. } => ErrorKind::Range,
            TooFewNodes { .. } | Undecided { .. } | Unconfirmed { .. } => ErrorKind::TooFewNodes,
            Joining { .. } => ErrorKind::TooFewNodes,
            Changed(_) | RaisedMeanwhile(_) | UnfinishedChange { .. } => ErrorKind::Conflict,
            Damaged { .. } | Attributes(_) => ErrorKind::Damaged,
            Credentials(_) | MissingRole(_) | Refused(_) => ErrorKind::Denied,
            Dealer { kind, .. } => *kind,
            _ => ErrorKind::Other,
        }
    }
}

impl From<staircase_net::host::Stopped> for Error {
    fn from(_: staircase_net::host::Stopped) -> Self {
        Self::Stopped
    }
}

fn valid_range(size: u64) -> String {
    match size.checked_sub(1) {
        Some(last) => format!("the object has only bytes 0-{last}"),
        None => "the object is empty".to_owned(),
    }
}

/// " (nodes 1, 2: cause; node 3: cause)"
fn causes(failures: &[NodeFailure]) -> String {
    let mut failures: Vec<_> = failures.iter().collect();
    failures.sort_by_key(|failure| (&failure.cause, failure.node));
    let describe = |same: &[&NodeFailure]| {
        let nodes: Vec<_> = same.iter().map(|failure| failure.node.to_string()).collect();
        let noun = if nodes.len() == 1 { "node" } else { "nodes" };
        format!("{noun} {}: {}", nodes.join(", "), same[0].cause)
    };
    let groups: Vec<_> = failures.chunk_by(|a, b| a.cause == b.cause).map(describe).collect();
    if groups.is_empty() { String::new() } else { format!(" ({})", groups.join("; ")) }
}

/// A node that did not take part in an operation, and why.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeFailure {
    pub(crate) node: usize,
    pub(crate) cause: String,
    /// `None` if the connection failed, in which case a new one may work.
    pub(crate) reason: Option<Reason>,
}

impl NodeFailure {
    pub(crate) const SILENCE: &str = "was too slow to answer";

    /// The node, from 1.
    pub fn node(&self) -> usize {
        self.node
    }

    /// What happened, as one line that is safe to show.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// Whether the node's own data is at fault, and not the way to it.
    pub fn is_damage(&self) -> bool {
        matches!(self.reason, Some(Reason::Damaged | Reason::NotFound))
    }

    /// Whether the connection failed or the node is stopping, in which case a new one may work.
    pub(crate) fn is_lost_connection(&self) -> bool {
        self.reason.is_none()
    }

    /// Whether the node was given up on for not answering.
    pub(crate) fn is_silence(&self) -> bool {
        self.cause == Self::SILENCE
    }

    pub(crate) fn new(node: NodeNumber, cause: &str) -> Self {
        Self::reported(node.get(), cause)
    }

    /// A dealer may send any number, so this one is not known to be a node's.
    pub(crate) fn reported(node: usize, cause: &str) -> Self {
        Self { node, cause: Escaped(cause).to_string(), reason: Some(Reason::Unspecified) }
    }

    pub(crate) fn from_status(node: NodeNumber, status: &tonic::Status) -> Self {
        // No release has a reason of its own for this, so the node's words have to tell.
        let is_stopping = status.message() == "the node is stopping";
        Self {
            node: node.get(),
            cause: staircase_proto::internal::describe(status),
            reason: Reason::of(status).filter(|_| !is_stopping),
        }
    }
}

/// The latest failure of each node, in the order of their numbers.
#[derive(Clone, Default)]
pub struct Failures(BTreeMap<usize, NodeFailure>);

impl Failures {
    pub(crate) fn insert(&mut self, failure: NodeFailure) {
        self.0.insert(failure.node, failure);
    }

    pub(crate) fn extend(&mut self, failures: impl IntoIterator<Item = NodeFailure>) {
        for failure in failures {
            self.insert(failure);
        }
    }

    pub(crate) fn contains(&self, node: NodeNumber) -> bool {
        self.0.contains_key(&node.get())
    }

    /// The failures, node 1's first.
    pub fn to_vec(&self) -> Vec<NodeFailure> {
        self.0.values().cloned().collect()
    }
}

impl fmt::Display for NodeFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}: {}", self.node, self.cause)
    }
}

impl From<NodeFailure> for v1::NodeFailure {
    fn from(failure: NodeFailure) -> Self {
        Self { node: failure.node as u32, cause: failure.cause }
    }
}

impl From<v1::NodeFailure> for NodeFailure {
    fn from(failure: v1::NodeFailure) -> Self {
        Self::reported(failure.node as usize, &failure.cause)
    }
}
