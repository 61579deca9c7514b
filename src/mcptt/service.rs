//! What every procedure may know: this system, its partners, its directory and its policy.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use ipnet::IpNet;

use super::call::media::MediaPolicy;
use super::call::{Kind, ResourcePriorities};
use super::token::Tokens;
use crate::directory::{Directory, Rights};
use crate::identity::Identity;
use crate::lapsing::Throttle;
use crate::sip::digest::Algorithm;
use crate::sip::{Flow, Hop, Host, KnownName, Site, Token};

/// The roles that have a public service identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Function {
    /// The originating participating function, which is the only one that clients address.
    Participating,
    /// The terminating participating function.
    Terminating,
    Controlling,
    NonControlling,
}

impl Function {
    pub const ALL: [Self; 4] = [Self::Participating, Self::Terminating, Self::Controlling, Self::NonControlling];

    pub const fn name(self) -> &'static str {
        ["participating", "terminating", "controlling", "non-controlling"][self as usize]
    }
}

/// A system's public service identities, in the order of [`Function::ALL`].
#[derive(Clone, Debug)]
pub struct Identities(pub [Identity; 4]);

impl Identities {
    pub fn of(&self, function: Function) -> &Identity {
        &self.0[function as usize]
    }

    pub fn function(&self, identity: &Identity) -> Option<Function> {
        Function::ALL.into_iter().find(|&function| self.of(function) == identity)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum System {
    Home,
    /// A position in [`Service::partners`].
    Partner(usize),
}

/// How our groups take part in the temporary groups of a partner (10.1.1.5.2.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MutualAid {
    None,
    /// Through our non-controlling function.
    #[default]
    Untrusted,
    /// The partner is told who is affiliated, and invites them itself.
    Trusted,
}

#[derive(Debug)]
pub struct Partner {
    pub domain: String,
    pub identities: Identities,
    /// Its addresses, in the order in which they are tried.
    pub sites: Arc<Site>,
    pub probe_interval: Option<Duration>,
    /// Whether its users may see and change the affiliations of ours.
    pub may_affiliate_users: bool,
    /// The most that its users may do here.
    pub rights: Rights,
    pub mutual_aid: MutualAid,
    /// Whether its controlling function may bring us private calls from the users of other systems.
    pub hosts_private_calls: bool,
    /// Where its requests come from: its addresses, and its gateway.
    pub sources: Vec<Source>,
    /// The name that its certificate has. With one, its address proves nothing.
    pub certificate: Option<(KnownName, Arc<str>)>,
    /// A reload has removed it. It only keeps its position, so that what was begun with it can be ended.
    pub is_retired: bool,
}

#[derive(Debug)]
pub struct Source {
    pub hop: Hop,
    /// A host name is looked up again from time to time.
    pub addresses: RwLock<Vec<IpAddr>>,
}

impl Source {
    fn is_at(&self, address: IpAddr, port: Option<u16>) -> bool {
        port.is_none_or(|port| port == self.hop.port)
            && self.addresses.read().unwrap_or_else(PoisonError::into_inner).contains(&address)
    }
}

impl Partner {
    pub fn retired(&self) -> Self {
        let (domain, identities, sites) = (self.domain.clone(), self.identities.clone(), self.sites.clone());
        let (probe_interval, sources, certificate) = Default::default();
        Self { domain, identities, sites, probe_interval, sources, certificate, is_retired: true, ..*self }
    }

    /// Whether it is at the other end of `flow`.
    pub fn is_on(&self, flow: &Flow, port: Option<u16>) -> bool {
        match self.certificate {
            Some((name, _)) => flow.certified() == Some(name),
            None => self.sources.iter().any(|source| source.is_at(flow.remote.ip(), port)),
        }
    }
}

/// How those prove themselves whose address does not.
#[derive(Debug)]
pub struct Access {
    /// The names in the certificates of cores.
    pub cores: Vec<KnownName>,
    /// For digest, in the order in which they are offered.
    pub algorithms: Vec<Algorithm>,
    /// The new requests of each address, by connection and by datagram.
    pub strangers: Throttle<(IpAddr, bool)>,
    /// Set in token mode.
    pub tokens: Option<Tokens>,
}

/// What the standard leaves to the operator.
#[derive(Clone, Debug)]
pub struct Policy {
    /// N2, for a user whose profile has none.
    pub max_affiliations: usize,
    pub max_devices: usize,
    /// How long a controlling function waits for the answers to a creation.
    pub regroup_timeout: Duration,
    /// The longest list of users that the notice of a user regroup keeps.
    pub max_listed_users: usize,
    pub keeps_records: bool,
    pub is_clustered: bool,
    pub media: MediaPolicy,
    pub calls: CallPolicy,
    pub adhoc: AdHocPolicy,
    pub private: PrivatePolicy,
}

#[derive(Clone, Debug)]
pub struct PrivatePolicy {
    pub max_duration: Duration,
    pub hang_time: Option<Duration>,
    /// How often one call may be forwarded at once. It may be forwarded only once for any other reason.
    pub max_forwardings: usize,
    /// The system whose controlling function has the private calls of our users.
    pub controller: System,
}

#[derive(Clone, Debug)]
pub struct CallPolicy {
    pub priorities: ResourcePriorities,
    /// N6, for a user whose profile has none.
    pub max_per_user: usize,
    /// Whether a caller is answered on a member's unconfirmed 183.
    pub answers_unconfirmed: bool,
    /// TNG2.
    pub emergency_duration: Duration,
    /// Whether an authorised alert goes out although its emergency call is refused.
    pub alerts_on_refusal: bool,
}

#[derive(Clone, Debug)]
pub struct AdHocPolicy {
    pub is_enabled: bool,
    /// Beside the caller.
    pub max_participants: usize,
    pub max_duration: Duration,
    pub hang_time: Option<Duration>,
    pub preconfigured_group: Option<Identity>,
}

#[derive(Debug)]
pub struct Service {
    pub domain: String,
    pub identities: Identities,
    pub trusted: Vec<IpNet>,
    pub access: Access,
    pub partners: Vec<Partner>,
    pub directory: Directory,
    pub policy: Policy,
}

impl Service {
    /// The system that serves a user or owns a group.
    pub fn system_of(&self, id: &Identity) -> System {
        self.partners
            .iter()
            .position(|partner| id.is_in(&partner.domain) && !partner.is_retired)
            .map_or(System::Home, System::Partner)
    }

    pub fn partner(&self, system: System) -> Option<&Partner> {
        match system {
            System::Home => None,
            System::Partner(position) => self.partners.get(position),
        }
    }

    /// What a caller may do, given what its participating function has `stated`.
    pub fn rights_of(&self, user: &Identity, stated: Option<Rights>) -> Rights {
        match self.partner(self.system_of(user)) {
            None => stated.unwrap_or_default(),
            Some(partner) => {
                self.directory.guest_rights(user).unwrap_or(partner.rights.within(stated.unwrap_or(partner.rights)))
            }
        }
    }

    /// Whether the controlling function of `system` may speak for callers of other systems.
    pub fn hosts_private_calls(&self, system: System) -> bool {
        system == self.policy.private.controller
            || self.partner(system).is_some_and(|partner| partner.hosts_private_calls)
    }

    /// Whether our groups may take part in the temporary groups of `system`.
    pub fn aids(&self, system: System) -> bool {
        self.partner(system).is_none_or(|partner| partner.mutual_aid != MutualAid::None)
    }

    pub fn identities_of(&self, system: System) -> &Identities {
        self.partner(system).map_or(&self.identities, |partner| &partner.identities)
    }

    /// A new identity for an ad hoc group (17.4.2.2 step 10), or for the session of a private call.
    pub fn new_session(&self, kind: Kind, random: Token) -> Identity {
        Identity::parse(&format!("sip:{}-{random}@{}", kind.name(), self.domain)).expect("the domain is a host")
    }

    pub fn is_core(&self, flow: &Flow) -> bool {
        self.is_trusted(flow.remote.ip()) || flow.certified().is_some_and(|name| self.access.cores.contains(&name))
    }

    pub fn is_trusted(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(&address))
    }

    /// Whether the settings give `address` to neither a core nor a partner.
    pub fn is_stranger(&self, address: IpAddr) -> bool {
        let mut sources = self.partners.iter().flat_map(|partner| &partner.sources);
        !self.is_trusted(address) && !sources.any(|source| source.is_at(address, None))
    }

    /// The name that the certificate of a partner at `address` must have, even where a dialog gives only the address.
    pub fn name_at(&self, address: SocketAddr) -> Option<Arc<str>> {
        self.partners.iter().find_map(|partner| {
            let source = partner.sources.iter().find(|source| source.is_at(address.ip(), Some(address.port())))?;
            match (&partner.certificate, &source.hop.host) {
                (Some((_, name)), _) | (None, Host::Name(name)) => Some(name.clone()),
                (None, _) => None,
            }
        })
    }

    /// One list for each system that serves any of `ids`.
    pub fn by_system(&self, ids: impl IntoIterator<Item = Identity>) -> Vec<(System, Vec<Identity>)> {
        let mut lists: Vec<(System, Vec<Identity>)> = Vec::new();
        for id in ids {
            let system = self.system_of(&id);
            match lists.iter_mut().find(|(known, _)| *known == system) {
                Some((_, list)) => list.push(id),
                None => lists.push((system, vec![id])),
            }
        }
        lists
    }
}
