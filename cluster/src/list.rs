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
    pub async fn next(&mut self) -> Result<Option<ObjectInfo>, Error> {
        loop {
            let Some(survey) = self.page.next() else {
                let Some(page) = self.pages.next().await? else { return Ok(None) };
                self.page = page.into_iter();
                continue;
            };
            let info = match survey.verdict {
                Verdict::Current(current) => current.info(),
                Verdict::Absent => None,
                // Pages are read at different moments, so a write may lie between two of them.
                Verdict::Unsure => match self.cluster.find(&survey.name, Depth::Quick).await {
                    Err(Error::NotFound(_)) => None,
                    found => Some(found?.info),
                },
            };
            if info.is_some() {
                return Ok(info);
            }
        }
    }
}
