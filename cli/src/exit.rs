//! From an error to a message and an exit code.

use std::io;
use std::process::ExitCode;

use staircase_client::ErrorKind;
use staircase_codec::Error as CodeError;
use staircase_proto::internal::Escaped;

use crate::console::note;

/// The command line asks for something that can never work.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// A prefix matched nothing.
#[derive(Debug, thiserror::Error)]
#[error("no name starts with \"{0}\"")]
pub(crate) struct NoMatch(pub(crate) String);

const FAILED: u8 = 1;
const BAD_USAGE: u8 = 2;
const NO_SUCH_NAME: u8 = 3;
const TOO_FEW: u8 = 4;

fn code(error: &anyhow::Error) -> u8 {
    if let Some(error) = error.downcast_ref::<staircase_client::Error>() {
        return match error.kind() {
            ErrorKind::Invalid => BAD_USAGE,
            ErrorKind::NotFound => NO_SUCH_NAME,
            ErrorKind::TooFewNodes => TOO_FEW,
            _ => FAILED,
        };
    }
    match error.downcast_ref() {
        Some(CodeError::TooFewShares { .. }) => TOO_FEW,
        _ if error.is::<Usage>() => BAD_USAGE,
        _ if error.is::<NoMatch>() => NO_SUCH_NAME,
        _ => FAILED,
    }
}

/// Makes `error` a usage error.
pub(crate) fn usage(error: impl ToString) -> Usage {
    Usage(error.to_string())
}

pub(crate) fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    // Whoever closed the pipe, `head` say, wanted no more; that needs no message.
    let closed =
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe);
    if !closed {
        note(format_args!("error: {}", Escaped(&format!("{error:#}"))));
    }
    code(&error).into()
}
