//! Conditional reads, in the order of RFC 9110, section 13.2.2.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use s3s::dto::{ETag, Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

/// The headers that begin with `prefix`, about an object with this tag and this time.
pub(crate) struct Conditions<'a> {
    pub(crate) headers: &'a HeaderMap,
    pub(crate) prefix: &'a str,
    pub(crate) etag: &'a ETag,
    pub(crate) modified: SystemTime,
}

/// HTTP's dates have no finer part.
pub(crate) fn to_second(time: SystemTime) -> Timestamp {
    // The writer's clock may say anything, and a date has to be before the year 10000.
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799))).into()
}

impl Conditions<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.headers
            .get(format!("{}{name}", self.prefix))
            .map(|value| value.to_str().unwrap_or_default())
    }

    fn matches(&self, name: &str, weakly: bool) -> Option<bool> {
        let is_ours = |tag: &str| {
            let tag = tag.strip_prefix("W/").filter(|_| weakly).unwrap_or(tag);
            tag == "*" || tag.trim_matches('"') == self.etag.value()
        };
        Some(self.text(name)?.split(',').map(str::trim).any(is_ours))
    }

    fn date(&self, name: &str) -> Option<Timestamp> {
        Timestamp::parse(TimestampFormat::HttpDate, self.text(name)?).ok()
    }

    pub(crate) fn check(&self) -> S3Result<()> {
        let unchanged = |name| Some(to_second(self.modified) <= self.date(name)?);
        if self.matches("if-match", false).or(unchanged("if-unmodified-since")) == Some(false) {
            return Err(s3_error!(PreconditionFailed));
        }
        if self.matches("if-none-match", true).or(unchanged("if-modified-since")) != Some(true) {
            return Ok(());
        }
        let mut error = if self.prefix.is_empty() {
            s3_error!(NotModified)
        } else {
            return Err(s3_error!(PreconditionFailed));
        };
        error.set_headers(
            self.etag.to_http_header().into_iter().map(|tag| (header::ETAG, tag)).collect(),
        );
        Err(error)
    }

    /// Whether a range is to be served, and not the whole object.
    pub(crate) fn allows_range(&self) -> bool {
        self.matches("if-range", false) != Some(false)
            || self.date("if-range") == Some(to_second(self.modified))
    }
}
