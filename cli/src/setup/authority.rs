//! The cluster's certificate authority. Nothing needs it at run time.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, SerialNumber, SubjectPublicKeyInfo,
};
use staircase_net::config;
use staircase_proto::{Certificate, ClusterId, Credentials, Identity, KeyId};
use time::{Duration, OffsetDateTime};
use x509_parser::extensions::ParsedExtension;
use x509_parser::pem::{Pem, parse_x509_pem};
use zeroize::Zeroizing;

use super::folder::{CA_FILE, CA_KEY_FILE, CERT_FILE, KEY_FILE};
use super::issuer_name::with_issuer;
use crate::shell::console::note;
use crate::shell::files::{private_folder, write_private};

/// How long a certificate lasts, unless the operator says otherwise.
pub(crate) const DEFAULT_DAYS: u16 = 825;

/// Replacing the CA means visiting every site, and archives live long.
const CA_DAYS: i64 = 30 * 365;

/// Issues certificates.
pub struct Authority {
    /// What holders are to trust, in PEM: the CA's own certificate, and any that came with it.
    certificate: String,
    /// The CA's own.
    own: Pem,
    key: KeyPair,
}

/// What one holder needs, in PEM.
pub struct Issued {
    /// The CA's certificate.
    pub ca: String,
    /// The holder's certificate.
    pub cert: String,
    /// The holder's key.
    pub key: Zeroizing<String>,
}

impl Authority {
    /// A new CA.
    pub fn new(cluster: &ClusterId) -> Result<Self> {
        let common_name = format!("Staircase CA {cluster:.40}");
        let mut params = common_params(Vec::new(), common_name, CA_DAYS)?;
        // It signs holders' certificates, and no further CA's.
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        let certificate = params.self_signed(&key)?.pem();
        Self::checked(certificate, key)
    }

    /// The CA whose certificate and key are in `folder`.
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let certificate = only_certificates(&config::read(&folder.join(CA_FILE))?);
        let key = config::read(&folder.join(CA_KEY_FILE))?;
        let key = KeyPair::from_pem(&key).context("its key must be unencrypted, in PEM form");
        key.and_then(|key| Self::checked(certificate, key))
            .with_context(|| format!("cannot use the CA in {folder:?}"))
    }

    /// Checks a CA that the user brought: with a wrong one, every certificate would be refused later.
    fn checked(certificate: String, key: KeyPair) -> Result<Self> {
        first_pem(certificate.as_bytes())?.parse_x509()?;
        // The file may also hold the CAs above this one, and earlier certificates for its key.
        let public_key = key.subject_public_key_info();
        let expiry_if_own = |pem: &Pem| {
            let x509 = pem.parse_x509().ok().filter(|x509| x509.public_key().raw == public_key)?;
            Some(x509.validity().not_after)
        };
        let all = Pem::iter_from_buffer(certificate.as_bytes()).map_while(Result::ok);
        let own = all.filter_map(|pem| Some((expiry_if_own(&pem)?, pem)));
        let (expires, own) =
            own.max_by_key(|(expires, _)| *expires).context("its key is not its certificate's")?;
        ensure!(own.parse_x509()?.is_ca(), "its certificate is not that of a CA");
        if expires.to_datetime() < OffsetDateTime::now_utc() {
            note("warning: the CA's certificate has expired, so servers will not be healthy");
        }
        Ok(Self { certificate, own, key })
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        private_folder(folder)?;
        let key = Zeroizing::new(self.key.serialize_pem());
        write_private(&folder.join(CA_KEY_FILE), &key)?;
        write_private(&folder.join(CA_FILE), &self.certificate)
    }

    /// A new key, and a certificate for it that expires in `days`.
    pub fn issue(&self, cluster: &ClusterId, holder: &Identity, days: i64) -> Result<Issued> {
        let key = KeyPair::generate()?;
        let cert = self.sign(cluster, holder, &key, days)?;
        Ok(Issued { ca: self.certificate.clone(), cert, key: Zeroizing::new(key.serialize_pem()) })
    }

    /// A new certificate for the holder and the key of an old one. It needs no private key, and a
    /// key that is revoked stays so.
    pub(crate) fn renew(&self, old: &[u8], days: i64) -> Result<String> {
        let old_pem = first_pem(old)?;
        let old = Certificate::parse(&old_pem.contents)?;
        let old_x509 = old_pem.parse_x509()?;
        let ca_x509 = self.own.parse_x509()?;
        // The old one comes from its holder, who could otherwise write any identity into it.
        let signature = old_x509.verify_signature(Some(ca_x509.public_key()));
        ensure!(signature.is_ok(), "this CA did not issue it");
        let key = SubjectPublicKeyInfo::from_der(old_x509.public_key().raw)?;
        self.sign(&old.cluster, &old.identity, &key, days)
    }

    fn sign(
        &self,
        cluster: &ClusterId,
        holder: &Identity,
        key: &impl PublicKeyData,
        days: i64,
    ) -> Result<String> {
        use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
        // Peers go by the DNS names. The common name is for people, and X.509 allows it 64 characters.
        let common_name = format!("{:.64}", holder.to_string());
        let mut params = common_params(holder.dns_names(cluster), common_name, days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        // Nodes call nobody, and only the dealer both serves and calls.
        params.extended_key_usages = match holder {
            Identity::Node(_) => vec![ServerAuth],
            Identity::Dealer => vec![ServerAuth, ClientAuth],
            _ => vec![ClientAuth],
        };

        let ca = self.own.parse_x509()?;
        let mut issuer = CertificateParams::default();
        for extension in ca.extensions() {
            // OpenSSL looks for the CA by this id too.
            if let ParsedExtension::SubjectKeyIdentifier(id) = extension.parsed_extension() {
                issuer.key_identifier_method = KeyIdMethod::PreSpecified(id.0.to_vec());
                params.use_authority_key_identifier_extension = true;
            }
        }
        let draft = params.signed_by(key, &Issuer::new(issuer, &self.key))?;
        with_issuer(draft.der(), ca.subject().as_raw(), &self.key)
    }
}

impl Issued {
    /// The same, ready for use.
    pub fn credentials(&self) -> Result<Credentials> {
        Ok(Credentials::from_pem(self.ca.as_bytes(), self.cert.as_bytes(), self.key.as_bytes())?)
    }

    pub(crate) fn key_id(&self) -> Result<KeyId> {
        Ok(parse_certificate(self.cert.as_bytes())?.key_id)
    }

    /// Writes the three files into `folder`. It never replaces a key.
    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        let key = folder.join(KEY_FILE);
        ensure!(
            fs::symlink_metadata(&key).is_err(),
            "{key:?} exists; move it away, or choose another folder"
        );
        private_folder(folder)?;
        write_private(&folder.join(CA_FILE), &self.ca)?;
        write_private(&folder.join(CERT_FILE), &self.cert)?;
        write_private(&key, &self.key)
    }
}

/// What the CA's certificate and a holder's have in common.
fn common_params(
    dns_names: Vec<String>,
    common_name: String,
    days: i64,
) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(dns_names)?;
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now = OffsetDateTime::now_utc();
    params.not_after = now + Duration::days(days);
    // It starts a day early, because clocks disagree.
    params.not_before = params.not_after.min(now) - Duration::days(1);
    params.serial_number = Some(SerialNumber::from_slice(&rand::random::<[u8; 16]>()));
    Ok(params)
}

/// Reads a holder's certificate from PEM.
pub(crate) fn parse_certificate(pem: &[u8]) -> Result<Certificate> {
    Ok(Certificate::parse(&first_pem(pem)?.contents)?)
}

fn first_pem(text: &[u8]) -> Result<Pem> {
    let (_rest, pem) =
        parse_x509_pem(text).map_err(|_| anyhow!("it is not a certificate in PEM form"))?;
    Ok(pem)
}

/// Drops all but the certificates from `pem`. The CA's file is copied to every holder, and people
/// keep keys in such files too.
fn only_certificates(pem: &str) -> String {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let mut certificates = String::new();
    for after_begin in pem.split(BEGIN).skip(1) {
        if let Some((body, _)) = after_begin.split_once(END) {
            certificates += &format!("{BEGIN}{body}{END}\n");
        }
    }
    certificates
}
