//! The cluster's certificate authority. Nothing needs it at run time.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData, SerialNumber, SubjectPublicKeyInfo,
};
use staircase_net::config;
use staircase_proto::{Certificate, ClusterId, Credentials, Identity};
use time::{Duration, OffsetDateTime};
use x509_parser::pem::{Pem, parse_x509_pem};
use zeroize::Zeroizing;

use crate::files::{private_file, private_folder};

pub(crate) const CA_FILE: &str = "ca.pem";
pub(crate) const CERT_FILE: &str = "cert.pem";
pub(crate) const KEY_FILE: &str = "key.pem";
const CA_KEY_FILE: &str = "ca-key.pem";

/// How long a certificate lasts, unless the operator says otherwise.
pub(crate) const DAYS: u16 = 825;

/// Replacing the CA means visiting every site, and archives live long.
const CA_DAYS: i64 = 30 * 365;

/// Issues certificates.
pub struct Authority {
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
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

fn params(names: Vec<String>, common_name: String, days: i64) -> Result<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(names)?, OffsetDateTime::now_utc());
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_after = now + Duration::days(days);
    // Clocks disagree.
    params.not_before = params.not_after.min(now) - Duration::days(1);
    params.serial_number = Some(SerialNumber::from_slice(&rand::random::<[u8; 16]>()));
    Ok(params)
}

fn first_pem(text: &[u8]) -> Result<Pem> {
    Ok(parse_x509_pem(text).map_err(|_| anyhow!("it is not a certificate in PEM form"))?.1)
}

/// The CA's file is copied to every holder, and people keep keys in such files too.
fn only_certificates(pem: &str) -> String {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let bodies = pem.split(BEGIN).skip(1).filter_map(|rest| rest.split_once(END));
    bodies.map(|(body, _)| format!("{BEGIN}{body}{END}\n")).collect()
}

/// Reads the facts of a certificate in PEM.
pub(crate) fn inspect(pem: &[u8]) -> Result<Certificate> {
    Ok(Certificate::parse(&first_pem(pem)?.contents)?)
}

/// Writes a file for its owner alone, all at once.
pub(crate) fn write_private(path: &Path, text: &str) -> Result<()> {
    let mut file = private_file(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.commit());
    written.with_context(|| format!("cannot write {path:?}"))
}

impl Authority {
    /// A new CA.
    pub fn new(cluster: &ClusterId) -> Result<Self> {
        let mut params = params(Vec::new(), format!("Staircase CA {cluster:.40}"), CA_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        let certificate = params.self_signed(&key)?.pem();
        Ok(Self { certificate, issuer: Issuer::new(params, key) })
    }

    /// The CA whose certificate and key are in `folder`.
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let certificate = only_certificates(&config::read(&folder.join(CA_FILE))?);
        let key = config::read(&folder.join(CA_KEY_FILE))?;
        let open = || {
            let key =
                KeyPair::from_pem(&key).context("its key must be unencrypted, in PEM form")?;
            let pem = first_pem(certificate.as_bytes())?;
            let x509 = pem.parse_x509()?;
            ensure!(x509.is_ca(), "its certificate is not that of a CA");
            ensure!(
                x509.public_key().raw == key.subject_public_key_info(),
                "its key is not its certificate's"
            );
            Ok(Issuer::from_ca_cert_pem(&certificate, key)?)
        };
        let issuer = open().with_context(|| format!("cannot use the CA in {folder:?}"))?;
        Ok(Self { certificate, issuer })
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        private_folder(folder)?;
        write_private(
            &folder.join(CA_KEY_FILE),
            &Zeroizing::new(self.issuer.key().serialize_pem()),
        )?;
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
        let (old, ca) = (first_pem(old)?, first_pem(self.certificate.as_bytes())?);
        let (facts, x509) = (Certificate::parse(&old.contents)?, old.parse_x509()?);
        // The old one comes from its holder, who could otherwise write any identity into it.
        let genuine = x509.verify_signature(Some(ca.parse_x509()?.public_key()));
        ensure!(genuine.is_ok(), "this CA did not issue it");
        self.sign(
            &facts.cluster,
            &facts.identity,
            &SubjectPublicKeyInfo::from_der(x509.public_key().raw)?,
            days,
        )
    }

    fn sign(
        &self,
        cluster: &ClusterId,
        holder: &Identity,
        key: &impl PublicKeyData,
        days: i64,
    ) -> Result<String> {
        use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
        let mut params =
            params(holder.dns_names(cluster), format!("{:.64}", holder.to_string()), days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = match holder {
            Identity::Node(_) => vec![ServerAuth],
            Identity::Dealer => vec![ServerAuth, ClientAuth],
            _ => vec![ClientAuth],
        };
        Ok(params.signed_by(key, &self.issuer)?.pem())
    }
}

impl Issued {
    /// The same, ready for use.
    pub fn credentials(&self) -> Result<Credentials> {
        Ok(Credentials::from_pem(self.ca.as_bytes(), self.cert.as_bytes(), self.key.as_bytes())?)
    }

    /// Never replaces a key.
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
