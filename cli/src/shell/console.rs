//! What the user sees: results on standard output, messages and progress on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Whether results, or log lines, are written for a person or for a program.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

/// Transfers below this size are over before a bar could be read.
const MIN_LEN_FOR_A_BAR: u64 = 4 << 20;

/// Prints a line of the command's result.
pub(crate) fn print(line: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").context("cannot write to standard output")
}

/// Prints a message. If standard error is closed there is nobody to tell.
pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// A progress bar over `len` bytes, or an unknown number. It shows on a terminal only, and clears
/// itself when dropped.
pub(crate) fn progress(len: Option<u64>) -> ProgressBar {
    match len {
        Some(..MIN_LEN_FOR_A_BAR) => ProgressBar::hidden(),
        Some(len) => styled(
            ProgressBar::new(len),
            "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => styled(ProgressBar::no_length(), "{spinner} {bytes}, {bytes_per_sec}"),
    }
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(style(template)).with_finish(ProgressFinish::AndClear)
}

pub(super) fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

/// A line of progress for work of unknown length, shown and cleared as a bar is.
pub(crate) fn spinner() -> ProgressBar {
    ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear)
}

/// "1, 2, 5"
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// "1 node", "2 nodes"
pub(crate) fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
