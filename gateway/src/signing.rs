//! The forms of signature that we take. s3s checks the signature itself, afterwards.

use http::{HeaderName, HeaderValue, Method, Request, header};
use hyper::body::Incoming;
use s3s::{S3Result, s3_error};

use crate::error::unsupported;
use crate::query::parameters;

/// Refuses all but SigV4 in a header or a URL, and that too if it leaves out a header which counts.
pub(crate) fn check(request: &Request<Incoming>) -> S3Result<()> {
    // s3s would hold a form's file in memory before asking who sent it.
    if is_form(request) {
        return Err(unsupported("an upload from a form"));
    }
    if has_older_signature(request) {
        return Err(s3_error!(InvalidRequest, "Please use AWS4-HMAC-SHA256."));
    }
    // s3s leaves a header that it cannot read out of the signature, even if it is listed.
    let is_unreadable = |(name, value): (&HeaderName, &HeaderValue)| {
        name.as_str().starts_with("x-amz-") && str::from_utf8(value.as_bytes()).is_err()
    };
    if request.headers().iter().any(is_unreadable) {
        return Err(s3_error!(InvalidArgument, "an x-amz- header is not UTF-8"));
    }
    // With two lists, we might check one while s3s goes by the other.
    let lists = lists_of_signed_headers(request);
    let [signed] = &lists[..] else {
        return Err(s3_error!(AccessDenied, "a request must be signed, in one way"));
    };
    // The hash of the payload is part of a signature in any case.
    let counts = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    let names = request.headers().keys().map(HeaderName::as_str);
    for name in names.filter(counts).chain(["host"]) {
        if !signed.split(';').any(|signed| signed == name) {
            return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
        }
    }
    Ok(())
}

/// The text of every header called `name`.
fn values(request: &Request<Incoming>, name: HeaderName) -> impl Iterator<Item = String> {
    let values = request.headers().get_all(name).into_iter();
    values.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
}

fn is_form(request: &Request<Incoming>) -> bool {
    request.method() == Method::POST
        && values(request, header::CONTENT_TYPE)
            .any(|kind| kind.to_ascii_lowercase().contains("multipart/form-data"))
}

fn has_older_signature(request: &Request<Incoming>) -> bool {
    let in_url = parameters(request.uri()).any(|(name, _)| name == "Signature");
    let in_header =
        values(request, header::AUTHORIZATION).any(|value| !value.starts_with("AWS4-HMAC-SHA256"));
    in_url || in_header
}

/// Every list that the headers or the URL give. Each has names with semicolons between them.
fn lists_of_signed_headers(request: &Request<Incoming>) -> Vec<String> {
    let mut lists = Vec::new();
    for authorization in values(request, header::AUTHORIZATION) {
        for rest in authorization.split("SignedHeaders=").skip(1) {
            let list = rest.split_once(',').map_or(rest, |(list, _)| list);
            lists.push(list.to_owned());
        }
    }
    for (name, list) in parameters(request.uri()) {
        if name == "X-Amz-SignedHeaders" {
            lists.push(list.into_owned());
        }
    }
    lists
}
