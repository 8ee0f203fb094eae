//! From an error to a message and an exit code.

use std::io;
use std::process::ExitCode;

use staircase_client::ErrorKind;
use staircase_codec::Error as CodeError;
use staircase_proto::internal::Escaped;

use super::console::note;

/// The command line asks for something that can never work.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);

/// A prefix matched nothing.
#[derive(Debug, thiserror::Error)]
#[error("no name starts with \"{0}\"")]
pub(crate) struct NoMatch(pub(crate) String);

// Scripts depend on these numbers.
const FAILED: u8 = 1;
const BAD_USAGE: u8 = 2;
const NO_SUCH_NAME: u8 = 3;
const TOO_FEW: u8 = 4;

/// Makes `error` a usage error.
pub(crate) fn usage(error: impl ToString) -> Usage {
    Usage(error.to_string())
}

/// Tells the user of a failure, and gives the code to exit with.
pub(crate) fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    // Whoever closed the pipe, `head` say, wanted no more; that needs no message.
    if !is_broken_pipe(&error) {
        // A message can quote a name or a peer, and neither may send control codes to a terminal.
        let message = format!("{error:#}");
        note(format_args!("error: {}", Escaped(&message)));
    }
    exit_code(&error).into()
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn exit_code(error: &anyhow::Error) -> u8 {
    if let Some(error) = error.downcast_ref::<staircase_client::Error>() {
        match error.kind() {
            ErrorKind::Invalid => BAD_USAGE,
            ErrorKind::NotFound => NO_SUCH_NAME,
            ErrorKind::TooFewNodes => TOO_FEW,
            _ => FAILED,
        }
    } else if let Some(CodeError::TooFewShares { .. }) = error.downcast_ref() {
        TOO_FEW
    } else if error.is::<Usage>() {
        BAD_USAGE
    } else if error.is::<NoMatch>() {
        NO_SUCH_NAME
    } else {
        FAILED
    }
}
