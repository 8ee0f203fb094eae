//! What the user sees: results on standard output; messages, logs and progress on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

use crate::args::LogFormat;

/// Transfers below this size are over before a bar could be read.
const BAR_FROM: u64 = 4 << 20;

/// Prints a line of the command's result.
pub(crate) fn print(line: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").context("cannot write to standard output")
}

/// Prints a message. If standard error is closed there is nobody to tell.
pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Logs at the levels in `RUST_LOG`, or else at `default`.
pub(crate) fn start_logging(default: &str, format: LogFormat) {
    let levels = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    // Below warnings, sled and the network crates describe the bytes that they handle.
    // s3s quotes requests, metadata included, even in its errors; the gateway logs its own.
    let ours = filter_fn(|event| {
        let (target, serious) = (event.target(), *event.level() <= Level::WARN);
        target.starts_with("staircase") || (serious && !target.starts_with("s3s"))
    });
    let output = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let output = match format {
        LogFormat::Text => output.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => output.json().flatten_event(true).with_current_span(false).boxed(),
    };
    tracing_subscriber::registry().with(levels).with(ours).with(output).init();
}

/// A progress bar over `len` bytes, or an unknown number. It shows on a terminal only, and clears
/// itself when dropped.
pub(crate) fn progress(len: Option<u64>) -> ProgressBar {
    let (bar, template) = match len {
        Some(..BAR_FROM) => return ProgressBar::hidden(),
        Some(len) => {
            (ProgressBar::new(len), "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left")
        }
        None => (ProgressBar::no_length(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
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
