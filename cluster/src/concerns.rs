//! What is wrong with a cluster, and what to do next. Nothing here does I/O.
//!
//! The command, the Dealer service, the status page and the metrics all show this one list, and the
//! example alerts follow the metrics. So they cannot disagree about what is healthy.

use std::fmt;
use std::time::SystemTime;

use staircase_net::tls::EXPIRY_WARNING;
use staircase_proto::limits::NEWEST_LEVEL;

use crate::{ClusterRecord, ClusterStatus, NodeStatus};

const SECONDS_PER_DAY: u64 = 24 * 3600;

const REPAIR: &str = "run `staircase repair --quick`, or let a dealer do it";

/// How much a concern matters. The worst is the greatest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Severity {
    /// It may be as the admin wants it, and the cluster is still healthy.
    Notice,
    /// The cluster works, but has less to spare than it should, or soon will.
    Warning,
    /// Reads or writes fail now.
    Critical,
}

impl Severity {
    /// As JSON, the Dealer service and metrics spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Notice => "notice",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

/// What a concern is about. The order is that of a report: the most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    ReadsFailing,
    WrongConfig,
    WritesFailing,
    NodeDown,
    NotListing,
    CannotWrite,
    Joining,
    Stalling,
    DamagedShares,
    DegradedObjects,
    UnerasedShares,
    NotCounted,
    DealerFailing,
    CertificateExpiring,
    RecordDiffers,
    NoRedundancy,
    DealerUnreachable,
    NoRecord,
    OldLevel,
}

impl Kind {
    /// Its name for programs, its severity, and what a cluster is called whose worst concern it is.
    fn traits(self) -> (&'static str, Severity, &'static str) {
        use Severity::{Critical, Notice, Warning};
        match self {
            Self::ReadsFailing => ("reads_failing", Critical, "reads are failing"),
            Self::WrongConfig => ("wrong_config", Critical, "wrong config"),
            Self::WritesFailing => ("writes_failing", Critical, "read-only"),
            Self::NodeDown => ("node_down", Warning, "degraded"),
            Self::NotListing => ("not_listing", Warning, "degraded"),
            Self::CannotWrite => ("cannot_write", Warning, "degraded"),
            Self::Joining => ("joining", Warning, "degraded"),
            Self::Stalling => ("stalling", Warning, "degraded"),
            Self::DamagedShares => ("damaged_shares", Warning, "degraded"),
            Self::DegradedObjects => ("degraded_objects", Warning, "degraded"),
            Self::UnerasedShares => ("unerased_shares", Warning, "degraded"),
            Self::NotCounted => ("not_counted", Warning, "objects not counted"),
            Self::DealerFailing => ("dealer_failing", Warning, "needs attention"),
            Self::CertificateExpiring => ("certificate_expiring", Warning, "needs attention"),
            Self::RecordDiffers => ("record_differs", Warning, "needs attention"),
            Self::NoRedundancy => ("no_redundancy", Notice, HEALTHY),
            Self::DealerUnreachable => ("dealer_unreachable", Notice, HEALTHY),
            Self::NoRecord => ("no_record", Notice, HEALTHY),
            Self::OldLevel => ("old_level", Notice, HEALTHY),
        }
    }
}

const HEALTHY: &str = "healthy";

/// One thing that is wrong with a cluster, or worth knowing. It never names an object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Concern {
    kind: Kind,
    node: Option<usize>,
    problem: String,
    next_step: &'static str,
}

impl Concern {
    fn new(kind: Kind, problem: impl Into<String>, next_step: &'static str) -> Self {
        Self { kind, node: None, problem: problem.into(), next_step }
    }

    /// A name for programs, such as `node_down`. Later releases add more.
    pub fn kind(&self) -> &'static str {
        self.kind.traits().0
    }

    /// How much it matters.
    pub fn severity(&self) -> Severity {
        self.kind.traits().1
    }

    /// The node that it is about, from 1, if it is about one.
    pub fn node(&self) -> Option<usize> {
        self.node
    }

    /// What is wrong, as one line that is safe to show.
    pub fn problem(&self) -> &str {
        &self.problem
    }

    /// What to do about it.
    pub fn next_step(&self) -> &str {
        self.next_step
    }
}

impl ClusterStatus {
    /// Everything that is wrong or worth knowing, the most urgent first.
    pub fn concerns(&self) -> Vec<Concern> {
        let mut concerns = self.of_reads_and_writes();
        for (number, node) in (1..).zip(&self.nodes) {
            let own = match node {
                Ok(node) => self.of_node(number, node),
                Err(failure) => vec![Concern::new(
                    Kind::NodeDown,
                    format!("node {number} is down: {}", failure.cause()),
                    "start it, or run `staircase replace` if its data is lost",
                )],
            };
            concerns.extend(own.into_iter().map(|own| Concern { node: Some(number), ..own }));
        }
        concerns.extend(self.of_objects());
        concerns.extend(self.of_dealer());
        concerns.extend(self.of_certificate("your certificate", self.certificate_expires));
        concerns.extend(self.of_level());
        concerns.sort_by_key(|concern| concern.kind);
        concerns
    }

    /// Whether there is no concern but notices.
    pub fn is_healthy(&self) -> bool {
        self.concerns().iter().all(|concern| concern.severity() == Severity::Notice)
    }

    /// A word or a few for people, such as "healthy" or "degraded".
    pub fn headline(&self) -> &'static str {
        self.concerns().first().map_or(HEALTHY, |worst| worst.kind.traits().2)
    }

    fn of_reads_and_writes(&self) -> Vec<Concern> {
        let mut concerns = Vec::new();
        if self.reads_survive.is_none() {
            concerns.push(Concern::new(
                Kind::ReadsFailing,
                "too few nodes or shares are left to read every object",
                "bring back the nodes that are down; `staircase verify --quick` names the objects",
            ));
        }
        if let Some(recorded) = self.cluster_record.filter(|record| !record.admits(&self.scheme)) {
            let (n, k, z) = (self.scheme.n(), self.scheme.k(), self.scheme.z());
            concerns.push(Concern::new(
                Kind::WrongConfig,
                format!("this config has n = {n}, k = {k}, z = {z}; the nodes record {recorded}"),
                "correct `nodes`, `k` and `z` in the config; until then it cannot write",
            ));
        } else if self.writes_survive.is_none() {
            concerns.push(Concern::new(
                Kind::WritesFailing,
                "too few nodes can take a write",
                "see to the nodes that are down, cannot write or are joining",
            ));
        }
        concerns
    }

    fn of_node(&self, number: usize, node: &NodeStatus) -> Vec<Concern> {
        let mut concerns = Vec::new();
        if let Some(cause) = &node.listing_failure {
            concerns.push(Concern::new(
                Kind::NotListing,
                format!("node {number} is up, but did not list what it holds: {cause}"),
                "look at its log, its disk and its link; once it lists again, run \
                 `staircase repair --quick`",
            ));
        }
        if node.read_only {
            concerns.push(Concern::new(
                Kind::CannotWrite,
                format!("node {number} refuses writes"),
                "free space or inodes on its disk; if its log shows a failed sync, check the disk \
                 and restart it",
            ));
        }
        if node.joining {
            let problem = format!("node {number} is joining, and may lack what it once had");
            concerns.push(Concern::new(Kind::Joining, problem, REPAIR));
        }
        if node.stalling {
            concerns.push(Concern::new(
                Kind::Stalling,
                format!("node {number} has been stalling, so writes do not wait for it"),
                "look at its disk and its link; this clears when it next keeps up with such a write",
            ));
        }
        if node.damaged > 0 {
            concerns.push(Concern::new(
                Kind::DamagedShares,
                format!("node {number} has {}", Count(node.damaged, "damaged or missing share")),
                "run `staircase repair --quick`, and check that node's disk",
            ));
        }
        let certificate = format!("the certificate of node {number}");
        concerns.extend(self.of_certificate(&certificate, node.certificate_expires));

        // Release 0.1.0 keeps no record, and a joining node gets its own from the same repair.
        let should_have_it = node.newest_level > 0 && !node.joining;
        if should_have_it && self.cluster_record.is_some_and(|all| Some(all) != node.cluster_record)
        {
            let own = node.cluster_record.as_ref().map_or("nothing".into(), ToString::to_string);
            concerns.push(Concern::new(
                Kind::RecordDiffers,
                format!("node {number} records {own} of the cluster, unlike the others"),
                "run `staircase repair --quick`; if that does not help, finish the \
                 `staircase record-scheme` or `staircase upgrade` that was cut off",
            ));
        }
        concerns
    }

    fn of_objects(&self) -> Vec<Concern> {
        let mut concerns = Vec::new();
        if self.degraded > 0 {
            let objects = Count(self.degraded, "object");
            let problem = format!("a node that is up lacks a sound share of {objects}");
            concerns.push(Concern::new(Kind::DegradedObjects, problem, REPAIR));
        }
        if self.unerased > 0 {
            let names = Count(self.unerased, "name");
            let problem =
                format!("a node has missed the delete or the raised threshold of {names}");
            concerns.push(Concern::new(Kind::UnerasedShares, problem, REPAIR));
        }
        if !self.objects_counted && self.reads_survive.is_some() {
            concerns.push(Concern::new(
                Kind::NotCounted,
                "the objects have not been counted, so some may lack shares",
                "run `staircase status`; if the count keeps failing, the dealer's log says why",
            ));
        }
        // The shares of a node that was not heard count as lost, which no threshold is to blame for.
        let was_heard = |node: &NodeStatus| node.listing_failure.is_none();
        let all_were_heard = self.nodes.iter().all(|node| node.as_ref().is_ok_and(was_heard));
        let nothing_is_lost = self.degraded == 0 && all_were_heard;
        let none_is_joining = self.nodes.iter().flatten().all(|node| !node.joining);
        if nothing_is_lost && none_is_joining && self.reads_survive == Some(0) {
            concerns.push(Concern::new(
                Kind::NoRedundancy,
                "a threshold is as high as the number of nodes, so losing one node loses data",
                "if that is not meant, run `staircase refresh` with a lower -k or -z",
            ));
        }
        concerns
    }

    fn of_dealer(&self) -> Vec<Concern> {
        match &self.dealer {
            None => Vec::new(),
            // Many clusters name a dealer in their configs, and run none.
            Some(Err(cause)) if self.dealer_is_absent => vec![Concern::new(
                Kind::DealerUnreachable,
                format!("the dealer does not answer: {cause}"),
                "start it, or write with --direct and run repairs yourself",
            )],
            Some(Err(cause)) => vec![Concern::new(
                Kind::DealerFailing,
                format!("calls to the dealer fail: {cause}"),
                "run `staircase cert renew` on a certificate that has expired; otherwise look at \
                 the dealer's log and its link. Until then, write with --direct",
            )],
            Some(Ok(dealer)) => {
                let expires = dealer.certificate_expires;
                Vec::from_iter(self.of_certificate("the dealer's certificate", expires))
            }
        }
    }

    fn of_certificate(&self, which: &str, expires: Option<SystemTime>) -> Option<Concern> {
        let problem = match expires?.duration_since(self.taken_at) {
            Ok(left) if left >= EXPIRY_WARNING => return None,
            Ok(left) => {
                let days = Count(left.as_secs() / SECONDS_PER_DAY + 1, "day");
                format!("{which} expires within {days}")
            }
            Err(_) => format!("{which} has expired"),
        };
        let next_step = "run `staircase cert renew` on it; if the date stays, it is the CA's";
        Some(Concern::new(Kind::CertificateExpiring, problem, next_step))
    }

    fn of_level(&self) -> Option<Concern> {
        // Either step needs every node, and with some down a record may only be out of sight.
        let newest_of_each: Option<Vec<_>> =
            self.nodes.iter().map(|node| Some(node.as_ref().ok()?.newest_level)).collect();
        if newest_of_each?.iter().any(|&level| level < NEWEST_LEVEL) {
            return None;
        }
        match self.cluster_record {
            None => Some(Concern::new(
                Kind::NoRecord,
                "the nodes record no scheme, so a wrong config can write",
                "check `nodes`, `k` and `z` in your config, and run `staircase record-scheme`",
            )),
            Some(ClusterRecord { level, .. }) if level < NEWEST_LEVEL => Some(Concern::new(
                Kind::OldLevel,
                format!("the cluster is at level {level}, and its nodes know level {NEWEST_LEVEL}"),
                "upgrade every dealer, gateway and reader, and then run `staircase upgrade`",
            )),
            Some(_) => None,
        }
    }
}

/// Shows as "1 day" or "2 days".
struct Count(u64, &'static str);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}
