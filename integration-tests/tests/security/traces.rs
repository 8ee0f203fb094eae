//! What is left in files and logs.

use std::fs;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use rustix::process::Signal;
use staircase_integration_tests::{Processes, eventually, files_under, random_bytes};
use staircase_proto::v1;

use crate::staircase;

/// Which of `needles` are in any file under `folder`.
fn found(folder: &Path, needles: &[impl AsRef<[u8]>]) -> Vec<bool> {
    let files: Vec<_> = files_under(folder).iter().flat_map(fs::read).collect();
    let has = |needle: &[u8]| {
        files
            .iter()
            .any(|file| file.windows(needle.len()).any(|w| w[0] == needle[0] && w == needle))
    };
    needles.iter().map(|needle| has(needle.as_ref())).collect()
}

/// Each node's key share, by step.
async fn key_shares(cluster: &Processes, name: &str) -> [Vec<Bytes>; 3] {
    let mut by_step: [Vec<Bytes>; 3] = Default::default();
    for mut node in (1..=6).map(|node| cluster.node(node)) {
        let state = node.stat(v1::StatRequest { name: name.into() }).await.unwrap().into_inner();
        let version = state.committed.unwrap().manifest.unwrap().version;
        let request = v1::ReadRequest {
            name: name.into(),
            version,
            ranges: vec![],
            key_shares: true,
            caller_level: 2,
        };
        let reply =
            node.read(request).await.unwrap().into_inner().message().await.unwrap().unwrap();
        by_step.iter_mut().zip(reply.key_shares).for_each(|(step, share)| step.push(share));
    }
    by_step
}

/// Copies all six data folders, as a thief would, and counts each step's key shares in the copy.
fn stolen(cluster: &Processes, key_shares: &[Vec<Bytes>; 3]) -> [usize; 3] {
    let copy = tempfile::tempdir().unwrap();
    for node in 1..=6 {
        let status = Command::new("cp")
            .arg("-R")
            .arg(cluster.data(node))
            .arg(copy.path().join(node.to_string()))
            .status();
        assert!(status.unwrap().success());
    }
    key_shares
        .each_ref()
        .map(|step| found(copy.path(), step).into_iter().filter(|&found| found).count())
}

#[tokio::test(flavor = "multi_thread")]
async fn dropped_key_shares_are_in_no_file_once_the_change_is_acknowledged() {
    let cluster = Processes::start_patient(staircase());
    for (name, size) in [("small", 100), ("large", 400_000)] {
        cluster.cli.pipe(&format!("put {name}"), &random_bytes(1, size)).ok();
        let key_shares = key_shares(&cluster, name).await;
        assert_eq!(stolen(&cluster, &key_shares), [6, 6, 6]);
        cluster.cli.run(&format!("threshold {name} --to 5 --yes")).ok();
        assert_eq!(stolen(&cluster, &key_shares), [6, 6, 0]);
        cluster.cli.run(&format!("rm {name}")).ok();
        assert_eq!(stolen(&cluster, &key_shares), [0, 0, 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overwritten_versions_key_shares_follow() {
    let mut cluster = Processes::init(staircase());
    (1..=6).for_each(|node| {
        cluster.configure(&format!("node-{node}/node.toml"), "retention_seconds = 1")
    });
    (0..=6).for_each(|server| cluster.start_server(server));
    cluster.cli.pipe("put name", b"old").ok();
    let key_shares = key_shares(&cluster, "name").await;
    assert_eq!(stolen(&cluster, &key_shares), [6, 6, 6]);
    cluster.cli.pipe("put name", b"new").ok();
    eventually("they go", async || stolen(&cluster, &key_shares) == [0, 0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_text_nor_its_digests_reach_a_file_or_a_log_but_callers_are_logged() {
    const LINE: &str = "The combination of the safe is 31-41-59. ";
    let mut cluster = Processes::init(staircase());
    for server in 0..=6 {
        let mut command = cluster.server_command(server);
        command.env("RUST_LOG", "trace");
        cluster.start_as(server, command);
    }
    let cli = &cluster.cli;
    let mut secrets = vec![LINE.as_bytes()[..24].to_vec()];
    let mut logs = Vec::new();
    let mut run = |args: &str, input: &[u8]| {
        let mut command = cli.command(args);
        command.env("RUST_LOG", "trace");
        logs.extend(
            staircase_integration_tests::Outcome::of(command, input).ok().stderr.into_bytes(),
        );
    };
    for (name, text) in [("small", LINE.to_owned()), ("large", LINE.repeat(8000))] {
        run(&format!("put {name} --direct"), text.as_bytes());
        run(&format!("put {name}"), text.as_bytes());
        run(&format!("get {name}"), b"");
        run(&format!("threshold {name} --to 5 --yes"), b"");
        let sha256 = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
        secrets.extend([sha256.as_ref().to_vec(), md5::compute(&text).to_vec()]);
    }
    run("put doomed", LINE.as_bytes());
    run("rm doomed", b"");
    cli.write("client.log", logs);
    cli.write("planted", format!("…{}…", hex::encode(&secrets[2])));

    // Each as it is, in hex, and as `Debug` prints a list of bytes and a `Bytes`.
    let spellings = |secret: &[u8]| {
        let debug = [format!("{secret:?}"), format!("{:?}", Bytes::copy_from_slice(secret))];
        let [list, bytes] = debug.map(|text| text.as_bytes()[2..text.len() - 1].to_vec());
        [secret.to_vec(), hex::encode(secret).into(), hex::encode_upper(secret).into(), list, bytes]
    };
    let needles: Vec<_> = secrets.iter().flat_map(|secret| spellings(secret)).collect();
    assert_eq!(found(&cli.path(""), &needles).iter().filter(|&&found| found).count(), 1);
    fs::remove_file(cli.path("planted")).unwrap();
    assert!(!found(&cli.path(""), &needles).contains(&true));

    let key_shares: Vec<_> =
        key_shares(&cluster, "small").await.concat().iter().flat_map(|k| spellings(k)).collect();
    (0..=6).for_each(|server| assert!(cluster.stop(server, Signal::TERM).success()));
    let log = |name: &str| String::from_utf8(cluster.cli.read(name)).unwrap();
    for name in ["client.log", "server-0.log", "server-1.log"] {
        assert!(
            log(name).contains("DEBUG")
                && !found(&cluster.cli.path(name), &key_shares).contains(&true)
        );
    }
    for (file, action, caller) in [
        ("server-0.log", "delete", "owner (admin), key "),
        ("server-0.log", "put", "owner (admin), key "),
        ("server-1.log", "deleted", "the dealer, key "),
        ("server-1.log", "overwrote", "the dealer, key "),
        ("server-1.log", "truncated", "owner (admin), key "),
    ] {
        let entry = format!(": {action} caller={caller}");
        assert!(
            log(file).lines().any(|line| line.contains("INFO") && line.contains(&entry)),
            "{entry}"
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_process_that_crashes_leaves_no_core_dump() {
    use std::os::unix::process::ExitStatusExt;

    let mut cluster = Processes::init(staircase());
    let mut shell = Command::new("sh");
    shell.args(["-c", "ulimit -c unlimited; exec \"$@\"", "sh"]).current_dir(cluster.cli.path(""));
    let dealer = cluster.server_command(0);
    shell.arg(dealer.get_program()).args(dealer.get_args());
    cluster.start_as(0, shell);
    let status = cluster.stop(0, Signal::ABORT);
    assert!(status.signal().is_some() && !status.core_dumped());
}
