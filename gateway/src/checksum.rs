//! The digests that a client may send with a body. s3s parses them, and leaves comparing to us.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum as _, Md5};
use s3s::{S3Result, TrailingHeaders, s3_error};

/// In lower case, as in the name of its header.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Algorithm(&'static str);

impl Algorithm {
    pub(crate) const ALL: [Self; 5] =
        [Self("crc32"), Self("crc32c"), Self("crc64nvme"), Self("sha1"), Self("sha256")];

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|known| name.eq_ignore_ascii_case(known.0.as_bytes()))
    }

    pub(crate) fn name(self) -> &'static str {
        self.0
    }

    pub(crate) fn header(self) -> String {
        format!("x-amz-checksum-{}", self.0)
    }

    /// Whether a multipart object's checksum is of its parts' checksums, unless the client says.
    pub(crate) fn is_composite_by_default(self) -> bool {
        self.0 != "crc64nvme"
    }

    pub(crate) fn hasher(self) -> Hasher {
        let mut inner = ChecksumHasher::default();
        match self.0 {
            "crc32" => inner.crc32 = Some(Default::default()),
            "crc32c" => inner.crc32c = Some(Default::default()),
            "crc64nvme" => inner.crc64nvme = Some(Default::default()),
            "sha1" => inner.sha1 = Some(Default::default()),
            _ => inner.sha256 = Some(Default::default()),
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

    pub(crate) fn of_parts<'a>(
        algorithm: Algorithm,
        parts: impl ExactSizeIterator<Item = &'a Self>,
    ) -> Self {
        let (mut hasher, count) = (algorithm.hasher(), parts.len());
        parts.for_each(|part| hasher.update(&STANDARD.decode(&part.value).unwrap_or_default()));
        Self { algorithm, value: format!("{}-{count}", hasher.finish().value) }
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
        let crc = sums.checksum_crc32.or(sums.checksum_crc32c).or(sums.checksum_crc64nvme);
        let value = crc.or(sums.checksum_sha1).or(sums.checksum_sha256).unwrap_or_default();
        Checksum { algorithm: self.algorithm, value }
    }
}

pub(crate) fn md5(data: &[u8]) -> String {
    hex::encode(Md5::checksum(data))
}

/// Hashes a body, and holds it to what its client said of it.
#[derive(Default)]
pub(crate) struct Digests {
    md5: Md5,
    hasher: Option<Hasher>,
    expected_md5: Option<Vec<u8>>,
    expected: Option<Checksum>,
    /// Set if the client promised its checksum after the body.
    trailers: Option<Option<TrailingHeaders>>,
}

impl Digests {
    /// For bytes that no client sent.
    pub(crate) fn new(algorithm: Option<Algorithm>) -> Self {
        Self { hasher: algorithm.map(Algorithm::hasher), ..Self::default() }
    }

    /// `required` is the algorithm of the multipart upload that the body is a part of.
    pub(crate) fn for_request(
        headers: &HeaderMap,
        trailers: Option<TrailingHeaders>,
        required: Option<Algorithm>,
    ) -> S3Result<Self> {
        let expected_md5 = headers.get("content-md5").map(|value| {
            let md5 = STANDARD.decode(value).ok().filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64"))
        });
        let expected = Checksum::sent_in(headers)?;
        let promised = headers
            .get("x-amz-trailer")
            .and_then(|name| Algorithm::named(name.as_bytes().strip_prefix(b"x-amz-checksum-")?));
        let named = [required, promised, expected.as_ref().map(|sum| sum.algorithm)];
        let algorithm = named.into_iter().flatten().next();
        if named.iter().any(|other| other.is_some() && *other != algorithm) {
            return Err(s3_error!(
                InvalidRequest,
                "the request and its upload must keep to one checksum algorithm"
            ));
        }
        let (expected_md5, trailers) = (expected_md5.transpose()?, promised.map(|_| trailers));
        Ok(Self { expected_md5, expected, trailers, ..Self::new(algorithm) })
    }

    pub(crate) fn update(&mut self, data: &[u8]) {
        self.md5.update(data);
        self.hasher.iter_mut().for_each(|hasher| hasher.update(data));
    }

    /// Gives the MD5 in hex, and the checksum.
    pub(crate) fn verify(self) -> S3Result<(String, Option<Checksum>)> {
        let (md5, checksum) = (self.md5.finalize(), self.hasher.map(Hasher::finish));
        if self.expected_md5.is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
        }
        let trailing = self.trailers.map(|trailers| {
            let sent = Checksum::sent_in(&trailers.and_then(|t| t.take()).unwrap_or_default())?;
            sent.ok_or_else(|| s3_error!(IncompleteBody, "the trailing checksum never came"))
        });
        if self.expected.into_iter().chain(trailing.transpose()?).any(|sent| Some(sent) != checksum)
        {
            return Err(s3_error!(BadDigest, "the body does not match its checksum"));
        }
        Ok((hex::encode(md5), checksum))
    }
}
