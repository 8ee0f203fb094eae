//! The S3 gateway with real clients.

use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;
use staircase_integration_tests::{Outcome, Processes, random_bytes};

use crate::{outside, run, staircase};

const NAMES: [&str; 9] = [
    "plain.txt",
    "empty",
    "with space/and+plus.txt",
    "100%/a%2Fb",
    "ünï/日本語 🙂",
    "a&b=c?d#e;<f>",
    "quotes '\"",
    "deep/er/and/deep/er",
    "deep-file",
];

fn start(https: bool) -> Processes {
    let mut cluster = Processes::init(staircase());
    if https {
        let host = cluster.monitor(0).split(':').next().unwrap().to_owned();
        let args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway \
             -addext subjectAltName=IP:{host} -keyout https-key.pem -out https.pem"
        );
        run(outside(&cluster.cli, "openssl"), &Vec::from_iter(args.split(' '))).ok();
        let files =
            "https = { cert = \"../../https.pem\", key = \"../../https-key.pem\" }\nlisten =";
        cluster.edit("gateway/gateway.toml", "listen =", files);
        cluster.edit(
            "gateway/s3.env",
            "AWS_ENDPOINT_URL=http",
            "AWS_CA_BUNDLE=https.pem\nAWS_ENDPOINT_URL=https",
        );
    }
    (1..=Processes::GATEWAY).for_each(|server| cluster.start_server(server));
    cluster
}

/// Runs a command line, which is split at spaces, with the settings that docs/s3.md gives.
fn client(cluster: &Processes, line: &str) -> Outcome {
    let (words, env): (Vec<_>, _) = (line.split(' ').collect(), cluster.s3_env());
    let mut command = outside(&cluster.cli, words[0]);
    command.envs(&env).env("AWS_EC2_METADATA_DISABLED", "true");
    command
        .env("RESTIC_REPOSITORY", format!("s3:{}/backups", env["AWS_ENDPOINT_URL"]))
        .env("RESTIC_PASSWORD", "test");
    command.env("RCLONE_CONFIG_STAIRCASE_ENDPOINT", &env["AWS_ENDPOINT_URL"]);
    for (key, value) in [("TYPE", "s3"), ("PROVIDER", "Other"), ("ENV_AUTH", "true")] {
        command.env(format!("RCLONE_CONFIG_STAIRCASE_{key}"), value);
    }
    let outcome = run(command, &words[1..]);
    assert_eq!(
        outcome.code,
        0,
        "{line}: {}{}",
        String::from_utf8_lossy(&outcome.stdout),
        outcome.stderr
    );
    outcome
}

/// Files with awkward names, and one that takes several parts.
fn make_tree(cluster: &Processes) {
    let sizes = NAMES.iter().map(|name| (*name, if *name == "empty" { 0 } else { 1000 }));
    for (seed, (name, size)) in (0..).zip(sizes.chain([("large", 11 << 20)])) {
        let path = cluster.cli.path("tree").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, random_bytes(seed, size)).unwrap();
    }
}

#[test]
#[ignore = "needs Python with boto3, and openssl"]
fn boto3_works_over_http_and_https() {
    for https in [false, true] {
        let cluster = start(https);
        cluster.cli.pipe("put from-the-command/key --direct", b"by another way").ok();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/boto3_calls.py");
        fs::copy(script, cluster.cli.path("calls.py")).unwrap();
        assert!(client(&cluster, "python3 calls.py").stderr.ends_with("OK\n"));
    }
}

#[test]
#[ignore = "needs the AWS CLI, and openssl"]
fn the_aws_cli_syncs_a_tree_both_ways() {
    for https in [false, true] {
        let cluster = start(https);
        make_tree(&cluster);
        client(&cluster, "aws s3 mb s3://files");
        client(&cluster, "aws s3 sync tree s3://files/tree");
        assert!(
            client(&cluster, "aws s3api head-object --bucket files --key tree/large")
                .text()
                .contains("-2\\\"")
        );
        assert_eq!(client(&cluster, "aws s3 sync tree s3://files/tree").text(), "");
        client(&cluster, "aws s3 mv s3://files/tree/large s3://files/tree/moved");
        fs::rename(cluster.cli.path("tree/large"), cluster.cli.path("tree/moved")).unwrap();
        client(&cluster, "aws s3 sync s3://files/tree back");
        client(&cluster, "diff -r tree back");
        client(&cluster, "aws s3 rb --force s3://files");
        assert_eq!(cluster.cli.run("ls").text(), "");
    }
}

#[test]
#[ignore = "needs the AWS CLI"]
fn the_aws_cli_reads_the_reply_that_follows_an_empty_upload() {
    let cluster = start(false);
    cluster.cli.write("calls.py", include_str!("after_empty.py"));
    client(&cluster, "aws s3 mb s3://files");
    assert_eq!(client(&cluster, "python3 calls.py").text().trim(), "BadDigest");
}

#[test]
#[ignore = "needs rclone"]
fn rclone_syncs_and_checks() {
    let cluster = start(false);
    make_tree(&cluster);
    let sync = "rclone sync tree staircase:files --s3-upload-cutoff 5M --retries 1";
    client(&cluster, sync);
    fs::remove_file(cluster.cli.path("tree/empty")).unwrap();
    cluster.cli.write("tree/plain.txt", "changed");
    client(&cluster, sync);
    for check in
        ["rclone check tree staircase:files", "rclone check tree staircase:files --download"]
    {
        let log = client(&cluster, check).stderr;
        assert!(log.contains("9 matching files") && !log.contains("could not be checked"), "{log}");
    }
}

#[test]
#[ignore = "needs restic"]
fn restic_backs_up_and_restores_with_two_nodes_down() {
    let mut cluster = start(false);
    make_tree(&cluster);
    for line in ["restic init", "restic backup tree", "restic check --read-data"] {
        client(&cluster, line);
    }
    for node in [1, 4] {
        cluster.stop(node, Signal::KILL);
    }
    // A lock is a write, and four nodes are too few for that.
    client(&cluster, "restic restore latest --target back --no-lock --no-cache");
    client(&cluster, "diff -r tree back/tree");
}

#[test]
#[ignore = "needs the AWS CLI, rclone and openssl"]
fn clients_wait_in_the_queue_for_longer_than_their_timeouts() {
    let cluster = start(true);
    client(&cluster, "aws s3 mb s3://files");
    fs::create_dir(cluster.cli.path("tree")).unwrap();
    for seed in 0..4 {
        cluster.cli.write(&format!("tree/{seed}"), random_bytes(seed, 3 << 20));
    }
    // Neither tries again, and each gives up after 13 seconds of silence.
    let uploads = [
        "env AWS_MAX_ATTEMPTS=1 aws s3 cp --cli-read-timeout 13 --cli-connect-timeout 13 \
         --recursive tree s3://files/aws",
        "env -u AWS_CA_BUNDLE rclone copy --ca-cert https.pem --timeout 13s --retries 1 \
         --low-level-retries 1 --s3-no-check-bucket --no-check-dest tree staircase:files/rclone",
    ];
    (1..=6).for_each(|node| cluster.signal(node, Signal::STOP));
    thread::scope(|scope| {
        for upload in &uploads {
            scope.spawn(|| client(&cluster, upload));
        }
        // The length of the stall is what is tested.
        thread::sleep(Duration::from_secs(18));
        (1..=6).for_each(|node| cluster.signal(node, Signal::CONT));
    });
    for seed in 0..4 {
        for client in ["aws", "rclone"] {
            let stored = cluster.cli.run(&format!("get files/{client}/{seed}")).ok().stdout;
            assert!(stored == random_bytes(seed, 3 << 20));
        }
    }
}
