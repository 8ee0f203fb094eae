//! Turning fetched windows into verified plaintext, and finding the nodes that sent wrong bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use staircase_codec::sealed::Opened;
use staircase_proto::v1;
use tokio::sync::mpsc;

use super::fetch::Fetched;
use super::job::{Job, Openers, Window};
use super::salvage::Salvage;
use crate::{Attributes, Error, Round};

/// An object up to this size decodes in less time than a trip to a blocking thread takes.
const INLINE_SIZE: u64 = 32 << 10;

/// Key shares are always searched for wrong ones, which can take long with more nodes than this.
const INLINE_NODES: usize = 8;

/// What to do about a stripe that fails its seal.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnDamage {
    Fail,
    /// Try other sets of shares, and find the nodes that sent wrong bytes.
    Search,
}

/// The part of one window that the caller asked for.
pub(super) struct Piece {
    pub(super) data: Bytes,
    /// How many nodes' bytes were right.
    pub(super) d: usize,
    pub(super) attributes: Option<Attributes>,
    pub(super) last: bool,
}

struct Decoder {
    job: Arc<Job>,
    openers: Openers,
}

type Pieces = mpsc::Sender<Result<Piece, Error>>;

/// Decodes `windows` into `pieces`, up to the first error.
pub(super) async fn run(
    job: Arc<Job>,
    mut windows: mpsc::Receiver<Result<Fetched, Error>>,
    pieces: Pieces,
) {
    let mut decoder = Decoder { job, openers: Openers::default() };
    while let Some(window) = windows.recv().await {
        if let Err(error) = async { decoder.deliver(window?, &pieces).await }.await {
            let _ = pieces.send(Err(error)).await;
            return;
        }
    }
}

async fn send(pieces: &Pieces, piece: Piece) -> Result<(), Error> {
    pieces.send(Ok(piece)).await.map_err(|_| Error::Stopped)
}

impl Decoder {
    async fn deliver(&mut self, fetched: Fetched, pieces: &Pieces) -> Result<(), Error> {
        let window = match fetched {
            Fetched::Whole(window) => window,
            Fetched::Damaged(stripes) => return self.salvage(stripes, pieces).await,
        };
        for window in self.job.by_segment(window) {
            let stripes = window.stripes.clone();
            match self.open(window).await {
                Err(Error::Damaged { .. }) if self.job.may_salvage() => {
                    self.salvage(stripes, pieces).await?;
                }
                piece => send(pieces, piece?).await?,
            }
        }
        Ok(())
    }

    /// Makes one piece of each stripe.
    async fn salvage(&mut self, stripes: Range<u64>, pieces: &Pieces) -> Result<(), Error> {
        let mut salvage = Salvage::new(&self.job, stripes, self.job.candidates.clone());
        loop {
            match salvage.next().await {
                Ok(Some(stripe)) => {
                    send(pieces, self.attempt(stripe, OnDamage::Search).await?).await?;
                }
                Ok(None) => return Ok(()),
                Err(error) => return Err(self.job.explain(error).await),
            }
        }
    }

    /// If the window fails its seal, fetches the rest of it from every source, and searches. What a
    /// node sent first is kept, so that it cannot clear itself by sending the right bytes next.
    async fn open(&mut self, mut window: Window) -> Result<Piece, Error> {
        let mut result = self.attempt(window.clone(), OnDamage::Fail).await;
        if !matches!(result, Err(Error::Damaged { .. })) {
            return result;
        }
        let job = self.job.clone();
        let links = job.cluster.links_to(job.sources());
        let round = Round::start(&links, |link| {
            let first = window.deliveries.iter().find(|(node, _)| *node == link.number);
            let first = first.map(|(_, sent)| sent.clone()).unwrap_or_default();
            job.clone().fetch_rest(link.number, window.stripes.clone(), first)
        });
        let mut round = round.scoped();
        let mut needed = job.threshold();
        while matches!(result, Err(Error::Damaged { .. })) && round.reach(needed).await {
            round.linger(links.len(), job.cluster.config.read_patience).await;
            // If these shares do not open it either, only one more can help.
            needed = round.tally.successes.len() + 1;
            window.deliveries.retain(|(node, _)| !round.tally.nodes().contains(node));
            window.deliveries.extend(round.tally.successes.iter().cloned());
            result = self.attempt(window.clone(), OnDamage::Search).await;
        }
        result
    }

    async fn attempt(&mut self, window: Window, on_damage: OnDamage) -> Result<Piece, Error> {
        let small =
            self.job.layout.size() <= INLINE_SIZE && window.deliveries.len() <= INLINE_NODES;
        if small && on_damage == OnDamage::Fail {
            return self.decode(window, on_damage);
        }
        let mut moved = Self { job: self.job.clone(), openers: std::mem::take(&mut self.openers) };
        let work = move || {
            let piece = moved.decode(window, on_damage);
            (piece, moved.openers)
        };
        let (piece, openers) = self.job.cluster.host.run_blocking(work).await?;
        self.openers = openers;
        piece
    }

    fn decode(&mut self, window: Window, on_damage: OnDamage) -> Result<Piece, Error> {
        let stripes = window.stripes.clone();
        let opened = self.verify(window, on_damage);
        let Job { object, layout, bytes, spare, .. } = &*self.job;
        let (opened, d) =
            opened.map_err(|cause| Error::Damaged { name: object.name.clone(), cause })?;
        let attributes = if layout.segment_of(stripes.start).is_part() {
            // A part's own attributes are not the object's.
            self.job.attributes.clone().filter(|_| stripes.end == layout.stripes())
        } else {
            let sealed = opened.attributes.map(|bytes| v1::Attributes::decode(&*bytes)).transpose();
            sealed.map_err(|_| Error::Attributes(object.name.clone()))?.map(Into::into)
        };

        // A range may start and end in the middle of a stripe.
        let start = layout.bytes_before(stripes.start);
        let len = opened.data.len() as u64;
        let within = |at: u64| at.saturating_sub(start).min(len) as usize;
        let data = spare.lend(opened.data).slice(within(bytes.start)..within(bytes.end));
        Ok(Piece { data, d, attributes, last: stripes.end == self.job.stripes.end })
    }

    /// Also says how many nodes' bytes were right.
    fn verify(
        &mut self,
        window: Window,
        on_damage: OnDamage,
    ) -> Result<(Opened, usize), staircase_codec::Error> {
        let job = &self.job;
        let (opener, wrong_keys) = job.opener(&mut self.openers, &window)?;
        let stripes = job.layout.segment_of(window.stripes.start).local(&window.stripes);
        wrong_keys.into_iter().for_each(|failure| job.suspect(failure));
        let shares = job.by_share(&window.deliveries);
        if on_damage == OnDamage::Fail {
            let opened = opener.open_reusing(stripes, &shares, job.spare.take())?;
            return Ok((opened, shares.len()));
        }
        let (opened, wrong) = opener.open_despite_damage(stripes, &shares)?;
        job.nodes_of(&wrong).for_each(|node| job.exclude_liar(node));
        Ok((opened, shares.len() - wrong.len()))
    }
}
