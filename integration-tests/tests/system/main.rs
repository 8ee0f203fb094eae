//! Tests that need more of the machine than `cargo test` may assume. `.ci/run` runs them.
#![allow(clippy::unwrap_used)]

mod decade;
mod examples;
mod full_disk;
mod killed_reads;
mod liveness;
mod own_ca;
mod page;
mod power_cut;
mod progress;
mod s3_clients;
mod syncs;
mod terminal;

use std::process::{Command, Stdio};

use staircase_integration_tests::{Outcome, Staircase};

fn staircase() -> Staircase {
    Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test"))
}

/// Runs another program in the command's folder, with no proxy and no settings of the user's.
fn outside(cli: &Staircase, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("LANG", "C.UTF-8");
    command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("HOME", cli.path("")).current_dir(cli.path(""));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn run(mut command: Command, args: &[&str]) -> Outcome {
    command.args(args);
    Outcome::of(command, b"")
}
