//! The questions that are asked only at a terminal, which `script` provides.

use staircase_integration_tests::{Outcome, Processes};

use crate::{outside, staircase};

#[test]
#[ignore = "needs script, of util-linux"]
fn a_user_at_a_terminal_is_asked_before_redundancy_goes() {
    let cluster = Processes::start(staircase());
    let cli = &cluster.cli;
    cli.pipe("put name", b"secret").ok();
    // Gives the exit code, and whether a question was asked.
    let at_a_terminal = |args: &str, typed: &str| {
        let binary = env!("CARGO_BIN_EXE_staircase-under-test");
        let line = format!("'{binary}' {args} --config cluster/client.toml");
        let mut script = outside(cli, "script");
        script.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
        let outcome = Outcome::of(script, typed.as_bytes());
        (outcome.code, String::from_utf8(outcome.stdout).unwrap().contains("[y/N]"))
    };
    let threshold = || cli.run("stat name --json").json()["threshold"].clone();

    assert_eq!(at_a_terminal("refresh -k 4", "n\n"), (1, true));
    assert_eq!(threshold(), 4);
    assert_eq!(at_a_terminal("refresh -k 4", "y\n"), (0, true));
    assert_eq!(threshold(), 6);

    assert_eq!(at_a_terminal("init four -n 4", "\n"), (1, true));
    assert!(!cli.path("four").exists());
    assert_eq!(at_a_terminal("init four -n 4 --yes", ""), (0, false));
}
