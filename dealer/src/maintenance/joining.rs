//! Ending a node's joining, once a repair of every name has given it all that it had forgotten.
//!
//! 1. **Before the walk**, note which nodes are joining. One that begins later must wait for the next
//!    repair, since the walk may have passed names that it then forgot.
//! 2. **At each name**, strike off the nodes that may still lack something.
//! 3. **After the walk**, pass the floor on, and tell the nodes that are left that they have joined.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_client::{Error, Role};
use staircase_cluster::{Answer, Cluster, Round, Survey, Tally};
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::v1::Standing;
use staircase_proto::{NodeNumber, v1};

use super::ObjectReport;
use crate::Dealer;

/// A writer waits at most [`IDLE_TIMEOUT`] for its commits. So once a node has been up for this long,
/// no write can still be acknowledged on the strength of a commit that the node has forgotten.
pub(super) const SETTLING_TIME: Duration = IDLE_TIMEOUT.saturating_mul(2);

/// The joining nodes that a walk has so far given all that they lack.
#[derive(Default)]
pub(super) struct Joiners(Mutex<BTreeMap<NodeNumber, Joiner>>);

struct Joiner {
    joining_id: u64,
    /// Whether it had been up for [`SETTLING_TIME`] when the walk began.
    is_settled: bool,
}

impl Joiners {
    /// Step 1.
    pub(super) async fn find(&self, cluster: &Cluster) {
        let statuses = statuses(cluster).await;
        let mut joiners = self.0.lock();
        for (node, status) in statuses.successes {
            if status.joining_id != 0 {
                let is_settled = Duration::from_millis(status.uptime_ms) >= SETTLING_TIME;
                joiners.insert(node, Joiner { joining_id: status.joining_id, is_settled });
            }
        }
    }

    /// Step 2, given what the nodes held of a name and what the repair then did.
    pub(super) fn note(&self, cluster: &Cluster, survey: &Survey, report: &ObjectReport) {
        let answers = &survey.tally.successes;
        let members = answers.iter().filter(|(_, answer)| !answer.is_joining()).count();
        let heard_all = answers.len() == cluster.quorums.n;
        let is_sure = is_enough(cluster, members, answers.len())
            && !cluster.quorums.may_hide_a_delete(answers, survey.version());

        self.0.lock().retain(|&node, joiner| {
            let Some(answer) = survey.tally.reply(node) else { return false };
            // A node that was not heard may have committed a write that only seems to be staged.
            let staged_means_failed = joiner.is_settled && heard_all;
            is_sure
                && report.leaves_whole(node)
                && (staged_means_failed || !lacks_write_under_way(survey, answer))
        });
    }

    /// Step 3.
    pub(super) async fn admit(&self, cluster: &Cluster) -> Tally<bool> {
        let states = states(cluster).await;
        // A walk that met no names has shown nothing, if those that could list any were down.
        let members = states.nodes_where(|state| state.standing() == Standing::Member);
        if !is_enough(cluster, members.len(), states.successes.len()) {
            self.0.lock().clear();
        }
        self.catch_up(cluster, states).await
    }

    /// Each reply says whether that node has joined.
    async fn catch_up(&self, cluster: &Cluster, states: Tally<v1::NameState>) -> Tally<bool> {
        // A tombstone that the walk did not meet had been forgotten, and is in these floors.
        let floors = states.successes.iter().map(|(_, state)| state.counter_floor);
        // A floor lifts the counters of every name for good, so z liars must not be able to set it.
        // If z nodes or fewer have forgotten a tombstone, the others still show it to writers.
        let Some(floor) = cluster.quorums.vouched(floors) else {
            return Tally { successes: Vec::new(), failures: states.failures };
        };

        let joiners = std::mem::take(&mut *self.0.lock());
        // A node that was restored in silence has lost its floor too.
        let mut nodes = states.nodes_where(|state| state.counter_floor < floor);
        nodes.retain(|node| !joiners.contains_key(node));
        nodes.extend(joiners.keys());
        let round = Round::start(&cluster.links_to(nodes), |link| {
            let joining_id = joiners.get(&link.number).map_or(0, |joiner| joiner.joining_id);
            async move { link.catch_up(floor, joining_id).await.map(|()| joining_id != 0) }
        });
        round.all(cluster.busy_patience()).await
    }
}

/// A joiner is filled from t nodes that remember, or from all that there are.
fn is_enough(cluster: &Cluster, members: usize, answers: usize) -> bool {
    members >= cluster.quorums.t || answers == cluster.quorums.n
}

/// Whether other nodes have a version later than the current one, which `joiner` lacks. Its lost
/// disk may have committed that version, and the other commits may be on their way.
fn lacks_write_under_way(survey: &Survey, joiner: &Answer) -> bool {
    let staged = survey.tally.successes.iter().flat_map(|(_, answer)| &answer.staged);
    let mut later = staged.filter(|held| Some(held.manifest.version()) > survey.version());
    later.any(|held| joiner.holding(&held.manifest).is_none())
}

/// An answer about any name has the node's floor and standing, even from 0.1.0.
async fn states(cluster: &Cluster) -> Tally<v1::NameState> {
    let round = Round::start(&cluster.links, |link| async move {
        link.probe(link.node().stat(v1::StatRequest { name: ".".into() })).await
    });
    hear_out(cluster, round).await
}

async fn statuses(cluster: &Cluster) -> Tally<v1::StatusResponse> {
    let round = Round::start(&cluster.links, |link| async move {
        link.probe(link.node().status(v1::StatusRequest {})).await
    });
    hear_out(cluster, round).await
}

async fn hear_out<T: Send + 'static>(cluster: &Cluster, mut round: Round<T>) -> Tally<T> {
    round.reach(cluster.quorums.t).await;
    round.linger(cluster.quorums.n, cluster.patience()).await;
    round.end()
}

impl Dealer {
    /// Ends the joining of every node that is up, and gives their numbers.
    ///
    /// A repair does this by itself once it has filled a node. Call this only after a repair has
    /// failed to. The nodes then deny what they lack, so a put or a delete that z nodes or fewer
    /// still have is taken never to have been made.
    pub async fn end_joining(&self) -> Result<Vec<usize>, Error> {
        let cluster: &Cluster = self.client.as_ref();
        cluster.require(Role::Admin)?;
        let joiners = Joiners::default();
        joiners.find(cluster).await;
        let wanted = joiners.0.lock().len();
        let tally = joiners.catch_up(cluster, states(cluster).await).await;
        let joined = tally.nodes_where(|&joined| joined);
        if joined.len() < wanted {
            let failures = tally.failures;
            return Err(Error::TooFewNodes { needed: wanted, have: joined.len(), failures });
        }
        Ok(joined.into_iter().map(NodeNumber::get).collect())
    }
}
