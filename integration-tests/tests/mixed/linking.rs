//! Multipart uploads across an upgrade, and what 0.1.0 makes of a linked object.

use crate::callers::BUCKET;
use crate::cluster::{GATEWAY, Mix, MixedCluster, NODES};
use crate::release::Release;

/// Begins an upload and puts its one part. Gives its id.
fn upload(cluster: &MixedCluster, key: &str) -> String {
    let begun = cluster.s3().send(&format!("POST /{BUCKET}/{key}?uploads="), "").is(200, "");
    let id = begun.element("UploadId").to_owned();
    cluster.s3().send(&format!("PUT /{BUCKET}/{key}?partNumber=1&uploadId={id}"), key).is(200, "");
    id
}

fn complete(cluster: &MixedCluster, key: &str, id: &str) {
    let part =
        format!("<Part><PartNumber>1</PartNumber><ETag>{:x}</ETag></Part>", md5::compute(key));
    let list = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    cluster.s3().send(&format!("POST /{BUCKET}/{key}?uploadId={id}"), list).is(200, "<ETag>");
    assert_eq!(cluster.s3().send(&format!("GET /{BUCKET}/{key}"), "").body(), key);
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn old_uploads_still_complete_and_an_old_caller_is_told_to_upgrade_for_a_linked_object() {
    let mut cluster = MixedCluster::start(Mix::all(Release::Old));
    let callers = cluster.callers.clone();
    let ids = ["first", "second"].map(|key| upload(&cluster, key));
    cluster.restart(GATEWAY, Release::Current);
    complete(&cluster, "first", &ids[0]);

    NODES.into_iter().for_each(|node| cluster.restart(node, Release::Current));
    callers.run(Release::Current, "upgrade").ok();
    cluster.restart(GATEWAY, Release::Current);
    complete(&cluster, "second", &ids[1]);
    complete(&cluster, "linked", &upload(&cluster, "linked"));

    let old = |args: &str| callers.run(Release::Old, args);
    for key in ["first", "second"] {
        assert_eq!(old(&format!("get {BUCKET}/{key}")).ok().stdout, key.as_bytes());
    }
    assert!(old("ls").ok().text().contains("linked"));
    for command in ["get NAME", "threshold NAME --to 5 --yes", "refresh NAME", "repair NAME"] {
        let outcome = old(&command.replace("NAME", &format!("{BUCKET}/linked")));
        let said = format!("{}{}", String::from_utf8_lossy(&outcome.stdout), outcome.stderr);
        assert!(outcome.code != 0 && said.contains("upgrade this program"), "{command}: {said}");
    }
    callers.run(Release::Current, "verify").ok();
    assert_eq!(cluster.s3().send(&format!("GET /{BUCKET}/linked"), "").body(), "linked");
}
