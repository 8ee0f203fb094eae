//! The `staircase` command, with each server a process of its own.
#![allow(clippy::unwrap_used, clippy::print_stdout)]

mod configs;
mod costs;
mod crashes;
mod docs;
mod frozen;
mod limit_rate;
mod monitoring;
mod objects;
mod servers;
mod share_files;
mod slips;
mod status;
mod tutorial;

use staircase_integration_tests::Staircase;

fn staircase() -> Staircase {
    Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test"))
}

fn mode(cli: &Staircase, file: &str) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&cli.path(file).metadata().unwrap()) & 0o777
}

/// Reads the start of a command's output, and then closes the pipe as `head` would.
fn assert_quiet_on_a_closed_pipe(cli: &Staircase, args: &str) {
    let mut child = cli.command(args).spawn().unwrap();
    std::io::Read::read_exact(&mut child.stdout.take().unwrap(), &mut [0; 10]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(1), ""));
}
