//! Carrying out the planner's requests, and handing on complete windows in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use staircase_net::in_request;
use staircase_proto::NodeNumber;
use staircase_proto::limits::HEARTBEAT;
use staircase_proto::v1::Reason;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::job::{Delivery, Job, Window};
use super::plan::{Action, Fault, Planner, Stuck};
use crate::{Depth, Error, Failures, NodeFailure, Survey};

/// Windows under way or waiting. Together they cover the round trip of a fast, distant link.
const DEPTH: u64 = 6;

#[derive(Default)]
struct Gathering {
    deliveries: BTreeMap<usize, Delivery>,
    requests: Vec<AbortHandle>,
}

/// The window, the node, how many steps it was to have sent, and what came.
type Reply = (u64, usize, usize, Result<Delivery, NodeFailure>);

pub(super) struct Fetcher {
    job: Arc<Job>,
    planner: Planner,
    requests: JoinSet<Reply>,
    gathering: BTreeMap<u64, Gathering>,
    complete: BTreeMap<u64, Window>,
    /// The latest trouble with each node, for the error if the read fails.
    failures: Failures,
    /// The job's sources, as the planner knows them.
    sources: Vec<NodeNumber>,
}

impl Fetcher {
    /// Starts from what the survey showed of each node. One that was not waited for is hoped to
    /// have its share.
    pub(super) fn new(job: Arc<Job>, survey: &Survey) -> Result<Self, Error> {
        let (Job { cluster, object, manifest, allowed, .. }, sources) = (&*job, job.sources());
        let steps_at = |threshold| object.scheme.step_for(threshold).map(|step| step + 1);
        let (mut holds, mut doubts, mut failures) =
            (vec![0; cluster.links.len()], Vec::new(), Failures::default());
        let patience = cluster.config.read_patience;
        for &node in &sources {
            holds[node.index()] = job.steps;
            let answer = survey.tally.reply(node);
            let silent = cluster.links[node.index()].silent_since();
            match answer.map(|answer| (answer.head(), answer.holding(manifest))) {
                Some((_, Some(held))) if held.staged => {
                    holds[node.index()] = holds[node.index()].min(steps_at(held.threshold)?);
                    if holds[node.index()] < allowed.end {
                        failures.insert(NodeFailure::new(node, "has a truncated share"));
                    }
                }
                // A node that has moved on to a later version keeps this one for a while.
                Some((head, _)) if head > Some(object.version) => {}
                None if survey.unheard.contains(&node) => {
                    doubts.extend(
                        silent.filter(|at| at.elapsed() > patience).map(|_| (node, Fault::Slow)),
                    );
                }
                // Even a node that had no share when it answered may have got one since.
                _ => doubts.push((node, Fault::Failed)),
            }
        }
        let mut planner = Planner::new(object.scheme.steps(), allowed.clone(), &holds, patience);
        doubts
            .into_iter()
            .for_each(|(node, fault)| planner.rest(node.index(), fault, Instant::now()));
        let mut first = Gathering::default();
        planner.open(0);
        for (node, answer) in &survey.tally.successes {
            if let Some(delivery) = job.sent_early(*node, answer) {
                planner.has_first_step(0, node.index(), Instant::now());
                first.deliveries.insert(node.index(), delivery);
            }
        }
        let (gathering, (requests, complete)) = ([(0, first)].into(), Default::default());
        Ok(Self { job, planner, requests, gathering, complete, failures, sources })
    }

    pub(super) async fn run(mut self, out: mpsc::Sender<Result<Window, Error>>) {
        if let Err(stuck) = self.drive(&out).await {
            self.requests.abort_all();
            let _ = out.send(Err(self.explain(stuck).await)).await;
        }
    }

    /// Nodes that answer but have no share may have seen the version deleted, or replaced by one
    /// that only they have committed.
    async fn explain(&self, Stuck { needed, have }: Stuck) -> Error {
        let mut failures = self.failures.clone();
        failures.extend(self.job.suspects());
        let failures: Vec<_> = failures.to_vec();
        if failures.iter().any(|failure| failure.reason.is_some())
            && let Err(changed @ Error::Changed(_)) =
                self.job.cluster.find_again(&self.job.object, Depth::Thorough).await
        {
            return changed;
        }
        Error::TooFewNodes { needed, have, failures }
    }

    async fn drive(&mut self, out: &mpsc::Sender<Result<Window, Error>>) -> Result<(), Stuck> {
        let (mut opened, mut sent, mut heartbeat) = (1, 0, Instant::now() + HEARTBEAT);
        while sent < self.job.windows() {
            while opened < self.job.windows().min(sent + DEPTH) {
                self.planner.open(opened);
                self.gathering.insert(opened, Gathering::default());
                opened += 1;
            }
            // Replies that are in already must count before anyone is judged late.
            while let Some(reply) = self.requests.try_join_next() {
                reply.into_iter().for_each(|reply| self.note(reply));
            }
            let sources = self.job.sources();
            for liar in self.sources.extract_if(.., |node| !sources.contains(node)) {
                self.planner.exclude(liar.index(), self.job.steps);
            }
            let now = Instant::now();
            self.planner.poll(now)?.into_iter().for_each(|action| self.perform(action));
            if heartbeat <= now {
                self.job.keep_alive();
                heartbeat = now + HEARTBEAT;
            }
            let wake = self.planner.deadline(now).map_or(heartbeat, |due| due.min(heartbeat));
            // No arm can starve: each turn of the loop takes in all replies, and reads the clock.
            tokio::select! {
                biased;
                permit = out.reserve(), if self.complete.contains_key(&sent) => {
                    let (Ok(permit), Some(window)) = (permit, self.complete.remove(&sent)) else {
                        break;
                    };
                    permit.send(Ok(window));
                    sent += 1;
                }
                Some(reply) = self.requests.join_next() => {
                    reply.into_iter().for_each(|reply| self.note(reply));
                }
                () = tokio::time::sleep_until(wake) => {}
            }
        }
        Ok(())
    }

    fn note(&mut self, (window, node, steps, reply): Reply) {
        match reply {
            Ok(delivery) => {
                if let Some(gathering) = self.gathering.get_mut(&window) {
                    let so_far = gathering.deliveries.entry(node).or_default();
                    so_far.steps.extend(delivery.steps);
                    so_far.key_shares = delivery.key_shares;
                }
                self.planner.delivered(window, node, steps, Instant::now());
            }
            Err(failure) => {
                match failure.reason {
                    Some(Reason::Range) => self.planner.truncated(window, node, steps - 1),
                    None | Some(Reason::Busy) => {
                        self.planner.failed(window, node, false, Instant::now())
                    }
                    Some(_) => self.planner.failed(window, node, true, Instant::now()),
                }
                self.failures.insert(failure);
            }
        }
    }

    fn perform(&mut self, action: Action) {
        tracing::trace!(?action);
        match action {
            Action::Fetch { window, node, steps, trial } => {
                let job = self.job.clone();
                let fetch = async move {
                    (
                        window,
                        node,
                        steps.end,
                        job.fetch(job.cluster.links[node].number, job.stripes_of(window), steps)
                            .await,
                    )
                };
                let request = self.requests.spawn(in_request(fetch));
                if let Some(gathering) = self.gathering.get_mut(&window).filter(|_| !trial) {
                    gathering.requests.push(request);
                }
            }
            Action::Decode { window, nodes, steps } => {
                let Gathering { mut deliveries, requests } =
                    self.gathering.remove(&window).unwrap_or_default();
                requests.iter().for_each(AbortHandle::abort);
                let share = |node: usize| {
                    let mut delivery = deliveries.remove(&node)?;
                    delivery.steps.truncate(steps);
                    Some((self.job.cluster.links[node].number, delivery))
                };
                let deliveries = nodes.into_iter().filter_map(share).collect();
                self.complete
                    .insert(window, Window { stripes: self.job.stripes_of(window), deliveries });
            }
        }
    }
}
