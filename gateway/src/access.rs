//! Who may do what, and everything that we support. Whatever is not listed here is refused, since
//! s3s would ignore it: a put with an unknown query would simply overwrite the object.

use std::sync::Arc;

use http::{HeaderName, Method, Uri};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use crate::checksum::Algorithm;
use crate::config::AccessKey;
use crate::error::unsupported;
use crate::front::Operation;
use crate::query;

/// The parameters by which a get chooses headers of its reply.
const OVERRIDES: &str = "response-cache-control response-content-disposition \
    response-content-encoding response-content-language response-content-type response-expires";

/// Each operation, and the query parameters that it takes.
const OPERATIONS: [(&str, &str); 22] = [
    ("ListBuckets", "prefix continuation-token max-buckets"),
    ("CreateBucket", ""),
    ("HeadBucket", ""),
    ("DeleteBucket", ""),
    ("GetBucketLocation", "location"),
    ("GetBucketVersioning", "versioning"),
    ("ListObjects", "prefix delimiter marker max-keys encoding-type"),
    (
        "ListObjectsV2",
        "list-type prefix delimiter continuation-token start-after max-keys encoding-type fetch-owner",
    ),
    ("PutObject", ""),
    ("GetObject", OVERRIDES),
    ("HeadObject", ""),
    ("GetObjectTagging", "tagging"),
    ("CopyObject", ""),
    ("DeleteObject", ""),
    ("DeleteObjects", "delete"),
    ("CreateMultipartUpload", "uploads"),
    ("UploadPart", "uploadId partNumber"),
    ("UploadPartCopy", "uploadId partNumber"),
    ("CompleteMultipartUpload", "uploadId"),
    ("AbortMultipartUpload", "uploadId"),
    ("ListParts", "uploadId max-parts part-number-marker"),
    (
        "ListMultipartUploads",
        "uploads prefix delimiter key-marker upload-id-marker max-uploads encoding-type",
    ),
];

/// What any operation takes.
const COMMON: &str = "x-id x-amz-checksum-mode X-Amz-Algorithm X-Amz-Credential X-Amz-Date \
    X-Amz-Expires X-Amz-SignedHeaders X-Amz-Signature X-Amz-Content-Sha256";

/// Whether a request can change anything.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Reads,
    Writes,
}

/// `supported` is the operation's entry in [`OPERATIONS`].
fn check_parameters(uri: &Uri, operation: &str, supported: &str) -> S3Result<()> {
    for (name, value) in query::parameters(uri) {
        let listed = supported.split(' ').chain(COMMON.split(' ')).any(|known| known == name);
        // In a bucket without versions, that is the id of the only one.
        let names_only_version = name == "versionId" && value == "null";
        if !listed && !names_only_version {
            return Err(unsupported(format_args!("the parameter {name:?} of {operation}")));
        }
    }
    Ok(())
}

fn supports_header(name: &HeaderName, value: &[u8], operation: &str, effect: Effect) -> bool {
    let Some(name) = name.as_str().strip_prefix("x-amz-") else {
        // Without consensus, a write cannot depend on what it replaces.
        let depends_on_object = name.as_str().starts_with("if-") || name == "content-range";
        return effect == Effect::Reads || !depends_on_object;
    };
    match name {
        "acl" => matches!(value, b"private" | b"bucket-owner-full-control"),
        "storage-class" => value == b"STANDARD",
        "bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        "object-ownership" => value == b"BucketOwnerEnforced",
        "metadata-directive" | "tagging-directive" => matches!(value, b"COPY" | b"REPLACE"),
        "checksum-type" => matches!(value, b"COMPOSITE" | b"FULL_OBJECT"),
        "checksum-algorithm" | "sdk-checksum-algorithm" => Algorithm::named(value).is_some(),
        "trailer" => value.strip_prefix(b"x-amz-checksum-").and_then(Algorithm::named).is_some(),
        "date" | "content-sha256" | "decoded-content-length" | "user-agent" | "api-version" => true,
        "checksum-mode" | "mp-object-size" => true,
        "copy-source" => operation.contains("Copy"),
        "copy-source-range" => operation == "UploadPartCopy",
        "copy-source-if-match" | "copy-source-if-none-match" => true,
        "copy-source-if-modified-since" | "copy-source-if-unmodified-since" => true,
        _ => match name.strip_prefix("checksum-") {
            Some(algorithm) => Algorithm::named(algorithm.as_bytes()).is_some(),
            // s3s panics on that value, which both begins and ends an encoded word.
            None => name.starts_with("meta-") && String::from_utf8_lossy(value).trim() != "=?=",
        },
    }
}

#[derive(Clone)]
pub(crate) struct Keys(Arc<[AccessKey]>);

impl Keys {
    pub(crate) fn new(keys: Vec<AccessKey>) -> Self {
        Self(keys.into())
    }

    fn find(&self, id: &str) -> S3Result<&AccessKey> {
        let key = self.0.iter().find(|key| key.id == id);
        key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "the gateway has no such key"))
    }
}

#[async_trait::async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(self.find(id)?.secret.clone())
    }
}

#[async_trait::async_trait]
impl S3Access for Keys {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let signer = request.credentials().ok_or_else(|| s3_error!(AccessDenied))?;
        let key = self.find(&signer.access_key)?;
        let asked = request.s3_op().name();
        let known = OPERATIONS.into_iter().find(|(name, _)| *name == asked);
        let (operation, parameters) = known.ok_or_else(|| unsupported(asked))?;
        if let Some(slot) = request.extensions_mut().get::<Operation>() {
            slot.set(operation);
        }
        let effect = match *request.method() {
            Method::GET | Method::HEAD => Effect::Reads,
            _ => Effect::Writes,
        };
        if effect == Effect::Writes && !key.may_write() {
            tracing::warn!(key = key.id, operation, "denied");
            return Err(s3_error!(AccessDenied, "this key is read-only"));
        }
        check_parameters(request.uri(), operation, parameters)?;
        for (name, value) in request.headers() {
            if !supports_header(name, value.as_bytes(), operation, effect) {
                return Err(unsupported(format_args!("the header {name}, or this value of it,")));
            }
        }
        if effect == Effect::Writes {
            tracing::info!(key = key.id, operation, path = ?request.uri().path(), "a change");
        }
        Ok(())
    }
}
