//! A reload: new settings take the place of those that a server runs by, and keep what its calls rely on.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use super::renewal::{KeySource, Renewal};
use super::{Config, ConfigError, one};
use crate::directory::Changes;
use crate::mcptt::{Partner, Service, System};
use crate::source::{Problem, Source};
use crate::transport::Tls;

/// The keys and tables that a reload may change. Any other is built into a socket, a thread or a table at the start.
const RELOADED: [&str; 25] = [
    "adhoc",
    "authorisation.audience",
    "authorisation.ca",
    "authorisation.issuer",
    "authorisation.jwks",
    "authorisation.refresh",
    "authorisation.scope",
    "calls.answer_unconfirmed",
    "calls.resource_priority",
    "directory",
    "drain_time",
    "emergency",
    "http.token",
    "http.token_file",
    "partner",
    "private_calls",
    "regroup",
    "sip.digest",
    "sip.trusted",
    "tls.ca",
    "tls.certificate",
    "tls.key",
    "tls.require_client_certificate",
    "tls.trusted",
    "users",
];

/// A settings file, and those of its values that hold until a restart.
#[derive(Clone, Debug)]
pub struct Origin {
    pub path: PathBuf,
    fixed: BTreeMap<String, toml::Value>,
}

impl Origin {
    pub(super) fn of(source: &Source) -> Self {
        let mut origin = Self { path: source.path.clone(), fixed: BTreeMap::new() };
        origin.note("", source.toml().unwrap_or_default());
        origin
    }

    fn note(&mut self, prefix: &str, table: toml::Table) {
        for (key, value) in table.into_iter().map(|(key, value)| (format!("{prefix}{key}"), value)) {
            match value {
                _ if RELOADED.contains(&key.as_str()) => {}
                toml::Value::Table(inner) => self.note(&format!("{key}."), inner),
                value => drop(self.fixed.insert(key, value)),
            }
        }
    }

    fn check(&self, new: &Self) -> Result<(), ConfigError> {
        let mut keys: Vec<_> =
            self.fixed.keys().chain(new.fixed.keys().filter(|it| !self.fixed.contains_key(*it))).collect();
        keys.retain(|key| self.fixed.get(*key) != new.fixed.get(*key));
        let problem = |key| Problem::in_file(&new.path, format_args!("`{key}` changes only with a restart"));
        if keys.is_empty() { Ok(()) } else { Err(ConfigError(keys.into_iter().map(problem).collect())) }
    }
}

impl Config {
    /// Makes `self.service` fit to replace `old`, and returns whom that concerns. If it fails, nothing has changed.
    /// If not, `tls` has the new certificates, and the service must be replaced.
    pub(crate) fn succeed(
        &mut self,
        old: &Service,
        origin: &Origin,
        tls: Option<&Tls>,
    ) -> Result<Changes, ConfigError> {
        origin.check(&self.origin)?;
        self.inherit_keys(old).map_err(one)?;
        let service = &mut self.service;
        if let Some((tls, new)) = tls.zip(self.streams.tls.as_deref()) {
            let full = || one(Problem::in_file(&origin.path, "there may be 256 certificate names between restarts"));
            let places = tls.adopt(new).ok_or_else(full)?;
            let certified = service.partners.iter_mut().filter_map(|it| Some(&mut it.certificate.as_mut()?.0));
            service.access.cores.iter_mut().chain(certified).for_each(|name| *name = places[usize::from(name.0)]);
        }
        // The settings cannot have changed them, but a service configuration document can.
        if format!("{:?}", service.policy.media.floor) != format!("{:?}", old.policy.media.floor) {
            self.warnings.push(Problem::in_file(&origin.path, "the timers of the floor change only with a restart"));
        }
        service.policy.media = old.policy.media.clone();
        place_partners(service, old);
        Ok(service.directory.inherit(&old.directory))
    }

    /// Devices stay bound by the tokens that they came with. An identity server that is down holds up no reload.
    fn inherit_keys(&mut self, old: &Service) -> Result<(), Problem> {
        let Some((new, old)) = self.service.access.tokens.as_mut().zip(old.access.tokens.as_ref()) else {
            return Ok(());
        };
        new.bindings = old.bindings.clone();
        for renewal in self.renewals.drain(..) {
            let Renewal::Keys { source, .. } = &renewal else { continue };
            match matches!(source, KeySource::Url(..)).then(|| source.read()) {
                None => {}
                Some(Ok(keys)) => new.keys.replace(keys),
                Some(Err(problem)) if new.issuer != old.issuer => return Err(problem),
                Some(Err(problem)) => {
                    new.keys.replace(old.keys.current());
                    self.warnings
                        .push(Problem { cause: format!("{}; the keys stay as they were", problem.cause), ..problem });
                }
            }
            renewal.start().map_err(|error| Problem::in_file(Path::new("jwks"), error))?;
        }
        Ok(())
    }
}

/// Calls and regroups know a partner by its position, so each keeps its own, even one that is gone from the settings.
fn place_partners(service: &mut Service, old: &Service) {
    let controller = service.partner(service.policy.private.controller).map(|partner| partner.domain.clone());
    let mut listed = std::mem::take(&mut service.partners);
    for known in &old.partners {
        let new = listed.extract_if(.., |partner| partner.domain == known.domain).next();
        service.partners.push(new.map_or_else(|| known.retired(), |new| continued(new, known)));
    }
    service.partners.append(&mut listed);
    let position = service.partners.iter().position(|partner| Some(&partner.domain) == controller.as_ref());
    service.policy.private.controller = position.map_or(System::Home, System::Partner);
}

/// What probes and look-ups have found out about the addresses that stay.
fn continued(mut new: Partner, old: &Partner) -> Partner {
    if new.probe_interval.is_some() && new.sites.all().eq(old.sites.all()) {
        new.sites = old.sites.clone();
    }
    for source in &mut new.sources {
        if let Some(known) = old.sources.iter().find(|known| known.hop.host == source.hop.host) {
            source.addresses = known.addresses.read().unwrap_or_else(PoisonError::into_inner).clone().into();
        }
    }
    new
}
