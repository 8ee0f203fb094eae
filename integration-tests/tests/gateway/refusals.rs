//! Requests that must change nothing.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use staircase_integration_tests::{
    Outcome, Processes, S3, eventually, files_under, http, random_bytes,
};

use crate::{READ_ONLY, init, start};

fn crc32(data: &str) -> String {
    STANDARD.encode(crc32fast::hash(data.as_bytes()).to_be_bytes())
}

fn chunked(s3: &S3, declared: usize) -> S3 {
    s3.with("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
        .with("content-encoding", "aws-chunked")
        .with("x-amz-decoded-content-length", declared)
        .with("x-amz-trailer", "x-amz-checksum-crc32")
}

#[tokio::test]
async fn a_wrong_signature_a_wrong_checksum_and_a_cut_off_upload_store_nothing() {
    let (cluster, s3) = start("");
    s3.send("PUT /bucket/key", "old").is(200, "");
    let changed = |change: fn(&mut S3)| {
        let mut other = s3.clone();
        change(&mut other);
        other
    };
    let body = |sum: &str| format!("3\r\nnew\r\n0\r\nx-amz-checksum-crc32:{}\r\n\r\n", crc32(sum));
    for (client, body, status, code) in [
        (changed(|s3| s3.key.1.push('x')), "new", 403, "SignatureDoesNotMatch"),
        (changed(|s3| s3.key.0.push('X')), "new", 403, "InvalidAccessKeyId"),
        (changed(|s3| s3.key = (READ_ONLY.0.into(), READ_ONLY.1.into())), "new", 403, "read-only"),
        (changed(|s3| s3.unsigned = "x-amz-meta-a: b\n".into()), "new", 403, "is not signed"),
        (s3.with("x-amz-content-sha256", "0".repeat(64)), "new", 400, "BadDigest"),
        (s3.with("content-md5", STANDARD.encode(md5::compute("other").0)), "new", 400, "BadDigest"),
        (s3.with("content-md5", "short"), "new", 400, "InvalidDigest"),
        (s3.with("x-amz-checksum-crc32", crc32("other")), "new", 400, "BadDigest"),
        (chunked(&s3, 3), &body("other"), 400, "BadDigest"),
        (chunked(&s3, 2), &body("new"), 400, "IncompleteBody"),
        (chunked(&s3, 4), &body("new"), 400, "IncompleteBody"),
        (chunked(&s3, 3), "3\r\nnew\r\n0\r\n\r\n", 400, "IncompleteBody"),
        (s3.with("content-length", 6u64 << 30), "", 400, "EntityTooLarge"),
        (s3.with("x-amz-meta-a", "b".repeat(2048)), "new", 400, "MetadataTooLarge"),
        (s3.with("x-amz-meta-a", "=?="), "new", 501, "NotImplemented"),
        (s3.with("content-range", "bytes 3-5/6"), "new", 501, "NotImplemented"),
        (
            s3.with("x-amz-copy-source", "bucket/other")
                .with("x-amz-copy-source-range", "bytes=0-1"),
            "",
            501,
            "NotImplemented",
        ),
        (s3.with("if-none-match", "*"), "new", 501, "NotImplemented"),
        (s3.with("x-amz-acl", "public-read"), "new", 501, "NotImplemented"),
        (s3.with("x-amz-server-side-encryption", "AES256"), "new", 501, "NotImplemented"),
        (s3.with("x-amz-copy-source", ".s3/buckets/bucket"), "", 400, "Invalid"),
    ] {
        client.send("PUT /bucket/key", body).is(status, code);
    }
    for request in [
        "PUT /bucket/key?tagging=",
        "PUT /bucket/key?partNumber=1",
        "DELETE /bucket/key?versionId=1",
    ] {
        s3.send(request, "").is(501, "NotImplemented");
    }
    let list = "<Delete><Object><Key>key</Key></Object></Delete>";
    s3.with("x-amz-checksum-crc32", crc32("other"))
        .send("POST /bucket?delete=", list)
        .is(400, "BadDigest");
    s3.send("POST /bucket?delete=", list.replace("key", "key<![CDATA[2]]>")).is(501, "CDATA");
    // s3s would look for a header called "x-amz-meta-a z", and find the signature right without it.
    let smuggled = "PUT /bucket/key HTTP/1.0\r\nx-amz-meta-a: b\r\nauthorization: AWS4-HMAC-SHA256 SignedHeaders=host;x-amz-meta-a z,\r\n\r\n";
    s3.raw(smuggled.as_bytes()).is(403, "x-amz-meta-a is not signed");
    for (request, status) in [
        ("GET /bucket/key HTTP/1.0\r\n\r\n", 403),
        ("GET /bucket/key?X-Amz-SignedHeaders=host HTTP/1.0\r\n\r\n", 403),
        ("GET /bucket/key HTTP/1.0\r\nauthorization: AWS a:b\r\n\r\n", 400),
        ("POST /bucket HTTP/1.0\r\ncontent-type: multipart/form-data; boundary=a\r\n\r\n", 501),
    ] {
        s3.raw(request.as_bytes()).is(status, "<Error>");
    }

    let cut = changed(|s3| s3.hang_up = true).with("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    assert_ne!(
        cut.with("content-length", 8 << 20)
            .send("PUT /bucket/key", random_bytes(1, 5 << 20))
            .status,
        200
    );
    let shares = |node| files_under(&cluster.data(node).join("shares")).len();
    eventually("the leftovers go", async || (1..=6).map(shares).sum::<usize>() == 0).await;
    let reader = changed(|s3| s3.key = (READ_ONLY.0.into(), READ_ONLY.1.into()));
    assert_eq!(reader.send("GET /bucket/key", "").is(200, "").body(), "old");

    chunked(&s3, 3).send("PUT /bucket/key", body("new")).is(200, &crc32("new"));
    let reply = s3.send("GET /bucket/key", "");
    assert!(reply.body() == "new" && !reply.text.contains("aws-chunked"));
    let metrics = http(&cluster.monitor(Processes::GATEWAY), "GET /metrics");
    assert!(metrics.contains(r#"requests_total{method="PutObject",code="200"} 2"#), "{metrics}");
}

#[test]
fn neither_nodes_nor_logs_get_content_metadata_or_digests() {
    let (mut cluster, s3) = start("");
    cluster.stop(Processes::GATEWAY, rustix::process::Signal::TERM);
    let mut verbose = cluster.server_command(Processes::GATEWAY);
    verbose.env("RUST_LOG", "trace");
    cluster.start_as(Processes::GATEWAY, verbose);
    let secret = "SECRET-CONTENT";
    let md5 = md5::compute("SECRET-CONTENT");
    let typed = s3.with("content-type", "SECRET/TYPE").with("x-amz-meta-note", "SECRET-NOTE");
    typed.send("PUT /bucket/key", secret).is(200, &format!("{md5:x}"));
    typed.with("expires", "SECRET-NONSENSE").send("PUT /bucket/key", secret).is(400, "");
    s3.send("GET /bucket/key", "").is(200, "SECRET/TYPE").is(200, "SECRET-NOTE");
    let mut files = files_under(&cluster.cli.path(""));
    files.retain(|file| !file.ends_with("gateway.toml") && !file.ends_with("s3.env"));
    for file in files {
        let bytes = std::fs::read(&file).unwrap();
        for needle in [b"SECRET", &md5.0[..], format!("{md5:x}").as_bytes(), s3.key.1.as_bytes()] {
            assert!(!bytes.windows(needle.len()).any(|at| at == needle), "{file:?}");
        }
    }
}

#[test]
fn a_config_that_would_expose_data_is_refused() {
    let cluster = init();
    let file = "gateway/gateway.toml";
    let address = cluster.s3_env()["AWS_ENDPOINT_URL"].replace("http://", "");
    let secret = format!("{:?}", cluster.s3_env()["AWS_SECRET_ACCESS_KEY"]);
    for (right, wrong, message) in [
        (&address, "0.0.0.0:0", "plain HTTP would show the data"),
        (&secret, "12345678987654321", "a secret must be a string"),
    ] {
        cluster.edit(file, right, wrong);
        let refusal =
            Outcome::of(cluster.server_command(Processes::GATEWAY), b"").exits(1, message);
        assert!(!refusal.stderr.contains(wrong));
        cluster.edit(file, wrong, right);
    }
}
