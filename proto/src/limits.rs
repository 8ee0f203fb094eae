//! The limits that both ends of a connection rely on. Their values may change between releases.

use std::time::Duration;

/// Bytes in a name. It is the limit of S3 keys.
pub const MAX_NAME_LEN: usize = 1024;

/// Nodes in a cluster, and so shares, steps and ranges in a read: GF(2^8) has 255 non-zero points.
pub const MAX_NODES: usize = 255;

/// The level of a cluster that writes only what release 0.1.0 reads.
pub const FIRST_LEVEL: u32 = 1;

/// The highest level that this release knows. A new cluster starts at it.
pub const NEWEST_LEVEL: u32 = 2;

/// The first level at which versions may be linked from parts.
pub const LINKING_LEVEL: u32 = 2;

/// Parts in a multipart upload, which are numbered from 1. It is the limit of S3.
pub const MAX_PARTS: u32 = 10_000;

/// Bytes in what the names of an upload's parts start with. It keeps a linked version's manifest small.
pub const MAX_UPLOAD_PREFIX_LEN: usize = 256;

/// Share bytes in one `ReadParts`. With as many bytes of key shares, the reply still fits a message.
pub const MAX_PARTS_READ_LEN: usize = 256 << 10;

/// Bytes in a key share.
pub const KEY_SHARE_LEN: usize = 32;

/// Bytes in a request that is not an upload. The largest, a manifest at n = 255, takes about 4 KiB.
pub const MAX_REQUEST_LEN: usize = 64 << 10;

/// Bytes in one gRPC message. It is the default of gRPC libraries, so callers need no setting.
pub const MAX_MESSAGE_LEN: usize = 4 << 20;

/// Bytes in one message from a node. It is low because parsing a hostile message can take a hundred
/// times its size in memory.
pub const MAX_REPLY_LEN: usize = 576 << 10;

/// Payload bytes that we put in one message of a download: enough to make the cost per message
/// small, and little enough to arrive within [`IDLE_TIMEOUT`] on a slow link.
pub const CHUNK_LEN: usize = 256 << 10;

/// Share bytes that a node puts in one message. At the default scheme that is a whole step of a
/// reader's window, which the reader can then use without a copy.
pub const READ_LEN: usize = 516 << 10;

/// The longest first step that comes with `Open`. It is small because it is sent whole, even to a
/// reader that wants only a range.
pub const MAX_OPENED_LEN: u64 = 8 << 10;

/// Names in one page of a listing.
pub const MAX_PAGE_NAMES: usize = 1000;

/// Staged versions that a node reports for one name, which keeps a `NameState` within a message.
pub const MAX_STAGED_REPORTED: usize = 64;

/// How long a caller waits for a node's next message before it gives the node up.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// How often a read shows that it is alive, even while it is paused.
pub const HEARTBEAT: Duration = Duration::from_secs(5);

/// The names to put in a page when a request asks for `limit`, where 0 means as many as allowed.
pub fn page_len(limit: u32) -> usize {
    if limit == 0 { MAX_PAGE_NAMES } else { MAX_PAGE_NAMES.min(limit as usize) }
}
