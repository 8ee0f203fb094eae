//! The list of every key that a node was ever given.
//!
//! When a node is lost its certificate is often lost with it, and the admin is told to keep no copy
//! of its folder. This list is then what says which keys to revoke.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use staircase_net::config;
use staircase_proto::KeyId;

use super::folder;
use crate::shell::console::list;
use crate::shell::files::write_private;

/// By `node-N`, oldest key first.
type Keys = BTreeMap<String, Vec<KeyId>>;

fn load(dir: &Path) -> Result<Keys> {
    let file = folder::node_keys_file(dir);
    // Release 0.1.0 kept no list.
    Ok(if file.try_exists()? { config::load(&file)? } else { Keys::new() })
}

/// The keys that the list in `dir` has for a node.
pub(crate) fn of(dir: &Path, node: usize) -> Result<Vec<KeyId>> {
    Ok(load(dir)?.remove(&format!("node-{node}")).unwrap_or_default())
}

/// Adds a key to the list, unless it is there.
pub(crate) fn add(dir: &Path, node: usize, key: KeyId) -> Result<()> {
    let mut all = load(dir)?;
    let keys = all.entry(format!("node-{node}")).or_default();
    if keys.contains(&key) {
        return Ok(());
    }
    keys.push(key);
    let mut text = String::from(
        "# The ids of the keys that each node has had, for `staircase replace` to revoke. No secrets.\n",
    );
    for (node, keys) in all {
        text += &format!("{node} = [{}]\n", list(keys.iter().map(|key| format!("\"{key}\""))));
    }
    write_private(&folder::node_keys_file(dir), &text)
}
