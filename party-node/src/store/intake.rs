//! What the calls that bring a share do with it: begin, resume, checkpoint, finish and discard.

use std::sync::Arc;

use bytes::Bytes;
use staircase_proto::internal::{Ceiling, Receipt};
use staircase_proto::v1::StageFinish;

use super::checkpoint::UploadKey;
use super::state::Store;
use super::upload::Upload;
use super::writer::ShareWriter;
use crate::error::Error;

/// Where one stream's bytes go.
pub(crate) struct Intake {
    store: Arc<Store>,
    target: Target,
}

enum Target {
    /// A share that is erased if the stream breaks.
    Once(ShareWriter),
    Upload {
        upload: InUse,
        /// Where in each step the stream's next bytes belong.
        offsets: Vec<u64>,
    },
}

/// An upload that a call is using.
struct InUse {
    store: Arc<Store>,
    key: UploadKey,
    upload: Arc<Upload>,
}

impl Drop for InUse {
    fn drop(&mut self) {
        self.store.uploads.release(&self.key, &self.upload);
    }
}

impl Store {
    fn use_upload(self: &Arc<Self>, key: UploadKey) -> Result<InUse, Error> {
        let upload = self.uploads.acquire(&key).ok_or(Error::NoUpload)?;
        Ok(InUse { store: self.clone(), key, upload })
    }

    /// For a stream that begins a share. It does not block.
    ///
    /// A node that has too many uploads still takes the share, but keeps none of it if the stream breaks.
    pub(crate) fn begin(self: &Arc<Self>, key: Option<UploadKey>) -> Intake {
        let resumable = key.and_then(|key| {
            // As many again as can be under way, for those whose streams broke.
            let most = 2 * self.config.limits.transfers as usize;
            self.uploads.add(&key, most, || Upload::new(key.clone(), self.empty_share()));
            self.resume(key, Vec::new()).ok()
        });
        resumable
            .unwrap_or_else(|| Intake { store: self.clone(), target: Target::Once(self.writer()) })
    }

    /// For a stream that carries on from `offsets`. It does not block.
    pub(crate) fn resume(
        self: &Arc<Self>,
        key: UploadKey,
        offsets: Vec<u64>,
    ) -> Result<Intake, Error> {
        let target = Target::Upload { upload: self.use_upload(key)?, offsets };
        Ok(Intake { store: self.clone(), target })
    }

    /// Makes what has arrived of an upload durable, and says how much of each step that is.
    pub(crate) fn checkpoint(self: &Arc<Self>, key: UploadKey) -> Result<Vec<u64>, Error> {
        self.use_upload(key)?.upload.checkpoint(self)
    }

    pub(crate) fn discard(self: &Arc<Self>, key: UploadKey) {
        if let Ok(in_use) = self.use_upload(key) {
            in_use.upload.discard(self);
        }
    }
}

impl Intake {
    /// Appends to each step.
    pub(crate) fn append(&mut self, steps: &[Bytes]) -> Result<(), Error> {
        match &mut self.target {
            _ if steps.is_empty() => Ok(()),
            Target::Once(writer) => writer.append(steps),
            Target::Upload { upload, offsets } => {
                upload.upload.append(&self.store, offsets, steps)?;
                offsets.resize(steps.len(), 0);
                for (offset, bytes) in offsets.iter_mut().zip(steps) {
                    *offset += bytes.len() as u64;
                }
                Ok(())
            }
        }
    }

    /// Stages the share. Also returns the threshold of the name's current version.
    pub(crate) fn finish(
        self,
        finish: StageFinish,
        ceiling: Option<Ceiling>,
    ) -> Result<(Receipt, u32), Error> {
        let stage = |writer| self.store.stage(writer, finish, ceiling);
        match self.target {
            Target::Once(writer) => stage(writer),
            Target::Upload { upload, .. } => upload.upload.finish(&self.store, stage),
        }
    }

    /// Erases a share that is refused.
    pub(crate) fn refuse(self) {
        if let Target::Upload { upload, .. } = self.target {
            upload.upload.discard(&self.store);
        }
    }
}
