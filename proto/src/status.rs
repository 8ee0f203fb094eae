//! A [`Reason`] to and from a gRPC status.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::v1::Reason;

/// Tells our reasons from those of other software on the way.
const DOMAIN: &str = "staircase.v1";

/// What the names of the reasons start with in the `.proto` file. It is not sent.
const PREFIX: &str = "REASON_";

/// A message is cut after about this many bytes. It travels in headers, twice and percent-encoded,
/// and peers cap their size.
const MAX_TEXT_LEN: usize = 1400;

/// Like [`Reason::status`], with `facts` for programs as the metadata of its details.
pub fn status_with_facts(reason: Reason, message: &str, facts: HashMap<String, String>) -> Status {
    reason.status_with(message, facts)
}

/// The facts that a Staircase server gave.
pub fn facts_of(status: &Status) -> HashMap<String, String> {
    let info = status.get_details_error_info().filter(|info| info.domain == DOMAIN);
    info.map(|info| info.metadata).unwrap_or_default()
}

impl Reason {
    /// A status with this reason in its details, and the code that goes with it.
    pub fn status(self, message: impl ToString) -> Status {
        self.status_with(message, HashMap::new())
    }

    fn status_with(self, message: impl ToString, facts: HashMap<String, String>) -> Status {
        let code = match self {
            Self::Invalid => Code::InvalidArgument,
            Self::NotFound => Code::NotFound,
            Self::Range => Code::OutOfRange,
            Self::TooFewNodes => Code::Unavailable,
            Self::Damaged => Code::DataLoss,
            Self::WrongNode => Code::FailedPrecondition,
            Self::Conflict => Code::Aborted,
            Self::Full | Self::Busy => Code::ResourceExhausted,
            Self::Unauthenticated => Code::Unauthenticated,
            Self::Denied => Code::PermissionDenied,
            Self::Failed | Self::Unspecified => Code::Internal,
        };
        let reason = self.as_str_name().trim_start_matches(PREFIX);
        let details = ErrorDetails::with_error_info(reason, DOMAIN, facts);
        let mut message = message.to_string();
        if let Some((cut, _)) = message.char_indices().find(|&(at, _)| at > MAX_TEXT_LEN) {
            message.replace_range(cut.., "…");
        }
        Status::with_error_details(code, message, details)
    }

    /// The reason that a Staircase server gave. `None` means that the call failed on its way.
    pub fn of(status: &Status) -> Option<Self> {
        let info = status.get_details_error_info().filter(|info| info.domain == DOMAIN)?;
        // A newer server may give a reason that this release does not know.
        Some(Self::from_str_name(&format!("{PREFIX}{}", info.reason)).unwrap_or(Self::Unspecified))
    }
}
