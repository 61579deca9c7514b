//! The settings of who gets in: certificates, digest and tokens. docs/security.md gives the reasons.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::file::{DAY, Settings, table};
use super::renewal::{KeySource, Renewal};
use super::values::Span;
use crate::directory::Directory;
use crate::mcptt::Access;
use crate::mcptt::token::{Bindings, KeySet, Keyring, Tokens};
use crate::sip::digest::Algorithm;
use crate::sip::{KnownName, Transport};
use crate::source::Problem;
use crate::transport::{self, Tls, TlsFiles};

/// A [`KnownName`] is one byte.
const MAX_NAMES: usize = 256;

table!(Authorisation {
    mode: Spanned<Mode> = Spanned::new(0..0, Mode::Directory),
    issuer: Option<String> = None,
    jwks: Option<Spanned<Jwks>> = None,
    audience: Option<String> = None,
    // TS 33.180 B.4.2.2.
    scope: String = "3gpp:mc:ptt_service".into(),
    ca: Option<PathBuf> = None,
    refresh: Span<10, DAY> = Span(Duration::from_secs(300)),
});

table!(TlsTable {
    certificate: Option<PathBuf> = None,
    key: Option<PathBuf> = None,
    ca: Option<PathBuf> = None,
    trusted: Vec<Spanned<CertificateName>> = Vec::new(),
    require_client_certificate: Option<Spanned<bool>> = None,
    refresh: Span<10, DAY> = Span(Duration::from_secs(60)),
});

#[derive(Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Directory,
    Token,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub enum Jwks {
    File(PathBuf),
    Url(ureq::http::Uri),
}

impl TryFrom<String> for Jwks {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if !text.contains("://") {
            return Ok(Self::File(text.into()));
        }
        let is_own = |host: &str| {
            host == "localhost"
                || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
        };
        let url = text.parse().ok().filter(|url: &ureq::http::Uri| match url.scheme_str() {
            Some("https") => url.host().is_some_and(|host| !host.is_empty()),
            Some("http") => url.host().is_some_and(is_own),
            _ => false,
        });
        url.map(Self::Url)
            .ok_or_else(|| format!("{text:?} is neither a file nor an https: URL; http: is for loopback alone"))
    }
}

/// A DNS name, in lower case.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct CertificateName(Arc<str>);

impl TryFrom<String> for CertificateName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match rustls::pki_types::DnsName::try_from(text.as_str()) {
            Ok(_) => Ok(Self(text.to_ascii_lowercase().into())),
            Err(_) => Err(format!("{text:?} is not a name that a certificate can have, such as scscf.ims.example")),
        }
    }
}

#[derive(Deserialize)]
#[serde(try_from = "Vec<Algorithm>")]
pub struct Algorithms(pub Vec<Algorithm>);

impl TryFrom<Vec<Algorithm>> for Algorithms {
    type Error = &'static str;

    fn try_from(algorithms: Vec<Algorithm>) -> Result<Self, Self::Error> {
        match algorithms[..] {
            [_] => Ok(Self(algorithms)),
            [first, second] if first != second => Ok(Self(algorithms)),
            _ => Err("name \"MD5\", \"SHA-256\" or both, in the order in which they are offered"),
        }
    }
}

impl Settings {
    fn has_tls_listener(&self) -> bool {
        self.sip.listen.0.iter().any(|listener| listener.transport == Transport::Tls)
    }

    fn named_certificates(&self) -> impl Iterator<Item = &Spanned<CertificateName>> {
        self.tls
            .trusted
            .iter()
            .chain(self.partner.iter().filter_map(|partner| partner.get_ref().certificate_name.as_ref()))
    }

    /// A name that stands twice goes by its first place.
    pub(super) fn known_name(&self, name: &Spanned<CertificateName>) -> Option<(KnownName, Arc<str>)> {
        let name = &name.get_ref().0;
        let position = self.named_certificates().position(|known| known.get_ref().0 == *name)?;
        Some((KnownName(position.try_into().ok()?), name.clone()))
    }

    /// The error is an offset into the file, and a cause.
    pub(super) fn check_access(&self) -> Result<(), (usize, &'static str)> {
        let Self { authorisation: Authorisation { mode, issuer, jwks, .. }, tls, .. } = self;
        match (mode.get_ref(), issuer, jwks) {
            (Mode::Token, Some(_), Some(_)) | (Mode::Directory, ..) => {}
            _ => return Err((mode.span().start, "token mode needs the identity server's `issuer` and `jwks`")),
        }
        if self.has_tls_listener() && (tls.certificate.is_none() || tls.key.is_none()) {
            return Err((self.sip.listen.1, "a tls: listener needs `certificate` and `key` under [tls]"));
        }
        let demand = tls.require_client_certificate.iter().filter(|is_required| *is_required.get_ref());
        if let Some(span) = self.named_certificates().map(Spanned::span).chain(demand.map(Spanned::span)).next()
            && !(self.has_tls_listener() && tls.ca.is_some())
        {
            return Err((span.start, "to check the certificates of peers takes a tls: listener, and `ca` under [tls]"));
        } else if let Some(name) = self.named_certificates().nth(MAX_NAMES) {
            return Err((name.span().start, "there may be 256 certificate names"));
        }
        for (offset, partner) in self.partner.iter().map(|partner| (partner.span().start, partner.get_ref())) {
            let next_hops = partner.gateway.as_ref().map_or(&partner.address.0[..], std::slice::from_ref);
            let secure = next_hops.iter().filter(|next| next.hop.transport == Some(Transport::Tls)).count();
            if secure > 0 && !self.has_tls_listener() {
                return Err((offset, "a partner that is reached by TLS needs a tls: listener, for its requests to us"));
            } else if partner.certificate_name.is_some() && secure < next_hops.len() {
                return Err((offset, "a partner with a `certificate_name` needs ;transport=tls in its address"));
            }
        }
        Ok(())
    }

    /// What will keep somebody out, or let them in, though the settings seem to say otherwise.
    pub(super) fn access_warnings(&self, directory: &Directory) -> Vec<String> {
        let is_exposed = self.sip.listen.0.iter().any(|listener| !listener.address.ip().is_loopback());
        let guessable = directory.users_where(|user| is_exposed && user.has_sample_password());
        let unusable = directory.users_where(|user| {
            user.secret.as_ref().is_some_and(|secret| !self.sip.digest.0.iter().any(|&offered| secret.serves(offered)))
        });
        let causes = [
            (guessable, "a password that is its user's name works from loopback alone"),
            (unusable, "a password hash of a kind that `sip.digest` leaves out lets nobody in"),
        ];
        let about = |(users, cause)| match users {
            Some((first, 1)) => Some(format!("{cause}: {first}")),
            Some((first, count)) => Some(format!("{cause}: {first} and {} more", count - 1)),
            None => None,
        };
        let Authorisation { mode, jwks, .. } = &self.authorisation;
        let is_unused = jwks.is_some() && *mode.get_ref() == Mode::Directory;
        let unused = is_unused.then(|| "`jwks` is set, but no token is checked without mode = \"token\"".into());
        causes.into_iter().filter_map(about).chain(unused).collect()
    }
}

/// Reads the certificates and keys, and adds to `renewals` how each is kept fresh.
pub fn load(
    settings: &Settings,
    folder: &Path,
    renewals: &mut Vec<Renewal>,
) -> Result<(Access, Option<Arc<Tls>>), Problem> {
    let cores = settings.tls.trusted.iter().filter_map(|name| Some(settings.known_name(name)?.0)).collect();
    let (algorithms, strangers) = (settings.sip.digest.0.clone(), settings.limits.throttle(1));
    let access = Access { cores, algorithms, strangers, tokens: tokens(&settings.authorisation, folder, renewals)? };
    let table = &settings.tls;
    let [certificate, key, ca] =
        [&table.certificate, &table.key, &table.ca].map(|file| Some(folder.join(file.as_ref()?)));
    let Some((certificate, key)) = certificate.zip(key).filter(|_| settings.has_tls_listener()) else {
        return Ok((access, None));
    };
    let requires_client_certificate = table.require_client_certificate.as_ref().is_some_and(|value| *value.get_ref());
    let names = settings.named_certificates().map(|name| name.get_ref().0.clone()).collect();
    let tls = Arc::new(Tls::load(TlsFiles { certificate, key, ca, requires_client_certificate }, names)?);
    renewals.push(Renewal::Certificates { tls: Arc::downgrade(&tls), interval: table.refresh.0 });
    Ok((access, Some(tls)))
}

/// A URL is not asked until the server starts, so `mcpttd check` needs no network.
fn tokens(table: &Authorisation, folder: &Path, renewals: &mut Vec<Renewal>) -> Result<Option<Tokens>, Problem> {
    let (Mode::Token, Some(issuer), Some(jwks)) = (table.mode.get_ref(), &table.issuer, &table.jwks) else {
        return Ok(None);
    };
    let (source, keys) = match jwks.get_ref() {
        Jwks::File(file) => {
            let source = KeySource::File(folder.join(file));
            let keys = source.read()?;
            (source, keys)
        }
        Jwks::Url(url) => {
            let authorities = table.ca.as_ref().map(|file| transport::authorities(&folder.join(file))).transpose()?;
            (KeySource::Url(url.clone(), authorities), KeySet::default())
        }
    };
    let (doubter, doubts) = mpsc::sync_channel(1);
    let keys = Arc::new(Keyring::new(keys, doubter));
    renewals.push(Renewal::Keys {
        keyring: Arc::downgrade(&keys),
        source,
        interval: table.refresh.0,
        doubts: doubts.into(),
    });
    let (issuer, audience, scope) = (issuer.clone(), table.audience.clone(), table.scope.clone());
    Ok(Some(Tokens { issuer, audience, scope, keys, bindings: Bindings::default().into() }))
}
