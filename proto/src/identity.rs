//! Who a certificate says that its holder is.
//!
//! An identity is written as DNS names in the certificate's subject alternative names, so that any
//! CA can issue it and any TLS library can check a server's. In the cluster `home`:
//!
//! | Holder | Names |
//! |---|---|
//! | Node 3 | `node-3.home.staircase.internal` |
//! | A dealer | `dealer.home.staircase.internal` |
//! | The client `web` | One for each role, such as `web.reader.home.staircase.internal` |

use std::fmt;
use std::str::FromStr;

use crate::cluster_id::{ClusterId, is_label};
use crate::limits::MAX_NODES;

const DOMAIN: &str = "staircase.internal";

/// What a client may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// May read and list.
    Reader,
    /// May store, delete and list, but gets no share bytes, key shares or plaintext.
    Writer,
    /// May do all that, and change thresholds.
    Admin,
}

/// The holder of a certificate.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// A node, from 1. It has no role, and so can call nothing.
    Node(usize),
    /// A dealer. It serves as one, and calls nodes as an admin.
    Dealer,
    /// A person or a program.
    Client {
        /// What the logs call it.
        name: String,
        /// In order, and at least one.
        roles: Vec<Role>,
    },
}

/// What is wrong with an identity.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum IdentityError {
    #[error("a role must be reader, writer or admin")]
    Role,
    #[error("a holder's name must be 1 to 63 lower-case letters, digits and inner hyphens")]
    Name,
    #[error("its DNS names under {DOMAIN} must name exactly one node, dealer or client")]
    Names,
}

impl Role {
    fn as_str(self) -> &'static str {
        match self {
            Self::Reader => "reader",
            Self::Writer => "writer",
            Self::Admin => "admin",
        }
    }
}

impl FromStr for Role {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, IdentityError> {
        let all = [Self::Reader, Self::Writer, Self::Admin];
        all.into_iter().find(|role| role.as_str() == text).ok_or(IdentityError::Role)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Identity {
    /// A client with these roles.
    pub fn client(name: &str, roles: &[Role]) -> Result<Self, IdentityError> {
        if !is_label(name) {
            return Err(IdentityError::Name);
        }
        if roles.is_empty() {
            return Err(IdentityError::Role);
        }
        let mut roles = roles.to_vec();
        roles.sort_unstable();
        roles.dedup();
        Ok(Self::Client { name: name.to_owned(), roles })
    }

    /// Whether the holder may act as `role`.
    pub fn has(&self, role: Role) -> bool {
        match self {
            Self::Node(_) => false,
            Self::Dealer => true,
            Self::Client { roles, .. } => roles.contains(&role) || roles.contains(&Role::Admin),
        }
    }

    /// The names that a certificate for this identity has.
    pub fn dns_names(&self, cluster: &ClusterId) -> Vec<String> {
        let labels = match self {
            Self::Node(number) => vec![format!("node-{number}")],
            Self::Dealer => vec!["dealer".to_owned()],
            Self::Client { name, roles } => {
                roles.iter().map(|role| format!("{name}.{role}")).collect()
            }
        };
        labels.into_iter().map(|labels| format!("{labels}.{cluster}.{DOMAIN}")).collect()
    }

    /// The inverse of [`dns_names`](Self::dns_names). Names outside our domain are ignored.
    pub fn from_dns_names<'a>(
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<(ClusterId, Self), IdentityError> {
        let mut found: Option<(ClusterId, Self)> = None;
        let suffix = format!(".{DOMAIN}");
        for name in names.into_iter().map(str::to_ascii_lowercase) {
            let Some(labels) = name.strip_suffix(&suffix) else { continue };
            let (cluster, mut identity) = Self::from_labels(labels).ok_or(IdentityError::Names)?;
            if let Some((earlier_cluster, earlier)) = found {
                if earlier_cluster != cluster {
                    return Err(IdentityError::Names);
                }
                identity = earlier.with_roles_of(identity)?;
            }
            found = Some((cluster, identity));
        }
        found.ok_or(IdentityError::Names)
    }

    /// Only a client may have several DNS names, and they may differ only in the role.
    fn with_roles_of(self, other: Self) -> Result<Self, IdentityError> {
        if let Self::Client { name, roles } = self
            && let Self::Client { name: other_name, roles: other_roles } = other
            && name == other_name
        {
            return Self::client(&name, &[roles, other_roles].concat());
        }
        Err(IdentityError::Names)
    }

    /// Reads one DNS name, less our domain.
    fn from_labels(labels: &str) -> Option<(ClusterId, Self)> {
        let (holder, cluster) = labels.rsplit_once('.')?;
        let identity = match holder.split_once('.') {
            Some((name, role)) => Self::client(name, &[role.parse().ok()?]).ok()?,
            None if holder == "dealer" => Self::Dealer,
            // Comparing with the right spelling refuses the others, such as `node-07`.
            None => Self::Node((1..=MAX_NODES).find(|number| holder == format!("node-{number}"))?),
        };
        Some((cluster.to_owned().try_into().ok()?, identity))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(number) => write!(f, "node {number}"),
            Self::Dealer => f.write_str("the dealer"),
            Self::Client { name, roles } => {
                let roles: Vec<_> = roles.iter().map(|role| role.as_str()).collect();
                write!(f, "{name} ({})", roles.join(", "))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(labels: &[&str]) -> Option<Identity> {
        let names: Vec<_> = labels.iter().map(|labels| format!("{labels}.{DOMAIN}")).collect();
        let names = names.iter().map(String::as_str).chain(["host.example"]);
        Identity::from_dns_names(names).ok().map(|(_, identity)| identity)
    }

    #[test]
    fn a_certificate_has_exactly_one_holder() {
        assert_eq!(parse(&["Node-7.c"]), Some(Identity::Node(7)));
        assert_eq!(parse(&["dealer.c"]), Some(Identity::Dealer));
        let both = Identity::client("al", &[Role::Reader, Role::Writer]).ok();
        assert_eq!(parse(&["al.writer.c", "al.reader.c"]), both);
        for labels in [
            &[][..],
            &["node-0.c"],
            &["node-07.c"],
            &["*.c"],
            &["*.admin.c"],
            &["al.root.c"],
            &["node-1.c", "node-2.c"],
            &["node-1.c", "al.admin.c"],
            &["al.reader.c", "bo.admin.c"],
            &["al.reader.c", "al.admin.other"],
        ] {
            assert_eq!(parse(labels), None, "{labels:?}");
        }
    }
}
