//! Carrying out the planner's requests, and handing on complete windows in order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use staircase_net::in_request;
use staircase_proto::NodeNumber;
use staircase_proto::limits::HEARTBEAT;
use staircase_proto::v1::Reason;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinError, JoinSet};
use tokio::time::Instant;

use super::flight::{Cutter, WINDOWS_AHEAD};
use super::job::{Delivery, Job, Window};
use super::plan::{Action, Patience, Planner, Purpose, Stuck};
use super::resume::retry_after;
use super::standing::Fault;
use crate::per_node::PerNode;
use crate::stall::Duty;
use crate::{Awaited, Error, Failures, NodeFailure, Survey};

/// A window that the fetcher is done with.
pub(super) enum Fetched {
    /// Enough nodes sent all of it.
    Whole(Window),
    /// Too few could. These stripes may still decode one by one.
    Damaged(Range<u64>),
}

/// A window that cannot be decoded yet.
#[derive(Default)]
struct Gathering {
    stripes: Range<u64>,
    deliveries: BTreeMap<NodeNumber, Delivery>,
    requests: Vec<AbortHandle>,
}

/// What came of one request.
struct Reply {
    window: u64,
    node: NodeNumber,
    /// How many steps the node has sent of the window, if the request succeeded.
    steps: usize,
    result: Result<Delivery, NodeFailure>,
}

/// What a read expects of one node before it has asked for anything.
#[derive(Default)]
struct Outlook {
    /// The steps that it may be asked for.
    steps: usize,
    /// Why it is not counted on at first.
    doubt: Option<Fault>,
}

impl Outlook {
    fn of(node: NodeNumber, job: &Job, survey: &Survey) -> Result<Self, Error> {
        let hopeful = |doubt| Ok(Self { steps: job.steps, doubt });
        let Some(answer) = survey.tally.reply(node) else {
            if !survey.unheard.contains(&node) {
                return hopeful(Some(Fault::Failed));
            }
            // It was not waited for, and is hoped to have its share.
            let patience = job.cluster.config.read_patience;
            let link = job.cluster.link(node);
            let is_silent = link.silent_since().is_some_and(|since| since.elapsed() > patience);
            let lagging = is_silent || link.is_stalling(Duty::Answer);
            return hopeful(lagging.then_some(Fault::Slow));
        };
        if let Some(share) = answer.share(&job.manifest) {
            let steps_held = job.object.scheme.step_for(share.threshold)? + 1;
            return Ok(Self { steps: job.steps.min(steps_held), doubt: None });
        }
        // A node that has moved on to a later version keeps this one for a while.
        if answer.head() > Some(job.object.version) {
            return hopeful(None);
        }
        // Even a node that had no share when it answered may have got one since.
        hopeful(Some(Fault::Failed))
    }
}

/// The task that fetches for one read.
pub(super) struct Fetcher {
    job: Arc<Job>,
    planner: Planner,
    cutter: Cutter,
    /// How many windows have been opened.
    opened: u64,
    requests: JoinSet<Reply>,
    gathering: BTreeMap<u64, Gathering>,
    complete: BTreeMap<u64, Fetched>,
    /// The latest trouble with each node, for the error if the read fails.
    failures: Failures,
    /// The job's sources, as the planner knows them.
    sources: Vec<NodeNumber>,
    awaited: BTreeMap<NodeNumber, Awaited>,
}

impl Fetcher {
    /// Starts from what the survey showed of each node.
    pub(super) fn new(job: Arc<Job>, survey: &Survey) -> Result<Self, Error> {
        let n = job.cluster.quorums.n;
        let sources = job.sources();
        let mut outlooks = PerNode::new(n, |_| Outlook::default());
        let mut failures = Failures::default();
        for &node in &sources {
            outlooks[node] = Outlook::of(node, &job, survey)?;
            if outlooks[node].steps < job.allowed.end {
                failures.insert(NodeFailure::new(node, "has a truncated share"));
            }
        }

        let config = &job.cluster.config;
        let mut planner = Planner::new(
            &job.object.scheme,
            job.allowed.clone(),
            &PerNode::new(n, |node| outlooks[node].steps),
            Patience { lag: config.read_patience, outage: config.outage_patience },
        );
        let has_answered = |node: &&NodeNumber| {
            survey.tally.reply(**node).is_some() && outlooks[**node].doubt.is_none()
        };
        let needed = job.object.scheme.steps()[job.allowed.end - 1];
        planner.has_begun = sources.iter().filter(has_answered).count() >= needed;
        for &node in &sources {
            if let Some(fault) = outlooks[node].doubt {
                planner.rest(node, fault, Instant::now());
            }
        }

        let mut fetcher = Self {
            cutter: Cutter::new(&job),
            job,
            planner,
            opened: 0,
            requests: JoinSet::new(),
            gathering: BTreeMap::new(),
            complete: BTreeMap::new(),
            failures,
            sources,
            awaited: BTreeMap::new(),
        };
        fetcher.take_early_bytes(survey);
        Ok(fetcher)
    }

    /// Opens the only window of a small read with what nodes sent of it unasked, if any did.
    fn take_early_bytes(&mut self, survey: &Survey) {
        let early =
            |(node, answer): &(NodeNumber, _)| Some((*node, self.job.sent_early(*node, answer)?));
        let deliveries: BTreeMap<_, _> = survey.tally.successes.iter().filter_map(early).collect();
        if !deliveries.is_empty()
            && let Some(stripes) = self.cutter.next_whole(&self.job)
        {
            let nodes: Vec<_> = deliveries.keys().copied().collect();
            self.open(Gathering { stripes, deliveries, requests: Vec::new() });
            for node in nodes {
                self.planner.has_first_step(0, node, Instant::now());
            }
        }
    }

    fn open(&mut self, window: Gathering) {
        self.planner.open(self.opened, window.stripes.end - window.stripes.start);
        self.gathering.insert(self.opened, window);
        self.opened += 1;
    }

    /// Sends `out` every window in order, or an error in place of the first that cannot be had.
    pub(super) async fn run(mut self, out: mpsc::Sender<Result<Fetched, Error>>) {
        if let Err(stuck) = self.fetch_all(&out).await {
            self.requests.abort_all();
            self.awaited.clear();
            let _ = out.send(Err(self.explain(stuck).await)).await;
        }
    }

    async fn explain(&self, Stuck { needed, have }: Stuck) -> Error {
        let mut failures = self.failures.clone();
        failures.extend(self.job.suspects());
        self.job.explain(Error::TooFewNodes { needed, have, failures: failures.to_vec() }).await
    }

    async fn fetch_all(&mut self, out: &mpsc::Sender<Result<Fetched, Error>>) -> Result<(), Stuck> {
        let mut sent = 0;
        let mut heartbeat = Instant::now() + HEARTBEAT;
        while sent < self.opened || !self.cutter.is_done(&self.job) {
            while self.opened < sent + WINDOWS_AHEAD
                && let Some(stripes) = self.cutter.next(&self.job, Instant::now())
            {
                self.open(Gathering { stripes, ..Gathering::default() });
            }
            // Replies that are in already must count before anyone is judged late.
            while let Some(reply) = self.requests.try_join_next() {
                self.take_in(reply);
            }
            self.exclude_liars();
            self.planner.may_salvage = self.job.may_salvage();
            self.observe_links();
            let now = Instant::now();
            for action in self.planner.poll(now)? {
                self.perform(action);
            }
            self.planner.is_reader_behind = self.complete.contains_key(&sent);
            self.show_awaited(now);
            if heartbeat <= now {
                self.job.keep_alive();
                heartbeat = now + HEARTBEAT;
            }
            let wake = self.planner.deadline(now).map_or(heartbeat, |due| due.min(heartbeat));
            // No arm can starve: each turn of the loop takes in all replies, and reads the clock.
            tokio::select! {
                biased;
                permit = out.reserve(), if self.complete.contains_key(&sent) => {
                    // Without a permit, the reader has gone away.
                    let Ok(permit) = permit else { break };
                    let Some(window) = self.complete.remove(&sent) else { break };
                    permit.send(Ok(window));
                    sent += 1;
                }
                Some(reply) = self.requests.join_next() => self.take_in(reply),
                () = tokio::time::sleep_until(wake) => {}
            }
        }
        Ok(())
    }

    /// Tells the planner what the connections show between one reply and the next.
    fn observe_links(&mut self) {
        for &node in &self.sources {
            let link = self.job.cluster.link(node);
            if let Some(time) = link.round_trip.shortest() {
                self.planner.lag.saw_round_trip(time);
            }
            if let Some(at) = link.last_moved() {
                self.planner.lag.saw_bytes(node, at);
            }
        }
    }

    fn show_awaited(&mut self, now: Instant) {
        let nodes = self.planner.awaited(now);
        self.awaited.retain(|node, _| nodes.contains(node));
        for node in nodes {
            self.awaited.entry(node).or_insert_with(|| self.job.cluster.link(node).awaited());
        }
    }

    /// Tells the planner of the nodes that the decoder has caught sending wrong bytes.
    fn exclude_liars(&mut self) {
        let trusted = self.job.sources();
        for liar in self.sources.extract_if(.., |node| !trusted.contains(node)) {
            self.planner.exclude(liar, self.job.steps);
        }
    }

    fn take_in(&mut self, reply: Result<Reply, JoinError>) {
        // A request is cancelled when its window decodes without it.
        let Ok(Reply { window, node, steps, result }) = reply else { return };
        self.observe_links();
        let now = Instant::now();
        match result {
            Ok(delivery) => {
                if let Some(gathering) = self.gathering.get_mut(&window) {
                    let so_far = gathering.deliveries.entry(node).or_default();
                    so_far.steps.extend(delivery.steps);
                    so_far.key_shares = delivery.key_shares;
                }
                self.planner.delivered(window, node, steps, now);
            }
            Err(failure) => {
                match failure.reason {
                    Some(Reason::Range) => self.planner.truncated(window, node, steps - 1),
                    _ => self.planner.failed(window, node, retry_after(&failure), now),
                }
                self.failures.insert(failure);
            }
        }
    }

    fn perform(&mut self, action: Action) {
        tracing::trace!(?action);
        match action {
            Action::Fetch { window, node, steps, purpose } => {
                self.request(window, node, steps, purpose);
            }
            Action::Decode { window, nodes, steps } => self.close(window, &nodes, steps),
            Action::Salvage { window } => {
                let gathering = self.gathering.remove(&window).unwrap_or_default();
                gathering.requests.iter().for_each(AbortHandle::abort);
                self.complete.insert(window, Fetched::Damaged(gathering.stripes));
            }
        }
    }

    fn request(&mut self, window: u64, node: NodeNumber, steps: Range<usize>, purpose: Purpose) {
        let Some(gathering) = self.gathering.get_mut(&window) else { return };
        let job = self.job.clone();
        let stripes = gathering.stripes.clone();
        let request = self.requests.spawn(in_request(async move {
            let result = job.fetch(node, stripes, steps.clone()).await;
            Reply { window, node, steps: steps.end, result }
        }));
        if purpose == Purpose::Window {
            gathering.requests.push(request);
        }
    }

    /// Keeps the first `steps` steps from each of `nodes`, and cancels what is still to come.
    fn close(&mut self, window: u64, nodes: &[NodeNumber], steps: usize) {
        let mut gathering = self.gathering.remove(&window).unwrap_or_default();
        gathering.requests.iter().for_each(AbortHandle::abort);
        let take = |node: &NodeNumber| {
            let mut delivery = gathering.deliveries.remove(node)?;
            delivery.steps.truncate(steps);
            Some((*node, delivery))
        };
        let deliveries: Vec<_> = nodes.iter().filter_map(take).collect();
        let bytes = deliveries.iter().flat_map(|(_, sent)| &sent.steps).map(Bytes::len).sum();
        self.cutter.arrived(bytes, Instant::now());
        let stripes = gathering.stripes;
        self.complete.insert(window, Fetched::Whole(Window { stripes, deliveries }));
    }
}
