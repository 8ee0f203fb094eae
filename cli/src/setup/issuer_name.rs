//! Naming a certificate's issuer exactly as the CA names itself.
//!
//! TLS libraries find a certificate's CA by comparing the two names byte for byte. rcgen holds a name
//! as a map from field to value, which cannot express a field that repeats, several fields in one
//! place, or every type of string. So we put the CA's own bytes into what rcgen made, and sign again.

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::SigningKey;
use x509_parser::der_parser::asn1_rs::{Any, FromDer};

const SEQUENCE: u8 = 0x30;
const BIT_STRING: u8 = 0x03;

/// The issuer comes after the version, the serial number and the algorithm (RFC 5280, section 4.1).
const ALGORITHM_FIELD: usize = 2;
const ISSUER_FIELD: usize = 3;

const PEM_LINE_LEN: usize = 64;

/// The certificate `draft`, which `key` signed, with `issuer` as its issuer. Both are in DER, and the
/// result is in PEM.
pub(super) fn with_issuer(draft: &[u8], issuer: &[u8], key: &impl SigningKey) -> Result<String> {
    let malformed = "the new certificate is malformed";
    let signed_part = fields(draft).and_then(|parts| fields(parts.first()?));
    let mut signed_part = signed_part.context(malformed)?;
    *signed_part.get_mut(ISSUER_FIELD).context(malformed)? = issuer;
    let algorithm = signed_part[ALGORITHM_FIELD];
    let signed_part = encode(SEQUENCE, &signed_part);

    // A bit string starts with the number of bits that its last byte leaves unused.
    let signature = encode(BIT_STRING, &[&[0], &key.sign(&signed_part)?]);
    Ok(pem(&encode(SEQUENCE, &[&signed_part, algorithm, &signature])))
}

/// The whole encoding of each field of a sequence.
fn fields(sequence: &[u8]) -> Option<Vec<&[u8]>> {
    let mut rest = Any::from_der(sequence).ok()?.1.data;
    let mut fields = Vec::new();
    while !rest.is_empty() {
        let (after, _) = Any::from_der(rest).ok()?;
        fields.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    Some(fields)
}

/// A tag, a length, and `parts` one after the other.
fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let mut der = vec![tag];
    if content.len() < 0x80 {
        der.push(content.len() as u8);
    } else {
        // A longer length is given in as few bytes as it needs, after their number.
        let bytes = content.len().to_be_bytes();
        let needed = &bytes[content.len().leading_zeros() as usize / 8..];
        der.push(0x80 | needed.len() as u8);
        der.extend(needed);
    }
    der.extend(content);
    der
}

fn pem(der: &[u8]) -> String {
    let mut text = String::from("-----BEGIN CERTIFICATE-----\n");
    // Three bytes make four characters.
    for line in der.chunks(PEM_LINE_LEN / 4 * 3) {
        text += &STANDARD.encode(line);
        text.push('\n');
    }
    text + "-----END CERTIFICATE-----\n"
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair};
    use x509_parser::pem::parse_x509_pem;

    use super::*;

    #[test]
    fn any_issuer_is_kept_byte_for_byte_under_a_good_signature() {
        const SET: u8 = 0x31;
        let unit = |string_type, value: &[u8]| {
            let organizational_unit = [0x06, 3, 0x55, 4, 11];
            encode(SEQUENCE, &[&organizational_unit, &encode(string_type, &[value])])
        };
        let key = KeyPair::generate().unwrap();
        let draft = CertificateParams::default().self_signed(&key).unwrap();
        // UTF-8, numeric, printable, Teletex in Latin-1, and UTF-16; lengths of each form.
        let values: [(u8, &[u8]); 5] = [
            (12, &[b'a'; 300]),
            (18, &[b'1'; 128]),
            (19, &[b'a'; 127]),
            (20, b"\xFC"),
            (30, b"\0a"),
        ];
        for (string_type, value) in values {
            let field = unit(string_type, value);
            let single = encode(SET, &[&field]);
            let issuer = encode(SEQUENCE, &[&single, &single, &encode(SET, &[&field, &field])]);

            let text = with_issuer(draft.der(), &issuer, &key).unwrap();
            let (_, pem) = parse_x509_pem(text.as_bytes()).unwrap();
            let certificate = pem.parse_x509().unwrap();
            assert_eq!(certificate.issuer().as_raw(), issuer);
            certificate.verify_signature(Some(certificate.public_key())).unwrap();
        }
    }
}
