//! What callers and nodes agree on about parts, and the versions that are linked from them.

use crate::limits::{MAX_PARTS, MAX_UPLOAD_PREFIX_LEN};
use crate::manifest::{HASH_LEN, ManifestError};
use crate::{Name, NameError, v1};

/// What a linked version has in place of a key hash. No key has this hash, so a caller of release
/// 0.1.0 opens nothing. And if it sends the manifest on without `linked`, that shows.
pub const LINKED_MARK: &[u8; HASH_LEN] = b"linked object: upgrade to use it";

/// What such a caller is told.
pub const NEEDS_UPGRADE: &str =
    "this object is linked from parts, which needs a newer release; upgrade this program";

/// No step is this long, so the lengths of 255 steps add up within a `u64`.
const STEP_LEN_LIMIT: u64 = 1 << 55;

/// The name of a part. It has five digits, so that parts are listed in the order of their numbers.
pub fn part_name(upload: &str, number: u32) -> Result<Name, NameError> {
    Name::new(&format!("{upload}{number:05}"))
}

/// Checks the fields of `content` that are about parts.
pub(crate) fn check(content: &v1::Content, scheme: &v1::Scheme) -> Result<(), ManifestError> {
    let is_part = !content.part_of.is_empty();
    if is_part {
        Name::new(&content.part_of)?;
    }
    let is_marked = content.key_hash[..] == LINKED_MARK[..];
    let Some(linked) = &content.linked else {
        return if is_marked { Err(ManifestError::LinkDropped) } else { Ok(()) };
    };
    let is_valid = is_marked
        && !is_part
        && (1..=MAX_UPLOAD_PREFIX_LEN).contains(&linked.upload.len())
        && (1..=MAX_PARTS).contains(&linked.parts)
        && linked.step_lengths.len() == scheme.steps.len()
        && linked.step_lengths.iter().all(|&len| len < STEP_LEN_LIMIT)
        && linked.key_hash.len() == HASH_LEN
        && linked.numbers_hash.len() == HASH_LEN;
    if is_valid { Ok(()) } else { Err(ManifestError::Linked) }
}
