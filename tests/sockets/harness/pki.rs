//! A certificate authority that lives for one test, and the client's side of TLS.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};
use tempfile::TempDir;

use super::Link;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

pub struct Credentials {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl Authority {
    pub fn new() -> Self {
        let (mut params, folder) = (CertificateParams::default(), TempDir::new().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, folder.path().display().to_string());
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder };
        authority.write("ca.pem", &authority.issuer.pem());
        authority
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    /// For a host name, an address or a `sip:` URI.
    pub fn issue(&self, name: &str) -> Credentials {
        self.issue_until(name, 4000)
    }

    pub fn issue_until(&self, name: &str, year: i32) -> Credentials {
        let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        if name.starts_with("sip:") {
            params.subject_alt_names = vec![SanType::URI(name.try_into().unwrap())];
        }
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        Credentials { certificate: params.signed_by(&key, &self.issuer).unwrap(), key }
    }

    /// Writes the files of the server that is called `server`, and returns the settings that name them.
    pub fn install(&self, server: &str, credentials: &Credentials) -> String {
        let [certificate, key] = ["pem", "key"].map(|extension| format!("{server}.{extension}"));
        self.write(&key, &credentials.key.serialize_pem());
        self.write(&certificate, &credentials.certificate.pem());
        let [certificate, key, ca] = [&*certificate, &key, "ca.pem"].map(|name| self.path(name));
        format!("tls.certificate = {certificate:?}\ntls.key = {key:?}\ntls.ca = {ca:?}\n")
    }

    /// The server must prove `name`. The handshake is made with the first message.
    pub fn connect(&self, server: SocketAddr, name: &str, own: Option<&Credentials>) -> Link {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let config = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(roots);
        let config = match own.map(Credentials::parts) {
            Some((chain, key)) => config.with_client_auth_cert(chain, key).unwrap(),
            None => config.with_no_client_auth(),
        };
        let connection = ClientConnection::new(config.into(), name.to_owned().try_into().unwrap()).unwrap();
        Link::secure(TcpStream::connect(server).unwrap(), |stream| StreamOwned::new(connection, stream))
    }
}

impl Credentials {
    fn parts(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        (vec![self.certificate.der().clone()], self.key.serialize_der().try_into().unwrap())
    }

    pub fn server(&self) -> Arc<ServerConfig> {
        let (chain, key) = self.parts();
        let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        config.with_no_client_auth().with_single_cert(chain, key).unwrap().into()
    }
}

#[expect(deprecated, reason = "it is the provider that the server is built with")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
