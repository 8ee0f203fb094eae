//! Staging, committing, deleting, collecting and listing.

use std::time::Duration;

use staircase_proto::v1::{self, Reason};

use crate::harness::{LARGE, SMALL, Share, TestNode, eventually, with_each_limit};

with_each_limit!(
    only_a_commit_makes_a_version_current,
    a_delete_erases_at_once_and_for_good,
    superseded_versions_are_collected_and_staged_ones_kept,
    an_abandoned_version_commits_only_if_seen_elsewhere,
    a_late_share_is_cut_to_the_raised_threshold,
    listing_pages_through_names_in_byte_order,
);

async fn only_a_commit_makes_a_version_current(mut node: TestNode) {
    let [first, second, third] = [1, 2, 3].map(|counter| Share::new("name", counter, SMALL));
    assert_eq!(node.commit(&first, false).await, Err(Reason::Conflict));
    for share in [&third, &first, &second] {
        node.stage(share).await;
    }
    node.restart().await;
    assert_eq!(node.counters("name").await, (None, vec![1, 2, 3]));
    for share in [&second, &second, &first] {
        node.commit(share, false).await.unwrap();
    }
    node.restart().await;
    assert_eq!(node.counters("name").await, (Some(2), vec![3]));
    let unproven = v1::CommitRequest {
        manifest: Some(third.manifest.clone()),
        seen_committed: true,
        proof: vec![8; 32].into(),
    };
    assert_eq!(
        node.client.commit(unproven).await.unwrap_err().code(),
        tonic::Code::InvalidArgument
    );
    let impostor = Share::new("name", 3, SMALL);
    assert_eq!(node.commit(&impostor, true).await, Err(Reason::Conflict));
    assert_eq!(node.send(impostor.messages()).await, Err(Reason::Conflict));
}

async fn a_delete_erases_at_once_and_for_good(mut node: TestNode) {
    let old = node.store(Share::new("name", 1, SMALL)).await;
    let share = node.store(Share::new("name", 2, LARGE)).await;
    node.store(Share::tombstone("name", 3)).await;
    assert!(node.share_files().is_empty());
    assert_eq!([&old, &share].map(|share| node.keys_on_disk(share)), [[false; 3]; 2]);

    node.restart().await;
    let share = node.store(share).await;
    assert_eq!(node.counters("name").await, (Some(3), vec![]));
    assert_eq!(node.read(&share, &[]).await, Err(Reason::NotFound));
}

async fn superseded_versions_are_collected_and_staged_ones_kept(mut node: TestNode) {
    let [first, lost_race, current, later] = [1, 2, 3, 4].map(|c| Share::new("name", c, LARGE));
    let first = node.store(first).await;
    node.stage(&later).await;
    let current = node.store(current).await;
    assert!(node.serves(&first, 3).await);

    node.config.retention = Duration::ZERO;
    node.restart().await;
    node.stage(&lost_race).await;
    for gone in [&first, &lost_race] {
        eventually(async || node.keys_on_disk(gone) == [false; 3]).await;
        assert_eq!(node.read(gone, &[]).await, Err(Reason::NotFound));
    }
    assert!(node.serves(&current, 3).await && node.serves(&later, 3).await);

    node.commit(&later, false).await.unwrap();
    eventually(async || node.keys_on_disk(&current) == [false; 3] && node.share_files().len() <= 3)
        .await;
}

async fn an_abandoned_version_commits_only_if_seen_elsewhere(mut node: TestNode) {
    let [kept, erased] = [1, 2].map(|counter| Share::new("name", counter, SMALL));
    node.stage(&kept).await;
    node.abandon(&kept, false).await.unwrap();
    node.restart().await;
    assert_eq!(node.commit(&kept, false).await, Err(Reason::Conflict));
    node.commit(&kept, true).await.unwrap();
    assert_eq!(node.abandon(&kept, true).await, Err(Reason::Conflict));
    assert!(node.serves(&kept, 3).await);

    node.stage(&erased).await;
    node.abandon(&erased, true).await.unwrap();
    assert_eq!(node.keys_on_disk(&erased), [false; 3]);
    assert_eq!(node.commit(&erased, false).await, Err(Reason::Conflict));
}

async fn a_late_share_is_cut_to_the_raised_threshold(mut node: TestNode) {
    let share = Share::new("name", 1, LARGE);
    node.commit(&share, true).await.unwrap();
    assert_eq!(node.truncate(&share, 5).await, Ok(5));
    assert_eq!(node.read(&share, &[]).await, Err(Reason::NotFound));
    node.stage(&share).await;
    assert!(node.serves(&share, 2).await);
    eventually(async || node.keys_on_disk(&share) == [true, true, false]).await;
}

async fn listing_pages_through_names_in_byte_order(mut node: TestNode) {
    let mut names = ["a", "a\0", "a\0\0", "a\u{1}", "a/b", "../x", "b", "鍵", "\u{10FFFF}", "\0"];
    for name in names {
        node.store(Share::new(name, 1, SMALL)).await;
        node.store(Share::new(name, 2, SMALL)).await;
    }
    names.sort_unstable();
    node.restart().await;
    for prefix in ["", "a", "a\0", "\u{10FFFF}", "none"] {
        let mut listed: Vec<String> = Vec::new();
        loop {
            let after = listed.last().cloned().unwrap_or_default();
            let request = v1::ListRequest { prefix: prefix.into(), after, limit: 3 };
            let page = node.client.list(request).await.unwrap().into_inner();
            assert!(page.names.len() == 3 || (page.names.len() < 3 && !page.more));
            listed.extend(page.names.into_iter().map(|state| state.name));
            if !page.more {
                break;
            }
        }
        assert_eq!(listed, Vec::from_iter(names.into_iter().filter(|n| n.starts_with(prefix))));
    }
    let past_prefix = v1::ListRequest { prefix: "a".into(), after: "z".into(), limit: 0 };
    assert!(node.client.list(past_prefix).await.unwrap().get_ref().names.is_empty());
}
