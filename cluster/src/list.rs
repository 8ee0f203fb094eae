//! Listing objects: the names of a walk, less those that are deleted or were never committed.

use std::sync::Arc;

use crate::{Cluster, Depth, Error, ObjectInfo, Pages, Survey, Verdict};

/// The objects under a prefix, in the order of their names' bytes. It holds one page at a time, and
/// is no snapshot: it may or may not show a write that is made meanwhile.
pub struct Listing {
    cluster: Arc<Cluster>,
    pages: Pages,
    page: std::vec::IntoIter<Survey>,
}

impl Cluster {
    /// Lists the objects whose names start with `prefix`, and sort after `after`.
    pub fn list(self: &Arc<Self>, prefix: &str, after: &str) -> Listing {
        let pages = Pages::new(self, prefix, after, Depth::Quick);
        Listing { cluster: self.clone(), pages, page: Vec::new().into_iter() }
    }
}

impl Listing {
    /// The next object, or `None` after the last.
    ///
    /// [`Error::Undecided`] is about one name only. Call this again to go on with the next.
    pub async fn next(&mut self) -> Result<Option<ObjectInfo>, Error> {
        loop {
            let Some(survey) = self.page.next() else {
                let Some(page) = self.pages.next().await? else { return Ok(None) };
                self.page = page.into_iter();
                continue;
            };
            let info = match &survey.verdict {
                Verdict::Current(current) => current.info(),
                Verdict::Absent => None,
                Verdict::Unsure => self.ask_again(&survey).await?,
            };
            if info.is_some() {
                return Ok(info);
            }
        }
    }

    /// Pages are read at different moments, so a write may lie between two of them.
    async fn ask_again(&self, listed: &Survey) -> Result<Option<ObjectInfo>, Error> {
        let cluster = &self.cluster;
        // A listing promises no more than to show what was acknowledged, so it need not settle
        // whether a delete took place, if either way there is no such object.
        if cluster.quorums.shows_no_object(&listed.tally.successes) {
            return Ok(None);
        }
        match cluster.find(&listed.name, Depth::Quick).await {
            Ok(found) => Ok(Some(found.info)),
            Err(Error::NotFound(_)) => Ok(None),
            // An object with a raised threshold can need more nodes than the rest of the listing.
            Err(Error::TooFewNodes { needed, have, failures }) if have >= cluster.quorums.t => {
                Err(Error::Undecided { name: listed.name.clone(), needed, failures })
            }
            Err(error) => Err(error),
        }
    }
}
