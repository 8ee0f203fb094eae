//! The S3 gateway, as a process. The `system` suite has the tests with real clients.
#![allow(clippy::unwrap_used)]

mod multipart;
mod refusals;

use staircase_integration_tests::{Processes, S3, Staircase};

const READ_ONLY: (&str, &str) = ("reader", "a secret for reading only");

fn init() -> Processes {
    Processes::init(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")))
}

/// Nodes and a gateway with these settings, and an empty bucket called `bucket`.
fn start(settings: &str) -> (Processes, S3) {
    let (mut cluster, (id, secret)) = (init(), READ_ONLY);
    let more = format!(
        "{settings}\n[[keys]]\nid = {id:?}\nsecret = {secret:?}\naccess = \"read-only\"\n[[keys]]"
    );
    cluster.edit("gateway/gateway.toml", "[[keys]]", &more);
    for file in ["client.toml", "gateway/gateway.toml"] {
        cluster.configure(file, "read_patience_ms = 60000\nwrite_patience_ms = 60000");
    }
    (1..=Processes::GATEWAY).for_each(|server| cluster.start_server(server));
    let s3 = S3::new(&cluster);
    s3.send("PUT /bucket", "").is(200, "");
    (cluster, s3)
}
