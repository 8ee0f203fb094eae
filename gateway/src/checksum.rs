//! The digests that a client may send with a body. s3s parses them, and leaves comparing to us.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum as _, Md5};
use s3s::{S3Result, TrailingHeaders, s3_error};

/// The checksums that S3 offers beside MD5.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 5] =
        [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|known| name.eq_ignore_ascii_case(known.name().as_bytes()))
    }

    /// In lower case, as in the name of its header. Stored metadata has these names too.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "crc32",
            Self::Crc32c => "crc32c",
            Self::Crc64Nvme => "crc64nvme",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    pub(crate) fn header(self) -> String {
        format!("x-amz-checksum-{}", self.name())
    }

    /// Whether a multipart object's checksum is of its parts' checksums, unless the client says.
    pub(crate) fn is_composite_by_default(self) -> bool {
        self != Self::Crc64Nvme
    }

    pub(crate) fn hasher(self) -> Hasher {
        let mut inner = ChecksumHasher::default();
        match self {
            Self::Crc32 => inner.crc32 = Some(Default::default()),
            Self::Crc32c => inner.crc32c = Some(Default::default()),
            Self::Crc64Nvme => inner.crc64nvme = Some(Default::default()),
            Self::Sha1 => inner.sha1 = Some(Default::default()),
            Self::Sha256 => inner.sha256 = Some(Default::default()),
        }
        Hasher { algorithm: self, inner }
    }
}

/// A value in base64; a composite one has a hyphen and the number of parts after that.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Checksum {
    pub(crate) algorithm: Algorithm,
    pub(crate) value: String,
}

impl Checksum {
    /// The one that these headers have, if any.
    pub(crate) fn sent_in(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let mut all = Algorithm::ALL.into_iter().flat_map(|algorithm| {
            let values = headers.get_all(algorithm.header()).into_iter();
            values.map(move |value| Self {
                algorithm,
                value: String::from_utf8_lossy(value.as_bytes()).into(),
            })
        });
        match (all.next(), all.next()) {
            (one, None) => Ok(one),
            _ => Err(s3_error!(InvalidRequest, "a request may have only one x-amz-checksum-")),
        }
    }

    pub(crate) fn is_composite(&self) -> bool {
        self.value.contains('-')
    }

    /// The composite checksum of an object whose parts have these.
    pub(crate) fn of_parts(algorithm: Algorithm, parts: &[&Self]) -> Self {
        let mut hasher = algorithm.hasher();
        for part in parts {
            hasher.update(&STANDARD.decode(&part.value).unwrap_or_default());
        }
        Self { algorithm, value: format!("{}-{}", hasher.finish().value, parts.len()) }
    }

    /// The checksum of some parts' bytes together, from each one's checksum and size. `None` unless
    /// all are CRCs of this algorithm, since no other kind can be combined.
    pub(crate) fn combined<'a>(
        algorithm: Algorithm,
        parts: impl IntoIterator<Item = (Option<&'a Self>, u64)>,
    ) -> Option<Self> {
        let (crc, len) = match algorithm {
            Algorithm::Crc32 => (CrcAlgorithm::Crc32IsoHdlc, 4),
            Algorithm::Crc32c => (CrcAlgorithm::Crc32Iscsi, 4),
            Algorithm::Crc64Nvme => (CrcAlgorithm::Crc64Nvme, 8),
            Algorithm::Sha1 | Algorithm::Sha256 => return None,
        };
        // Each of these is 0 for no bytes.
        let mut whole = 0;
        for (sum, size) in parts {
            let bytes =
                STANDARD.decode(&sum.filter(|sum| sum.algorithm == algorithm)?.value).ok()?;
            let value = bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
            whole = crc_fast::checksum_combine(crc, whole, value, size);
        }
        Some(Self { algorithm, value: STANDARD.encode(&whole.to_be_bytes()[8 - len..]) })
    }

    /// Whether `sent` is this checksum. A client may leave the number of parts off a composite one.
    pub(crate) fn agrees_with(&self, sent: &Self) -> bool {
        let without_count = self.value.split('-').next();
        self.algorithm == sent.algorithm
            && (self.value == sent.value || without_count == Some(&sent.value))
    }
}

pub(crate) struct Hasher {
    algorithm: Algorithm,
    inner: ChecksumHasher,
}

impl Hasher {
    pub(crate) fn update(&mut self, data: &[u8]) {
        self.inner.update(data);
    }

    pub(crate) fn finish(self) -> Checksum {
        let sums = self.inner.finalize();
        let value = match self.algorithm {
            Algorithm::Crc32 => sums.checksum_crc32,
            Algorithm::Crc32c => sums.checksum_crc32c,
            Algorithm::Crc64Nvme => sums.checksum_crc64nvme,
            Algorithm::Sha1 => sums.checksum_sha1,
            Algorithm::Sha256 => sums.checksum_sha256,
        };
        Checksum { algorithm: self.algorithm, value: value.unwrap_or_default() }
    }
}

/// In hex.
pub(crate) fn md5(data: &[u8]) -> String {
    hex::encode(Md5::checksum(data))
}

/// What is stored with an object, for clients to check its bytes by.
pub(crate) struct Digests {
    /// The MD5 in hex, unless the object was made of parts.
    pub(crate) etag: String,
    pub(crate) checksum: Option<Checksum>,
}

/// Hashes a body, and holds it to what its client said of it.
#[derive(Default)]
pub(crate) struct Verifier {
    md5: Md5,
    hasher: Option<Hasher>,
    expected_md5: Option<Vec<u8>>,
    /// The checksum that came before the body.
    expected: Option<Checksum>,
    /// Whether the client promised a checksum after the body.
    expects_trailer: bool,
    trailers: Option<TrailingHeaders>,
}

impl Verifier {
    /// For bytes that no client sent.
    pub(crate) fn expecting_nothing(algorithm: Option<Algorithm>) -> Self {
        Self { hasher: algorithm.map(Algorithm::hasher), ..Self::default() }
    }

    /// `required` is the algorithm of the multipart upload that the body is a part of.
    pub(crate) fn for_request(
        headers: &HeaderMap,
        trailers: Option<TrailingHeaders>,
        required: Option<Algorithm>,
    ) -> S3Result<Self> {
        let expected = Checksum::sent_in(headers)?;
        let in_header = expected.as_ref().map(|sum| sum.algorithm);
        let in_trailer = headers
            .get("x-amz-trailer")
            .and_then(|name| Algorithm::named(name.as_bytes().strip_prefix(b"x-amz-checksum-")?));
        let mut named = [required, in_trailer, in_header].into_iter().flatten();
        let algorithm = named.next();
        if named.any(|other| Some(other) != algorithm) {
            return Err(s3_error!(
                InvalidRequest,
                "the request and its upload must keep to one checksum algorithm"
            ));
        }
        Ok(Self {
            expected_md5: content_md5(headers)?,
            expected,
            expects_trailer: in_trailer.is_some(),
            trailers,
            ..Self::expecting_nothing(algorithm)
        })
    }

    pub(crate) fn update(&mut self, data: &[u8]) {
        self.md5.update(data);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(data);
        }
    }

    /// Call this after the body's end, since only then have its trailers come.
    pub(crate) fn verify(self) -> S3Result<Digests> {
        let md5 = self.md5.finalize();
        if self.expected_md5.is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }
        let mut sent = Vec::from_iter(self.expected);
        if self.expects_trailer {
            let trailers = self.trailers.and_then(|trailers| trailers.take()).unwrap_or_default();
            let Some(trailing) = Checksum::sent_in(&trailers)? else {
                return Err(s3_error!(IncompleteBody, "the trailing checksum never came"));
            };
            sent.push(trailing);
        }
        let checksum = self.hasher.map(Hasher::finish);
        if sent.iter().any(|sent| Some(sent) != checksum.as_ref()) {
            return Err(s3_error!(BadDigest, "the body does not match its checksum"));
        }
        Ok(Digests { etag: hex::encode(md5), checksum })
    }
}

fn content_md5(headers: &HeaderMap) -> S3Result<Option<Vec<u8>>> {
    let Some(value) = headers.get("content-md5") else { return Ok(None) };
    match STANDARD.decode(value) {
        Ok(md5) if md5.len() == 16 => Ok(Some(md5)),
        _ => Err(s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crcs_of_parts_combine_into_that_of_the_whole() {
        let sum = |algorithm: Algorithm, data: &str| {
            let mut hasher = algorithm.hasher();
            hasher.update(data.as_bytes());
            hasher.finish()
        };
        let parts = ["a first part", "", "and the last"];
        for algorithm in Algorithm::ALL {
            let sums = parts.map(|part| sum(algorithm, part));
            let sized = || sums.iter().map(Some).zip(parts.map(|part| part.len() as u64));
            let expected =
                algorithm.name().starts_with("crc").then(|| sum(algorithm, &parts.concat()));
            assert!(Checksum::combined(algorithm, sized()) == expected, "{}", algorithm.name());
            assert!(Checksum::combined(algorithm, sized().chain([(None, 1)])).is_none());
        }
    }
}
