//! What a node knows of its own damage, from one start to the next.

use std::fs;

use staircase_party_node::InlineLimit;
use staircase_proto::v1::{self, Reason};

use crate::harness::{LARGE, SMALL, Share, TestNode};

/// A node that does not scrub, so that it knows only what a start or a read tells it.
async fn node() -> TestNode {
    let mut node = TestNode::start(InlineLimit::default()).await;
    node.config.scrub_rate = 0;
    node.restart().await;
    node
}

/// The count in the node's status, and the names that its listing shows as damaged.
pub(crate) async fn damage(node: &mut TestNode) -> (u64, Vec<String>) {
    let status = node.client.status(v1::StatusRequest {}).await.unwrap().into_inner();
    let page = node.client.list(v1::ListRequest::default()).await.unwrap().into_inner();
    let is_damaged = |state: &v1::NameState| state.committed.as_ref().is_some_and(|c| c.damaged);
    (status.damaged, page.names.into_iter().filter(is_damaged).map(|state| state.name).collect())
}

async fn replace(node: &mut TestNode, share: &Share) {
    let mut messages = share.messages();
    messages[7].finish.as_mut().unwrap().replace = true;
    node.send(messages).await.unwrap();
}

#[tokio::test]
async fn a_start_notices_missing_files_and_that_they_are_back() {
    let mut node = node().await;
    node.store(Share::new("inline", 1, SMALL)).await;
    let large = node.store(Share::new("large", 1, LARGE)).await;
    let first_file = node.share_files().into_iter().min().unwrap();
    node.store(Share::new("with an empty step", 1, [70_000, 0, 9])).await;
    node.stop().await;

    let shares = node.config.data.join("shares");
    let away = node.config.data.join("away");
    fs::rename(&shares, &away).unwrap();
    node.restart().await;
    assert_eq!(damage(&mut node).await, (2, vec!["large".into(), "with an empty step".into()]));

    node.stop().await;
    fs::rename(&away, &shares).unwrap();
    fs::remove_file(first_file).unwrap();
    node.restart().await;
    assert_eq!(damage(&mut node).await, (1, vec!["large".into()]));
    replace(&mut node, &large).await;
    assert_eq!(damage(&mut node).await, (0, vec![]));
}

#[tokio::test]
async fn a_start_notices_a_short_key_file_even_after_it_has_grown_again() {
    let mut node = node().await;
    node.store(Share::new("a", 1, SMALL)).await;
    node.store(Share::new("b", 1, SMALL)).await;
    node.stop().await;
    let keys = fs::File::options().write(true).open(node.config.data.join("keys")).unwrap();
    keys.set_len(6 * 64 - 1).unwrap();
    node.restart().await;
    assert_eq!(damage(&mut node).await, (1, vec!["b".into()]));

    node.stop().await;
    fs::remove_file(node.config.data.join("keys")).unwrap();
    node.restart().await;
    node.store(Share::new("c", 1, SMALL)).await;
    node.restart().await;
    assert_eq!(damage(&mut node).await, (2, vec!["a".into(), "b".into()]));
}

#[tokio::test]
async fn rot_is_remembered_until_the_share_is_replaced_removed_or_found_sound() {
    let mut node = node().await;
    let mut shares = Vec::new();
    for name in ["healed", "removed", "replaced"] {
        shares.push(node.store(Share::new(name, 1, [70_000, 0, 0])).await);
    }
    let flip_all = |node: &TestNode| {
        for file in node.share_files() {
            let mut bytes = fs::read(&file).unwrap();
            bytes[9] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    };
    flip_all(&node);
    for share in &shares {
        assert_eq!(node.check(share, 4).await, Err(Reason::Damaged));
    }
    node.restart().await;
    assert_eq!(damage(&mut node).await.0, 3);

    node.store(Share::tombstone("removed", 2)).await;
    flip_all(&node);
    replace(&mut node, &shares[2]).await;
    assert_eq!(damage(&mut node).await, (1, vec!["healed".into()]));
    node.restart().await;
    assert_eq!(damage(&mut node).await, (1, vec!["healed".into()]));

    // As when a loose cable made the disk fail for a while.
    node.check(&shares[0], 4).await.unwrap();
    assert_eq!(damage(&mut node).await, (0, vec![]));
}
