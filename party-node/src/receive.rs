//! Reading the stream of a share, for `Stage` and `Resume`.

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use staircase_net::server::Caller;
use staircase_proto::internal::UploadId;
use staircase_proto::v1::{StageFinish, StageRequest};
use tonic::Status;

use crate::error::Error;
use crate::store::{Intake, UploadKey};
use crate::threads::Lane;

/// Messages that are there already go to a thread together, up to about this many bytes.
const GATHER_LEN: usize = 512 << 10;

/// The same for empty or tiny messages.
const GATHER_COUNT: usize = 16;

pub(crate) type Messages = BoxStream<'static, Result<StageRequest, Status>>;

/// The end of a stream, which is yet to be stored.
pub(crate) struct End {
    pub(crate) intake: Intake,
    /// The steps of the last few messages.
    pub(crate) rest: Vec<Vec<Bytes>>,
    pub(crate) finish: StageFinish,
}

/// Names the upload of `caller` that has `id`.
pub(crate) fn upload_key(caller: &Caller, id: UploadId) -> UploadKey {
    UploadKey { owner: caller.identity().map(ToString::to_string).unwrap_or_default(), id }
}

/// The same for an id that is a message's field.
pub(crate) fn upload_key_in(caller: &Caller, field: &[u8]) -> Result<UploadKey, Error> {
    Ok(upload_key(caller, UploadId::from_field(field).ok_or(Error::UploadId)?))
}

/// Stores messages until one has the finish.
pub(crate) async fn until_finish(
    lane: &Lane,
    mut intake: Intake,
    mut messages: Messages,
) -> Result<End, Status> {
    loop {
        let mut gathered = Vec::new();
        let outcome = gather(&mut messages, &mut gathered).await;
        if let Ok(Some(finish)) = outcome {
            return Ok(End { intake, rest: gathered, finish });
        }
        // What came before a break is stored too, so that it need not be sent again.
        if !gathered.is_empty() {
            // The intake goes to a thread, and comes back.
            let append = move || {
                gathered.iter().try_for_each(|steps| intake.append(steps))?;
                Ok(intake)
            };
            intake = lane.run(append).await?;
        }
        outcome?;
    }
}

/// Waits for one message, and takes those that follow at once. Gives the finish, if it came.
async fn gather(
    messages: &mut Messages,
    gathered: &mut Vec<Vec<Bytes>>,
) -> Result<Option<StageFinish>, Status> {
    let mut next = messages.next().await;
    let mut len = 0;
    loop {
        let StageRequest { steps, finish } = next.ok_or(Error::Unfinished)??;
        len += steps.iter().map(Bytes::len).sum::<usize>();
        // Even an empty step takes memory.
        len += size_of_val(&steps[..]);
        gathered.push(steps);
        if finish.is_some() || len >= GATHER_LEN || gathered.len() == GATHER_COUNT {
            return Ok(finish);
        }
        let Some(ready) = messages.next().now_or_never() else { return Ok(None) };
        next = ready;
    }
}
