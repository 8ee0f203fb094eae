//! Listing a bucket's uploads, and an upload's parts.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt};
use s3s::S3Result;
use s3s::dto;

use super::{KEY, UPLOADS, last_segment, parts_of};
use crate::conditions::to_second;
use crate::facts::with_checksum;
use crate::listing::{Scope, encoder, owner, page_len};
use crate::store::Store;

fn standard() -> Option<dto::StorageClass> {
    Some(dto::StorageClass::from_static(dto::StorageClass::STANDARD))
}

fn initiator() -> Option<dto::Initiator> {
    let dto::Owner { id, display_name } = owner();
    Some(dto::Initiator { id, display_name })
}

impl Store {
    pub(crate) async fn parts(&self, input: dto::ListPartsInput) -> S3Result<dto::ListPartsOutput> {
        let upload = self.find_upload(&input.bucket, &input.key, &input.upload_id).await?;
        let (most, after) = (page_len(input.max_parts)?, input.part_number_marker.unwrap_or(0));
        let describe = |source: crate::store::Source| {
            let part = dto::Part {
                part_number: last_segment(source.object()).parse().ok(),
                size: Some(source.object().size as i64),
                last_modified: Some(to_second(source.object().written_at())),
                e_tag: source.facts.stored_etag(),
                ..Default::default()
            };
            with_checksum!(part, source.facts.checksum())
        };
        let all =
            self.open_all(&parts_of(&upload.path), &upload.part(after.clamp(0, super::MAX_PARTS)));
        let mut parts: Vec<_> = all.take(most + 1).map_ok(describe).try_collect().await?;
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

    /// Keys are sealed, so every page reads all of the bucket's uploads and keeps the first few.
    pub(crate) async fn uploads(
        &self,
        input: dto::ListMultipartUploadsInput,
    ) -> S3Result<dto::ListMultipartUploadsOutput> {
        let (most, encode) = (page_len(input.max_uploads)?, encoder(input.encoding_type.as_ref())?);
        let scope = Scope::new([&input.prefix, &input.delimiter, &input.key_marker]);
        let after_id = input.upload_id_marker.as_deref().filter(|id| !id.is_empty());
        self.require_bucket(&input.bucket).await?;
        // A common prefix has no id.
        let (mut all, mut page) =
            (self.open_all(&format!("{UPLOADS}{}/", input.bucket), ""), BTreeMap::new());
        while let Some(upload) = all.try_next().await? {
            let Some(key) = upload.facts.get(KEY).filter(|key| key.starts_with(scope.prefix))
            else {
                continue;
            };
            let (key, id) = scope
                .common_prefix(key)
                .map_or((key, Some(last_segment(upload.object()))), |common| (common, None));
            if key > scope.after || (key == scope.after && after_id.is_some() && id > after_id) {
                page.insert((key.to_owned(), id.map(str::to_owned)), upload.object().written_at());
            }
            if page.len() > most + 1 {
                page.pop_last();
            }
        }
        let is_truncated = page.len() > most && page.pop_last().is_some();
        let (next_key, next_id) = page.keys().next_back().cloned().unzip();
        let (mut uploads, mut prefixes) = (Vec::new(), Vec::new());
        for ((key, upload_id), initiated) in page {
            let (key, initiated) = (Some(encode(key)), Some(to_second(initiated)));
            match upload_id {
                None => prefixes.push(dto::CommonPrefix { prefix: key }),
                _ => uploads.push(dto::MultipartUpload {
                    key,
                    upload_id,
                    initiated,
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
}
