//! Turning fetched windows into verified plaintext.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use staircase_codec::sealed::Opener;
use staircase_proto::v1;
use tokio::sync::mpsc;

use super::fetch::{Job, Window};
use crate::cluster::seal_context;
use crate::{Attributes, Error};

/// An object up to this size decodes in less time than a trip to a blocking thread takes.
const INLINE_SIZE: u64 = 32 << 10;

/// The part of one window that the caller asked for.
pub(super) struct Piece {
    pub(super) data: Bytes,
    pub(super) d: usize,
    pub(super) attributes: Option<Attributes>,
    pub(super) last: bool,
}

pub(super) async fn run(
    job: Arc<Job>,
    mut windows: mpsc::Receiver<Result<Window, Error>>,
    pieces: mpsc::Sender<Result<Piece, Error>>,
) {
    let mut opener = None;
    while let Some(window) = windows.recv().await {
        let (inline, job, kept) = (job.object.size <= INLINE_SIZE, job.clone(), opener.take());
        let work = move || open(&job, kept, window?);
        let opened = match inline {
            true => work(),
            false => tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Stopped)),
        };
        let piece = opened.map(|(kept, piece)| {
            opener = Some(kept);
            piece
        });
        if pieces.send(piece).await.is_err() || opener.is_none() {
            return;
        }
    }
}

/// The first window brings the key shares, and makes the opener that the others use.
fn open(job: &Job, opener: Option<Opener>, window: Window) -> Result<(Opener, Piece), Error> {
    let Window { stripes, shares } = window;
    let name = &job.object.name;
    let damaged = |cause| Error::Damaged { name: name.clone(), cause };
    let mut opener = match opener {
        Some(opener) => opener,
        None => {
            let key_shares: Vec<_> = (shares.iter())
                .filter_map(|(number, sent)| {
                    Some((*number, sent.key_shares.get(sent.steps.len() - 1)?))
                })
                .collect();
            let context = seal_context(name, job.object.version);
            Opener::new(&job.layout, &context, &job.key_hash, &key_shares).map_err(damaged)?
        }
    };
    let steps: Vec<_> = shares.iter().map(|(number, sent)| (*number, &sent.steps[..])).collect();
    let opened = opener.open(stripes.clone(), &steps).map_err(damaged)?;
    let attributes = opened.attributes.map(|bytes| v1::Attributes::decode(&*bytes)).transpose();
    let attributes = attributes.map_err(|_| Error::Attributes(name.clone()))?.map(Into::into);

    let (start, len) = (stripes.start * job.layout.stripe_size() as u64, opened.data.len() as u64);
    let within = |at: u64| at.saturating_sub(start).min(len) as usize;
    let data = Bytes::from_owner(opened.data).slice(within(job.bytes.start)..within(job.bytes.end));
    Ok((opener, Piece { data, d: shares.len(), attributes, last: stripes.end == job.stripes.end }))
}
