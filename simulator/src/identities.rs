//! Names and certificates. Nothing connects, so these only tell callers and nodes who is who.

use std::sync::LazyLock;

use rcgen::{CertificateParams, KeyPair};
use staircase_proto::{Address, ClusterId, Credentials, Identity, NodeNumber, Role};

pub(crate) fn cluster() -> ClusterId {
    ClusterId::try_from("simulated".to_owned()).expect("the id is valid")
}

pub(crate) fn address(node: NodeNumber) -> Address {
    format!("node-{node}.invalid:7000").parse().expect("the address is valid")
}

/// The certificate of a caller with `role`. Its key is random, and no decision depends on it.
pub(crate) fn credentials(role: Role) -> Credentials {
    static READER: LazyLock<Credentials> = LazyLock::new(|| issue(&[Role::Reader]));
    static WRITER: LazyLock<Credentials> = LazyLock::new(|| issue(&[Role::Reader, Role::Writer]));
    static ADMIN: LazyLock<Credentials> = LazyLock::new(|| issue(&[Role::Admin]));
    match role {
        Role::Reader => READER.clone(),
        Role::Writer => WRITER.clone(),
        _ => ADMIN.clone(),
    }
}

fn issue(roles: &[Role]) -> Credentials {
    let identity = Identity::client("caller", roles).expect("the name is valid");
    let key = KeyPair::generate().expect("a key can be made");
    let request = CertificateParams::new(identity.dns_names(&cluster()));
    let certificate = request.and_then(|request| request.self_signed(&key));
    let pem = certificate.expect("the names are valid").pem();
    Credentials::from_pem(pem.as_bytes(), pem.as_bytes(), key.serialize_pem().as_bytes())
        .expect("the certificate is valid")
}
