//! A put that is made in parts, and completed by linking them.

use std::collections::BTreeMap;
use std::fmt;

use futures_util::future::join;
use parking_lot::Mutex;
use staircase_client::{Attributes, Error, Name, PutOptions, PutReport};
use staircase_dealer::{Dealer, MultipartUpload};
use staircase_proto::v1;
use tokio::time::sleep;

use crate::checks::{durability, erasure};
use crate::dice::Dice;
use crate::history::Content;
use crate::world::World;

/// Whether `name` is a part's, and so none of the scenario's.
pub(crate) fn is_part(name: &str) -> bool {
    name.starts_with(".parts/")
}

/// The name of each upload that was begun and is not known to be complete, by its id.
#[derive(Default)]
pub(crate) struct UnfinishedUploads(Mutex<BTreeMap<String, Name>>);

impl UnfinishedUploads {
    /// What their owners, or a gateway, would do in the end. One that fails stays for the next time.
    pub(crate) async fn abort_all(&self, dealer: &Dealer) {
        let uploads = self.0.lock().clone();
        for (id, name) in uploads {
            let upload = dealer.multipart(name.as_str(), &id).expect("it was begun with these");
            if upload.abort().await.is_ok() {
                self.0.lock().remove(&id);
            }
        }
    }
}

/// How a put is cut into parts and completed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct InParts {
    count: usize,
    /// Whether part 1 is put twice, and one more is put and left out.
    has_strays: bool,
    completion: Completion,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Completion {
    Once,
    /// A second follows the first, whatever came of that.
    Twice,
    /// Two run at about the same time.
    Rivals,
    /// An abort runs at about the same time.
    WithAbort,
}

impl InParts {
    pub(crate) fn choose(dice: &Dice) -> Self {
        use Completion::*;
        let completion = dice.weighted(&[(4, Once), (2, Twice), (3, Rivals), (1, WithAbort)]);
        Self { count: dice.number(1..=3), has_strays: dice.chance(0.3), completion }
    }

    /// Whether the content may be written twice, as by two puts.
    pub(crate) fn may_write_twice(self) -> bool {
        matches!(self.completion, Completion::Twice | Completion::Rivals)
    }

    /// Whether the caller's own abort or other completion may take the parts from under one.
    pub(crate) fn may_lose_its_parts(self) -> bool {
        self.completion != Completion::Once
    }

    pub(crate) async fn put(
        self,
        world: &World,
        dealer: &Dealer,
        name: &Name,
        content: Content,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        let began = world.history.next_moment();
        let upload = dealer.begin_multipart(name.as_str())?;
        world.unfinished_uploads.0.lock().insert(upload.id().to_owned(), name.clone());
        let bytes = content.bytes();
        let mut pieces = Vec::new();
        if self.has_strays {
            pieces.extend([(1, "replaced".into()), (9, "left out".into())]);
        }
        let edge = |at: usize| bytes.len() * at / self.count;
        pieces.extend((1..=self.count).map(|at| (at as u32, bytes.slice(edge(at - 1)..edge(at)))));

        let mut parts = Vec::new();
        for (number, data) in pieces {
            let put = async {
                let mut part = upload.upload_part(number, &options).await?;
                part.write(data).await?;
                part.finish(Attributes::default()).await
            };
            // It is the part that may have been stored, and not the object.
            parts.push(put.await.map_err(|error| match error {
                Error::Unconfirmed { needed, have, failures } => {
                    Error::TooFewNodes { needed, have, failures }
                }
                other => other,
            })?);
        }

        let completing = world.history.next_moment();
        let result = self.complete(world, &upload, options).await;
        match &result {
            Ok(report) => {
                // With liars in its quorum, the commit may be on too few nodes to settle the parts.
                if world.scenario.liars.is_empty() {
                    world.unfinished_uploads.0.lock().remove(upload.id());
                }
                let version = v1::ObjectInfo::from(report.object.clone()).version;
                erasure::after_link(world, name, version, &report.missed, completing);
            }
            Err(Error::Unconfirmed { .. }) => {}
            Err(_) if self.completion == Completion::WithAbort => {}
            Err(_) => {
                world.journal.count("failed completion");
                for part in &parts[parts.len() - self.count..] {
                    durability::part_is_kept(world, &part.object, began);
                }
            }
        }
        result
    }

    async fn complete(
        self,
        world: &World,
        upload: &MultipartUpload,
        options: PutOptions,
    ) -> Result<PutReport, Error> {
        let numbers: Vec<_> = (1..=self.count as u32).collect();
        let complete = || upload.complete(&numbers, options.clone());
        let pause = || sleep(world.dice.time_up_to(4 * world.scenario.latency));
        let results = match self.completion {
            Completion::Once => return complete().await,
            Completion::Twice => (complete().await, complete().await),
            Completion::Rivals => {
                world.journal.count("rival completions");
                let rival = async {
                    pause().await;
                    complete().await
                };
                join(complete(), rival).await
            }
            Completion::WithAbort => {
                let abort = async {
                    pause().await;
                    upload.abort().await
                };
                return join(complete(), abort).await.0;
            }
        };
        // The one that says most of what may have been stored.
        match results {
            (Ok(report), _) | (_, Ok(report)) => Ok(report),
            (_, Err(error @ Error::Unconfirmed { .. })) | (Err(error), _) => Err(error),
        }
    }
}

impl fmt::Display for InParts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let strays = if self.has_strays { " and strays" } else { "" };
        write!(f, " in {} parts{strays}, completed {:?}", self.count, self.completion)
    }
}
