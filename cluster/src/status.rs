//! How the cluster is, and how much more it can lose.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use staircase_codec::Scheme;
use staircase_net::expiry;
use staircase_proto::NodeNumber;
use staircase_proto::limits::{MAX_NAME_LEN, MAX_NODES};
use staircase_proto::v1::{self, Standing};
use tokio::time::Instant;

use crate::answer::standing_from_wire;
use crate::{
    Cluster, ClusterRecord, Concern, Depth, Error, NodeFailure, Pages, Round, Survey, Verdict,
};

/// What a node says about itself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// How long it took to answer, on a connection that was open already.
    pub latency: Duration,
    /// The version of its software.
    pub release: String,
    /// Objects whose current version it has a share of.
    pub objects: u64,
    /// Share bytes that it holds, of any version.
    pub bytes: u64,
    /// Bytes free on its disk.
    pub free_bytes: u64,
    /// Shares that it knows to be damaged.
    pub damaged: u64,
    /// Whether it refuses new shares, because its disk is full or has failed a sync.
    pub read_only: bool,
    /// Whether it is blank or restored, and no repair has yet given it all that it lacks.
    pub joining: bool,
    /// Share bytes that it has sent since it started.
    pub share_bytes_sent: u64,
    /// Shares that dealers have rebuilt on it since it started. It is 0 without TLS.
    pub dealer_repairs: u64,
    /// Different each time that the node starts.
    pub run: u64,
    /// What it has served since then.
    pub reads: Vec<ReadTotals>,
    /// What it records of the cluster.
    pub cluster_record: Option<ClusterRecord>,
    /// The highest level that its release knows. It is 0 for release 0.1.0, which keeps no record.
    pub newest_level: u32,
    /// When its certificate expires, or its CA's if that is sooner. `None` without TLS, and from a
    /// node of release 0.1.0.
    pub certificate_expires: Option<SystemTime>,
    /// Whether this caller has stopped waiting for it, because it held operations up. In a
    /// [`ClusterStatus`], also whether the dealer has. The node itself does not know.
    pub stalling: bool,
    /// In a [`ClusterStatus`], why it did not give all its records when the objects were counted.
    /// What it lacks is then missing from the counts.
    pub listing_failure: Option<String>,
    standing: Standing,
}

/// What a dealer says about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DealerStatus {
    /// When its certificate expires. `None` without TLS, and from a dealer of release 0.1.0.
    pub certificate_expires: Option<SystemTime>,
    /// The nodes that it has stopped waiting for.
    pub stalling: Vec<usize>,
}

impl From<v1::DescribeResponse> for DealerStatus {
    fn from(reply: v1::DescribeResponse) -> Self {
        let stalling = reply.stalling.iter().take(MAX_NODES).map(|&node| node as usize).collect();
        Self { certificate_expires: time_from_wire(reply.certificate_expires), stalling }
    }
}

/// From seconds since 1970, where 0 stands for none.
fn time_from_wire(seconds: u64) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)).filter(|_| seconds > 0)
}

fn time_to_wire(time: Option<SystemTime>) -> u64 {
    let since_1970 = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    since_1970.unwrap_or_default().as_secs()
}

/// Reads that asked a node for the steps that `d` nodes need.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadTotals {
    /// How many nodes they were to be decoded from.
    pub d: usize,
    /// How many began this way. Each of a read's nodes counts it.
    pub reads: u64,
    /// Share bytes sent.
    pub bytes: u64,
    /// The node's part of what a classic code with the same threshold and z would have sent.
    pub classic_bytes: u64,
}

impl NodeStatus {
    fn new(latency: Duration, reply: v1::StatusResponse) -> Self {
        let v1::StatusResponse {
            objects, bytes, free_bytes, damaged, share_bytes_sent, run, ..
        } = reply;
        let totals = |v1::ReadTotals { d, reads, bytes, classic_bytes }| ReadTotals {
            d: d as usize,
            reads,
            bytes,
            classic_bytes,
        };
        // A node can say anything, and this is shown to people.
        let release = reply.release.chars().filter(char::is_ascii_graphic).take(32).collect();
        let reads = reply.reads.into_iter().take(MAX_NODES).map(totals).collect();
        Self {
            latency,
            release,
            objects,
            bytes,
            free_bytes,
            damaged,
            read_only: reply.read_only,
            joining: reply.joining_id != 0,
            share_bytes_sent,
            dealer_repairs: reply.dealer_repairs,
            run,
            reads,
            cluster_record: ClusterRecord::from_wire(reply.cluster_record),
            newest_level: reply.newest_level,
            certificate_expires: time_from_wire(reply.certificate_expires),
            stalling: false,
            listing_failure: None,
            standing: standing_from_wire(reply.standing),
        }
    }
}

/// The nodes, and the objects under some prefix. [`concerns`](Self::concerns) says what to make of it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Node 1 comes first.
    pub nodes: Vec<Result<NodeStatus, NodeFailure>>,
    /// How many objects there are; 0 if too few nodes are up to tell.
    pub objects: u64,
    /// How many of them lack a share on a node that is up.
    pub degraded: u64,
    /// How many more nodes can fail with every object still readable. `None` if some are not now.
    pub reads_survive: Option<usize>,
    /// The same for writes at the cluster's scheme.
    pub writes_survive: Option<usize>,
    /// The same, not counting nodes that are joining. Those take writes, but cannot help to settle
    /// which version of a name is current, so this is the figure to rely on.
    pub writes_survive_without_joining: Option<usize>,
    /// Names of which a node that is up has what a delete or a raised threshold should have erased.
    pub unerased: u64,
    /// Whether the objects' records were walked. If not, the counts are 0, and `reads_survive` is for
    /// the cluster's scheme.
    pub objects_counted: bool,
    /// What more than z nodes record of the cluster.
    pub cluster_record: Option<ClusterRecord>,
    /// When the certificate of whoever asked expires. `None` without TLS.
    pub certificate_expires: Option<SystemTime>,
    /// The dealer, or why it did not answer. `None` if the config names none.
    pub dealer: Option<Result<DealerStatus, String>>,
    /// Whether the dealer did not answer because nothing runs at its address.
    pub dealer_is_absent: bool,
    /// The scheme in the config.
    pub(crate) scheme: Scheme,
    pub(crate) taken_at: SystemTime,
}

impl ClusterStatus {
    /// Keeps the first of the `failures` of each node that is up.
    fn note_listing_failures(&mut self, failures: &[NodeFailure]) {
        for failure in failures {
            if let Some(Ok(node)) = self.nodes.get_mut(failure.node() - 1) {
                node.listing_failure.get_or_insert_with(|| failure.cause().to_owned());
            }
        }
    }
}

/// Whether a node has what a delete or a raised threshold should have erased.
fn has_unerased_share(survey: &Survey) -> bool {
    let Verdict::Current(current) = &survey.verdict else { return false };
    survey.tally.successes.iter().any(|(_, answer)| {
        if current.manifest.is_tombstone() {
            answer.committed.as_ref().is_some_and(|held| {
                !held.manifest.is_tombstone() && answer.head() < survey.version()
            })
        } else {
            answer.share(&current.manifest).is_some_and(|share| share.threshold < current.threshold)
        }
    })
}

/// How much one object can lose.
struct Redundancy {
    sound_shares: usize,
    /// How many of those a read can do without. `None` if it cannot be read now.
    spare: Option<usize>,
}

impl Redundancy {
    /// `None` if the name is no object.
    fn of(survey: &Survey) -> Option<Self> {
        let current = match &survey.verdict {
            Verdict::Current(current) if !current.manifest.is_tombstone() => current,
            Verdict::Current(_) | Verdict::Absent => return None,
            Verdict::Unsure => return Some(Self { sound_shares: 0, spare: None }),
        };
        let answers = survey.tally.successes.iter();
        let shares = answers.filter_map(|(_, answer)| answer.share(&current.manifest));
        let sound: Vec<_> = shares.filter(|share| !share.damaged).collect();
        // A change that reached only some nodes leaves shares that serve different steps.
        let spare_at = |d: usize| {
            let serving = sound.iter().filter(|share| share.threshold <= d).count();
            serving.checked_sub(d)
        };
        let steps = current.manifest.checked().steps().iter().map(|&d| d as usize);
        let spare = steps.filter(|&d| d >= current.threshold).filter_map(spare_at).max();
        Some(Self { sound_shares: sound.len(), spare })
    }
}

impl Cluster {
    /// Asks each node about itself; node 1 comes first.
    pub async fn node_status(&self) -> Vec<Result<NodeStatus, NodeFailure>> {
        let mut round = Round::start(&self.links, |link| async move {
            link.identify().await?;
            let asked = Instant::now();
            let reply = link.probe(link.node().status(v1::StatusRequest {})).await?;
            let status = NodeStatus::new(asked.elapsed(), reply);
            Ok(NodeStatus { stalling: link.is_stalling_at_all(), ..status })
        });
        // Opening connections can be slow for all of them at once, which is no sign that any is down.
        let quorums = self.quorums;
        let patience = self.config.write_patience;
        let reached = round.reach_while_moving(quorums.t, 5 * patience).await;
        // If so many have failed that t are out of reach, the others may still be about to answer.
        if reached || round.tally.failures.len() > quorums.n - quorums.t {
            round.linger(quorums.n, patience).await;
        }
        let tally = round.end();
        let mut all: Vec<_> =
            tally.successes.into_iter().map(|(node, status)| (node.get(), Ok(status))).collect();
        all.extend(tally.failures.into_iter().map(|failure| (failure.node(), Err(failure))));
        all.sort_by_key(|(node, _)| *node);
        all.into_iter().map(|(_, status)| status).collect()
    }

    /// What this process would say about itself as a dealer.
    pub fn describe(&self) -> v1::DescribeResponse {
        let stalling = self.links.iter().filter(|link| link.is_stalling_at_all());
        let awaited = |(node, waited): (NodeNumber, Duration)| v1::AwaitedNode {
            node: node.get() as u32,
            waited_ms: waited.as_millis() as u64,
        };
        v1::DescribeResponse {
            certificate_expires: expiry::seconds(&self.live.get().security),
            stalling: stalling.map(|link| link.number.get() as u32).collect(),
            awaited: self.awaited_nodes().into_iter().map(awaited).collect(),
        }
    }

    /// The status as if there were no objects.
    pub async fn status_of_nodes(&self) -> ClusterStatus {
        let quorums = self.quorums;
        let scheme = self.config.scheme().clone();
        let nodes = self.node_status().await;
        let up = || nodes.iter().flatten();
        let records: Vec<_> = up().filter_map(|node| node.cluster_record).collect();
        let cluster_record = ClusterRecord::vouched(&quorums, &records);

        // Both reads and writes must also hear a member that would remember the last write.
        let members = up().filter(|node| !node.joining).count();
        let remembers = quorums.remember_every_write(up().map(|node| node.standing));
        let spare_members =
            remembers.then(|| members.saturating_sub(quorums.meeting_every_write()));
        let reads_survive = up().count().checked_sub(quorums.t).min(spare_members);

        let may_write = cluster_record.is_none_or(|record| record.admits(&scheme));
        let spare_of = |writable: usize| {
            writable.checked_sub(quorums.write).min(spare_members).filter(|_| may_write)
        };
        let writable = || up().filter(|node| !node.read_only);
        let writes_survive = spare_of(writable().count());
        let writes_survive_without_joining =
            spare_of(writable().filter(|node| !node.joining).count());
        ClusterStatus {
            nodes,
            objects: 0,
            degraded: 0,
            reads_survive,
            writes_survive,
            writes_survive_without_joining,
            unerased: 0,
            objects_counted: false,
            cluster_record,
            certificate_expires: time_from_wire(expiry::seconds(&self.live.get().security)),
            dealer: None,
            dealer_is_absent: false,
            scheme,
            taken_at: self.host.now(),
        }
    }

    /// Asks each node about itself, and walks the records of the objects under `prefix`, since each
    /// has its own threshold and its own holders. `progress` is told how many it has seen.
    pub async fn status(
        self: &Arc<Self>,
        prefix: &str,
        mut progress: impl FnMut(u64),
    ) -> Result<ClusterStatus, Error> {
        let quorums = self.quorums;
        let mut status = self.status_of_nodes().await;
        if status.reads_survive.is_none() {
            return Ok(status);
        }
        let mut pages = Pages::new(self, prefix, "", Depth::Thorough);
        let mut found_a_name = false;
        while let Some(page) = pages.next().await? {
            for mut survey in page {
                found_a_name = true;
                status.note_listing_failures(&survey.tally.failures);
                // Pages are read at different moments, so only agreement in them is believed.
                if !survey.is_unanimous(quorums.n) {
                    survey = self.survey(&survey.name, Depth::Thorough).await?;
                    status.note_listing_failures(&survey.tally.failures);
                }
                status.unerased += u64::from(has_unerased_share(&survey));
                let Some(redundancy) = Redundancy::of(&survey) else { continue };
                status.objects += 1;
                status.degraded +=
                    u64::from(redundancy.sound_shares < survey.tally.successes.len());
                status.reads_survive = status.reads_survive.min(redundancy.spare);
            }
            progress(status.objects);
        }
        // A walk tells of failures only along with a name.
        if !found_a_name {
            status.note_listing_failures(&self.failures_to_list(prefix).await);
        }
        status.objects_counted = true;
        Ok(status)
    }

    /// Asks each node for its first name under `prefix`, and gives those that do not answer.
    async fn failures_to_list(&self, prefix: &str) -> Vec<NodeFailure> {
        // No name is that long, and nodes would rightly refuse the request.
        if prefix.len() > MAX_NAME_LEN {
            return Vec::new();
        }
        let mut round = Round::start(&self.links, |link| {
            let request =
                v1::ListRequest { prefix: prefix.to_owned(), after: String::new(), limit: 1 };
            async move { link.probe(link.node().list(request)).await }
        });
        round.reach(self.quorums.t).await;
        round.linger(self.quorums.n, self.config.write_patience).await;
        round.end().failures
    }
}

impl From<ClusterStatus> for v1::ClusterStatusResponse {
    fn from(status: ClusterStatus) -> Self {
        let node = |(node, status): (u32, Result<NodeStatus, NodeFailure>)| match status {
            Err(failure) => {
                v1::NodeHealth { node, failure: failure.cause().to_owned(), ..Default::default() }
            }
            Ok(NodeStatus {
                latency,
                release,
                objects,
                bytes,
                free_bytes,
                damaged,
                read_only,
                joining,
                certificate_expires,
                ..
            }) => {
                let latency_us = latency.as_micros() as u64;
                v1::NodeHealth {
                    node,
                    failure: String::new(),
                    latency_us,
                    release,
                    objects,
                    bytes,
                    free_bytes,
                    damaged,
                    read_only,
                    joining,
                    certificate_expires: time_to_wire(certificate_expires),
                }
            }
        };
        Self {
            healthy: status.is_healthy(),
            concerns: status.concerns().into_iter().map(Into::into).collect(),
            cluster_record: status.cluster_record.map(Into::into),
            writes_survive_without_joining: status
                .writes_survive_without_joining
                .map(|count| count as u32),
            nodes: (1..).zip(status.nodes).map(node).collect(),
            objects: status.objects,
            degraded: status.degraded,
            reads_survive: status.reads_survive.map(|count| count as u32),
            writes_survive: status.writes_survive.map(|count| count as u32),
        }
    }
}

impl From<Concern> for v1::Concern {
    fn from(concern: Concern) -> Self {
        Self {
            kind: concern.kind().to_owned(),
            severity: concern.severity().name().to_owned(),
            node: concern.node().unwrap_or(0) as u32,
            problem: concern.problem().to_owned(),
            next_step: concern.next_step().to_owned(),
        }
    }
}
