//! Conditional reads, in the order of RFC 9110, section 13.2.2.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use s3s::dto::{ETag, Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use crate::store::Opened;

/// The end of the year 9999, in seconds since 1970. HTTP's dates go no further.
const LAST_SECOND: u64 = 253_402_300_799;

/// HTTP's dates have no finer part.
pub(crate) fn to_second(time: SystemTime) -> Timestamp {
    // The writer's clock may say anything.
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    (SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND))).into()
}

/// Which of a request's objects the conditions are about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    /// The one that a get or a head names.
    Object,
    /// The source of a copy.
    CopySource,
}

/// How two ETags are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparison {
    /// A tag that is marked as weak, with `W/`, matches nothing.
    Strong,
    /// The mark is ignored.
    Weak,
}

/// What a request asks of an object, with the ETag and the time that it has.
pub(crate) struct Conditions<'a> {
    headers: &'a HeaderMap,
    subject: Subject,
    etag: ETag,
    modified: Timestamp,
}

impl<'a> Conditions<'a> {
    pub(crate) fn new(headers: &'a HeaderMap, subject: Subject, opened: &Opened) -> Self {
        let modified = to_second(opened.info().written_at());
        Self { headers, subject, etag: opened.etag(), modified }
    }

    pub(crate) fn check(&self) -> S3Result<()> {
        // In each pair, the date counts only if there is no condition on the ETag.
        let is_as_expected = self
            .matches("if-match", Comparison::Strong)
            .or(self.is_unchanged_since("if-unmodified-since"));
        if is_as_expected == Some(false) {
            return Err(s3_error!(PreconditionFailed));
        }
        let client_has_it = self
            .matches("if-none-match", Comparison::Weak)
            .or(self.is_unchanged_since("if-modified-since"));
        if client_has_it != Some(true) {
            return Ok(());
        }
        if self.subject == Subject::CopySource {
            return Err(s3_error!(PreconditionFailed));
        }
        let mut error = s3_error!(NotModified);
        let etag = self.etag.to_http_header().into_iter().map(|tag| (header::ETAG, tag));
        error.set_headers(etag.collect());
        Err(error)
    }

    /// Whether a range is to be served, and not the whole object. `If-Range` has a tag or a date.
    pub(crate) fn allows_range(&self) -> bool {
        self.matches("if-range", Comparison::Strong) != Some(false)
            || self.date("if-range").as_ref() == Some(&self.modified)
    }

    /// Whether a header lists the object's ETag; `None` without that header.
    fn matches(&self, name: &str, comparison: Comparison) -> Option<bool> {
        let is_ours = |tag: &str| {
            let tag = match comparison {
                Comparison::Strong => tag,
                Comparison::Weak => tag.strip_prefix("W/").unwrap_or(tag),
            };
            tag == "*" || tag.trim_matches('"') == self.etag.value()
        };
        Some(self.text(name)?.split(',').map(str::trim).any(is_ours))
    }

    /// `None` unless the header has a date.
    fn is_unchanged_since(&self, name: &str) -> Option<bool> {
        Some(self.modified <= self.date(name)?)
    }

    fn date(&self, name: &str) -> Option<Timestamp> {
        Timestamp::parse(TimestampFormat::HttpDate, self.text(name)?).ok()
    }

    fn text(&self, name: &str) -> Option<&str> {
        let value = match self.subject {
            Subject::Object => self.headers.get(name),
            Subject::CopySource => self.headers.get(format!("x-amz-copy-source-{name}")),
        };
        Some(value?.to_str().unwrap_or_default())
    }
}
