//! Keeps certificates and the identity server's keys fresh, each on a thread that ends once nobody uses them.
//!
//! What cannot be read never replaces what works.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Mutex, PoisonError, Weak};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use ureq::http::Uri;
use ureq::tls::{Certificate, ClientCert, RootCerts, TlsConfig};

use crate::mcptt::token::{KeySet, Keyring};
use crate::source::{Problem, Source};
use crate::transport::{self, Tls};

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_DOCUMENT: u64 = 1 << 20;
/// The least time between two readings that tokens ask for, and the time until a failed one is repeated.
const PAUSE: Duration = Duration::from_secs(5);
/// An identity server that is down must not hold up a restart.
const START_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum Renewal {
    Certificates { tls: Weak<Tls>, interval: Duration },
    Keys { keyring: Weak<Keyring>, source: KeySource, interval: Duration, doubts: Mutex<Receiver<()>> },
}

#[derive(Debug)]
pub enum KeySource {
    File(PathBuf),
    /// With the authorities to check its server against, if not those of the system.
    Url(Uri, Option<Vec<CertificateDer<'static>>>),
}

impl Renewal {
    pub fn start(self) -> std::io::Result<()> {
        let (first_round, is_over) = mpsc::channel();
        std::thread::Builder::new().name("renewal".into()).spawn(move || match self {
            Self::Certificates { tls, interval } => {
                drop(first_round);
                follow_certificates(&tls, interval);
            }
            Self::Keys { keyring, source, interval, doubts } => {
                let doubts = doubts.into_inner().unwrap_or_else(PoisonError::into_inner);
                follow_keys(&keyring, &source, interval, &doubts, first_round);
            }
        })?;
        let _ = is_over.recv_timeout(START_PATIENCE);
        Ok(())
    }
}

fn follow_certificates(tls: &Weak<Tls>, interval: Duration) {
    loop {
        std::thread::sleep(interval);
        match tls.upgrade().map(|tls| tls.reload()) {
            None => return,
            Some(Ok(false)) => {}
            Some(Ok(true)) => tracing::info!("new certificates are in use"),
            Some(Err(problem)) => tracing::warn!(%problem, "the certificates stay as they were"),
        }
    }
}

fn follow_keys(
    keyring: &Weak<Keyring>,
    source: &KeySource,
    interval: Duration,
    doubts: &Receiver<()>,
    first_round: mpsc::Sender<()>,
) {
    let (mut first_round, mut was_doubted) = (Some(first_round), false);
    loop {
        let (read, Some(keyring)) = (source.read(), keyring.upgrade()) else { return };
        let pause = if was_doubted || read.is_err() { PAUSE.min(interval) } else { Duration::ZERO };
        let wait = if read.is_ok() { interval - pause } else { Duration::ZERO };
        match read {
            Ok(keys) if keys == *keyring.current() => {}
            Ok(keys) => {
                tracing::info!(keys = keys.len(), "new keys of the identity server are in use");
                keyring.replace(keys);
            }
            Err(problem) => tracing::warn!(%problem, "the keys of the identity server stay as they were"),
        }
        drop((keyring, first_round.take()));
        std::thread::sleep(pause);
        was_doubted = match doubts.recv_timeout(wait) {
            Err(RecvTimeoutError::Disconnected) => return,
            doubt => doubt.is_ok(),
        };
    }
}

impl KeySource {
    pub fn read(&self) -> Result<KeySet, Problem> {
        match self {
            Self::File(file) => {
                KeySet::parse(Source::read(file)?.text.as_bytes()).map_err(|cause| Problem::in_file(file, cause))
            }
            Self::Url(url, authorities) => fetch(url, authorities.as_deref())
                .map_err(|error| format!("cannot be fetched: {error}"))
                .and_then(|document| KeySet::parse(&document))
                .map_err(|cause| Problem::in_file(Path::new(&url.to_string()), cause)),
        }
    }
}

/// With no `authorities`, the server is checked against those of the system.
pub(super) fn client_tls(authorities: Option<&[CertificateDer<'static>]>, own: Option<ClientCert>) -> TlsConfig {
    let authorities = authorities.map_or_else(transport::system_authorities, <[_]>::to_vec);
    let roots: Vec<_> = authorities.iter().map(|each| Certificate::from_der(each).to_owned()).collect();
    let tls = TlsConfig::builder().root_certs(RootCerts::new_with_certs(&roots)).client_cert(own);
    tls.unversioned_rustls_crypto_provider(transport::provider()).build()
}

/// It goes where the settings say and nowhere else: by no proxy of the environment, and after no redirection.
fn fetch(url: &Uri, authorities: Option<&[CertificateDer<'static>]>) -> Result<Vec<u8>, ureq::Error> {
    let agent = ureq::Agent::config_builder().tls_config(client_tls(authorities, None)).proxy(None).max_redirects(0);
    let mut response = agent.timeout_global(Some(FETCH_TIMEOUT)).build().new_agent().get(url).call()?;
    if !response.status().is_success() {
        return Err(ureq::Error::StatusCode(response.status().as_u16()));
    }
    response.body_mut().with_config().limit(MAX_DOCUMENT).read_to_vec()
}
