//! Where things are in the folder that `init` writes.
//!
//! Each server has a subfolder with its config and its credentials, so that a site can be given its
//! own and nothing else.

use std::path::{Path, PathBuf};

/// The CA's certificate, of which every holder has a copy.
pub(crate) const CA_FILE: &str = "ca.pem";
/// The CA's key, which is in the CA's folder alone.
pub(crate) const CA_KEY_FILE: &str = "ca-key.pem";
/// A holder's certificate.
pub(crate) const CERT_FILE: &str = "cert.pem";
/// A holder's key.
pub(crate) const KEY_FILE: &str = "key.pem";
/// A node's config.
pub(crate) const NODE_FILE: &str = "node.toml";

pub(crate) fn client_file(dir: &Path) -> PathBuf {
    dir.join("client.toml")
}

pub(crate) fn dealer_file(dir: &Path) -> PathBuf {
    dir.join("dealer").join("dealer.toml")
}

pub(crate) fn gateway_file(dir: &Path) -> PathBuf {
    dir.join("gateway").join("gateway.toml")
}

/// The environment variables that point an S3 client at the gateway.
pub(crate) fn s3_env_file(dir: &Path) -> PathBuf {
    dir.join("gateway").join("s3.env")
}

pub(crate) fn node_file(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("node-{number}")).join(NODE_FILE)
}

/// The ids of the keys that each node has had.
pub(crate) fn node_keys_file(dir: &Path) -> PathBuf {
    dir.join("keys-of-nodes.toml")
}

/// It is there while a node is being replaced.
pub(crate) fn replacement_file(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("replacing-node-{number}.toml"))
}

pub(crate) fn ca_folder(dir: &Path) -> PathBuf {
    dir.join("ca")
}

/// The config line that names a holder's credentials. `subfolder` leads to them from the config
/// file, and is empty or ends in a slash.
pub(crate) fn tls_line(subfolder: &str) -> String {
    format!(
        "tls = {{ ca = \"{subfolder}{CA_FILE}\", cert = \"{subfolder}{CERT_FILE}\", \
         key = \"{subfolder}{KEY_FILE}\" }}\n"
    )
}
