//! Reading the index of a linked version, which must come before any of its parts.

use std::sync::Arc;

use super::job::Job;
use super::layout::VersionLayout;
use super::{Download, ReadOptions};
use crate::{Cluster, Error, Found};

fn own_layout(found: &Found) -> Result<VersionLayout, Error> {
    VersionLayout::own(&found.manifest).ok_or_else(|| Error::NotFound(found.info.name.clone()))
}

/// The layout of a version. For a linked one, also the finished read of its index, which has the
/// object's attributes. That read takes the nodes that `options` allow.
pub(super) async fn layout_for(
    cluster: &Arc<Cluster>,
    found: &Found,
    options: &ReadOptions,
) -> Result<(VersionLayout, Option<Download>), Error> {
    // The attributes are the closing stripe of the index, so they need none of the rest.
    if found.manifest.linked_upload().is_none() || options.is_attributes_only() {
        return Ok((own_layout(found)?, None));
    }
    // A range that is out of bounds costs no download.
    options.bytes(found.info.size)?;
    let job = Job::new(cluster, found, &options.clone().whole(), own_layout(found)?)?;
    let mut download = Download::of_job(job, found)?;
    let index = download.bytes().await?;
    let layout = own_layout(found)?.with_parts(&index, found.info.size);
    let layout = layout.map_err(|cause| Error::Damaged { name: found.info.name.clone(), cause })?;
    Ok((layout, Some(download)))
}
