//! Storing, serving and truncating share bytes.

use std::fs;

use staircase_party_node::InlineLimit;
use staircase_proto::v1::{self, Reason};

use crate::harness::{LARGE, SMALL, Share, TestNode, eventually, with_each_limit};

with_each_limit!(
    any_range_is_served_across_a_restart,
    truncation_only_raises_and_erases_key_shares,
    bad_requests_are_refused_and_leave_nothing,
    a_full_disk_refuses_shares_but_not_deletes,
);

async fn any_range_is_served_across_a_restart(mut node: TestNode) {
    let mut shares = Vec::new();
    for (i, lengths) in [SMALL, LARGE, [4092, 0, 8184], [65_536, 0, 0]].into_iter().enumerate() {
        shares.push(node.store(Share::new(&format!("share {i}"), 1, lengths)).await);
    }
    let in_files = if node.config.inline_limit == InlineLimit::UNLIMITED { 0 } else { 3 };
    for _ in 0..2 {
        assert_eq!(node.share_files().len(), in_files);
        for share in &shares {
            assert!(node.serves(share, 3).await);
            let all = share.steps.concat();
            let len = all.len();
            let first = share.steps[0].len();
            let spans = [len - 1..len, 0..0, first - 1..len, 1..first, 4091 % len..len, 7..8];
            let ranges = spans.clone().map(|span| (span.start as u64, span.len() as u64));
            let expected = spans.map(|span| &all[span]).concat();
            assert!(node.read(share, &ranges).await.unwrap().0 == expected);
            assert_eq!(node.check(share, 4).await, Ok(len as u64));
        }
        node.restart().await;
    }
}

async fn truncation_only_raises_and_erases_key_shares(mut node: TestNode) {
    for (name, lengths) in [("small", SMALL), ("large", LARGE)] {
        let old = node.store(Share::new(name, 1, lengths)).await;
        let share = node.store(Share::new(name, 2, lengths)).await;
        assert_eq!(node.keys_on_disk(&share), [true; 3]);
        assert_eq!(node.truncate(&share, 3).await, Err(Reason::Invalid));
        assert_eq!(node.truncate(&Share::new(name, 3, SMALL), 5).await, Err(Reason::NotFound));
        assert!(node.serves(&share, 3).await && node.serves(&old, 3).await);

        for asked in [5, 5, 4] {
            assert_eq!(node.truncate(&share, asked).await, Ok(5));
            assert_eq!(node.keys_on_disk(&share), [true, true, false]);
            assert_eq!(node.keys_on_disk(&old), [false; 3]);
            assert!(node.serves(&share, 2).await);
            node.restart().await;
        }
        // A dealer that sends the whole share again must not undo it.
        node.stage(&share).await;
        assert!(node.serves(&share, 2).await);
        assert_eq!(node.check(&share, 4).await, Err(Reason::Range));
        assert_eq!(node.truncate(&share, 6).await, Ok(6));
        node.restart().await;
        assert!(node.serves(&share, 1).await);
        assert_eq!(node.keys_on_disk(&share), [true, false, false]);
    }
    assert!(node.share_files().len() <= 1);
}

async fn bad_requests_are_refused_and_leave_nothing(mut node: TestNode) {
    let share = Share::new("name", 1, LARGE);
    type Change = fn(&mut v1::StageFinish);
    let changes: [Change; 8] = [
        |finish| finish.step_lengths[1] += 1,
        |finish| finish.key_shares.truncate(2),
        |finish| finish.key_shares[0].truncate(31),
        |finish| finish.manifest = None,
        |finish| finish.manifest.as_mut().unwrap().name = "x".repeat(1025),
        |finish| finish.manifest.as_mut().unwrap().content = None,
        |finish| finish.manifest.as_mut().unwrap().content.as_mut().unwrap().nodes[0] = 9,
        |finish| finish.manifest.as_mut().unwrap().content.as_mut().unwrap().nodes[1] = 1,
    ];
    for change in changes {
        let mut messages = share.messages();
        change(messages[7].finish.as_mut().unwrap());
        assert_eq!(node.send(messages).await, Err(Reason::Invalid));
    }
    assert_eq!(node.send(share.messages()[..7].to_vec()).await, Err(Reason::Invalid));
    let mut uneven = share.messages();
    uneven[5].steps.pop();
    assert_eq!(node.send(uneven).await, Err(Reason::Invalid));
    assert_eq!(node.counters("name").await, (None, vec![]));
    eventually(async || node.share_files().is_empty()).await;

    let share = node.store(share).await;
    assert_eq!(node.read(&share, &[(u64::MAX, 2)]).await, Err(Reason::Range));
    assert_eq!(node.read(&share, &[(0, 1); 256]).await, Err(Reason::Invalid));
}

async fn a_full_disk_refuses_shares_but_not_deletes(mut node: TestNode) {
    let share = node.store(Share::new("name", 1, LARGE)).await;
    node.config.reserve = u64::MAX;
    node.restart().await;
    assert_eq!(node.send(Share::new("name", 2, SMALL).messages()).await, Err(Reason::Full));
    assert!(node.serves(&share, 3).await);
    assert_eq!(node.truncate(&share, 5).await, Ok(5));
    node.store(Share::tombstone("name", 2)).await;
    assert!(node.share_files().is_empty());
}

#[tokio::test]
async fn rot_fails_only_the_ranges_that_it_is_in() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let share = node.store(Share::new("name", 1, LARGE)).await;
    let mut files = node.share_files();
    files.sort();
    let mut bytes = fs::read(&files[1]).unwrap();
    bytes[5000] ^= 1;
    fs::write(&files[1], bytes).unwrap();
    assert!(node.read(&share, &[(0, 604_092), (608_184, 500_000)]).await.is_ok());
    assert_eq!(node.read(&share, &[(605_000, 1)]).await, Err(Reason::Damaged));
    assert_eq!(node.check(&share, 6).await, Ok(600_000));
    assert_eq!(node.check(&share, 5).await, Err(Reason::Damaged));

    fs::remove_file(&files[0]).unwrap();
    assert_eq!(node.read(&share, &[(0, 1)]).await, Err(Reason::Damaged));
    fs::write(node.config.data.join("keys"), [1; 100]).unwrap();
    assert_eq!(node.read(&share, &[]).await, Err(Reason::Damaged));
}

#[tokio::test]
async fn the_node_finds_rot_by_itself_and_a_replacement_clears_it() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    node.store(Share::new("a", 1, SMALL)).await;
    let share = node.store(Share::new("b", 1, LARGE)).await;
    node.stop().await;
    let last_step = node.share_files().into_iter().max().unwrap();
    fs::write(&last_step, &fs::read(&last_step).unwrap()[..1000]).unwrap();
    node.config.scrub_interval = std::time::Duration::from_millis(100);
    node.restart().await;
    let status = async |node: &mut TestNode| {
        let status = node.client.status(v1::StatusRequest {}).await.unwrap().into_inner();
        (status.objects, status.bytes, status.damaged)
    };
    eventually(async || status(&mut node).await == (2, 1_200_121, 1)).await;

    let mut messages = share.messages();
    messages[7].finish.as_mut().unwrap().replace = true;
    node.send(messages).await.unwrap();
    assert!(node.serves(&share, 3).await);
    assert_eq!(status(&mut node).await, (2, 1_200_121, 0));
    node.store(Share::tombstone("b", 2)).await;
    assert_eq!((status(&mut node).await, node.share_files()), ((1, 120, 0), vec![]));
}

#[tokio::test]
async fn a_large_file_is_freed_in_steps_unless_a_backup_has_a_link_to_it() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let backup = node.config.data.with_file_name("backup");
    for (name, is_linked) in [("alone", false), ("linked", true)] {
        node.store(Share::new(name, 1, [17 << 20, 0, 0])).await;
        let path = node.share_files().remove(0);
        if is_linked {
            fs::hard_link(&path, &backup).unwrap();
        }
        // An open file keeps the length that it had when it was unlinked.
        let file = fs::File::open(path).unwrap();
        node.store(Share::tombstone(name, 2)).await;
        eventually(async || node.share_files().is_empty()).await;
        assert_eq!(file.metadata().unwrap().len() > 17 << 20, is_linked);
    }
}
