//! What S3 knows of an object beside its bytes. All of it is in the object's sealed attributes.
//!
//! User metadata keeps its own names there, so that other clients of the cluster see the same. Ours
//! start with a colon, which no header's name can.

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{ETag, Metadata};
use s3s::{S3Result, s3_error};
use staircase_client::{Attributes, ObjectInfo};

use crate::checksum::{self, Algorithm, Checksum};

/// The headers that come back as they were put, beside the content type.
const KEPT: [&str; 5] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "expires"];

/// S3's own limits, on user metadata and on all headers.
const MAX_METADATA_LEN: usize = 2 << 10;
const MAX_HEADERS_LEN: usize = 8 << 10;

const ETAG: &str = "etag";

#[derive(Clone, Default)]
pub(crate) struct Facts(pub(crate) Attributes);

impl Facts {
    /// Those that a put brings.
    pub(crate) fn new(headers: &HeaderMap, metadata: Option<Metadata>) -> S3Result<Self> {
        let text = |name: &str| {
            let values =
                headers.get_all(name).iter().map(|v| String::from_utf8_lossy(v.as_bytes()));
            values.collect::<Vec<_>>().join(",")
        };
        let mut facts = Self::default();
        facts.0.metadata.extend(metadata.into_iter().flatten());
        let user_len = facts.len();
        facts.0.content_type = text("content-type");
        for name in KEPT {
            let mut value = text(name);
            if name == "content-encoding" {
                // That one was for the way here.
                let codings = value.split(',').filter(|coding| coding.trim() != "aws-chunked");
                value = codings.collect::<Vec<_>>().join(",").trim().to_owned();
            }
            if !value.is_empty() {
                facts.set(name, value);
            }
        }
        if user_len > MAX_METADATA_LEN || facts.len() > MAX_HEADERS_LEN {
            return Err(s3_error!(MetadataTooLarge, "metadata may take 2 KiB, and all headers 8"));
        }
        Ok(facts)
    }

    fn len(&self) -> usize {
        let pairs = self.0.metadata.iter().map(|(name, value)| name.len() + value.len());
        self.0.content_type.len() + pairs.sum::<usize>()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.metadata.get(&format!(":{name}")).map(String::as_str)
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Into<String>) {
        self.0.metadata.insert(format!(":{name}"), value.into());
    }

    /// What a copy keeps: nothing that is about the bytes or the upload.
    pub(crate) fn descriptive(mut self) -> Self {
        self.0
            .metadata
            .retain(|name, _| name.strip_prefix(':').is_none_or(|own| KEPT.contains(&own)));
        self
    }

    pub(crate) fn with_digests(mut self, (etag, checksum): (String, Option<Checksum>)) -> Self {
        self.set(ETAG, etag);
        checksum.into_iter().for_each(|sum| self.set(sum.algorithm.name(), sum.value));
        self
    }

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
    pub(crate) fn user_metadata(&self) -> Metadata {
        let fits = |(name, _): &(String, String)| HeaderName::try_from(name).is_ok();
        self.0.metadata.clone().into_iter().filter(fits).collect()
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        let kind = Some(&*self.0.content_type).filter(|kind| !kind.is_empty());
        let kept = KEPT.into_iter().filter_map(|name| Some((name, self.get(name)?)));
        headers(kept.chain([("content-type", kind.unwrap_or("binary/octet-stream"))]))
    }

    pub(crate) fn checksum_headers(&self) -> HeaderMap {
        let Some(sum) = self.checksum() else { return HeaderMap::new() };
        let kind = if sum.is_composite() { "COMPOSITE" } else { "FULL_OBJECT" };
        headers([(&*sum.algorithm.header(), &*sum.value), ("x-amz-checksum-type", kind)])
    }
}

fn headers<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> HeaderMap {
    let parse = |(name, value)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::from_str(value).ok()?))
    };
    pairs.into_iter().filter_map(parse).collect()
}

/// Fills the field for a checksum in one of s3s's many types that have the same five.
macro_rules! with_checksum {
    ($value:expr, $checksum:expr) => {{
        let mut value = $value;
        if let Some(crate::checksum::Checksum { algorithm, value: sum }) = $checksum {
            *match algorithm.name() {
                "crc32" => &mut value.checksum_crc32,
                "crc32c" => &mut value.checksum_crc32c,
                "crc64nvme" => &mut value.checksum_crc64nvme,
                "sha1" => &mut value.checksum_sha1,
                _ => &mut value.checksum_sha256,
            } = Some(sum);
        }
        value
    }};
}
pub(crate) use with_checksum;
