//! A multipart upload, from top to bottom.
//!
//! 1. **Put each part** as an object of its own, under a fresh key. Its manifest says which name it
//!    is a part of.
//! 2. **Open** the parts that are to be joined, many to a call, to learn their keys.
//! 3. **Mend** the parts that nodes lack, until a quorum has all of them.
//! 4. **Link** them: put an index of their keys, and have each node join its shares of the parts to
//!    its share of that. No part moves again.
//! 5. **Commit**, as any put does. Each node then deletes the parts, and so their key shares.
//!
//! Parts that cannot be linked are read back, and dealt again as one object.
//!
//! The details are elsewhere: `open` has step 2, `mend` step 3, and `complete` the rest.

mod complete;
mod mend;
mod open;
mod origin;

use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use staircase_net::in_request;
use staircase_proto::Name;
use staircase_proto::internal::part_name;
use staircase_proto::limits::{LINKING_LEVEL, MAX_PARTS, MAX_UPLOAD_PREFIX_LEN};

use crate::{Cluster, ClusterRecord, Error, Lowering, PutOptions, Survey, Upload, named_scheme};
pub use complete::Completion;
pub use open::Part;
pub(crate) use origin::Origin;

/// Parts that are handled at a time, where each takes calls of its own.
const CONCURRENCY: usize = 16;

/// The parts of one upload. It holds no state, so any process can go on with the upload.
#[derive(Clone)]
pub struct Multipart {
    cluster: Arc<Cluster>,
    name: Name,
    prefix: String,
}

impl Multipart {
    /// The upload for `name` whose parts' names start with `prefix`. No other upload, before or
    /// after, may have a part under that prefix.
    pub fn new(cluster: &Arc<Cluster>, name: &str, prefix: String) -> Result<Self, Error> {
        if !(1..=MAX_UPLOAD_PREFIX_LEN).contains(&prefix.len()) {
            return Err(Error::UploadId);
        }
        Ok(Self { cluster: cluster.clone(), name: Name::new(name)?, prefix })
    }

    /// The name that the upload is for.
    pub fn name(&self) -> &Name {
        &self.name
    }

    fn part_name(&self, number: u32) -> Result<Name, Error> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(Error::PartNumbers);
        }
        Ok(part_name(&self.prefix, number)?)
    }

    /// Step 1: starts the put of a part, which replaces any of that number.
    #[tracing::instrument(name = "put", skip_all, fields(name = %self.name, part = number))]
    pub async fn upload_part(
        &self,
        number: u32,
        options: &PutOptions,
        lowering: Lowering,
    ) -> Result<Upload, Error> {
        let cluster = &self.cluster;
        let name = self.part_name(number)?;
        let named = named_scheme(options, cluster.config.scheme())?;
        in_request(async {
            let survey = cluster.look_up_for_write(&name).await?;
            let version = cluster.next_version(&survey)?;
            let mut coding = cluster.coding_for(&survey, named, lowering)?;
            if self.may_link(&survey) {
                coding.origin = Origin::PartOf(self.name.as_str().to_owned());
            }
            cluster.upload_version(&name, version, &coding)
        })
        .await
    }

    /// Whether the answers show a cluster that may hold parts and links.
    fn may_link(&self, survey: &Survey) -> bool {
        let answers = || survey.tally.successes.iter().map(|(_, answer)| answer);
        let records: Vec<_> = answers().filter_map(|answer| answer.cluster_record).collect();
        let vouched = ClusterRecord::vouched(&self.cluster.quorums, &records);
        // A member with no record may have gone back to release 0.1.0.
        let all_are_upgraded =
            answers().all(|answer| answer.cluster_record.is_some() || answer.is_joining());
        all_are_upgraded && vouched.is_some_and(|record| record.level >= LINKING_LEVEL)
    }

    /// Deletes the parts that there are. After a link's commit there are usually none.
    pub async fn remove_parts(&self) -> Result<(), Error> {
        self.cluster.delete_all(&self.prefix).await
    }
}

impl Cluster {
    /// The names under `prefix` that are objects, or may be.
    ///
    /// If a link's commit reaches only a few nodes before the link is replaced, only those delete
    /// its parts. The nodes may then never agree on them, and a delete is what settles that.
    pub fn possible_names(
        self: &Arc<Self>,
        prefix: &str,
    ) -> impl Stream<Item = Result<Name, Error>> + use<> {
        stream::try_unfold(self.list(prefix, ""), |mut listing| async {
            let name = match listing.next().await {
                Err(Error::Undecided { name, .. }) => Some(name),
                object => object?.map(|object| object.name),
            };
            Ok(name.map(|name| (name, listing)))
        })
    }

    /// Deletes all of those.
    pub async fn delete_all(self: &Arc<Self>, prefix: &str) -> Result<(), Error> {
        let delete = |name: Name| async move {
            match self.delete(name.as_str()).await {
                Ok(_) | Err(Error::NotFound(_)) => Ok(()),
                Err(error) => Err(error),
            }
        };
        self.possible_names(prefix).try_for_each_concurrent(CONCURRENCY, delete).await
    }
}
