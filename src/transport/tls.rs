//! Our certificate, the authorities that we believe, and the two sides of a TLS handshake (RFC 3261 26.3.1).

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::sip::KnownName;
use crate::source::{Problem, Source};

#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With none, servers are checked against the authorities of the system, and clients are asked for no certificate.
    pub ca: Option<PathBuf>,
    pub requires_client_certificate: bool,
}

#[derive(Debug)]
pub struct Tls {
    files: Mutex<TlsFiles>,
    /// What a [`KnownName`] is a position in, each with whether the settings still have it.
    names: RwLock<Vec<(Arc<str>, bool)>>,
    current: RwLock<Arc<Sides>>,
}

#[derive(Debug)]
struct Sides {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
    /// Our chain and the `ca`. A key cannot change without its certificate.
    made_of: [Vec<CertificateDer<'static>>; 2],
}

impl Tls {
    pub fn load(files: TlsFiles, names: Vec<Arc<str>>) -> Result<Self, Problem> {
        let current = RwLock::new(Sides::new(&files, files.certificates()?)?.into());
        let names = RwLock::new(names.into_iter().map(|name| (name, true)).collect());
        Ok(Self { files: files.into(), names, current })
    }

    /// Takes the files and the names of `new`, and returns what each of its names is known as here. Open connections
    /// hold positions, so no name ever moves. With too many names, nothing changes.
    pub fn adopt(&self, new: &Self) -> Option<Vec<KnownName>> {
        let mut files = self.files.lock().unwrap_or_else(PoisonError::into_inner);
        let known = self.names.read().unwrap_or_else(PoisonError::into_inner).clone();
        let mut names: Vec<_> = known.into_iter().map(|(name, _)| (name, false)).collect();
        let place = |(name, _): &(Arc<str>, bool)| {
            let position = names.iter().position(|(known, _)| known == name).unwrap_or(names.len());
            names.extend((position == names.len()).then(|| (name.clone(), true)));
            names[position].1 = true;
            position.try_into().ok().map(KnownName)
        };
        let places =
            new.names.read().unwrap_or_else(PoisonError::into_inner).iter().map(place).collect::<Option<_>>()?;
        *files = new.files.lock().unwrap_or_else(PoisonError::into_inner).clone();
        *self.names.write().unwrap_or_else(PoisonError::into_inner) = names;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = new.sides();
        Some(places)
    }

    /// Reads the files again, for the connections that are yet to be made. Returns whether they have changed.
    pub fn reload(&self) -> Result<bool, Problem> {
        let files = self.files.lock().unwrap_or_else(PoisonError::into_inner);
        let certificates = files.certificates()?;
        let has_changed = certificates != self.sides().made_of;
        if has_changed {
            let sides = Sides::new(&files, certificates)?;
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = sides.into();
        }
        Ok(has_changed)
    }

    fn sides(&self) -> Arc<Sides> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// As the client if the peer must prove a `name`, and else as the server.
    pub(super) async fn shake_hands(
        &self,
        stream: TcpStream,
        name: Option<ServerName<'static>>,
    ) -> io::Result<(TlsStream<TcpStream>, Option<KnownName>)> {
        let stream: TlsStream<_> = match name {
            Some(name) => TlsConnector::from(self.sides().client.clone()).connect(name, stream).await?.into(),
            None => TlsAcceptor::from(self.sides().server.clone()).accept(stream).await?.into(),
        };
        let certified = stream.get_ref().1.peer_certificates().and_then(|chain| self.known_name(chain.first()?));
        Ok((stream, certified))
    }

    /// A name counts as a DNS name or as a `sip:` URI, and a wildcard matches nothing (RFC 5922 7.1, 7.2).
    fn known_name(&self, certificate: &CertificateDer<'_>) -> Option<KnownName> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let has = |known: &Arc<str>| {
            let domains = certificate.valid_uri_names().filter_map(|uri| uri.strip_prefix("sip:"));
            domains.chain(certificate.valid_dns_names()).any(|name| name.eq_ignore_ascii_case(known))
        };
        let names = self.names.read().unwrap_or_else(PoisonError::into_inner);
        (0..=u8::MAX)
            .zip(&*names)
            .find(|(_, (known, is_listed))| *is_listed && has(known))
            .map(|(position, _)| KnownName(position))
    }
}

impl TlsFiles {
    fn certificates(&self) -> Result<[Vec<CertificateDer<'static>>; 2], Problem> {
        Ok([certificates(&self.certificate)?, self.ca.as_deref().map(authorities).transpose()?.unwrap_or_default()])
    }
}

impl Sides {
    fn new(files: &TlsFiles, made_of: [Vec<CertificateDer<'static>>; 2]) -> Result<Self, Problem> {
        const VERSIONS: &str = "ring has cipher suites for TLS 1.2 and 1.3";
        let [chain, ca] = &made_of;
        let key = private_key(&files.key)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(if files.ca.is_some() { ca.clone() } else { system_authorities() });
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider());
        let verifier = match &files.ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(ca) => if files.requires_client_certificate { verifier } else { verifier.allow_unauthenticated() }
                .build()
                .map_err(|error| Problem::in_file(ca, error))?,
        };
        let unusable = |error| match error {
            rustls::Error::InconsistentKeys(_) => {
                Problem::in_file(&files.key, format_args!("is not the key of {}", files.certificate.display()))
            }
            rustls::Error::InvalidCertificate(_) => {
                Problem::in_file(&files.certificate, format_args!("is not an X.509 version 3 certificate: {error}"))
            }
            _ => Problem::in_file(&files.key, format_args!("cannot be used: {error}")),
        };
        let server =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(VERSIONS);
        let server = server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key());
        let client =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().expect(VERSIONS);
        let client = client.with_root_certificates(roots).with_client_auth_cert(chain.clone(), key);
        Ok(Self { server: server.map_err(unusable)?.into(), client: client.map_err(unusable)?.into(), made_of })
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but the provider that has is a far larger build")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn system_authorities() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

pub fn authorities(file: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let all = certificates(file)?;
    match all.iter().position(|each| webpki::anchor_from_trusted_cert(each).is_err()) {
        Some(position) => Err(Problem::in_file(file, format_args!("certificate {} is damaged", position + 1))),
        None => Ok(all),
    }
}

pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(Source::read(file)?.text.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| Problem::in_file(file, "holds no certificate in PEM form"))
}

pub fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>, Problem> {
    PrivateKeyDer::from_pem_slice(Source::read(file)?.text.as_bytes())
        .map_err(|_| Problem::in_file(file, "holds no private key in PEM form, or one with a passphrase"))
}
