//! Listing a bucket, with S3's delimiters, pages and URL encoding.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    CommonPrefix, EncodingType, ListObjectsInput, ListObjectsOutput, ListObjectsV2Input,
    ListObjectsV2Output, Object, ObjectStorageClass, Owner,
};
use s3s::{S3Result, s3_error};
use staircase_client::ObjectInfo;

use crate::conditions::to_second;
use crate::store::{CONCURRENCY, Store, name_of};

/// S3's own limit on a page of keys, parts or uploads.
const MAX_PAGE: i32 = 1000;

/// Names under one common prefix that are passed one by one. With more, a new page costs less.
const MAX_SKIPPED: usize = 500;

/// No name is longer than this, and a node would refuse to list after a far longer one.
const MAX_AFTER_LEN: usize = 2048;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'/');

/// Every key has the same rights over every bucket, so there is one owner.
pub(crate) fn owner() -> Owner {
    Owner { id: Some("staircase".into()), display_name: Some("staircase".into()) }
}

pub(crate) fn page_len(asked: Option<i32>) -> S3Result<usize> {
    let len = asked.unwrap_or(MAX_PAGE).min(MAX_PAGE).try_into();
    len.map_err(|_| s3_error!(InvalidArgument, "the length of a page cannot be negative"))
}

/// How keys are written in a reply; XML cannot carry all that a key can.
type Encoder = fn(String) -> String;

pub(crate) fn encoder(encoding: Option<&EncodingType>) -> S3Result<Encoder> {
    match encoding.map(EncodingType::as_str) {
        None => Ok(|text| text),
        Some(EncodingType::URL) => Ok(|text| utf8_percent_encode(&text, ESCAPED).to_string()),
        Some(_) => Err(s3_error!(InvalidArgument, "the only encoding-type is url")),
    }
}

/// Which keys are asked for. Any of these may be empty.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) delimiter: &'a str,
    pub(crate) after: &'a str,
}

impl<'a> Scope<'a> {
    pub(crate) fn new(
        prefix: &'a Option<String>,
        delimiter: &'a Option<String>,
        after: &'a Option<String>,
    ) -> Self {
        Self {
            prefix: prefix.as_deref().unwrap_or_default(),
            delimiter: delimiter.as_deref().unwrap_or_default(),
            after: after.as_deref().unwrap_or_default(),
        }
    }

    /// The common prefix that `key` is rolled up into, if there is one.
    pub(crate) fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        if self.delimiter.is_empty() {
            return None;
        }
        let at = key.strip_prefix(self.prefix)?.find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }
}

/// A key, or a common prefix with the first object under it.
pub(crate) struct Entry {
    pub(crate) key: String,
    pub(crate) is_prefix: bool,
    pub(crate) first: ObjectInfo,
}

/// The entries among the names that start with `base`, in order.
pub(crate) struct Walk<'a> {
    store: &'a Store,
    base: &'a str,
    scope: Scope<'a>,
    /// The entry that was given last.
    last: String,
    names: BoxStream<'static, S3Result<ObjectInfo>>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(store: &'a Store, base: &'a str, scope: Scope<'a>) -> Self {
        let mut walk =
            Self { store, base, scope, last: scope.after.into(), names: stream::empty().boxed() };
        walk.seek(scope.after);
        walk
    }

    fn seek(&mut self, after: &str) {
        let after = &after[..after.floor_char_boundary(MAX_AFTER_LEN)];
        let prefix = [self.base, self.scope.prefix].concat();
        self.names = self.store.list(&prefix, &[self.base, after].concat());
    }

    pub(crate) async fn next(&mut self) -> S3Result<Option<Entry>> {
        let mut skipped = 0;
        while let Some(first) = self.names.try_next().await? {
            let key = &first.name.as_str()[self.base.len()..];
            let common = self.scope.common_prefix(key);
            let entry = common.unwrap_or(key);
            if entry > self.last.as_str() {
                self.last = entry.to_owned();
                return Ok(Some(Entry {
                    key: self.last.clone(),
                    is_prefix: common.is_some(),
                    first,
                }));
            }
            skipped += 1;
            if let Some(common) = common.filter(|_| skipped == MAX_SKIPPED) {
                // Hardly any name under the common prefix sorts after this. If `key` does, the walk
                // must still not go back.
                let past_common = format!("{common}{}", char::MAX);
                self.seek(past_common.as_str().max(key));
            }
        }
        Ok(None)
    }
}

struct Page {
    objects: Vec<Object>,
    prefixes: Vec<CommonPrefix>,
    /// The last entry, if more follow it.
    resume: Option<String>,
}

impl Store {
    async fn page(
        &self,
        bucket: &str,
        scope: Scope<'_>,
        most: usize,
        encode: Encoder,
        owner: Option<Owner>,
    ) -> S3Result<Page> {
        self.require_bucket(bucket).await?;
        let base = name_of(bucket, "");
        let mut walk = Walk::new(self, &base, scope);
        let mut entries = Vec::new();
        // One more than a page shows whether another page follows.
        while entries.len() <= most
            && let Some(entry) = walk.next().await?
        {
            entries.push(entry);
        }
        let more = entries.len() > most;
        entries.truncate(most);
        let resume = entries.last().filter(|_| more).map(|last| last.key.clone());

        let (prefixes, objects): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|entry| entry.is_prefix);
        let described: Vec<_> =
            objects.into_iter().map(|entry| self.describe(entry, encode, owner.clone())).collect();
        let objects: Vec<_> = stream::iter(described).buffered(CONCURRENCY).collect().await;
        let prefixes =
            prefixes.into_iter().map(|entry| CommonPrefix { prefix: Some(encode(entry.key)) });
        Ok(Page {
            objects: objects.into_iter().flatten().collect(),
            prefixes: prefixes.collect(),
            resume,
        })
    }

    /// The ETag is sealed, so this takes a read. `None` if the object has been deleted meanwhile.
    async fn describe(
        &self,
        entry: Entry,
        encode: Encoder,
        owner: Option<Owner>,
    ) -> Option<Object> {
        let (info, e_tag) = match self.open(entry.first.name.as_str()).await {
            Ok(Some(opened)) => (opened.info().clone(), Some(opened.etag())),
            Ok(None) => return None,
            // One object that cannot be read just now must not hide the rest.
            Err(_) => (entry.first, None),
        };
        Some(Object {
            key: Some(encode(entry.key)),
            size: Some(info.size as i64),
            last_modified: Some(to_second(info.written_at())),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            e_tag,
            owner,
            ..Default::default()
        })
    }

    pub(crate) async fn list_v1(&self, input: ListObjectsInput) -> S3Result<ListObjectsOutput> {
        let most = page_len(input.max_keys)?;
        let encode = encoder(input.encoding_type.as_ref())?;
        let scope = Scope::new(&input.prefix, &input.delimiter, &input.marker);
        let page = self.page(&input.bucket, scope, most, encode, Some(owner())).await?;
        Ok(ListObjectsOutput {
            name: Some(input.bucket),
            // S3 leaves this one as it came, and clients of this older call do not decode it.
            prefix: Some(input.prefix.unwrap_or_default()),
            marker: Some(encode(input.marker.unwrap_or_default())),
            delimiter: input.delimiter.filter(|text| !text.is_empty()).map(encode),
            max_keys: Some(most as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(page.resume.is_some()),
            next_marker: page.resume.map(encode),
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            ..Default::default()
        })
    }

    pub(crate) async fn list_v2(&self, input: ListObjectsV2Input) -> S3Result<ListObjectsV2Output> {
        let most = page_len(input.max_keys)?;
        let encode = encoder(input.encoding_type.as_ref())?;
        let after = match input.continuation_token.as_deref() {
            None | Some("") => input.start_after.clone(),
            Some(token) => Some(key_in_token(token)?),
        };
        let scope = Scope::new(&input.prefix, &input.delimiter, &after);
        let owner = (input.fetch_owner == Some(true)).then(owner);
        let page = self.page(&input.bucket, scope, most, encode, owner).await?;
        Ok(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(encode(input.prefix.unwrap_or_default())),
            start_after: input.start_after.map(encode),
            delimiter: input.delimiter.filter(|text| !text.is_empty()).map(encode),
            max_keys: Some(most as i32),
            key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
            encoding_type: input.encoding_type,
            continuation_token: input.continuation_token,
            is_truncated: Some(page.resume.is_some()),
            next_continuation_token: page.resume.map(hex::encode),
            contents: Some(page.objects),
            common_prefixes: Some(page.prefixes),
            ..Default::default()
        })
    }
}

/// A continuation token is the last entry of the page before, in hex.
fn key_in_token(token: &str) -> S3Result<String> {
    let key = hex::decode(token).ok().and_then(|key| String::from_utf8(key).ok());
    key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of ours"))
}
