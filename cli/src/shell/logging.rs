//! Log lines, which go to standard error.

use std::io::{self, IsTerminal};

use tracing::{Level, Metadata};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

use super::console::Format;

/// Logs at the levels in `RUST_LOG`, or else at `default_level`.
pub(crate) fn start(default_level: &str, format: Format) {
    let levels =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default_level));
    let output = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let output = match format {
        Format::Text => output.with_ansi(io::stderr().is_terminal()).boxed(),
        Format::Json => output.json().flatten_event(true).with_current_span(false).boxed(),
    };
    tracing_subscriber::registry().with(levels).with(filter_fn(is_safe_to_log)).with(output).init();
}

/// Keeps the user's data out of the log, whatever `RUST_LOG` asks for.
fn is_safe_to_log(event: &Metadata<'_>) -> bool {
    let target = event.target();
    if target.starts_with("staircase") {
        return true;
    }
    // s3s quotes requests, metadata included, even in its errors; the gateway logs its own.
    if target.starts_with("s3s") {
        return false;
    }
    // Below warnings, sled and the network crates describe the bytes that they handle.
    matches!(*event.level(), Level::ERROR | Level::WARN)
}
