//! The examples, against a cluster of processes with TLS.

use staircase_integration_tests::Processes;

use crate::{outside, run, staircase};

const SAME: &str =
    "put 2900000 bytes; any 4 nodes recover them\ngot the same bytes: true, from 6 nodes";

#[test]
#[ignore = "needs Python with grpcio and grpcio-tools"]
fn the_python_example_runs() {
    let cluster = Processes::start_patient(staircase());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/tour.py");
    let expected = format!(
        "{SAME}\nlisted tour/python\nraised the threshold to 5\nread 16 bytes of node 1's share\n\
         a missing name gives NOT_FOUND\n"
    );
    assert_eq!(
        run(outside(&cluster.cli, "python3"), &[script, "cluster/client.toml"]).text(),
        expected
    );
    assert!(cluster.log(0).contains("tour-put"));
    assert_eq!(cluster.cli.run("stat tour/python --json").json()["threshold"], 5);
}

#[test]
#[ignore = "needs the example, which `cargo test --workspace` builds"]
fn the_rust_example_runs() {
    let cluster = Processes::start_patient(staircase());
    let example = std::env::current_exe().unwrap().with_file_name("../examples/tour");
    let expected = format!(
        "{SAME}\nlisted tour/rust\nraised the threshold to 5\nbytes 8 to 12 are b\"horse\"\n"
    );
    assert_eq!(run(outside(&cluster.cli, example), &["cluster/client.toml"]).text(), expected);
}
