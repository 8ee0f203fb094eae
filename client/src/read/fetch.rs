//! Carrying out the planner's requests, and handing on complete windows in order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use staircase_codec::sealed::{KeyHash, KeyShare, Layout};
use staircase_proto::limits::HEARTBEAT;
use staircase_proto::v1;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tracing::Instrument;

use super::plan::{Action, Fault, Planner, Stuck};
use crate::cluster::{Cluster, Depth, Found, Manifest, Round};
use crate::{Error, NodeFailure, ObjectInfo};

/// Share bytes in a window, over t nodes: large enough that a request's cost is small beside it,
/// and small enough that little is wasted when a node is given up.
const WINDOW_BYTES: usize = 4200 << 10;

/// Windows under way or waiting. Together they cover the round trip of a fast, distant link.
const DEPTH: u64 = 4;

/// What the tasks of one read share.
pub(super) struct Job {
    cluster: Arc<Cluster>,
    manifest: Manifest,
    pub(super) object: ObjectInfo,
    pub(super) layout: Layout,
    pub(super) key_hash: KeyHash,
    pub(super) bytes: Range<u64>,
    pub(super) stripes: Range<u64>,
    window_stripes: u64,
    /// Share bytes from each node.
    pub(super) received: Vec<AtomicU64>,
}

/// What one node has sent of one window.
#[derive(Default)]
pub(super) struct Delivery {
    pub(super) steps: Vec<Bytes>,
    /// In the first window only; at least one for each step.
    pub(super) key_shares: Vec<KeyShare>,
}

/// Enough to decode some stripes.
pub(super) struct Window {
    pub(super) stripes: Range<u64>,
    /// d shares by number, each with the same steps.
    pub(super) shares: Vec<(usize, Delivery)>,
}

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
    failures: BTreeMap<usize, NodeFailure>,
}

impl Job {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        found: &Found,
        bytes: Range<u64>,
    ) -> Result<Self, Error> {
        let content = found.manifest.content().cloned();
        let (layout, key_hash) = content.ok_or_else(|| Error::NotFound(found.info.name.clone()))?;
        Ok(Self {
            cluster: cluster.clone(),
            manifest: found.manifest.clone(),
            object: found.info.clone(),
            stripes: layout.stripes_for(bytes.clone()),
            window_stripes: layout.stripes_within(WINDOW_BYTES, layout.scheme().threshold()),
            received: cluster.links.iter().map(|_| AtomicU64::new(0)).collect(),
            layout,
            key_hash,
            bytes,
        })
    }

    fn windows(&self) -> u64 {
        (self.stripes.end - self.stripes.start).div_ceil(self.window_stripes)
    }

    fn stripes_of(&self, window: u64) -> Range<u64> {
        let start = self.stripes.start + window * self.window_stripes;
        start..self.stripes.end.min(start + self.window_stripes)
    }

    fn request(&self, ranges: Vec<v1::ByteRange>, key_shares: bool) -> v1::ReadRequest {
        let name = self.object.name.as_str().to_owned();
        v1::ReadRequest { name, version: Some(self.object.version), ranges, key_shares }
    }

    async fn fetch(
        &self,
        window: u64,
        node: usize,
        steps: Range<usize>,
    ) -> Result<Delivery, NodeFailure> {
        let link = &self.cluster.links[node];
        let range = |step| {
            let range = self.layout.range(step, self.stripes_of(window));
            v1::ByteRange { offset: range.start, length: range.end - range.start }
        };
        let ranges: Vec<_> = steps.clone().map(range).collect();
        let len = ranges.iter().map(|range| range.length as usize).sum();
        let request = self.request(ranges.clone(), window == 0);
        let mut replies = link.call(link.node().read(request)).await?;

        let (mut data, mut key_shares) = (Vec::with_capacity(len), None);
        while let Some(reply) = link.wait(replies.message()).await? {
            self.received[node].fetch_add(reply.data.len() as u64, Ordering::Relaxed);
            // Only the first message may be empty, or a node could keep us here for ever.
            if data.len() + reply.data.len() > len
                || (reply.data.is_empty() && key_shares.is_some())
            {
                return Err(link.malformed());
            }
            data.extend_from_slice(&reply.data);
            key_shares.get_or_insert(reply.key_shares);
        }
        let key_shares = key_shares.iter().flatten().take(self.layout.scheme().steps().len());
        let key_shares: Vec<_> =
            key_shares.map_while(|bytes| KeyShare::from_bytes(bytes)).collect();
        if data.len() < len || (window == 0 && key_shares.len() < steps.end) {
            return Err(link.malformed());
        }
        let mut data = Bytes::from(data);
        let steps = ranges.iter().map(|range| data.split_to(range.length as usize)).collect();
        Ok(Delivery { steps, key_shares })
    }

    /// Tells the nodes that the version is in use, even by a reader who has paused.
    fn keep_alive(&self) {
        Round::start(&self.cluster.links, |link| {
            let request = self.request(Vec::new(), false);
            async move { link.call(link.node().read(request)).await.map(drop) }
        });
    }
}

impl Fetcher {
    /// Starts from what the survey showed of each node. One that was not waited for is hoped to
    /// have its share.
    pub(super) fn new(job: Arc<Job>, found: &Found, from: Option<&[usize]>) -> Result<Self, Error> {
        let (Job { cluster, object, manifest, .. }, survey) = (&*job, &found.survey);
        let steps_at = |threshold| object.scheme.step_for(threshold).map(|step| step + 1);
        let mut allowed = 0..steps_at(object.threshold)?;
        if let Some(from) = from {
            let (needed, have) = (object.threshold, from.len());
            if have < needed {
                return Err(Error::TooFewNodes { needed, have, failures: Vec::new() });
            }
            allowed = steps_at(have)? - 1..steps_at(have)?;
        }
        let wanted = |node: &usize| from.is_none_or(|from| from.contains(node));
        let (mut holds, mut doubts, mut failures) =
            (vec![0; cluster.links.len()], Vec::new(), BTreeMap::new());
        let patience = cluster.config.read_patience;
        for node in (1..=holds.len()).filter(wanted) {
            holds[node - 1] = manifest.checked().share_of(node).map_or(0, |_| allowed.end);
            let answer = survey.tally.successes.iter().find(|(answered, _)| *answered == node);
            let silent = cluster.links[node - 1].silent_since();
            match answer.map(|(_, answer)| (answer.head(), answer.holding(manifest))) {
                Some((_, Some(held))) if held.staged => {
                    holds[node - 1] = holds[node - 1].min(steps_at(held.threshold)?);
                    if holds[node - 1] < allowed.end {
                        failures.insert(node, NodeFailure::new(node, "has a truncated share"));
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
        let mut planner = Planner::new(object.scheme.steps(), allowed, &holds, patience);
        doubts.into_iter().for_each(|(node, fault)| planner.rest(node - 1, fault, Instant::now()));
        let (requests, gathering, complete) = Default::default();
        Ok(Self { job, planner, requests, gathering, complete, failures })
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
        let failures: Vec<_> = self.failures.values().cloned().collect();
        if failures.iter().any(|failure| failure.reason.is_some())
            && let Err(changed @ Error::Changed(_)) =
                self.job.cluster.find_again(&self.job.object, Depth::Thorough).await
        {
            return changed;
        }
        Error::TooFewNodes { needed, have, failures }
    }

    async fn drive(&mut self, out: &mpsc::Sender<Result<Window, Error>>) -> Result<(), Stuck> {
        let (mut opened, mut sent, mut heartbeat) = (0, 0, Instant::now() + HEARTBEAT);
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
            let now = Instant::now();
            self.planner.poll(now)?.into_iter().for_each(|action| self.perform(action));
            if heartbeat <= now {
                self.job.keep_alive();
                heartbeat = now + HEARTBEAT;
            }
            let wake = self.planner.deadline(now).map_or(heartbeat, |due| due.min(heartbeat));
            tokio::select! {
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
                () = tokio::time::sleep_until(wake.into()) => {}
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
                    Some(v1::Reason::Range) => self.planner.truncated(window, node, steps - 1),
                    reason => self.planner.failed(window, node, reason.is_some(), Instant::now()),
                }
                self.failures.insert(node + 1, failure);
            }
        }
    }

    fn perform(&mut self, action: Action) {
        tracing::trace!(?action);
        match action {
            Action::Fetch { window, node, steps, trial } => {
                let job = self.job.clone();
                let fetch =
                    async move { (window, node, steps.end, job.fetch(window, node, steps).await) };
                let request = self.requests.spawn(fetch.in_current_span());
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
                    Some((self.job.manifest.checked().share_of(node + 1)?, delivery))
                };
                let shares = nodes.into_iter().filter_map(share).collect();
                self.complete
                    .insert(window, Window { stripes: self.job.stripes_of(window), shares });
            }
        }
    }
}
