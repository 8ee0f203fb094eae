//! Staircase's errors, as S3's.

use s3s::{S3Error, S3ErrorCode, S3Result};
use staircase_client::{Error, ErrorKind};

pub(crate) trait OrS3<T> {
    /// A missing name is `NoSuchKey`.
    fn or_s3(self) -> S3Result<T>;

    /// A missing name is `None`.
    fn if_found(self) -> S3Result<Option<T>>;
}

impl<T> OrS3<T> for Result<T, Error> {
    fn or_s3(self) -> S3Result<T> {
        self.map_err(|error| {
            let code = match error.kind() {
                _ if matches!(error, Error::Name(_)) => S3ErrorCode::KeyTooLongError,
                // It is the gateway's config that is wrong, and not the request.
                _ if matches!(error, Error::OtherScheme { .. }) => S3ErrorCode::InternalError,
                _ if matches!(error, Error::MissingPart { .. }) => S3ErrorCode::InvalidPart,
                ErrorKind::Invalid => S3ErrorCode::InvalidRequest,
                ErrorKind::NotFound => S3ErrorCode::NoSuchKey,
                ErrorKind::Range => S3ErrorCode::InvalidRange,
                // Clients try this one again by themselves.
                ErrorKind::TooFewNodes | ErrorKind::Conflict => S3ErrorCode::ServiceUnavailable,
                _ => S3ErrorCode::InternalError,
            };
            if code.status_code().is_some_and(|status| status.is_server_error()) {
                tracing::warn!(%error, "the cluster failed a request");
            }
            S3Error::with_message(code, error.to_string())
        })
    }

    fn if_found(self) -> S3Result<Option<T>> {
        match self {
            Err(Error::NotFound(_)) => Ok(None),
            other => other.map(Some).or_s3(),
        }
    }
}

pub(crate) fn unsupported(what: impl std::fmt::Display) -> S3Error {
    S3Error::with_message(S3ErrorCode::NotImplemented, format!("{what} is not supported"))
}
