//! Turning fetched windows into verified plaintext, and finding the nodes that sent wrong bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use staircase_codec::sealed::{Opened, Opener};
use staircase_proto::v1::{self, Reason};
use tokio::sync::mpsc;

use super::job::{Delivery, Job, Window};
use crate::cluster::{Round, seal_context};
use crate::{Attributes, Error, NodeFailure};

/// An object up to this size decodes in less time than a trip to a blocking thread takes.
const INLINE_SIZE: u64 = 32 << 10;

/// The part of one window that the caller asked for.
pub(super) struct Piece {
    pub(super) data: Bytes,
    pub(super) d: usize,
    pub(super) attributes: Option<Attributes>,
    pub(super) last: bool,
}

struct Decoder {
    job: Arc<Job>,
    /// The first window brings the key shares, and makes the opener that the others use.
    opener: Option<Opener>,
}

pub(super) async fn run(
    job: Arc<Job>,
    mut windows: mpsc::Receiver<Result<Window, Error>>,
    pieces: mpsc::Sender<Result<Piece, Error>>,
) {
    let mut decoder = Decoder { job, opener: None };
    while let Some(window) = windows.recv().await {
        let piece = async { decoder.open(window?).await }.await;
        let failed = piece.is_err();
        if pieces.send(piece).await.is_err() || failed {
            return;
        }
    }
}

/// As many of a node's steps as it has; its threshold may have been raised.
async fn fetch_all(
    job: Arc<Job>,
    node: usize,
    stripes: Range<u64>,
) -> Result<Delivery, NodeFailure> {
    let mut steps = job.steps;
    loop {
        match job.fetch(node, stripes.clone(), 0..steps).await {
            Err(failure) if failure.reason == Some(Reason::Range) && steps > 1 => steps -= 1,
            delivery => return delivery,
        }
    }
}

impl Decoder {
    /// If the window fails its seal, fetches all of it from every source, and searches.
    async fn open(&mut self, window: Window) -> Result<Piece, Error> {
        let (job, stripes) = (self.job.clone(), window.stripes.clone());
        let mut result = self.attempt(window, false).await;
        if !matches!(result, Err(Error::Damaged { .. })) {
            return result;
        }
        let links = job.cluster.links_to(job.sources());
        let mut round =
            Round::start(&links, |link| fetch_all(job.clone(), link.number, stripes.clone()));
        let mut needed = job.object.scheme.steps()[job.steps - 1];
        while matches!(result, Err(Error::Damaged { .. })) && round.reach(needed).await {
            round.linger(links.len(), job.cluster.config.read_patience).await;
            let deliveries = round.tally.successes.clone();
            needed = deliveries.len() + 1;
            result = self.attempt(Window { stripes: stripes.clone(), deliveries }, true).await;
        }
        result
    }

    async fn attempt(&mut self, window: Window, search: bool) -> Result<Piece, Error> {
        // The key shares are searched from the start, and with many nodes that can take long.
        if !search && self.job.object.size <= INLINE_SIZE && window.deliveries.len() <= 8 {
            return self.decode(window, search);
        }
        let mut moved = Self { job: self.job.clone(), opener: self.opener.take() };
        let work = move || (moved.decode(window, search), moved.opener);
        let piece;
        (piece, self.opener) =
            tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?;
        piece
    }

    fn decode(&mut self, window: Window, search: bool) -> Result<Piece, Error> {
        let stripes = window.stripes.clone();
        let opened = self.verify(window, search);
        let Job { object, layout, bytes, .. } = &*self.job;
        let (opened, d) =
            opened.map_err(|cause| Error::Damaged { name: object.name.clone(), cause })?;
        let attributes = opened.attributes.map(|bytes| v1::Attributes::decode(&*bytes)).transpose();
        let attributes =
            attributes.map_err(|_| Error::Attributes(object.name.clone()))?.map(Into::into);

        let (start, len) = (stripes.start * layout.stripe_size() as u64, opened.data.len() as u64);
        let within = |at: u64| at.saturating_sub(start).min(len) as usize;
        let data = Bytes::from_owner(opened.data).slice(within(bytes.start)..within(bytes.end));
        Ok(Piece { data, d, attributes, last: stripes.end == self.job.stripes.end })
    }

    /// Also says how many nodes' bytes were right.
    fn verify(
        &mut self,
        window: Window,
        search: bool,
    ) -> Result<(Opened, usize), staircase_codec::Error> {
        let job = &self.job;
        let number = |node: &usize| job.manifest.checked().share_of(*node).unwrap_or(0);
        let opener = match &mut self.opener {
            Some(opener) => opener,
            none => {
                let keys: Vec<_> = window
                    .deliveries
                    .iter()
                    .map(|(node, sent)| (number(node), &sent.key_shares[..]))
                    .collect();
                let context = seal_context(&job.object.name, job.object.version);
                none.insert(Opener::new(&job.layout, &context, &job.key_hash, &keys)?)
            }
        };
        for (node, sent) in window.deliveries.iter().filter(|(_, sent)| !sent.key_shares.is_empty())
        {
            if !opener.are_genuine(number(node), &sent.key_shares) {
                job.suspect(NodeFailure::new(*node, "sent a wrong key share"));
            }
        }
        let shares: Vec<_> =
            window.deliveries.iter().map(|(node, sent)| (number(node), &sent.steps[..])).collect();
        if !search {
            return Ok((opener.open(window.stripes, &shares)?, shares.len()));
        }
        let (opened, wrong) = opener.open_despite_damage(window.stripes, &shares)?;
        let nodes = window.deliveries.iter().map(|(node, _)| *node);
        nodes.filter(|node| wrong.contains(&number(node))).for_each(|node| job.convict(node));
        Ok((opened, shares.len() - wrong.len()))
    }
}
