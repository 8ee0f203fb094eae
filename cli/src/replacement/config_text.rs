//! Changing values in a config file, and leaving its comments and its layout as they are.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use atomic_write_file::AtomicWriteFile;
use serde::Deserialize;
use staircase_client::ClientConfig;
use staircase_dealer::DealerConfig;
use staircase_gateway::GatewayConfig;
use staircase_net::config;
use staircase_proto::{Address, ClusterId, ConfigError, KeyId};
use toml::Spanned;
use zeroize::Zeroizing;

use crate::setup::folder::{CA_FILE, CERT_FILE, KEY_FILE};

/// The text of any kind of config.
pub(super) struct ConfigText {
    pub(super) path: PathBuf,
    /// A gateway's has secrets.
    text: Zeroizing<String>,
    pub(super) is_changed: bool,
}

/// The values that a replacement reads or changes, each with its place in the text.
#[derive(Deserialize)]
struct Values {
    cluster: Option<Spanned<ClusterId>>,
    listen: Option<Spanned<Address>>,
    nodes: Option<Vec<Spanned<Address>>>,
    revoked: Option<Spanned<Vec<KeyId>>>,
    tls: Option<TlsFiles>,
    /// A dealer and a gateway have the rest in this table.
    client: Option<Box<Values>>,
}

#[derive(Deserialize)]
struct TlsFiles {
    ca: Spanned<String>,
    cert: Spanned<String>,
    key: Spanned<String>,
}

impl ConfigText {
    /// Reads a config, which must be one of `cluster`.
    pub(super) fn read(path: &Path, cluster: &ClusterId) -> Result<Self> {
        // This names the line of a mistake.
        config::load::<Values>(path)?;
        let config = Self { path: path.to_owned(), text: config::read(path)?, is_changed: false };
        let is_ours = config.values()?.cluster.is_some_and(|found| found.get_ref() == cluster);
        ensure!(is_ours, "{path:?} is not a config of cluster {cluster}");
        Ok(config)
    }

    /// Reads the config of a client, a dealer or a gateway. It fails for a mistake anywhere in it: the
    /// process that follows the file would reject our edit along with the mistake.
    pub(super) fn read_callers(path: &Path, cluster: &ClusterId) -> Result<Self> {
        let config = Self::read(path, cluster)?;
        let table: toml::Table = config::load(path)?;
        let loaded = match (table.contains_key("keys"), table.contains_key("client")) {
            (true, _) => GatewayConfig::load(path).map(drop),
            (false, true) => DealerConfig::load(path).map(drop),
            (false, false) => ClientConfig::load(path).map(drop),
        };
        match loaded {
            // Its key may well be on another machine only.
            Ok(()) | Err(ConfigError::Read { .. }) => Ok(config),
            Err(mistake) => Err(mistake.into()),
        }
    }

    /// A config that is in no file yet.
    pub(super) fn new(path: PathBuf, text: String) -> Self {
        Self { path, text: text.into(), is_changed: true }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    fn values(&self) -> Result<Values> {
        // The parser's own message would quote a line, which may have a secret.
        let mut values: Values = toml::from_str(&self.text).map_err(|_| self.cannot_edit())?;
        Ok(values.client.take().map_or(values, |client| *client))
    }

    fn cannot_edit(&self) -> anyhow::Error {
        anyhow!("cannot edit {:?} as it is laid out; give it `revoked = []` by hand", self.path)
    }

    pub(super) fn revoked(&self) -> Result<Vec<KeyId>> {
        Ok(self.values()?.revoked.map(Spanned::into_inner).unwrap_or_default())
    }

    /// Adds `key` to `revoked`, on a line of its own with `comment`.
    pub(super) fn revoke(&mut self, key: KeyId, comment: &str) -> Result<()> {
        if self.revoked()?.contains(&key) {
            return Ok(());
        }
        let newline = if self.text.contains("\r\n") { "\r\n" } else { "\n" };
        let entry = format!("{newline}    \"{key}\", # {comment}");
        let values = self.values()?;
        if let Some(list) = values.revoked {
            let inside = list.span().start + "[".len();
            // What followed the bracket must not become part of our comment.
            let rest = if self.text[inside..].starts_with(newline) { "" } else { newline };
            self.splice(inside..inside, &format!("{entry}{rest}"));
        } else {
            // The line after `cluster` is in the right table.
            let cluster = values.cluster.ok_or_else(|| self.cannot_edit())?.span().end;
            let rest_of_line = self.text[cluster..].find(['\r', '\n']);
            let end = rest_of_line.map_or(self.text.len(), |len| cluster + len);
            self.splice(end..end, &format!("{newline}revoked = [{entry}{newline}]"));
        }
        if self.revoked()?.contains(&key) { Ok(()) } else { Err(self.cannot_edit()) }
    }

    /// In a caller's config, gives one of `n` nodes an address.
    pub(super) fn set_node(&mut self, node: usize, n: usize, address: &Address) -> Result<()> {
        let nodes = self.values()?.nodes.unwrap_or_default();
        let path = &self.path;
        ensure!(nodes.len() == n, "{path:?} lists {} nodes, and the cluster has {n}", nodes.len());
        for (other, listed) in (1..).zip(&nodes) {
            let is_taken = other != node && listed.get_ref() == address;
            ensure!(!is_taken, "{address} is the address of node {other} in {path:?}");
        }
        self.set_address(&nodes[node - 1], address);
        Ok(())
    }

    /// In a node's config, sets where it listens.
    pub(super) fn set_listen(&mut self, address: &Address) -> Result<()> {
        let listen = self.values()?.listen;
        let listen = listen.with_context(|| format!("{:?} has no `listen`", self.path))?;
        self.set_address(&listen, address);
        Ok(())
    }

    /// Points `tls` at the usual files beside the config.
    pub(super) fn set_credentials_beside(&mut self) -> Result<()> {
        let Some(TlsFiles { ca, cert, key }) = self.values()?.tls else { return Ok(()) };
        let mut files = [(ca, CA_FILE), (cert, CERT_FILE), (key, KEY_FILE)];
        // The last goes first, so that the others stay in their places.
        files.sort_by_key(|(value, _)| std::cmp::Reverse(value.span().start));
        for (value, file) in files {
            self.splice(value.span(), &format!("\"{file}\""));
        }
        Ok(())
    }

    fn set_address(&mut self, old: &Spanned<Address>, new: &Address) {
        if old.get_ref() != new {
            self.splice(old.span(), &format!("\"{new}\""));
        }
    }

    fn splice(&mut self, range: Range<usize>, text: &str) {
        self.text.replace_range(range, text);
        self.is_changed = true;
    }

    /// Replaces the file all at once, in UTF-8. It keeps its owner and its mode, since a server that
    /// runs as another user may be following it.
    pub(super) fn save(&self) -> Result<()> {
        let write = || {
            // Through a symbolic link, it is the link's target that is replaced.
            let mut file = AtomicWriteFile::open(fs::canonicalize(&self.path)?)?;
            file.write_all(self.text.as_bytes())?;
            file.commit()
        };
        write().with_context(|| format!("cannot write {:?}", self.path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(digit: &str) -> KeyId {
        digit.repeat(64).try_into().unwrap()
    }

    #[test]
    fn only_the_values_change_however_the_file_is_laid_out() {
        let [old, new] = [key("a"), key("b")];
        for (before, after) in [
            ("revoked = [] # none", "revoked = [\n    NEW, # why\n] # none"),
            ("revoked=[OLD]", "revoked=[\n    NEW, # why\nOLD]"),
            ("revoked = [\n  OLD # lost\n]", "revoked = [\n    NEW, # why\n  OLD # lost\n]"),
            ("revoked = [NEW]", "revoked = [NEW]"),
            ("# revoked = []", "revoked = [\n    NEW, # why\n]\n# revoked = []"),
        ] {
            for (head, newline) in [("", "\n"), ("listen = 'a:2'\n[client]\n", "\r\n")] {
                let file = |revoked: &str, node_2| {
                    format!("{head}cluster = 'c' # é\n{revoked}\nnodes = ['a:1', {node_2}] # a:2")
                        .replace("OLD", &format!("'{old}'"))
                        .replace("NEW", &format!("\"{new}\""))
                        .replace('\n', newline)
                };
                let mut config = ConfigText::new("file".into(), file(before, "'a:2'"));
                config.revoke(new, "why").unwrap();
                config.set_node(2, 2, &"b:2".parse().unwrap()).unwrap();
                assert_eq!(config.text(), file(after, "\"b:2\""));
            }
        }
    }

    #[test]
    fn a_revocation_that_would_land_in_the_wrong_table_is_refused() {
        let mut config = ConfigText::new("file".into(), "client.cluster = 'c'\n".into());
        assert!(config.revoke(key("a"), "why").unwrap_err().to_string().contains("by hand"));
    }
}
