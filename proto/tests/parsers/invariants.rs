//! What must hold of any address, DNS names or certificate. The fuzz targets use this file too.

use staircase_proto::{Address, Certificate, ClusterId, Identity};

/// An address has one spelling, which is safe in a URL; an error is safe to print.
pub(crate) fn check_address(text: &str) {
    match text.parse::<Address>() {
        Ok(address) => {
            for address in [address.for_listening(), address] {
                let shown = address.to_string();
                assert_eq!(shown.parse::<Address>().unwrap(), address);
                let plain = |c| matches!(c, 'a'..='z' | '0'..='9') || "-._:[]".contains(c);
                assert!(shown.chars().all(plain) && shown.len() <= 253 + 6, "{shown:?}");
            }
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
}

/// The names in our domain are exactly those of the identity that they give, in whatever order.
pub(crate) fn check_names(names: &[&str]) -> Option<(ClusterId, Identity)> {
    let parsed = Identity::from_dns_names(names.iter().copied()).ok();
    assert_eq!(parsed, Identity::from_dns_names(names.iter().rev().copied()).ok());
    let (cluster, identity) = parsed.as_ref()?;
    check_identity(cluster, identity);
    let mut ours: Vec<_> = names.iter().map(|name| name.to_ascii_lowercase()).collect();
    ours.retain(|name| name.ends_with(".staircase.internal"));
    ours.sort();
    ours.dedup();
    let mut expected = identity.dns_names(cluster);
    expected.sort();
    assert_eq!(ours, expected);
    parsed
}

fn check_identity(cluster: &ClusterId, identity: &Identity) {
    match identity {
        Identity::Node(number) => assert!((1..=255).contains(number)),
        Identity::Client { roles, .. } => {
            assert!(!roles.is_empty() && roles.is_sorted_by(|a, b| a < b));
        }
        _ => {}
    }
    assert!(format!("{cluster} {identity}").bytes().all(|byte| matches!(byte, b' '..=b'~')));
}

/// A certificate never gives an identity whose names it does not spell out.
pub(crate) fn check_certificate(der: &[u8]) -> Option<Certificate> {
    let certificate = Certificate::parse(der).ok()?;
    check_identity(&certificate.cluster, &certificate.identity);
    for name in certificate.identity.dns_names(&certificate.cluster) {
        assert!(der.windows(name.len()).any(|bytes| bytes.eq_ignore_ascii_case(name.as_bytes())));
    }
    assert_eq!(certificate.key_id.to_string().try_into().ok(), Some(certificate.key_id));
    let _ = certificate.time_left();
    Some(certificate)
}

/// One DER element, of under 64 KiB.
pub(crate) fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let head = match (body.len() as u16).to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, body].concat()
}

/// A certificate with an empty signature, which the parser does not read. `expires` is a
/// GeneralizedTime, and `extensions` is DER that follows the subject alternative names.
pub(crate) fn certificate(
    names: &[&str],
    key: &[u8],
    expires: &[u8],
    extensions: &[u8],
) -> Vec<u8> {
    let sequence = |parts: &[&[u8]]| element(0x30, parts);
    let ed25519 = sequence(&[&element(6, &[&[0x2b, 0x65, 0x70]])]);
    let names: Vec<_> = names.iter().flat_map(|name| element(0x82, &[name.as_bytes()])).collect();
    let names =
        sequence(&[&element(6, &[&[0x55, 0x1d, 0x11]]), &element(4, &[&sequence(&[&names])])]);
    let signed = sequence(&[
        &element(0xa0, &[&element(2, &[&[2]])]),
        &element(2, &[&[1]]),
        &ed25519,
        &sequence(&[]),
        &sequence(&[&element(0x17, &[b"200101000000Z"]), &element(0x18, &[expires])]),
        &sequence(&[]),
        &sequence(&[&ed25519, &element(3, &[&[0], key])]),
        &element(0xa3, &[&sequence(&[&names, extensions])]),
    ]);
    sequence(&[&signed, &ed25519, &element(3, &[&[0]])])
}
