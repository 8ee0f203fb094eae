//! Turning fetched windows into verified plaintext, and finding the nodes that sent wrong bytes.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use staircase_codec::sealed::{Opened, Opener};
use staircase_proto::v1;
use tokio::sync::mpsc;

use super::job::{Job, Window};
use crate::{Attributes, Error, Round};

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

impl Decoder {
    /// If the window fails its seal, fetches the rest of it from every source, and searches. What a
    /// node sent first is kept, so that it cannot clear itself by sending the right bytes next.
    async fn open(&mut self, mut window: Window) -> Result<Piece, Error> {
        let mut result = self.attempt(window.clone(), false).await;
        if !matches!(result, Err(Error::Damaged { .. })) {
            return result;
        }
        let (job, links) = (self.job.clone(), self.job.cluster.links_to(self.job.sources()));
        let round = Round::start(&links, |link| {
            let first = window.deliveries.iter().find(|(node, _)| *node == link.number);
            let first = first.map(|(_, sent)| sent.clone()).unwrap_or_default();
            job.clone().fetch_rest(link.number, window.stripes.clone(), first)
        });
        let (mut round, mut needed) = (round.scoped(), job.threshold());
        while matches!(result, Err(Error::Damaged { .. })) && round.reach(needed).await {
            round.linger(links.len(), job.cluster.config.read_patience).await;
            needed = round.tally.successes.len() + 1;
            window.deliveries.retain(|(node, _)| !round.tally.nodes().contains(node));
            window.deliveries.extend(round.tally.successes.iter().cloned());
            result = self.attempt(window.clone(), true).await;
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
        (piece, self.opener) = self.job.cluster.host.run_blocking(work).await?;
        piece
    }

    fn decode(&mut self, window: Window, search: bool) -> Result<Piece, Error> {
        let stripes = window.stripes.clone();
        let opened = self.verify(window, search);
        let Job { object, layout, bytes, spare, .. } = &*self.job;
        let (opened, d) =
            opened.map_err(|cause| Error::Damaged { name: object.name.clone(), cause })?;
        let attributes = opened.attributes.map(|bytes| v1::Attributes::decode(&*bytes)).transpose();
        let attributes =
            attributes.map_err(|_| Error::Attributes(object.name.clone()))?.map(Into::into);

        let (start, len) = (stripes.start * layout.stripe_size() as u64, opened.data.len() as u64);
        let within = |at: u64| at.saturating_sub(start).min(len) as usize;
        let data = spare.lend(opened.data).slice(within(bytes.start)..within(bytes.end));
        Ok(Piece { data, d, attributes, last: stripes.end == self.job.stripes.end })
    }

    /// Also says how many nodes' bytes were right.
    fn verify(
        &mut self,
        window: Window,
        search: bool,
    ) -> Result<(Opened, usize), staircase_codec::Error> {
        let job = &self.job;
        let (opener, wrong_keys) = job.opener(&mut self.opener, &window.deliveries)?;
        wrong_keys.into_iter().for_each(|failure| job.suspect(failure));
        let shares = job.by_share(&window.deliveries);
        if !search {
            return Ok((
                opener.open_reusing(window.stripes, &shares, job.spare.take())?,
                shares.len(),
            ));
        }
        let (opened, wrong) = opener.open_despite_damage(window.stripes, &shares)?;
        job.nodes_of(&wrong).for_each(|node| job.convict(node));
        Ok((opened, shares.len() - wrong.len()))
    }
}
