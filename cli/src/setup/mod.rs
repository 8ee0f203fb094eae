//! Commands that set a cluster up, and make its certificates. None of them talks to a server.

pub(crate) mod authority;
pub(crate) mod cert;
pub(crate) mod folder;
pub(crate) mod init;
mod issuer_name;
pub(crate) mod node_keys;
