//! The data folder and the config file.

use std::fs;
use std::io::Write;

use staircase_party_node::{Error, InlineLimit, Node, NodeConfig};

use crate::harness::{LARGE, Share, TestNode};

async fn refusal(config: &NodeConfig) -> Error {
    Node::start(config.clone()).await.err().unwrap()
}

#[tokio::test]
async fn a_folder_that_is_not_this_nodes_is_refused_and_left_alone() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let share = node.store(Share::new("name", 1, LARGE)).await;
    assert!(matches!(refusal(&node.config).await, Error::Locked(_)));
    node.stop().await;

    let mut other = node.config.clone();
    other.number = 2.try_into().unwrap();
    assert!(matches!(refusal(&other).await, Error::OtherNode { .. }));
    other.data.pop();
    assert!(matches!(refusal(&other).await, Error::NoData(_)));
    assert!(matches!(Node::init(&other), Err(Error::NotEmpty(_))));
    other.data.push("unmounted");
    assert!(matches!(refusal(&other).await, Error::NoData(_)) && !other.data.exists());

    let [identity, db, away] = ["identity.toml", "db", "away"].map(|f| node.config.data.join(f));
    let original = fs::read(&identity).unwrap();
    fs::write(&identity, "format = 2\nunknown = true").unwrap();
    assert!(matches!(refusal(&node.config).await, Error::NewerFormat(2)));
    fs::write(&identity, "form").unwrap();
    assert!(matches!(refusal(&node.config).await, Error::DamagedFolder { .. }));
    fs::write(&identity, original).unwrap();
    fs::rename(&db, &away).unwrap();
    assert!(matches!(refusal(&node.config).await, Error::DamagedFolder { .. }));
    fs::rename(&away, &db).unwrap();

    node.restart().await;
    assert!(node.serves(&share, 3).await);
}

#[tokio::test]
async fn a_start_erases_what_a_crash_left_without_an_owner() {
    let mut node = TestNode::start(InlineLimit::default()).await;
    let share = node.store(Share::new("name", 1, LARGE)).await;
    let keys = node.config.data.join("keys");
    let saved: Vec<_> = (node.share_files().into_iter().chain([keys.clone()]))
        .map(|path| (fs::read(&path).unwrap(), path))
        .collect();
    node.truncate(&share, 6).await.unwrap();
    node.stop().await;

    // As if it had died after recording the truncation, and in the middle of another stage.
    saved.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    let unfinished = Share::new("other", 1, LARGE);
    fs::File::options().append(true).open(keys).unwrap().write_all(&unfinished.keys[0]).unwrap();
    fs::write(node.config.data.join(format!("shares/{:032x}.1", 7)), "bytes").unwrap();
    assert_eq!(node.keys_on_disk(&share), [true; 3]);

    node.restart().await;
    assert_eq!(node.keys_on_disk(&share), [true, false, false]);
    assert_eq!(node.keys_on_disk(&unfinished), [false; 3]);
    assert_eq!(node.share_files().len(), 1);
    assert!(node.serves(&share, 1).await);
}

#[test]
fn the_config_file_takes_sizes_and_names_its_mistakes() {
    let dir = tempfile::tempdir().unwrap();
    let load = |line: &str| {
        let text = format!(
            "cluster = 'c'\nnumber = 1\nlisten = '127.0.0.1:1'\ndata = 'd'\n{line}\nplaintext = true"
        );
        fs::write(dir.path().join("node.toml"), text).unwrap();
        NodeConfig::load(dir.path().join("node.toml")).map_err(|error| error.to_string())
    };
    assert_eq!(load("").unwrap().data, dir.path().join("d"));
    for (value, limit) in [
        ("65536", InlineLimit::default()),
        ("'1MiB'", InlineLimit::bytes(1 << 20)),
        ("'unlimited'", InlineLimit::UNLIMITED),
    ] {
        assert_eq!(load(&format!("inline_limit = {value}")).unwrap().inline_limit, limit);
    }
    for (line, expected) in
        [("inline_limit = -1", "\"unlimited\""), ("inline = 1", "unknown field")]
    {
        let error = load(line).unwrap_err();
        assert!(error.contains("line 5") && error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn compaction_returns_space_and_survives_a_crash_at_each_point() {
    let mut node = TestNode::start(InlineLimit::UNLIMITED).await;
    for i in 0..12 {
        node.store(Share::new(&i.to_string(), 1, LARGE)).await;
    }
    let share = node.store(Share::new("name", 1, LARGE)).await;
    for i in 0..12 {
        node.store(Share::tombstone(&i.to_string(), 2)).await;
    }
    assert!(matches!(Node::compact(&node.config), Err(Error::Locked(_))));
    node.stop().await;
    let (before, after) = Node::compact(&node.config).unwrap();
    assert!(after < before / 2, "{before} to {after}");

    let [db, new, old] = ["db", "db.new", "db.old"].map(|name| node.config.data.join(name));
    let crashes: [&dyn Fn(); 3] = [
        &|| fs::create_dir(&new).unwrap(),
        &|| fs::rename(&db, &old).and_then(|()| fs::create_dir(&new)).unwrap(),
        &|| fs::create_dir(&old).unwrap(),
    ];
    for crash in crashes {
        crash();
        node.restart().await;
        assert!(node.serves(&share, 3).await && !new.exists() && !old.exists());
        assert_eq!(node.counters("3").await, (Some(2), vec![]));
        node.stop().await;
    }
}
