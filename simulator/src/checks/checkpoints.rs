//! What a node has called safe of an upload stays safe, through any crash.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use staircase_proto::internal::UploadId;
use staircase_proto::{NodeNumber, v1};

use crate::Check;
use crate::history::Moment;
use crate::network::message::{Call, Reply};
use crate::world::World;

#[derive(Default)]
pub(crate) struct Checkpoints(Mutex<Uploads>);

#[derive(Default)]
struct Uploads {
    promised: BTreeMap<(NodeNumber, UploadId), Promise>,
    /// Their finish, or the order to discard them, has reached the node.
    ended: BTreeSet<(NodeNumber, UploadId)>,
}

struct Promise {
    step_lengths: Vec<u64>,
    made: Moment,
    /// The node's crashes until then.
    crashes: u64,
}

impl Checkpoints {
    /// Notes a call as it reaches `node`.
    pub(crate) fn observe_call(&self, node: NodeNumber, call: &Call) {
        if call.method() == "Discard" || call.share_finish().is_some() {
            self.0.lock().ended.extend(call.upload().map(|id| (node, id)));
        }
    }

    /// Checks the true reply to a call. A writer gives up long before an upload expires.
    pub(crate) fn observe_reply(
        &self,
        world: &World,
        node: NodeNumber,
        call: &Call,
        reply: &Reply,
    ) {
        let Some(id) = call.upload() else { return };
        let mut uploads = self.0.lock();
        let crashes = world.site(node).crashes();
        let promise = uploads.promised.get(&(node, id));
        if call.method() == "Resume"
            && reply.error().is_none()
            && let Some(promise) = promise.filter(|it| it.step_lengths.iter().any(|&len| len > 0))
        {
            let has_crashed = crashes > promise.crashes;
            world.journal.count(if has_crashed { "resume after a crash" } else { "resume" });
        }
        if call.method() != "Checkpoint" || uploads.ended.contains(&(node, id)) {
            return;
        }

        let safe: Option<v1::CheckpointResponse> = reply.messages().pop();
        let step_lengths = safe.unwrap_or_default().step_lengths;
        if let Some(promise) = promise
            && !world.forgetting.swapped_since(promise.made).contains(&node)
        {
            let now = |step| step_lengths.get(step).copied().unwrap_or(0);
            if promise.step_lengths.iter().enumerate().any(|(step, &len)| now(step) < len) {
                let detail = format!(
                    "node {node} had {:?} of an upload on disk, and now has {step_lengths:?}",
                    promise.step_lengths
                );
                world.journal.fail(Check::Durability, None, detail);
            }
            if crashes > promise.crashes && step_lengths == promise.step_lengths {
                return;
            }
        }
        let made = world.history.next_moment();
        uploads.promised.insert((node, id), Promise { step_lengths, made, crashes });
    }
}
