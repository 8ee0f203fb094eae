//! What the tasks of one read share, and the request that they all make of nodes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use staircase_codec::SecretBuf;
use staircase_codec::sealed::{KeyHash, KeyShare, Opener};
use staircase_net::Pool;
use staircase_proto::limits::NEWEST_LEVEL;
use staircase_proto::{NodeNumber, v1};

use super::layout::VersionLayout;
use super::options::ReadOptions;
use super::ranges::Ranges;
use crate::per_node::PerNode;
use crate::{
    Answer, Attributes, Cluster, Depth, Error, Failures, Found, Manifest, NodeFailure, ObjectInfo,
    Round, seal_context,
};

/// Share bytes in a window, over t nodes: large enough that a request's cost is small beside it,
/// and small enough that little is wasted when a node is given up.
const WINDOW_BYTES: usize = 4200 << 10;

/// One read of one version.
pub(super) struct Job {
    pub(super) cluster: Arc<Cluster>,
    pub(super) manifest: Manifest,
    pub(super) object: ObjectInfo,
    pub(super) layout: VersionLayout,
    key_hash: KeyHash,
    /// Those of a linked version, which came with its index.
    pub(super) attributes: Option<Attributes>,
    pub(super) bytes: Range<u64>,
    pub(super) stripes: Range<u64>,
    window_stripes: u64,
    /// The steps that a window may be decoded at while no node is caught lying.
    pub(super) allowed: Range<usize>,
    /// How many steps the read may ever use.
    pub(super) steps: usize,
    /// The nodes that may be asked for share bytes.
    pub(super) candidates: Vec<NodeNumber>,
    /// The same, but one that sends wrong bytes is taken out.
    sources: Mutex<Vec<NodeNumber>>,
    suspects: Mutex<Failures>,
    /// Share bytes from each node.
    received: PerNode<AtomicU64>,
    /// The buffers of chunks that the caller has let go of.
    pub(super) spare: Pool<SecretBuf>,
}

/// What one node has sent of one window.
#[derive(Default, Clone)]
pub(super) struct Delivery {
    pub(super) steps: Vec<Bytes>,
    /// If they were asked for, at least one for each step.
    pub(super) key_shares: Vec<KeyShare>,
}

/// Some stripes, and what nodes sent of them.
#[derive(Clone)]
pub(super) struct Window {
    pub(super) stripes: Range<u64>,
    pub(super) deliveries: Vec<(NodeNumber, Delivery)>,
}

/// The openers that a read has made so far.
#[derive(Default)]
pub(super) struct Openers {
    /// For what the version's own key seals. The first window brings the key shares for it.
    pub(super) own: Option<Opener>,
    /// For the part that was opened last, with its first stripe.
    part: Option<(u64, Opener)>,
}

/// Whether a request is for the node's key shares too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeyShares {
    Wanted,
    NotWanted,
}

pub(super) fn wrong_bytes(node: NodeNumber) -> NodeFailure {
    NodeFailure::new(node, "sent wrong share bytes")
}

impl Job {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        found: &Found,
        options: &ReadOptions,
        layout: VersionLayout,
    ) -> Result<Self, Error> {
        let object = &found.info;
        let content = found.manifest.content();
        let &(_, key_hash) = content.ok_or_else(|| Error::NotFound(object.name.clone()))?;
        let bytes = options.bytes(layout.size())?;
        let needed = options.threshold.unwrap_or(object.threshold);
        let steps = object.scheme.step_for(needed)? + 1;
        let mut sources: Vec<_> = NodeNumber::all(cluster.quorums.n).collect();
        let mut allowed = 0..steps;
        if let Some(from) = &options.from {
            if from.len() < needed {
                return Err(Error::TooFewNodes { needed, have: from.len(), failures: Vec::new() });
            }
            let step = object.scheme.step_for(options.threshold.unwrap_or(from.len()))?;
            sources.retain(|node| from.contains(&node.get()));
            allowed = step..step + 1;
        }
        sources.retain(|&node| found.manifest.share_of(node).is_some());
        let mut suspects = Failures::default();
        suspects.extend(found.suspects.iter().cloned());
        Ok(Self {
            cluster: cluster.clone(),
            manifest: found.manifest.clone(),
            object: object.clone(),
            stripes: layout.stripes_for(bytes.clone()),
            window_stripes: layout.stripes_within(WINDOW_BYTES, layout.scheme().threshold()),
            received: PerNode::new(cluster.quorums.n, |_| AtomicU64::new(0)),
            spare: Pool::new(2),
            candidates: sources.clone(),
            sources: Mutex::new(sources),
            suspects: Mutex::new(suspects),
            layout,
            key_hash,
            attributes: None,
            bytes,
            allowed,
            steps,
        })
    }

    /// Takes over what the read of the version's index has cost and found.
    pub(super) fn follow(&mut self, index: &Self, attributes: Option<Attributes>) {
        self.attributes = attributes;
        self.suspects.get_mut().extend(index.suspects());
        for node in index.received.nodes() {
            *self.received[node].get_mut() = index.received[node].load(Ordering::Relaxed);
        }
    }

    /// Whether key shares must come with `stripe`. A part has none: its key is in the index.
    pub(super) fn needs_key_shares(&self, stripe: u64) -> bool {
        stripe == self.stripes.start && !self.layout.segment_of(stripe).is_part()
    }

    /// Cuts a window into one for each segment that it has stripes of. No bytes are copied.
    pub(super) fn by_segment(&self, mut window: Window) -> Vec<Window> {
        let cut = |stripes: Range<u64>| {
            let mut deliveries = Vec::new();
            for (node, rest) in &mut window.deliveries {
                let front = |(step, bytes): (usize, &mut Bytes)| {
                    let range = self.layout.range_in_step(step, stripes.clone());
                    bytes.split_to(bytes.len().min((range.end - range.start) as usize))
                };
                let steps = rest.steps.iter_mut().enumerate().map(front).collect();
                let key_shares = std::mem::take(&mut rest.key_shares);
                deliveries.push((*node, Delivery { steps, key_shares }));
            }
            Window { stripes, deliveries }
        };
        self.layout.by_segment(window.stripes.clone()).map(cut).collect()
    }

    pub(super) fn windows(&self) -> u64 {
        (self.stripes.end - self.stripes.start).div_ceil(self.window_stripes)
    }

    pub(super) fn stripes_of(&self, window: u64) -> Range<u64> {
        let start = self.stripes.start + window * self.window_stripes;
        start..self.stripes.end.min(start + self.window_stripes)
    }

    pub(super) fn sources(&self) -> Vec<NodeNumber> {
        self.sources.lock().clone()
    }

    /// The number of each node that has sent share bytes, and how many.
    pub(super) fn bytes_received(&self) -> Vec<(usize, u64)> {
        let count = |node: NodeNumber| (node.get(), self.received[node].load(Ordering::Relaxed));
        self.received.nodes().map(count).filter(|(_, bytes)| *bytes > 0).collect()
    }

    pub(super) fn suspects(&self) -> Vec<NodeFailure> {
        self.suspects.lock().to_vec()
    }

    pub(super) fn suspect(&self, failure: NodeFailure) {
        self.suspects.lock().insert(failure);
    }

    /// Notes that a node sent wrong share bytes, and asks it for no more.
    pub(super) fn exclude_liar(&self, node: NodeNumber) {
        self.suspect(wrong_bytes(node));
        self.sources.lock().retain(|&source| source != node);
    }

    /// A request for no bytes of the version.
    fn empty_request(&self) -> v1::ReadRequest {
        v1::ReadRequest {
            name: self.object.name.as_str().to_owned(),
            version: Some(self.object.version),
            ranges: Vec::new(),
            key_shares: false,
            caller_level: NEWEST_LEVEL,
        }
    }

    /// The key shares that the read can use of those that a node sent, up to the first malformed one.
    fn parse_key_shares(&self, sent: &[Bytes]) -> Vec<KeyShare> {
        sent.iter().take(self.steps).map_while(|bytes| KeyShare::from_bytes(bytes)).collect()
    }

    /// Asks a node for `steps` of `stripes`. The key shares come with the read's first stripes.
    pub(super) async fn fetch(
        &self,
        node: NodeNumber,
        stripes: Range<u64>,
        steps: Range<usize>,
    ) -> Result<Delivery, NodeFailure> {
        let with_keys = self.needs_key_shares(stripes.start);
        let keys = if with_keys { KeyShares::Wanted } else { KeyShares::NotWanted };
        let delivery = self.receive(node, stripes, steps, keys).await;
        delivery.inspect_err(|failure| {
            if failure.reason == Some(v1::Reason::Damaged) {
                self.suspect(failure.clone());
            }
        })
    }

    /// The first step of the read's only window, if a node sent it whole with its answer.
    pub(super) fn sent_early(&self, node: NodeNumber, answer: &Answer) -> Option<Delivery> {
        let sent = answer.first_step.as_ref()?;
        let held = answer.committed.as_ref()?;
        if held.manifest != self.manifest || sent.data.len() as u64 != self.layout.step_len(0) {
            return None;
        }
        self.received[node].fetch_add(sent.data.len() as u64, Ordering::Relaxed);
        let key_shares = self.parse_key_shares(&sent.key_shares);
        let range = self.layout.range_in_step(0, self.stripes.clone());
        let steps = vec![sent.data.slice(range.start as usize..range.end as usize)];
        (self.windows() == 1 && !key_shares.is_empty()).then_some(Delivery { steps, key_shares })
    }

    /// The fewest nodes that the read may decode from.
    pub(super) fn threshold(&self) -> usize {
        self.object.scheme.steps()[self.steps - 1]
    }

    /// Whether a window that fails is worth fetching stripe by stripe: some node has been found to have
    /// a bad part, and the caller has not ruled the smaller steps out.
    pub(super) fn may_salvage(&self) -> bool {
        let is_damaged = |failure: &NodeFailure| failure.reason == Some(v1::Reason::Damaged);
        let has_liars = self.sources.lock().len() < self.candidates.len();
        self.allowed.end == self.steps && (has_liars || self.suspects().iter().any(is_damaged))
    }

    /// Nodes that answer but have no share may have seen the version deleted, or replaced by one
    /// that only they have committed. That is then the better error.
    pub(super) async fn explain(&self, error: Error) -> Error {
        if let Error::TooFewNodes { failures, .. } = &error
            && !failures.iter().all(NodeFailure::is_lost_connection)
            && let Err(changed @ Error::Changed(_)) =
                self.cluster.find_again(&self.object, Depth::Thorough).await
        {
            return changed;
        }
        error
    }

    /// Adds to `sent` as many more steps as the node has; its threshold may have been raised.
    pub(super) async fn fetch_rest(
        self: Arc<Self>,
        node: NodeNumber,
        stripes: Range<u64>,
        mut sent: Delivery,
    ) -> Result<Delivery, NodeFailure> {
        // Ask for all the rest, and for one step fewer each time that the node's share is too short.
        for steps in (sent.steps.len() + 1..=self.steps).rev() {
            match self.fetch(node, stripes.clone(), sent.steps.len()..steps).await {
                Err(failure) if failure.reason == Some(v1::Reason::Range) && steps > 1 => continue,
                more => {
                    let more = more?;
                    sent.steps.extend(more.steps);
                    sent.key_shares.extend(more.key_shares.into_iter().skip(sent.key_shares.len()));
                    break;
                }
            }
        }
        Ok(sent)
    }

    /// Each node's steps, under the number of its share.
    pub(super) fn by_share<'a>(
        &self,
        deliveries: &'a [(NodeNumber, Delivery)],
    ) -> Vec<(usize, &'a [Bytes])> {
        deliveries
            .iter()
            .filter(|(_, sent)| !sent.steps.is_empty())
            .filter_map(|(node, sent)| Some((self.manifest.share_of(*node)?, &sent.steps[..])))
            .collect()
    }

    /// The nodes that hold these shares.
    pub(super) fn nodes_of(&self, shares: &[usize]) -> impl Iterator<Item = NodeNumber> {
        NodeNumber::all(self.cluster.quorums.n)
            .filter(|&node| self.manifest.share_of(node).is_some_and(|i| shares.contains(&i)))
    }

    /// The opener for a window within one segment, and the nodes whose key shares are wrong. The
    /// opener counts stripes from the start of that segment.
    pub(super) fn opener<'a>(
        &self,
        openers: &'a mut Openers,
        Window { stripes, deliveries }: &Window,
    ) -> Result<(&'a mut Opener, Vec<NodeFailure>), staircase_codec::Error> {
        let segment = self.layout.segment_of(stripes.start);
        let known = openers.part.take().filter(|(first, _)| *first == segment.first_stripe);
        if let Some(opener) = known.map(|(_, opener)| Ok(opener)).or_else(|| segment.part_opener())
        {
            let (_, opener) = openers.part.insert((segment.first_stripe, opener?));
            return Ok((opener, Vec::new()));
        }

        let opener = &mut openers.own;
        let numbered = |(node, sent): &'_ (NodeNumber, Delivery)| {
            Some((self.manifest.share_of(*node)?, sent.key_shares.clone()))
        };
        let held: Vec<_> = deliveries.iter().filter_map(numbered).collect();
        let keys: Vec<_> = held.iter().map(|(number, keys)| (*number, &keys[..])).collect();
        let opener = match opener {
            Some(opener) => opener,
            None => {
                let context = seal_context(&self.object.name, self.object.version);
                opener.insert(Opener::new(&segment.layout, &context, &self.key_hash, &keys)?)
            }
        };
        let forged = keys.iter().filter(|(share, keys)| !opener.are_genuine(*share, keys));
        let forged: Vec<_> = forged.map(|(share, _)| *share).collect();
        let failures =
            self.nodes_of(&forged).map(|node| NodeFailure::new(node, "sent a wrong key share"));
        Ok((opener, failures.collect()))
    }

    /// Makes one request, and checks the shape of its reply.
    pub(super) async fn receive(
        &self,
        node: NodeNumber,
        stripes: Range<u64>,
        steps: Range<usize>,
        keys: KeyShares,
    ) -> Result<Delivery, NodeFailure> {
        let link = self.cluster.link(node);
        let with_keys = keys == KeyShares::Wanted;
        let range = |step| {
            let range = self.layout.range(step, stripes.clone());
            v1::ByteRange { offset: range.start, length: range.end - range.start }
        };
        let ranges: Vec<_> = steps.clone().map(range).collect();
        let mut data = Ranges::new(ranges.iter().map(|range| range.length as usize));
        let request = v1::ReadRequest { ranges, key_shares: with_keys, ..self.empty_request() };
        let mut replies = link.read(request).await?;
        let mut key_shares = None;
        while let Some(reply) = link.wait(replies.message()).await? {
            self.received[node].fetch_add(reply.data.len() as u64, Ordering::Relaxed);
            // Only the first message may be empty, or a node could keep us here for ever.
            let stalls = reply.data.is_empty() && key_shares.is_some();
            if stalls || data.push(reply.data).is_none() {
                return Err(link.malformed());
            }
            key_shares.get_or_insert(reply.key_shares);
        }
        let key_shares = match key_shares {
            Some(sent) if with_keys => self.parse_key_shares(&sent),
            _ => Vec::new(),
        };
        if with_keys && key_shares.len() < steps.end {
            return Err(link.malformed());
        }
        let steps = data.finish().ok_or_else(|| link.malformed())?;
        Ok(Delivery { steps, key_shares })
    }

    /// Tells the nodes that the version is in use, even by a reader who has paused.
    pub(super) fn keep_alive(&self) {
        Round::start(&self.cluster.links, |link| {
            let request = self.empty_request();
            async move { link.read(request).await.map(drop) }
        });
    }
}
