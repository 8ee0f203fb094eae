//! Listing a bucket's uploads, and an upload's parts.

use std::collections::BTreeMap;
use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt};
use s3s::S3Result;
use s3s::dto;

use super::{KEY, MAX_PARTS, UPLOADS, last_segment, parts_of};
use crate::conditions::to_second;
use crate::listing::{Scope, encoder, owner, page_len};
use crate::metadata::with_checksum;
use crate::store::{Opened, Store};

fn standard() -> Option<dto::StorageClass> {
    Some(dto::StorageClass::from_static(dto::StorageClass::STANDARD))
}

fn initiator() -> Option<dto::Initiator> {
    let dto::Owner { id, display_name } = owner();
    Some(dto::Initiator { id, display_name })
}

fn describe_part(stored: Opened) -> dto::Part {
    let part = dto::Part {
        part_number: last_segment(stored.info()).parse().ok(),
        size: Some(stored.info().size as i64),
        last_modified: Some(to_second(stored.info().written_at())),
        e_tag: stored.metadata.stored_etag(),
        ..Default::default()
    };
    with_checksum!(part, stored.metadata.checksum())
}

/// Where an entry sorts in a listing of uploads: a key and an id, or a common prefix and no id.
type Position = (String, Option<String>);

impl Store {
    pub(crate) async fn parts(&self, input: dto::ListPartsInput) -> S3Result<dto::ListPartsOutput> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let most = page_len(input.max_parts)?;
        let after = input.part_number_marker.unwrap_or(0);
        let after_name = upload.part_name(after.clamp(0, MAX_PARTS));
        let all = self.open_all(&parts_of(&upload.path), &after_name);
        // One more than a page shows whether another page follows.
        let mut parts: Vec<_> = all.take(most + 1).map_ok(describe_part).try_collect().await?;
        let is_truncated = Some(parts.len() > most);
        parts.truncate(most);
        Ok(dto::ListPartsOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            max_parts: Some(most as i32),
            part_number_marker: Some(after),
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            is_truncated,
            parts: Some(parts),
            owner: Some(owner()),
            initiator: initiator(),
            storage_class: standard(),
            ..Default::default()
        })
    }

    pub(crate) async fn uploads(
        &self,
        input: dto::ListMultipartUploadsInput,
    ) -> S3Result<dto::ListMultipartUploadsOutput> {
        let most = page_len(input.max_uploads)?;
        let encode = encoder(input.encoding_type.as_ref())?;
        let scope = Scope::new(&input.prefix, &input.delimiter, &input.key_marker);
        let after_id = input.upload_id_marker.as_deref().filter(|id| !id.is_empty());
        self.require_bucket(&input.bucket).await?;

        let mut page = self.first_uploads(&input.bucket, scope, after_id, most + 1).await?;
        let is_truncated = page.len() > most;
        if is_truncated {
            page.pop_last();
        }
        let (next_key, next_id) = page.keys().next_back().cloned().unzip();

        let mut uploads = Vec::new();
        let mut prefixes = Vec::new();
        for ((key, upload_id), initiated) in page {
            let key = Some(encode(key));
            match upload_id {
                None => prefixes.push(dto::CommonPrefix { prefix: key }),
                Some(_) => uploads.push(dto::MultipartUpload {
                    key,
                    upload_id,
                    initiated: Some(to_second(initiated)),
                    owner: Some(owner()),
                    initiator: initiator(),
                    storage_class: standard(),
                    ..Default::default()
                }),
            }
        }
        Ok(dto::ListMultipartUploadsOutput {
            bucket: Some(input.bucket),
            prefix: input.prefix.map(encode),
            delimiter: input.delimiter.map(encode),
            key_marker: input.key_marker.map(encode),
            upload_id_marker: input.upload_id_marker,
            next_key_marker: next_key.map(encode),
            next_upload_id_marker: next_id.flatten(),
            max_uploads: Some(most as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(is_truncated),
            uploads: Some(uploads),
            common_prefixes: Some(prefixes),
            ..Default::default()
        })
    }

    /// The first `most` entries in `scope`, with the time that each upload began.
    ///
    /// Keys are sealed, so this reads all of the bucket's uploads and keeps the first few.
    async fn first_uploads(
        &self,
        bucket: &str,
        scope: Scope<'_>,
        after_id: Option<&str>,
        most: usize,
    ) -> S3Result<BTreeMap<Position, SystemTime>> {
        let mut all = self.open_all(&format!("{UPLOADS}{bucket}/"), "");
        let mut first = BTreeMap::new();
        while let Some(upload) = all.try_next().await? {
            let Some(key) = upload.metadata.get(KEY) else { continue };
            if !key.starts_with(scope.prefix) {
                continue;
            }
            let (key, id) = match scope.common_prefix(key) {
                Some(common) => (common, None),
                None => (key, Some(last_segment(upload.info()))),
            };
            // The page before may have ended among the uploads of one key.
            let is_later_upload = key == scope.after && after_id.is_some() && id > after_id;
            if key > scope.after || is_later_upload {
                first.insert((key.to_owned(), id.map(str::to_owned)), upload.info().written_at());
            }
            if first.len() > most {
                first.pop_last();
            }
        }
        Ok(first)
    }
}
