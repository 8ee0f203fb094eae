//! What a command checks before it touches a stopped node's folder. None of this changes anything.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use super::layout::{BLANK_IDENTITY, IDENTITY, KEYS};
use super::{claim, lock};
use crate::config::NodeConfig;
use crate::error::Error;

/// Files are private to the user who makes them, so those that root made would shut the node out.
pub(crate) fn require_owner(config: &NodeConfig) -> Result<(), Error> {
    // Opening the folder says what is wrong with one that is not there.
    let Ok(folder) = fs::metadata(&config.data) else { return Ok(()) };
    let user = rustix::process::geteuid().as_raw();
    if folder.uid() != user {
        return Err(Error::OtherUser { path: config.data.clone(), owner: folder.uid(), user });
    }
    Ok(())
}

/// A blank folder may be the one that `init` left beneath a mount point.
pub(crate) fn refuse_blank(config: &NodeConfig) -> Result<(), Error> {
    let path = &config.data;
    let failed = |cause| Error::Folder { path: path.clone(), cause };
    let has = |file| path.join(file).try_exists().map_err(failed);
    if has(BLANK_IDENTITY)? && !has(IDENTITY)? {
        return Err(Error::Blank(path.clone()));
    }
    Ok(())
}

/// If a node has run and its folder is now empty, its disk may only have failed to mount.
pub(crate) fn refuse_vanished_data(config: &NodeConfig) -> Result<(), Error> {
    let is_gone =
        lock::is_empty(&config.data).unwrap_or_else(|error| error.kind() == ErrorKind::NotFound);
    if is_gone && claim::says_started(config) {
        return Err(Error::HasRun(config.data.clone()));
    }
    Ok(())
}

/// Opening the folder would make an empty key file, and every share would then look erased.
pub(crate) fn require_key_file(config: &NodeConfig) -> Result<(), Error> {
    fs::metadata(config.data.join(KEYS)).map(drop).map_err(Error::UnreadableKeys)
}
