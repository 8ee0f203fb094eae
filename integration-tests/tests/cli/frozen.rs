//! What each release stored must open for ever. `fixtures/README.md` says what is there.

use std::fs;
use std::path::Path;

use staircase_integration_tests::{Processes, S3, files_under};

use crate::staircase;

/// As `seq 1000000 | head -c LEN` gives it.
fn content(len: usize) -> String {
    (1..).flat_map(|line| format!("{line}\n").into_bytes()).take(len).map(char::from).collect()
}

fn copy(fixture: &str, to: &Path) {
    let from = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/0.1.0").join(fixture);
    for file in files_under(&from) {
        let target = to.join(file.strip_prefix(&from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}

#[test]
fn the_first_releases_folder_can_be_salvaged() {
    let mut cluster = Processes::init_with(staircase(), "--plaintext ");
    let config = String::from_utf8(cluster.cli.read("cluster/node-1/node.toml")).unwrap();
    let id = config.split('"').nth(1).unwrap();
    cluster.edit("client.toml", id, "frozen");
    for node in 1..=6 {
        fs::remove_dir_all(cluster.data(node)).unwrap();
        copy(&format!("node-{node}"), &cluster.data(node));
        cluster.edit(&format!("node-{node}/node.toml"), id, "frozen");
    }
    // In the header of sled's only segment.
    let mut log = cluster.cli.read("cluster/node-1/data/db/db");
    log[5] ^= 1;
    cluster.cli.write("cluster/node-1/data/db/db", log);

    cluster.cli.run("node --config cluster/node-1/node.toml").exits(1, "staircase node salvage");
    let salvage = cluster.cli.run("node salvage --config cluster/node-1/node.toml");
    salvage.exits(0, "and found 0 damaged");
    (1..=6).for_each(|node| cluster.start_server(node));
    assert_eq!(cluster.cli.run("verify").exits(0, "9 objects").text(), "");
    cluster.cli.run("get deleted").exits(3, "no object");
}

#[test]
fn the_first_releases_cluster_opens_whole() {
    let mut cluster = Processes::init_with(staircase(), "--plaintext ");
    let config = String::from_utf8(cluster.cli.read("cluster/node-1/node.toml")).unwrap();
    let id = config.split('"').nth(1).unwrap();
    for node in 1..=6 {
        fs::remove_dir_all(cluster.data(node)).unwrap();
        copy(&format!("node-{node}"), &cluster.data(node));
        cluster.edit(&format!("node-{node}/node.toml"), id, "frozen");
        cluster.start_server(node);
    }
    for file in ["client.toml", "gateway/gateway.toml"] {
        cluster.edit(file, id, "frozen");
        cluster.configure(file, "write_patience_ms = 60000");
    }
    cluster.start_server(Processes::GATEWAY);
    let cli = &cluster.cli;
    let s3 = S3::new(&cluster);
    assert_eq!(cli.run("verify").exits(0, "9 objects").text(), "");
    for (name, len, from) in [
        ("empty", 0, "1,2,3,4"),
        ("inline", 1000, "3,4,5,6"),
        ("large", 270_000, "1,3,5,6"),
        ("truncated", 200_000, "2,3,4,5,6"),
        ("bucket/multipart", 3000, "1,2,4,6"),
    ] {
        for args in [String::new(), format!(" --from {from}")] {
            assert!(cli.run(&format!("get {name}{args}")).text() == content(len), "{name}");
        }
    }
    cli.run("get truncated --from 1,2,3,4").exits(4, "5 nodes are needed");
    cli.run("get deleted").exits(3, "no object");

    let md5 = |len| md5::compute(content(len));
    let etag = format!("{:x}-1", md5::compute(md5(3000).0));
    s3.send("HEAD /bucket/multipart", "")
        .is(200, &etag)
        .is(200, "text/plain")
        .is(200, "x-amz-meta-note: frozen");
    s3.send("HEAD /bucket/plain", "").is(200, &format!("{:x}", md5(100)));
    let id =
        s3.send("GET /bucket?uploads=", "").is(200, "unfinished").element("UploadId").to_owned();
    let part = format!("<Part><PartNumber>1</PartNumber><ETag>{:x}</ETag></Part>", md5(500));
    let list = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    s3.send(&format!("POST /bucket/unfinished?uploadId={id}"), list).is(200, "<ETag>");
    assert_eq!(cli.run("get bucket/unfinished").text(), content(500));
}

#[test]
fn the_first_releases_share_files_open() {
    let cli = staircase();
    copy("shares", &cli.path(""));
    for numbers in ["123456", "12456", "2356"] {
        let files: Vec<_> = numbers.chars().map(|i| format!("secret.{i}.share")).collect();
        assert_eq!(cli.run(&format!("combine {}", files.join(" "))).text(), content(5000));
    }
}
