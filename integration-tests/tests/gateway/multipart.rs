//! Uploads in parts, and what the rest of Staircase makes of them.

use rustix::process::Signal;
use staircase_integration_tests::{Processes, S3, eventually, random_bytes};
use staircase_proto::v1;

use crate::start;

fn begin(s3: &S3) -> String {
    s3.send("POST /bucket/key?uploads=", "").is(200, "").element("UploadId").to_owned()
}

fn put_part(s3: &S3, id: &str, number: u32, data: &[u8]) -> String {
    let etag = format!("{:x}", md5::compute(data));
    s3.send(&format!("PUT /bucket/key?partNumber={number}&uploadId={id}"), data).is(200, &etag);
    format!("<Part><PartNumber>{number}</PartNumber><ETag>\"{etag}\"</ETag></Part>")
}

fn complete(s3: &S3, id: &str, parts: &[&str]) -> staircase_integration_tests::S3Reply {
    let list = format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", parts.concat());
    s3.send(&format!("POST /bucket/key?uploadId={id}"), list)
}

#[tokio::test]
async fn an_upload_outlives_its_gateway_and_gives_an_ordinary_object() {
    let (mut cluster, s3) = start("");
    let id = begin(&s3.with("x-amz-meta-note", "kept"));
    let data = random_bytes(1, (5 << 20) + 10);
    let (head, tail) = data.split_at(5 << 20);
    let stale = put_part(&s3, &id, 7, b"replaced");
    let first = put_part(&s3, &id, 2, head);
    cluster.stop(Processes::GATEWAY, Signal::KILL);
    cluster.start_server(Processes::GATEWAY);
    let last = put_part(&s3, &id, 7, tail);
    let extra = put_part(&s3, &id, 9, b"unused");
    complete(&s3, &id, &[&first, &stale]).is(400, "InvalidPart<");
    complete(&s3, &id, &[&last, &first]).is(400, "InvalidPartOrder");
    complete(&s3, &id, &[&last, &extra]).is(400, "EntityTooSmall");
    s3.send("HEAD /bucket/key", "").is(404, "");

    let etag =
        format!("{:x}-2", md5::compute([md5::compute(head).0, md5::compute(tail).0].concat()));
    for _ in 0..2 {
        complete(&s3, &id, &[&first, &last]).is(200, &etag);
    }
    complete(&s3, &id, &[&first]).is(404, "NoSuchUpload");
    assert_eq!(cluster.cli.run("ls .s3/").text().lines().count(), 1);
    for command in ["threshold bucket/key --to 5 --yes", "refresh bucket/", "repair --quick"] {
        cluster.cli.run(command).ok();
    }
    assert!(cluster.cli.run("get bucket/key").ok().stdout == data);
    s3.send("HEAD /bucket/key", "").is(200, &etag).is(200, "x-amz-meta-note: kept");

    // Neither the parts of its next version nor a copy are easier to read than it is.
    let id = begin(&s3);
    put_part(&s3, &id, 1, b"next");
    s3.with("x-amz-copy-source", "bucket/key").send("PUT /bucket/copy", "").is(200, "");
    for name in [&format!(".s3/parts/bucket/{id}/00001"), "bucket/copy"] {
        assert_eq!(cluster.cli.run(&format!("stat {name} --json")).json()["threshold"], 5);
    }
}

#[tokio::test]
async fn abandoned_uploads_and_stray_parts_are_collected() {
    let (mut cluster, s3) = start("");
    let id = begin(&s3);
    put_part(&s3, &id, 1, b"abandoned");
    s3.send("PUT /bucket/object", "stays").is(200, "");
    cluster.cli.pipe("put .s3/parts/bucket/aborted/00001 --direct", b"late").ok();
    cluster.stop(Processes::GATEWAY, Signal::TERM);
    cluster.edit("gateway/gateway.toml", "listen =", "upload_expiry_seconds = 1\nlisten =");
    cluster.start_server(Processes::GATEWAY);
    eventually("they go", async || cluster.cli.run("ls").text().lines().count() == 2).await;
    s3.send(&format!("GET /bucket/key?uploadId={id}"), "").is(404, "NoSuchUpload");
    assert_eq!(s3.send("GET /bucket/object", "").body(), "stays");
}

#[tokio::test]
async fn a_name_that_is_no_part_does_not_have_its_buckets_parts_collected() {
    let (mut cluster, _s3) = start("");
    let strays = [".s3/parts/bucket/notes/readme", ".s3/parts/bucket/stray", ".s3/uploads/bucket"];
    // The orphan is listed last, so once it is gone the collector has seen the others.
    let orphan = ".s3/parts/other/aborted/00001";
    for name in strays.into_iter().chain([orphan]) {
        cluster.cli.pipe(&format!("put {name} --direct"), b"by hand").ok();
    }
    cluster.stop(Processes::GATEWAY, Signal::TERM);
    cluster.edit("gateway/gateway.toml", "listen =", "upload_expiry_seconds = 1\nlisten =");
    cluster.start_server(Processes::GATEWAY);
    eventually("the orphan goes", async || !cluster.cli.run("ls").text().contains(orphan)).await;
    let left = cluster.cli.run("ls").text();
    assert!(strays.iter().all(|name| left.contains(name)), "{left}");
}

#[tokio::test]
async fn a_completion_is_a_link_with_its_checksum_and_a_copy_is_not_a_link() {
    let (cluster, s3) = start("");
    // "123456789" has this CRC64NVME.
    const CRC: &str = "rosUhgp5mIg=";
    let id = begin(&s3.with("x-amz-checksum-algorithm", "CRC64NVME"));
    let part = put_part(&s3, &id, 1, b"123456789");
    let with_sum = |sum| s3.with("x-amz-checksum-crc64nvme", sum);
    complete(&with_sum("AAAAAAAAAAA="), &id, &[&part]).is(400, "BadDigest");
    complete(&with_sum(CRC), &id, &[&part]).is(200, CRC);
    s3.with("x-amz-copy-source", "bucket/key").send("PUT /bucket/copy", "").is(200, "");

    for (name, is_linked) in [("bucket/key", true), ("bucket/copy", false)] {
        let state = cluster.node(1).stat(v1::StatRequest { name: name.into() }).await.unwrap();
        let content = state.into_inner().committed.unwrap().manifest.unwrap().content.unwrap();
        assert_eq!(content.linked.is_some(), is_linked, "{name}");
    }
    s3.with("range", "bytes=2-4").send("GET /bucket/key", "").is(206, "\r\n\r\n345");
    s3.send("DELETE /bucket/key", "").is(204, "");
    assert_eq!(s3.send("GET /bucket/copy", "").body(), "123456789");
}
