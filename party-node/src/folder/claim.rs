//! Telling a node's data folder from one that its disk was mounted over.
//!
//! A folder that is hidden by a mount shows again when the disk fails to mount, and nothing in it
//! can know that. So each folder has a random id, and a file beside the config, the *claim*, says
//! which folder is in use. A node starts only from a folder that bears the claim out.
//!
//! Where there is no claim, any folder of the node's will do. That keeps read-only configs working,
//! and the folders of 0.1.0, which have no id, get a claim at their next start.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::Deserialize;

use super::PRIVATE_FILE;
use crate::config::NodeConfig;
use crate::error::Error;

/// More than any claim has, and less than a sector, so that a crash does not tear one.
const MAX_LEN: u64 = 512;

/// What a folder is: the claim that it bears out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub(super) struct Claim {
    /// The folder's id. 0 if 0.1.0 made it.
    pub(super) folder: u32,
    /// Whether the node has ever started from it.
    pub(super) started: bool,
}

impl Claim {
    /// Whether the node may start from `found`, when this is the claim.
    fn allows(self, found: Self) -> bool {
        let is_same = self.folder == found.folder;
        match (self.started, found.started) {
            (false, false) => is_same,
            // Even with the same id: the blank folder was then copied to the disk, and left behind.
            (true, false) => false,
            // The folder that was made since has never run, so this one has forgotten nothing.
            (false, true) => true,
            // 0.1.0 makes folders without changing the claim, so nothing is known of those.
            (true, true) => is_same || found.folder == 0,
        }
    }

    /// `None` if the file is missing, empty or unreadable.
    fn read(path: &Path) -> Option<Self> {
        Self::try_read(path).unwrap_or_else(|cause| {
            tracing::warn!(
                ?path,
                %cause,
                "cannot read the claim, so a disk that is not mounted may go unnoticed"
            );
            None
        })
    }

    fn try_read(path: &Path) -> io::Result<Option<Self>> {
        let mut text = String::new();
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?.take(MAX_LEN).read_to_string(&mut text)?,
        };
        if text.trim().is_empty() {
            return Ok(None);
        }
        toml::from_str(&text).map(Some).map_err(|_| io::ErrorKind::InvalidData.into())
    }
}

/// Whether the claim says that the node has started from some folder.
pub(super) fn says_started(config: &NodeConfig) -> bool {
    config.claim_file.as_deref().and_then(Claim::read).is_some_and(|claim| claim.started)
}

/// Refuses a folder that is not the one in use.
pub(super) fn check(config: &NodeConfig, found: Claim) -> Result<(), Error> {
    let claim = config.claim_file.as_deref().and_then(Claim::read);
    if claim.is_some_and(|claim| !claim.allows(found)) {
        return Err(Error::FolderNotInUse(config.data.clone()));
    }
    Ok(())
}

/// Durably makes `claim` the claim. With `None` the file is left empty, for a service manager that
/// can let a node write only to files that exist.
///
/// That the file cannot be written is an error only if what it says would refuse the folder.
pub(super) fn write(config: &NodeConfig, claim: Option<Claim>) -> Result<(), Error> {
    let Some(path) = &config.claim_file else { return Ok(()) };
    let old = Claim::read(path);
    if claim.is_some() && old == claim {
        return Ok(());
    }
    let text = claim.map_or_else(String::new, |Claim { folder, started }| {
        format!(
            "# The data folder in use. The node writes this.\nfolder = {folder}\nstarted = {started}\n"
        )
    });
    let Err(cause) = overwrite(path, &text) else { return Ok(()) };
    if old.is_some_and(|old| claim.is_none_or(|claim| !old.allows(claim))) {
        return Err(Error::Claim { path: path.clone(), cause });
    }
    tracing::info!(?path, %cause, "cannot note which data folder is in use");
    Ok(())
}

/// In place, since the folder around the file may be read-only.
fn overwrite(path: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(PRIVATE_FILE)
        .open(path)?;
    file.write_all(text.as_bytes())?;
    file.set_len(text.len() as u64)?;
    file.sync_all()?;
    File::open(std::path::absolute(path)?.with_file_name(""))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn which_folders_a_claim_allows() {
        let blank = |folder| Claim { folder, started: false };
        let used = |folder| Claim { folder, started: true };
        for (claim, found, is_allowed, why) in [
            (blank(1), blank(1), true, "a first start"),
            (blank(1), used(1), true, "a start that could not write the claim"),
            (blank(2), used(1), true, "the disk is back, after a needless `node init`"),
            (used(0), used(0), true, "a folder of 0.1.0"),
            (used(1), used(0), true, "0.1.0 has replaced the folder"),
            (blank(2), blank(1), false, "beneath a disk that has not run yet"),
            (used(0), blank(0), false, "beneath a disk of 0.1.0"),
            (used(2), used(1), false, "tried out, and then mounted over"),
        ] {
            assert_eq!(claim.allows(found), is_allowed, "{why}");
        }
    }
}
