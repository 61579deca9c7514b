//! The settings of a node of a cluster.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use ureq::http::Uri;
use ureq::tls::{Certificate, ClientCert, PrivateKey};

use super::file::Settings;
use super::renewal::client_tls;
use super::values::Span;
use crate::source::{Problem, Source};
use crate::store::etcd::Access;
use crate::transport;

const MAX_NAME: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterTable {
    etcd: Vec<Endpoint>,
    node: NodeName,
    listen: Option<SocketAddr>,
    /// etcd grants no shorter lease.
    lease: Option<Span<2000, 600_000>>,
    compact: Option<bool>,
    ca: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    user: Option<String>,
    password_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct ClusterConfig {
    pub name: String,
    /// For the other nodes.
    pub listen: SocketAddr,
    pub lease: Duration,
    pub compacts: bool,
    pub etcd: Access,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Endpoint(String);

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    /// The error does not quote it, since it may hold a password.
    fn try_from(text: String) -> Result<Self, &'static str> {
        let is_plain = |url: Uri| {
            matches!(url.scheme_str(), Some("http" | "https")) && url.path_and_query().is_none_or(|path| path == "/")
        };
        let is_valid = !text.contains('@') && text.parse().is_ok_and(is_plain);
        is_valid
            .then(|| Self(text.trim_end_matches('/').into()))
            .ok_or("an endpoint is a URL such as http://10.0.0.1:2379")
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct NodeName(String);

impl TryFrom<String> for NodeName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        (is_plain && (1..=MAX_NAME).contains(&text.len()))
            .then_some(Self(text))
            .ok_or_else(|| format!("the name of a node has 1 to {MAX_NAME} letters, digits, dots and dashes"))
    }
}

impl ClusterTable {
    pub(super) fn check(&self, settings: &Settings) -> Result<(), &'static str> {
        let addresses = settings.sip.listen.0.iter().map(|listener| listener.address).chain(self.listen);
        Err(if self.etcd.is_empty() {
            "`etcd` must name an endpoint"
        } else if addresses.into_iter().any(|address| address.ip().is_unspecified()) {
            "nodes know each other by address, so `sip.listen` and `cluster.listen` cannot have 0.0.0.0 or [::]"
        } else if self.certificate.is_some() != self.key.is_some() {
            "`certificate` and `key` go together"
        } else if self.user.is_some() != self.password_file.is_some() {
            "`user` and `password_file` go together"
        } else if (self.ca.is_some() || self.key.is_some()) && self.etcd.iter().any(|it| !it.0.starts_with("https")) {
            "with `ca` or `certificate`, every endpoint must be https"
        } else {
            return Ok(());
        })
    }

    pub(super) fn load(&self, settings: &Settings, folder: &Path) -> Result<ClusterConfig, Problem> {
        let path = |file: &Option<PathBuf>| file.as_ref().map(|file| folder.join(file));
        let authorities = path(&self.ca).map(|file| transport::authorities(&file)).transpose()?;
        let own = path(&self.certificate).zip(path(&self.key)).map(|(chain, key)| own_certificate(&chain, &key));
        let password = path(&self.password_file).map(|file| Source::read(&file)).transpose()?;
        let etcd = Access {
            endpoints: self.etcd.iter().map(|endpoint| endpoint.0.clone()).collect(),
            tls: client_tls(authorities.as_deref(), own.transpose()?),
            credentials: self.user.clone().zip(password.map(|file| file.text.trim_end_matches(['\r', '\n']).into())),
        };
        Ok(ClusterConfig {
            name: self.node.0.clone(),
            listen: self.listen.unwrap_or((settings.sip.listen.0[0].address.ip(), 0).into()),
            lease: self.lease.as_ref().map_or(Duration::from_secs(3), |span| span.0),
            compacts: self.compact.unwrap_or(true),
            etcd,
        })
    }
}

fn own_certificate(chain: &Path, key: &Path) -> Result<ClientCert, Problem> {
    let (chain, checked) = (transport::certificates(chain)?, transport::private_key(key)?);
    // The HTTP client would panic over a key that is not the certificate's.
    rustls::sign::CertifiedKey::from_der(chain.clone(), checked, &transport::provider())
        .map_err(|error| Problem::in_file(key, format_args!("cannot be used with its certificate: {error}")))?;
    let chain: Vec<_> = chain.iter().map(|each| Certificate::from_der(each).to_owned()).collect();
    let key = PrivateKey::from_pem(Source::read(key)?.text.as_bytes()).map_err(|error| Problem::in_file(key, error))?;
    Ok(ClientCert::new_with_certs(&chain, key))
}
