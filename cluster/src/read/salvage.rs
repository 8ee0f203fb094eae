//! Fetching a window one stripe at a time, when too few nodes can send all of it.
//!
//! A node refuses a whole request if one block of it fails its checksum. So a few rotten bits on
//! different nodes can spoil a window, though each of its stripes still has enough sound shares.
//!
//! Nothing is taken on trust here: each stripe must open its seal as any other does. That is also why
//! a node that has been caught sending wrong bytes may be asked again.

use std::ops::Range;
use std::sync::Arc;

use staircase_proto::NodeNumber;
use staircase_proto::v1::Reason;

use super::job::{Delivery, Job, KeyShares, Window};
use super::resume::Attendance;
use crate::{Error, Failures, Link, NodeFailure, Round, Tally};

/// The stripes of one window that are still to be fetched. It holds one stripe at a time.
pub(super) struct Salvage {
    job: Arc<Job>,
    stripes: Range<u64>,
    /// A node that fails for any cause but damage is taken out, so that it is waited for only once.
    nodes: Vec<NodeNumber>,
    attendance: Attendance,
    /// The nodes that were taken out.
    pub(super) lost: Failures,
    /// The nodes that could not send something for damage.
    pub(super) damaged: Failures,
}

/// What one node can still send of one stripe.
#[derive(Default)]
struct Remains {
    delivery: Delivery,
    damage: Option<NodeFailure>,
}

impl Remains {
    /// `None` if the node's share is damaged there, or has been truncated.
    fn accept(
        &mut self,
        reply: Result<Delivery, NodeFailure>,
    ) -> Result<Option<Delivery>, NodeFailure> {
        match reply {
            Ok(delivery) => Ok(Some(delivery)),
            Err(failure) if failure.reason == Some(Reason::Range) => Ok(None),
            Err(failure) if failure.reason == Some(Reason::Damaged) => {
                self.damage = Some(failure);
                Ok(None)
            }
            Err(failure) => Err(failure),
        }
    }
}

/// As many of the stripe's first steps as are sound. Key shares are asked for apart, since a node may
/// have either without the other.
async fn remains(job: Arc<Job>, link: Arc<Link>, stripe: u64) -> Result<Remains, NodeFailure> {
    let ask = |steps, keys| job.receive(link.number, stripe..stripe + 1, steps, keys);
    let mut remains = Remains::default();
    for steps in (job.allowed.start + 1..=job.steps).rev() {
        if let Some(delivery) = remains.accept(ask(0..steps, KeyShares::NotWanted).await)? {
            remains.delivery = delivery;
            break;
        }
    }
    if job.needs_key_shares(stripe)
        && let Some(delivery) = remains.accept(ask(0..0, KeyShares::Wanted).await)?
    {
        remains.delivery.key_shares = delivery.key_shares;
    }
    Ok(remains)
}

impl Salvage {
    pub(super) fn new(job: &Arc<Job>, stripes: Range<u64>, nodes: Vec<NodeNumber>) -> Self {
        let job = job.clone();
        let attendance = Attendance::new(&job.cluster, job.threshold(), job.bytes_received().len());
        Self {
            job,
            stripes,
            nodes,
            attendance,
            lost: Failures::default(),
            damaged: Failures::default(),
        }
    }

    /// All that the nodes have of the next stripe, or `None` after the last. It fails if that is too
    /// little to decode.
    pub(super) async fn next(&mut self) -> Result<Option<Window>, Error> {
        let Some(stripe) = self.stripes.next() else { return Ok(None) };
        let job = &self.job;
        let links = job.cluster.links_to(self.nodes.iter().copied());
        let call = |link| remains(job.clone(), link, stripe);
        let mut round = Round::start(&links, call).scoped();
        round.reach(job.threshold()).await;
        round.linger_while_moving(job.cluster.busy_patience()).await;
        let tally = self.attendance.complete(round.end(), call).await;
        self.nodes = tally.nodes();
        let Tally { successes, failures } = tally;
        self.lost.extend(failures);

        let mut failures = self.lost.clone();
        let mut deliveries = Vec::new();
        for (node, Remains { delivery, damage }) in successes {
            if let Some(damage) = damage {
                job.suspect(damage.clone());
                self.damaged.insert(damage.clone());
                failures.insert(damage);
            }
            deliveries.push((node, delivery));
        }
        let having = |step| deliveries.iter().filter(|(_, sent)| sent.steps.len() > step).count();
        let sizes = job.object.scheme.steps();
        let mut have = having(job.steps - 1);
        let mut is_enough = job.allowed.clone().any(|step| having(step) >= sizes[step]);
        if job.needs_key_shares(stripe) {
            let keys = deliveries.iter().filter(|(_, sent)| !sent.key_shares.is_empty()).count();
            have = have.min(keys);
            is_enough &= keys >= job.threshold();
        }
        if !is_enough {
            let failures = failures.to_vec();
            return Err(Error::TooFewNodes { needed: job.threshold(), have, failures });
        }
        Ok(Some(Window { stripes: stripe..stripe + 1, deliveries }))
    }
}
