//! The examples that `--help` ends with, and shell completions.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::{Args, Command};

const OVERVIEW: &str = "\
Examples:
  staircase demo
  staircase dev &
  export STAIRCASE_CONFIG=staircase-dev/client.toml
  echo secret | staircase put hello
  staircase get hello

Exit codes: 0 done, 1 failed, 2 bad usage, 3 no such name, 4 too few nodes or shares.";

/// Each is shown under the command that it runs. A test checks that all of them parse.
pub(crate) const EXAMPLES: &[&str] = &[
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
    "staircase node join --config new-node-3/node.toml",
    "staircase node init --config cluster/node-1/node.toml",
    "staircase node salvage --config cluster/node-1/node.toml",
    "staircase node restored --config cluster/node-1/node.toml",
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
    "staircase repair --limit-rate 2MiB",
    "staircase refresh",
    "staircase refresh keys/ -k 1 -z 3",
    "staircase replace cluster --node 3 --out new-node-3",
    "staircase replace cluster --node 3 --address g.example:7403 --out new-node-3",
    "staircase status --check",
    "staircase upgrade",
    "staircase record-scheme --yes",
    "staircase bench",
    "staircase bench --size 1GiB --direct --json",
    "staircase split root.key -n 5 -k 1 -z 2 --out shares",
    "staircase combine root.key.1.share root.key.3.share root.key.4.share -o root.key",
    "staircase health 127.0.0.1:8401",
    "staircase completions bash > ~/.local/share/bash-completion/completions/staircase",
    "staircase completions fish > ~/.config/fish/completions/staircase.fish",
];

/// The words of a shell command from `staircase` on, without a redirection.
pub(crate) fn our_words(example: &str) -> impl Iterator<Item = &str> {
    example.split(' ').skip_while(|word| *word != "staircase").take_while(|word| *word != ">")
}

/// Ends the help of `staircase`, and of each of its commands, with examples.
pub(crate) fn with_examples(staircase: Command) -> Command {
    staircase.after_help(OVERVIEW).mut_subcommands(|command| {
        let mut text = String::from("Examples:");
        for example in EXAMPLES {
            if our_words(example).nth(1) == Some(command.get_name()) {
                text += "\n  ";
                text += example;
            }
        }
        command.after_help(text)
    })
}

#[derive(Args)]
pub(crate) struct CompletionsArgs {
    shell: clap_complete::Shell,
}

pub(crate) fn completions(mut staircase: Command, args: &CompletionsArgs) -> Result<()> {
    // The generator panics if its output fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut staircase, "staircase", &mut script);
    io::stdout().write_all(&script).context("cannot write to standard output")
}
