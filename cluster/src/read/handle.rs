//! One version of an object, for a caller who must see its size or its attributes before its bytes.

use std::sync::Arc;

use staircase_net::in_request;
use staircase_proto::{Name, Role};

use super::{Download, ReadOptions};
use crate::get::retry_if_changed;
use crate::{Attributes, Cluster, Depth, Error, Found, ObjectInfo};

/// The version that was current when it was opened. Use it at once: if it is deleted, or the nodes
/// drop it some seconds after an overwrite, its calls fail with [`Error::Changed`].
pub struct OpenObject {
    cluster: Arc<Cluster>,
    found: Found,
}

impl Cluster {
    /// Finds the current version of an object, to read its attributes and its bytes.
    pub async fn open(self: &Arc<Self>, name: &str) -> Result<OpenObject, Error> {
        self.require(Role::Reader)?;
        let found = in_request(self.find(&Name::new(name)?, Depth::Open)).await?;
        Ok(OpenObject { cluster: self.clone(), found })
    }

    /// Opens an object and reads its attributes, again if it changes in between.
    pub async fn open_with_attributes(
        self: &Arc<Self>,
        name: &str,
    ) -> Result<(OpenObject, Attributes), Error> {
        retry_if_changed(|| async {
            let object = self.open(name).await?;
            let attributes = object.attributes().await?;
            Ok((object, attributes))
        })
        .await
    }
}

impl OpenObject {
    /// Describes it.
    pub fn object(&self) -> &ObjectInfo {
        &self.found.info
    }

    /// Reads its attributes, and none of its content.
    pub async fn attributes(&self) -> Result<Attributes, Error> {
        let download = self.read(ReadOptions::attributes_only()).await?;
        Ok(download.attributes().cloned().unwrap_or_default())
    }

    /// Starts to read it. It returns once the first chunk has been verified.
    pub async fn read(&self, options: ReadOptions) -> Result<Download, Error> {
        options.check(self.cluster.quorums.n)?;
        in_request(self.cluster.download(&self.found, &options)).await
    }
}
