//! What S3 knows of an object beside its bytes. All of it is in the object's sealed attributes.
//!
//! User metadata keeps its own names there, so that other clients of the cluster see the same. Ours
//! start with a colon, which no header's name can.

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{self, ETag};
use s3s::{S3Result, s3_error};
use staircase_client::{Attributes, ObjectInfo};

use crate::checksum::{self, Algorithm, Checksum, Digests};

/// The headers that come back as they were put, beside the content type.
const KEPT: [&str; 5] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "expires"];

/// S3's own limits, on user metadata and on all headers.
const MAX_METADATA_LEN: usize = 2 << 10;
const MAX_HEADERS_LEN: usize = 8 << 10;

const ETAG: &str = "etag";

#[derive(Clone, Default)]
pub(crate) struct Metadata {
    pub(crate) attributes: Attributes,
}

impl Metadata {
    /// What a put brings. `user` is its `x-amz-meta-` headers, as s3s has decoded them.
    pub(crate) fn from_request(headers: &HeaderMap, user: Option<dto::Metadata>) -> S3Result<Self> {
        let mut metadata = Self::default();
        metadata.attributes.metadata.extend(user.unwrap_or_default());
        let user_len = metadata.len();
        metadata.attributes.content_type = joined_values(headers, "content-type");
        for name in KEPT {
            let mut value = joined_values(headers, name);
            if name == "content-encoding" {
                // `aws-chunked` describes how the request was sent, and not the object.
                let codings = value.split(',').filter(|coding| coding.trim() != "aws-chunked");
                value = codings.collect::<Vec<_>>().join(",").trim().to_owned();
            }
            if !value.is_empty() {
                metadata.set(name, value);
            }
        }
        if user_len > MAX_METADATA_LEN || metadata.len() > MAX_HEADERS_LEN {
            return Err(s3_error!(MetadataTooLarge, "metadata may take 2 KiB, and all headers 8"));
        }
        Ok(metadata)
    }

    /// The bytes of all names and values.
    fn len(&self) -> usize {
        let pairs = self.attributes.metadata.iter().map(|(name, value)| name.len() + value.len());
        self.attributes.content_type.len() + pairs.sum::<usize>()
    }

    /// One of our own entries.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.attributes.metadata.get(&format!(":{name}")).map(String::as_str)
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Into<String>) {
        self.attributes.metadata.insert(format!(":{name}"), value.into());
    }

    /// What a copy keeps: nothing that is about the bytes or the upload.
    pub(crate) fn descriptive(mut self) -> Self {
        self.attributes.metadata.retain(|name, _| match name.strip_prefix(':') {
            Some(ours) => KEPT.contains(&ours),
            None => true,
        });
        self
    }

    pub(crate) fn with_digests(mut self, digests: Digests) -> Self {
        self.set(ETAG, digests.etag);
        if let Some(checksum) = digests.checksum {
            self.set(checksum.algorithm.name(), checksum.value);
        }
        self
    }

    /// `None` if the object did not come through a gateway.
    pub(crate) fn stored_etag(&self) -> Option<ETag> {
        self.get(ETAG).map(|etag| ETag::Strong(etag.to_owned()))
    }

    /// An object that came by another way has no MD5. It gets a tag that survives a refresh, in the
    /// form of a multipart one, which clients know not to take for an MD5.
    pub(crate) fn etag(&self, object: &ObjectInfo) -> ETag {
        self.stored_etag().unwrap_or_else(|| {
            let version = object.version();
            let write = version.rsplit_once('-').map_or(&*version, |(write, _generation)| write);
            ETag::Strong(format!("{}-1", checksum::md5(write.as_bytes())))
        })
    }

    pub(crate) fn checksum(&self) -> Option<Checksum> {
        let stored = |algorithm: Algorithm| {
            Some(Checksum { algorithm, value: self.get(algorithm.name())?.to_owned() })
        };
        Algorithm::ALL.into_iter().find_map(stored)
    }

    /// Another client may have stored anything; what cannot be a header is left out.
    pub(crate) fn user_metadata(&self) -> dto::Metadata {
        let fits = |(name, _): &(String, String)| HeaderName::try_from(name).is_ok();
        self.attributes.metadata.clone().into_iter().filter(fits).collect()
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        let content_type = match self.attributes.content_type.as_str() {
            "" => "binary/octet-stream",
            stored => stored,
        };
        let kept = KEPT.into_iter().filter_map(|name| Some((name, self.get(name)?)));
        header_map(kept.chain([("content-type", content_type)]))
    }

    pub(crate) fn checksum_headers(&self) -> HeaderMap {
        let Some(sum) = self.checksum() else { return HeaderMap::new() };
        let kind = if sum.is_composite() { "COMPOSITE" } else { "FULL_OBJECT" };
        header_map([(&*sum.algorithm.header(), &*sum.value), ("x-amz-checksum-type", kind)])
    }
}

/// The values of every header called `name`, with commas between them.
fn joined_values(headers: &HeaderMap, name: &str) -> String {
    let values = headers.get_all(name).iter();
    values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect::<Vec<_>>().join(",")
}

/// Leaves out any pair that cannot be a header.
fn header_map<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> HeaderMap {
    let parse = |(name, value)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::from_str(value).ok()?))
    };
    pairs.into_iter().filter_map(parse).collect()
}

/// Fills the field for a checksum in one of s3s's many types that have the same five.
macro_rules! with_checksum {
    ($output:expr, $checksum:expr) => {{
        use crate::checksum::Algorithm;

        let mut output = $output;
        if let Some(checksum) = $checksum {
            let field = match checksum.algorithm {
                Algorithm::Crc32 => &mut output.checksum_crc32,
                Algorithm::Crc32c => &mut output.checksum_crc32c,
                Algorithm::Crc64Nvme => &mut output.checksum_crc64nvme,
                Algorithm::Sha1 => &mut output.checksum_sha1,
                Algorithm::Sha256 => &mut output.checksum_sha256,
            };
            *field = Some(checksum.value);
        }
        output
    }};
}
pub(crate) use with_checksum;
