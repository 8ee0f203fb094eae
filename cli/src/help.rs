//! The examples that `--help` ends with, and shell completions.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};

use crate::args::Cli;

const OVERVIEW: &str = "\
Examples:
  staircase demo
  staircase dev &
  export STAIRCASE_CONFIG=staircase-dev/client.toml
  echo secret | staircase put hello
  staircase get hello

Exit codes: 0 done, 1 failed, 2 bad usage, 3 no such name, 4 too few nodes or shares.";

const EXAMPLES: &[&str] = &[
    "staircase demo",
    "staircase demo backup.tar",
    "staircase dev",
    "staircase dev small -n 4 -k 1 -z 1",
    "staircase init cluster",
    "staircase init cluster --hosts a.example,b.example,c.example -k 1 -z 1",
    "staircase cert issue cluster --name backup --role writer --out backup",
    "staircase cert renew cluster cluster/node-1",
    "staircase cert show cluster/client",
    "staircase node --config cluster/node-1/node.toml",
    "staircase node init --config cluster/node-1/node.toml",
    "staircase dealer --config cluster/dealer/dealer.toml --log-format json",
    "staircase gateway --config cluster/gateway/gateway.toml",
    "staircase put keys/root root.key",
    "tar c docs | staircase put backups/docs.tar --direct",
    "staircase get keys/root -o root.key",
    "staircase get backups/docs.tar --range 0-511 --from 1,2,5,6",
    "staircase ls backups/",
    "staircase stat keys/root --json",
    "staircase rm keys/root",
    "staircase threshold keys/root --to 5",
    "staircase threshold keys/ --prefix --to 5 --yes",
    "staircase status",
    "staircase verify backups/ --quick",
    "staircase repair --dry-run",
    "staircase refresh",
    "staircase refresh keys/ -k 1 -z 3",
    "staircase bench",
    "staircase bench --size 1GiB --direct --json",
    "staircase split root.key -n 5 -k 1 -z 2 --out shares",
    "staircase combine root.key.1.share root.key.3.share root.key.4.share -o root.key",
    "staircase health 127.0.0.1:8401",
    "staircase completions bash > ~/.local/share/bash-completion/completions/staircase",
    "staircase completions fish > ~/.config/fish/completions/staircase.fish",
];

/// Our part of a shell command.
fn words(example: &str) -> impl Iterator<Item = &str> {
    example.split(' ').skip_while(|word| *word != "staircase").take_while(|word| *word != ">")
}

pub(crate) fn command() -> Command {
    Cli::command().after_help(OVERVIEW).mut_subcommands(|command| {
        let own = EXAMPLES.iter().filter(|line| words(line).nth(1) == Some(command.get_name()));
        let lines: String = own.map(|line| format!("\n  {line}")).collect();
        command.after_help(format!("Examples:{lines}"))
    })
}

pub(crate) fn completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics if its output fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "staircase", &mut script);
    io::stdout().write_all(&script).context("cannot write to standard output")
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_command_has_examples_and_they_parse() {
        let mut shown = BTreeSet::new();
        for example in EXAMPLES {
            let matches = command().try_get_matches_from(words(example)).unwrap();
            shown.extend(matches.subcommand_name().map(str::to_owned));
        }
        assert_eq!(shown, command().get_subcommands().map(|c| c.get_name().to_owned()).collect());
    }
}
