//! Reading every step of every share, to check them against each other and to make lost ones again.

use std::pin::pin;
use std::sync::Arc;

use staircase_codec::sealed::{KeyShare, Opener, ShareBytes};
use staircase_proto::NodeNumber;
use staircase_proto::limits::HEARTBEAT;
use staircase_proto::v1::Reason;
use tokio::time::timeout;

use super::job::{Delivery, Job, Openers, Window};
use super::resume::Attendance;
use super::salvage::Salvage;
use super::{ReadOptions, index};
use crate::per_node::PerNode;
use crate::{Cluster, Error, Failures, Found, Link, NodeFailure, Round, Tally};

/// A pass over one version, a window at a time. Plaintext exists only while a stripe's seal is
/// checked.
pub struct Audit {
    job: Arc<Job>,
    openers: Openers,
    /// How many steps each node must send, by the threshold that it says its share has.
    owed: PerNode<usize>,
    /// The next window, and the calls that are already fetching it.
    next: Option<(u64, Round<Delivery>)>,
    attendance: Attendance,
    /// The nodes that sent something wrong, or could not send it for damage.
    pub damaged: Failures,
    /// The nodes that could not be asked.
    pub unchecked: Failures,
}

impl Audit {
    /// Starts a pass over the shares of `nodes`, as far as a read from `threshold` of them needs.
    pub async fn start(
        cluster: &Arc<Cluster>,
        found: &Found,
        nodes: &[NodeNumber],
        threshold: usize,
    ) -> Result<Self, Error> {
        let numbers = nodes.iter().map(|node| node.get());
        let options = ReadOptions::new().from_nodes(numbers).at_threshold(threshold);
        let (layout, _) = index::layout_for(cluster, found, &ReadOptions::new()).await?;
        let mut job = Job::new(cluster, found, &options, layout)?;
        // The index of a linked version is in the shares too.
        job.stripes.start = 0;
        let job = Arc::new(job);
        let owed = PerNode::new(cluster.quorums.n, |node| {
            let threshold = found.threshold_on(node).max(threshold);
            found.manifest.checked().steps_at(threshold as u32).unwrap_or(0)
        });
        let mut audit = Self {
            attendance: Attendance::new(cluster, job.threshold(), nodes.len()),
            job,
            owed,
            openers: Openers::default(),
            next: None,
            damaged: Failures::default(),
            unchecked: Failures::default(),
        };
        audit.fetch(0);
        Ok(audit)
    }

    /// A damaged share is still asked for, since most of it may be all that some stripe has left.
    fn nodes_to_ask(&self) -> Vec<NodeNumber> {
        let is_asked =
            |&node: &_| !self.unchecked.contains(node) || self.attendance.is_worth_asking(node);
        self.job.sources().into_iter().filter(is_asked).collect()
    }

    fn fetch(&mut self, window: u64) {
        if window >= self.job.windows() {
            return;
        }
        let nodes = self.nodes_to_ask();
        let stripes = self.job.stripes_of(window);
        let start = |link: Arc<Link>| {
            self.job.clone().fetch_rest(link.number, stripes.clone(), Delivery::default())
        };
        let round = Round::start(&self.job.cluster.links_to(nodes), start);
        self.next = Some((window, round.scoped()));
    }

    fn note_failures(&mut self, failures: Vec<NodeFailure>) {
        for failure in failures {
            let list = match failure.reason {
                Some(Reason::Damaged | Reason::NotFound | Reason::Range) => &mut self.damaged,
                _ => &mut self.unchecked,
            };
            list.insert(failure);
        }
    }

    /// Notes the nodes that did not send all that they owe of a window.
    fn note_shortfalls(&mut self, tally: &Tally<Delivery>) {
        self.note_failures(tally.failures.clone());
        for (node, sent) in &tally.successes {
            if sent.steps.len() < self.owed[*node] {
                self.damaged.insert(NodeFailure::new(*node, "has fewer steps than it says"));
            }
        }
    }

    /// What every share should have of the next stripes; `None` after the last.
    pub async fn next(&mut self) -> Result<Option<ShareBytes>, Error> {
        // A node of release 0.1.0 pings a caller that sends nothing, and cuts the connection if the
        // ping is queued behind a slow window for too long.
        let job = self.job.clone();
        let mut window = pin!(self.next_window());
        loop {
            match timeout(HEARTBEAT, &mut window).await {
                Ok(shares) => return shares,
                Err(_still_waiting) => job.keep_alive(),
            }
        }
    }

    async fn next_window(&mut self) -> Result<Option<ShareBytes>, Error> {
        let Some((window, mut round)) = self.next.take() else { return Ok(None) };
        let job = self.job.clone();
        let needed = job.threshold();
        round.reach(needed).await;
        round.linger_while_moving(job.cluster.busy_patience()).await;
        let again = |link: Arc<Link>| {
            job.clone().fetch_rest(link.number, job.stripes_of(window), Delivery::default())
        };
        let tally = self.attendance.complete(round.end(), again).await;
        self.note_shortfalls(&tally);
        let Tally { successes, failures } = tally;
        // A share that a threshold change has cut shorter is of no use here, and is not damaged.
        let have = successes.iter().filter(|(_, sent)| sent.steps.len() >= job.steps).count();
        // A node that is damaged anywhere in the window has sent none of it.
        let may_salvage = failures.iter().any(|failure| failure.reason == Some(Reason::Damaged));
        if have < needed && !may_salvage {
            return Err(Error::TooFewNodes { needed, have, failures });
        }
        // The next window travels while this one is checked.
        self.fetch(window + 1);
        let stripes = job.stripes_of(window);
        if have >= needed {
            match self.check(Window { stripes: stripes.clone(), deliveries: successes }).await {
                Err(Error::Damaged { .. }) if may_salvage => {}
                shares => return shares.map(Some),
            }
        }
        let mut salvage = Salvage::new(&job, stripes, self.nodes_to_ask());
        let shares = self.check_each_stripe(&mut salvage).await;
        self.note_failures(salvage.damaged.to_vec());
        self.note_failures(salvage.lost.to_vec());
        shares.map(Some)
    }

    async fn check_each_stripe(&mut self, salvage: &mut Salvage) -> Result<ShareBytes, Error> {
        let mut all = ShareBytes::new();
        while let Some(stripe) = salvage.next().await? {
            append(&mut all, self.check(stripe).await?);
        }
        Ok(all)
    }

    /// What every share should have of the window. Notes the nodes that sent something else.
    async fn check(&mut self, window: Window) -> Result<ShareBytes, Error> {
        let job = self.job.clone();
        let mut openers = std::mem::take(&mut self.openers);
        let work = move || (rebuild(&job, &mut openers, window), openers);
        let (rebuilt, openers) = self.job.cluster.host.run_blocking(work).await?;
        self.openers = openers;
        let (shares, wrong) = rebuilt
            .map_err(|cause| Error::Damaged { name: self.job.object.name.clone(), cause })?;
        self.damaged.extend(wrong);
        Ok(shares)
    }

    /// The damaged nodes so far, and then the unchecked ones.
    pub fn failures(&self) -> Vec<NodeFailure> {
        [self.damaged.to_vec(), self.unchecked.to_vec()].concat()
    }

    /// How many of the object's bytes have been covered.
    pub fn done(&self) -> u64 {
        let start = |(window, _): &(u64, _)| {
            self.job.layout.bytes_before(self.job.stripes_of(*window).start)
        };
        self.next.as_ref().map_or(self.job.object.size, start)
    }

    /// What every share's key shares should be, once the first window is in.
    pub fn key_shares(&self) -> Vec<&[KeyShare]> {
        self.openers
            .own
            .iter()
            .flat_map(Opener::key_shares)
            .map(|all| &all[..self.job.steps])
            .collect()
    }
}

/// Adds `more` to the end of each step of each share.
fn append(shares: &mut ShareBytes, more: ShareBytes) {
    if shares.is_empty() {
        *shares = more;
        return;
    }
    for (step, more) in shares.iter_mut().flatten().zip(more.iter().flatten()) {
        step.extend(more);
    }
}

/// Every share's bytes of `window` as they were dealt, and the nodes that sent something else.
fn rebuild(
    job: &Job,
    openers: &mut Openers,
    window: Window,
) -> Result<(ShareBytes, Vec<NodeFailure>), staircase_codec::Error> {
    let mut all = ShareBytes::new();
    let mut wrong = Vec::new();
    for window in job.by_segment(window) {
        let (opener, wrong_keys) = job.opener(openers, &window)?;
        let stripes = job.layout.segment_of(window.stripes.start).local(&window.stripes);
        let sent = job.by_share(&window.deliveries);
        let (shares, numbers) = opener.rebuild(stripes, job.threshold(), &sent)?;
        append(&mut all, shares);
        wrong.extend(wrong_keys);
        wrong.extend(job.nodes_of(&numbers).map(super::job::wrong_bytes));
    }
    Ok((all, wrong))
}
