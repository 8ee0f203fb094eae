//! A node's errors, and what a caller is told of each.

use std::io;
use std::path::{Path, PathBuf};

use staircase_proto::internal::{ManifestError, NEEDS_UPGRADE};
use staircase_proto::limits::{KEY_SHARE_LEN, MAX_NODES, MAX_PARTS, MAX_PARTS_READ_LEN};
use staircase_proto::v1::{self, Reason};
use staircase_proto::{ListenError, NameError};

/// Why a node could not start, or refused a call. No variant holds share bytes.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("cannot use the data folder {path:?}: {cause}")]
    Folder { path: PathBuf, cause: io::Error },
    #[error("the data folder {0:?} is in use by another node process")]
    Locked(PathBuf),
    #[error(
        "there is no node's data in {0:?}; if its disk is not mounted, mount it, and if the data is \
         lost, start the node blank with `staircase node init`"
    )]
    NoData(PathBuf),
    #[error(
        "{0:?} is not the data folder that this node last had; if its disk is not mounted, mount it"
    )]
    FolderNotInUse(PathBuf),
    #[error(
        "{0:?} is blank, so it is not a restored backup; if the node's disk is not mounted, mount it"
    )]
    Blank(PathBuf),
    #[error(
        "this node has run before, but there is no data in {0:?}; if its disk is not mounted, mount \
         it, and if the data is really lost, run `staircase node init`"
    )]
    HasRun(PathBuf),
    #[error(
        "the data folder {path:?} belongs to user {owner}, and this is user {user}; run this as the \
         node's user, who must own the folder, or the node could not open the new files"
    )]
    OtherUser { path: PathBuf, owner: u32, user: u32 },
    #[error("cannot write {path:?}, which names the node's earlier data folder: {cause}")]
    Claim { path: PathBuf, cause: io::Error },
    #[error("{0:?} is not empty; a blank node needs a new or empty folder")]
    NotEmpty(PathBuf),
    #[error("the data folder {path:?} belongs to node {found}, but this is node {expected}")]
    OtherNode { path: PathBuf, found: String, expected: String },
    #[error("the data folder {path:?} is damaged: its {part} is missing or unreadable")]
    DamagedFolder { path: PathBuf, part: &'static str },
    #[error(
        "the database in {0:?} is damaged; to keep the node's sound shares, run \
         `staircase node salvage` with the same config, and start the node again"
    )]
    DamagedDatabase(PathBuf),
    #[error(
        "cannot read the node's file `keys`, so nothing was salvaged or changed: {0}; try again once \
         it can be read, and if it is lost, replace the node"
    )]
    UnreadableKeys(io::Error),
    #[error(
        "parts of the database gave read errors, so nothing was changed (read errors: {read_errors}, \
         share files that would be erased: {ownerless_files}); check the disk and try again, or give \
         those parts up with --accept-read-errors"
    )]
    UnreadableDatabase { read_errors: u64, ownerless_files: u64 },
    #[error("the data has format {0}, from a newer release; upgrade to use it")]
    NewerFormat(u32),
    #[error("level {0} is from a newer release; upgrade this node to use it")]
    NewerLevel(u32),

    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    #[error("the request names no version")]
    NoVersion,
    #[error(
        "the counter {0} is higher than any write can have reached, or this node's clock is wrong"
    )]
    Counter(u64),
    #[error("the stream ended before its finish message, so nothing was stored")]
    Unfinished,
    #[error("an upload's id must have 16 bytes")]
    UploadId,
    #[error("the node has no such upload from this caller")]
    NoUpload,
    #[error("the stream would begin beyond what the node has of the upload")]
    UploadGap,
    #[error("the commit lacks the proof that its manifest asks for")]
    Proof,
    #[error("every message of a share must have the same number of steps, at most {MAX_NODES}")]
    StepCount,
    #[error("the bytes received do not match the steps and lengths in the finish message")]
    StepLengths,
    #[error("there must be one key share of {KEY_SHARE_LEN} bytes for each step")]
    KeyShares,
    #[error("the manifest gives this node no share")]
    NotOurShare,
    #[error(
        "the share was dealt with n = {}, k = {}, z = {}, but the cluster has n = {}, k = {}, z = {}; \
         correct the writer's config",
        dealt.n, dealt.k, dealt.z, record.n, record.k, record.z
    )]
    OtherScheme { dealt: v1::Scheme, record: v1::ClusterRecord },
    #[error("a cluster record needs k ≥ 1, z ≥ 1, k + z ≤ n, a level, and room for this node")]
    ClusterRecord,
    #[error("the node's cluster record was changed meanwhile")]
    ClusterRecordChanged,
    #[error("Commit takes a version with content, and Delete takes a tombstone")]
    WrongKind,
    #[error("a threshold must be one of the scheme's steps, {steps:?}, and {threshold} is not")]
    NotAStep { threshold: u32, steps: Vec<u32> },
    #[error("a read may have at most {MAX_NODES} ranges")]
    TooManyRanges,
    #[error("{length} bytes from {offset} are not within the share, which has {len}")]
    Range { offset: u64, length: u64, len: u64 },
    #[error("the share's threshold was raised to {0}")]
    Raised(u32),
    #[error("the node has no share of this version")]
    NoShare,
    #[error("this version is stored here with a different manifest")]
    OtherManifest,
    #[error("this version was never staged here, or was abandoned")]
    NotStaged,
    #[error("a reader can only finish a commit that it saw, of a version that is staged here")]
    ReaderCommit,
    #[error("this version, or a later one, is committed")]
    Committed,
    #[error("the node keeps this tombstone until `keep_tombstones_days` have passed")]
    TombstoneKept,
    #[error("the node was made blank or restored again after this repair began")]
    OtherJoining,
    #[error(
        "a link must name as many parts as its manifest has, by ascending number up to {MAX_PARTS}"
    )]
    PartList,
    #[error("the node has no sound share of part {0} that was staged for this name and scheme")]
    NoPart(u32),
    #[error(
        "a read of parts may have {MAX_PARTS_READ_LEN} bytes of shares, and as many of key shares"
    )]
    PartsReadTooLong,
    #[error("{NEEDS_UPGRADE}")]
    OldCaller,
    #[error(
        "this object is a part of an upload, which needs a newer release; upgrade this program"
    )]
    PartDropped,

    #[error("the node's stored {0} failed its checksum, or is missing or unreadable")]
    Damaged(&'static str),
    #[error("the node's disk is full")]
    Full,
    #[error("the node's disk is full: it has run out of inodes")]
    NoInodes,
    #[error("the node's disk failed: {0}")]
    Disk(io::Error),
    #[error("the node could not sync its disk earlier, and must be restarted")]
    SyncFailed,
    /// Callers know this error by its words, and take it for a lost connection.
    #[error("the node is stopping")]
    Stopping,
}

impl Error {
    /// For the operator of a node that is not running: says what to do about a damaged database.
    pub(crate) fn with_remedy(self, data: &Path) -> Self {
        match self {
            Self::Damaged("database") => Self::DamagedDatabase(data.to_owned()),
            other => other,
        }
    }

    /// A stored `part` that cannot be read is as good as rotten, unless the node is to blame.
    pub(crate) fn unreadable(part: &'static str, error: io::Error) -> Self {
        use rustix::io::Errno;
        match Errno::from_io_error(&error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::ACCESS) => Self::Disk(error),
            _ => Self::Damaged(part),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Disk(error),
        }
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        use Error::*;
        let reason = match &error {
            Name(_)
            | Manifest(_)
            | NoVersion
            | Counter(_)
            | Unfinished
            | UploadId
            | Proof
            | StepCount
            | StepLengths
            | KeyShares
            | NotOurShare
            | OtherScheme { .. }
            | ClusterRecord
            | NewerLevel(_)
            | WrongKind
            | NotAStep { .. }
            | PartList
            | PartsReadTooLong
            | OldCaller
            | PartDropped
            | TooManyRanges => Reason::Invalid,
            Range { .. } | Raised(_) | UploadGap => Reason::Range,
            NoShare | NoUpload | NoPart(_) => Reason::NotFound,
            ReaderCommit => Reason::Denied,
            OtherManifest | NotStaged | Committed | TombstoneKept | OtherJoining => {
                Reason::Conflict
            }
            ClusterRecordChanged => Reason::Conflict,
            Damaged(_) => Reason::Damaged,
            Full | NoInodes => Reason::Full,
            _ => Reason::Failed,
        };
        match reason {
            Reason::Damaged | Reason::Full | Reason::Failed => tracing::warn!(%error, "failed"),
            _ => tracing::debug!(%error, "refused"),
        }
        reason.status(error)
    }
}
