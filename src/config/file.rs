//! The keys of the settings file, with their defaults. docs/settings.md gives the reasons.

use std::hash::Hash;
use std::num::{NonZeroU8, NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::access::{Algorithms, Authorisation, CertificateName, TlsTable};
use super::cluster::ClusterTable;
use super::http::Http;
use super::media::Media;
use super::values::{Domain, Listeners, Network, NextHop, NextHops, ResourcePriority, Shards, Span, positive};
use crate::directory::Right;
use crate::identity::Identity;
use crate::lapsing::Throttle;
use crate::mcptt::{Function, MutualAid, System};
use crate::sip::digest::Algorithm;
use crate::sip::{Listener, Transport};
use crate::transport::{Seats, StreamLimits, Tls};

/// Declares a table whose every key has a default.
macro_rules! table {
    ($(#[$attribute:meta])* $name:ident { $($(#[$key_attribute:meta])* $key:ident: $type:ty = $default:expr),* $(,)? }) => {
        $(#[$attribute])*
        #[derive(Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$key_attribute])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

pub(super) use table;

pub const DAY: u64 = 24 * 3600 * 1000;
/// The seconds' worth of its rate that a source may send at once.
const BURST_SECONDS: u32 = 10;
/// The sources whose rates are kept track of.
const MAX_SOURCES: usize = 1 << 20;
/// A TLS handshake takes about as long as this many requests.
const HANDSHAKE_COST: u32 = 10;
const LOOPBACK: [u8; 4] = [127, 0, 0, 1];

table!(Settings {
    domain: Domain = Domain("a.example".into()),
    shards: Option<Shards> = None,
    data_dir: PathBuf = "data".into(),
    records: Option<PathBuf> = None,
    drain_time: Span<0, DAY> = Span(Duration::from_secs(30)),
    directory: Vec<PathBuf> = Vec::new(),
    identities: Spanned<IdentitiesTable> = Spanned::new(0..0, IdentitiesTable::default()),
    sip: Sip = Sip::default(),
    tls: TlsTable = TlsTable::default(),
    http: Http = Http::default(),
    authorisation: Authorisation = Authorisation::default(),
    users: Users = Users::default(),
    regroup: Regroup = Regroup::default(),
    calls: Calls = Calls::default(),
    emergency: Emergency = Emergency::default(),
    adhoc: AdHoc = AdHoc::default(),
    private_calls: PrivateCalls = PrivateCalls::default(),
    media: Media = Media::default(),
    limits: Limits = Limits::default(),
    partner: Vec<Spanned<PartnerTable>> = Vec::new(),
    cluster: Option<Spanned<ClusterTable>> = None,
});

table!(IdentitiesTable {
    participating: Option<Identity> = None,
    terminating: Option<Identity> = None,
    controlling: Option<Identity> = None,
    non_controlling: Option<Identity> = None,
});

table!(Sip {
    listen: Listeners = Listeners([Transport::Udp, Transport::Tcp].map(|transport| Listener { transport, address: (LOOPBACK, 5060).into() }).into(), 0),
    trusted: Vec<Network> = Vec::new(),
    // Older clients look no further than the first challenge.
    digest: Algorithms = Algorithms(vec![Algorithm::Md5, Algorithm::Sha256]),
    advertise: Option<Domain> = None,
    window: NonZeroU32 = NonZeroU32::new(128).expect("it is not zero"),
    window_hold: Span<1, 500> = Span(Duration::from_millis(10)),
});

table!(Users {
    max_affiliations: NonZeroU16 = NonZeroU16::new(256).expect("it is not zero"),
    max_calls: NonZeroU16 = NonZeroU16::new(32).expect("it is not zero"),
    max_devices: NonZeroU16 = NonZeroU16::new(8).expect("it is not zero"),
});

table!(Regroup {
    timeout: Span<1, 30_000> = Span(Duration::from_secs(10)),
    max_listed_users: usize = 0,
});

table!(Calls {
    answer_unconfirmed: bool = true,
    session_interval: Span<90_000, DAY> = Span(Duration::from_secs(1800)),
    resource_priority: ResourcePriority = ResourcePriority("mcpttp.0".into()),
});

table!(Emergency {
    max_duration: Span<1, { 366 * DAY }> = Span(Duration::from_secs(1800)),
    alert_on_refused_call: bool = true,
    resource_priority: ResourcePriority = ResourcePriority("mcpttp.15".into()),
    imminent_peril_resource_priority: ResourcePriority = ResourcePriority("mcpttp.14".into()),
});

table!(AdHoc {
    enabled: bool = true,
    #[serde(deserialize_with = "positive")]
    max_participants: usize = 10_000,
    max_duration: Span<1, { 366 * DAY }> = Span(Duration::from_secs(3600)),
    hang_time: Option<Span<1, { 366 * DAY }>> = None,
    preconfigured_group: Option<Spanned<Identity>> = None,
});

table!(PrivateCalls {
    max_duration: Span<1, { 366 * DAY }> = Span(Duration::from_secs(3600)),
    hang_time: Option<Span<1, { 366 * DAY }>> = None,
    max_forwardings: u8 = 5,
    controller: Option<Spanned<Domain>> = None,
});

table!(
    #[derive(Clone, Copy, Debug)]
    Limits {
        #[serde(deserialize_with = "positive")]
        backlog: usize = 200_000,
        queue_delay: Span<1, 32_000> = Span(Duration::from_millis(100)),
        burst: NonZeroU8 = NonZeroU8::new(5).expect("it is not zero"),
        #[serde(deserialize_with = "positive")]
        transactions: usize = 4_000_000,
        #[serde(deserialize_with = "positive")]
        regroups: usize = 100_000,
        #[serde(deserialize_with = "positive")]
        connections: usize = 100_000,
        #[serde(deserialize_with = "positive")]
        message_size: usize = 8 << 20,
        message_time: Span<10, DAY> = Span(Duration::from_secs(64)),
        // A client may be reachable on its connection alone, and stay silent for the longest registration.
        idle_time: Span<10, { 366 * DAY }> = Span(Duration::from_millis(7 * DAY)),
        #[serde(deserialize_with = "positive")]
        source_connections: usize = 10_000,
        #[serde(deserialize_with = "positive")]
        source_rate: usize = 2000,
    }
);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartnerTable {
    pub domain: Domain,
    #[serde(default)]
    pub address: NextHops,
    pub gateway: Option<NextHop>,
    pub certificate_name: Option<Spanned<CertificateName>>,
    pub probe_interval: Option<Span<100, DAY>>,
    #[serde(default)]
    pub identities: IdentitiesTable,
    #[serde(default)]
    pub may_affiliate_users: bool,
    pub allow: Option<Vec<Right>>,
    #[serde(default)]
    pub mutual_aid: MutualAid,
    #[serde(default)]
    pub hosts_private_calls: bool,
}

impl Settings {
    pub fn resource_priorities(&self) -> [Box<str>; 3] {
        [
            &self.calls.resource_priority,
            &self.emergency.imminent_peril_resource_priority,
            &self.emergency.resource_priority,
        ]
        .map(|value| value.0.clone())
    }

    pub fn private_controller(&self) -> System {
        let domain = self.private_calls.controller.as_ref().map(|domain| &domain.get_ref().0);
        self.partner
            .iter()
            .position(|partner| Some(&partner.get_ref().domain.0) == domain)
            .map_or(System::Home, System::Partner)
    }

    /// What no single value shows. The error is an offset into the file, and a cause.
    pub fn check(&self) -> Result<(), (usize, String)> {
        if let Some(cluster) = &self.cluster {
            cluster.get_ref().check(self).map_err(|cause| (cluster.span().start, cause.into()))?;
        }
        self.check_access().map_err(|(offset, cause)| (offset, cause.into()))?;
        let priorities = self.resource_priorities();
        if (0..3).any(|position| priorities[position].eq_ignore_ascii_case(&priorities[(position + 1) % 3])) {
            return Err((0, "the three resource priorities must differ".into()));
        }
        if let Some(controller) = &self.private_calls.controller
            && controller.get_ref().0 != self.domain.0
            && self.private_controller() == System::Home
        {
            return Err((
                controller.span().start,
                format!("{} is not the domain of a partner", controller.get_ref().0),
            ));
        }
        let ours = super::identities(self.identities.get_ref(), &self.domain.0);
        if let Some(shared) =
            Function::ALL.into_iter().find(|&function| ours.function(ours.of(function)) != Some(function))
        {
            return Err((
                self.identities.span().start,
                format!("{} is the identity of two functions", ours.of(shared)),
            ));
        }
        for (position, partner) in self.partner.iter().enumerate() {
            let PartnerTable { domain: Domain(domain), address, gateway, .. } = partner.get_ref();
            if address.0.is_empty() && gateway.is_none() {
                return Err((partner.span().start, "missing field `address`, or `gateway`".into()));
            }
            if *domain == self.domain.0
                || self.partner[..position].iter().any(|other| other.get_ref().domain.0 == *domain)
            {
                return Err((
                    partner.span().start,
                    format!("{domain} is already our domain or that of another partner"),
                ));
            }
        }
        Ok(())
    }
}

impl Limits {
    pub(crate) fn streams(&self, tls: Option<Arc<Tls>>) -> StreamLimits {
        let seats = Seats::new(self.connections, self.source_connections, self.throttle(HANDSHAKE_COST)).into();
        let (message_time, idle_time) = (self.message_time.0, self.idle_time.0);
        StreamLimits { seats, message_size: self.message_size, message_time, idle_time, tls }
    }

    /// Holds each source to its rate of something that counts as `cost` requests.
    pub(super) fn throttle<K: Eq + Hash>(&self, cost: u32) -> Throttle<K> {
        let rate = u32::try_from(self.source_rate).unwrap_or(u32::MAX);
        Throttle::new(rate.saturating_mul(BURST_SECONDS) / cost, Duration::from_secs(cost.into()) / rate, MAX_SOURCES)
    }
}
