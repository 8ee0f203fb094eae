//! Shares whose streams break, and are resumed.

use std::fs;
use std::time::Duration;

use staircase_party_node::InlineLimit;
use staircase_proto::internal::UploadId;
use staircase_proto::v1::{self, Reason};

use crate::harness::{LARGE, Share, TestNode, eventually, reason, with_each_limit};

const ID: UploadId = UploadId([5; 16]);

with_each_limit!(an_upload_outlasts_breaks_and_restarts);

impl TestNode {
    /// Begins an upload, whose stream ends after `count` of the share's messages.
    async fn begin(&mut self, id: UploadId, share: &Share, count: usize) {
        let mut request =
            tonic::Request::new(tokio_stream::iter(share.messages()[..count].to_vec()));
        id.attach(&mut request);
        assert_eq!(reason(self.client.stage(request).await.unwrap_err()), Reason::Invalid);
    }

    async fn checkpoint(&mut self, id: UploadId) -> Result<Vec<u64>, Reason> {
        let reply = self.client.checkpoint(v1::CheckpointRequest { upload: id.to_field() }).await;
        reply.map(|reply| reply.into_inner().step_lengths).map_err(reason)
    }

    /// Sends the share from `offsets`: to its end, or only `len` bytes of each step.
    async fn resume(
        &mut self,
        share: &Share,
        offsets: &[u64],
        len: Option<usize>,
    ) -> Result<(), Reason> {
        let rest = |(step, &offset): (&bytes::Bytes, &u64)| {
            let mut rest = step.slice(offset as usize..);
            rest.truncate(len.unwrap_or(usize::MAX));
            rest
        };
        let steps = share.steps.iter().zip(offsets).map(rest).collect();
        let finish = share.messages().pop().unwrap().finish.filter(|_| len.is_none());
        let next = Some(v1::StageRequest { steps, finish });
        let request = v1::ResumeRequest { upload: ID.to_field(), offsets: offsets.into(), next };
        self.client.resume(tokio_stream::iter([request])).await.map(drop).map_err(reason)
    }
}

async fn an_upload_outlasts_breaks_and_restarts(mut node: TestNode) {
    let share = Share::new("name", 1, LARGE);
    node.begin(ID, &share, 2).await;
    let first = node.checkpoint(ID).await.unwrap();
    for (safe, len) in first.iter().zip(LARGE) {
        let sent = len as u64 * 2 / 7;
        assert!((sent - 4096..=sent).contains(safe), "{first:?}");
    }
    node.restart().await;
    assert_eq!(node.counters("name").await, (None, vec![]));
    assert_eq!(node.checkpoint(ID).await.unwrap(), first);

    // What it writes after a checkpoint is kept too. Under the high limit, this moves it to files.
    assert_eq!(node.resume(&share, &first, Some(100_000)).await, Err(Reason::Invalid));
    node.restart().await;
    let second = node.checkpoint(ID).await.unwrap();
    assert!(second.iter().zip(&first).all(|(now, before)| *now > before + 90_000), "{second:?}");

    // A stream may begin before what the node has.
    node.resume(&share, &[0, first[1], second[2]], None).await.unwrap();
    assert_eq!(node.checkpoint(ID).await, Err(Reason::NotFound));
    node.commit(&share, false).await.unwrap();
    node.config.keep_uploads = Duration::ZERO;
    node.restart().await;
    assert!(node.serves(&share, 3).await);
}

#[tokio::test]
async fn what_a_power_cut_tore_after_the_checkpoint_is_asked_for_again() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let share = Share::new("name", 1, LARGE);
    node.begin(ID, &share, 1).await;
    let safe = node.checkpoint(ID).await.unwrap();
    node.resume(&share, &safe, Some(100_000)).await.unwrap_err();
    node.stop().await;
    for file in node.share_files() {
        let mut bytes = fs::read(&file).unwrap();
        let middle = bytes.len() - 50_000;
        bytes[middle] ^= 1;
        fs::write(file, bytes).unwrap();
    }
    node.restart().await;
    let kept = node.checkpoint(ID).await.unwrap();
    assert!(kept.iter().zip(&safe).all(|(now, then)| (*then..then + 50_000).contains(now)));
    node.resume(&share, &kept, None).await.unwrap();
    node.commit(&share, false).await.unwrap();
    assert!(node.serves(&share, 3).await);
}

#[tokio::test]
async fn an_upload_goes_when_it_is_discarded_refused_lost_or_old() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let share = Share::new("name", 1, LARGE);
    let begin = async |node: &mut TestNode| {
        node.begin(ID, &share, 2).await;
        node.checkpoint(ID).await.unwrap()
    };
    let is_gone = async |node: &mut TestNode| {
        eventually(async || node.share_files().is_empty()).await;
        assert_eq!(node.checkpoint(ID).await, Err(Reason::NotFound));
        node.restart().await;
    };

    begin(&mut node).await;
    node.client.discard(v1::DiscardRequest { upload: ID.to_field() }).await.unwrap();
    is_gone(&mut node).await;

    let safe = begin(&mut node).await;
    let beyond = [safe[0] + 5000, safe[1], safe[2]];
    assert_eq!(node.resume(&share, &beyond, None).await, Err(Reason::Range));
    is_gone(&mut node).await;

    begin(&mut node).await;
    node.stop().await;
    fs::remove_file(&node.share_files()[0]).unwrap();
    node.restart().await;
    assert_eq!(node.checkpoint(ID).await, Err(Reason::NotFound));
    is_gone(&mut node).await;

    begin(&mut node).await;
    node.config.keep_uploads = Duration::ZERO;
    node.restart().await;
    is_gone(&mut node).await;
}

#[tokio::test]
async fn a_caller_with_too_many_broken_uploads_can_still_write_but_not_resume() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    node.config.limits.transfers = 2;
    node.restart().await;
    let share = Share::new("name", 1, [60, 20, 40]);
    for number in 1..=5 {
        node.begin(UploadId([number; 16]), &share, 2).await;
    }
    assert_eq!(node.checkpoint(UploadId([4; 16])).await, Ok(vec![0; 3]));
    assert_eq!(node.checkpoint(UploadId([5; 16])).await, Err(Reason::NotFound));
    let mut whole = tonic::Request::new(tokio_stream::iter(share.messages()));
    ID.attach(&mut whole);
    node.client.stage(whole).await.unwrap();
}
