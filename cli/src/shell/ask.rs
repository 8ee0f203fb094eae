//! Asking the user before a change that is hard to take back.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::{Result, bail};
use clap::Args;

use super::console::note;

/// Standard input can be anything, so no more of it than this is taken for an answer.
const MAX_ANSWER_LEN: u64 = 100;

#[derive(Args)]
pub(crate) struct YesArg {
    /// Do not ask first; without a terminal, nothing is asked anyway
    #[arg(short, long)]
    yes: bool,
}

impl YesArg {
    /// Asks a user who is at a terminal, and fails unless the answer is yes. A script goes on.
    pub(crate) fn confirm(&self, question: &str) -> Result<()> {
        // A question that goes to a log would never be answered.
        let has_user = io::stdin().is_terminal() && io::stderr().is_terminal();
        if self.yes || !has_user { Ok(()) } else { confirm(question) }
    }
}

/// Fails unless standard input answers yes, be it a terminal or not.
pub(crate) fn confirm(question: &str) -> Result<()> {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = Vec::new();
    io::stdin().lock().take(MAX_ANSWER_LEN).read_until(b'\n', &mut answer)?;
    if answer.is_empty() {
        // Nobody pressed Enter, so the question's line is still open.
        note("");
    }
    match answer.trim_ascii().to_ascii_lowercase().as_slice() {
        b"y" | b"yes" => Ok(()),
        _ => bail!("nothing was changed; answer y, or pass --yes"),
    }
}
