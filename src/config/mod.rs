//! Settings, checked and joined with the directory that they name.

mod access;
mod cluster;
mod file;
mod http;
mod media;
mod renewal;
mod service;
mod succession;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::time::Duration;

pub(crate) use cluster::ClusterConfig;
pub use file::Limits;
use file::{IdentitiesTable, PartnerTable, Settings};
pub(crate) use http::{ApiToken, Http};
use renewal::Renewal;
pub(crate) use succession::Origin;
pub(crate) use values::Domain;
use values::NextHop;

use crate::directory::{Builder, Directory, Loaded, Right};
use crate::identity::Identity;
use crate::mcptt::call::ResourcePriorities;
use crate::mcptt::{self, AdHocPolicy, CallPolicy, Function, Identities, Partner, Policy, PrivatePolicy, Service};
use crate::sip::{Host, MAX_SHARDS, Site, Tuning};
use crate::source::{Problem, Source};
use crate::transport::{self, StreamLimits};

/// A smaller share of the window would starve a shard's batches.
const MIN_WINDOW: u32 = 16;
/// Long enough for three copies of a probe, so that one lost datagram moves no traffic.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
/// What a partner's users may do here unless the settings say otherwise. An emergency must not fail for want of a setting.
const PARTNER_RIGHTS: [Right; 15] = [
    Right::ForceAutoAnswer,
    Right::TakeoverFunctionalAliasOtherUser,
    Right::PrivateCall,
    Right::EmergencyPrivateCall,
    Right::CancelPrivateEmergencyCall,
    Right::EmergencyGroupCall,
    Right::ImminentPerilCall,
    Right::ActivateEmergencyAlert,
    Right::CancelGroupEmergency,
    Right::CancelImminentPeril,
    Right::CancelEmergencyAlert,
    Right::AdhocGroupCall,
    Right::EmergencyAdhocGroupCall,
    Right::ImminentPerilAdhocGroupCall,
    Right::ToReceiveNonAcknowledgedUsersInformation,
];
const SAMPLE: (&str, &str) = ("mcpttd.toml", include_str!("../../config/mcpttd.toml"));
const SAMPLE_DIRECTORY: [(&str, &str); 2] =
    [("users.csv", include_str!("../../config/users.csv")), ("groups.toml", include_str!("../../config/groups.toml"))];

/// What is wrong with the settings or the directory: one line for each mistake, with its file and line.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
pub struct ConfigError(Vec<Problem>);

/// All that a server needs to start.
#[derive(Debug)]
pub struct Config {
    pub(crate) service: Service,
    pub(crate) shards: usize,
    pub(crate) tuning: Tuning,
    pub(crate) limits: Limits,
    pub(crate) streams: StreamLimits,
    pub(crate) http: SocketAddr,
    pub(crate) api_token: Option<ApiToken>,
    /// Only a settings file has a folder for it to be relative to.
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) cluster: Option<ClusterConfig>,
    pub(crate) records: Option<PathBuf>,
    pub(crate) drain_time: Duration,
    pub(crate) origin: Origin,
    /// Only then can it be read again.
    pub(crate) is_from_file: bool,
    pub(crate) warnings: Vec<Problem>,
    pub(crate) renewals: Vec<Renewal>,
    pub(crate) far_end: Option<crate::engine::FarEnd>,
}

impl Config {
    /// Reads a settings file and the directory files that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let source = Source::read(path).map_err(one)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let config = Self::build(&source, folder, |builder, file| builder.read(&folder.join(file)))?;
        Ok(Self { data_dir: config.data_dir.as_ref().map(|data| folder.join(data)), is_from_file: true, ..config })
    }

    /// The built-in sample: a few users and groups, served on loopback.
    pub fn sample() -> Self {
        Self::from_texts(SAMPLE, &SAMPLE_DIRECTORY).expect("a test loads the sample")
    }

    /// Takes each file as a name and a text.
    pub(crate) fn from_texts(settings: (&str, &str), directory: &[(&str, &str)]) -> Result<Self, ConfigError> {
        let source = |(name, text): (&str, &str)| Source { path: name.into(), text: text.into() };
        let config = Self::build(&source(settings), Path::new(""), |builder, file| {
            directory.iter().filter(|(name, _)| Path::new(name) == file).for_each(|&named| builder.add(source(named)));
        })?;
        Ok(Self { data_dir: None, ..config })
    }

    fn build(source: &Source, folder: &Path, mut read: impl FnMut(&mut Builder, &Path)) -> Result<Self, ConfigError> {
        let mut settings: Settings = source.toml().map_err(one)?;
        settings.check().map_err(|(offset, cause)| one(source.problem_at(offset, cause)))?;
        let partners: Vec<_> = settings.partner.iter().map(|table| partner(table.get_ref(), &settings)).collect();
        let mut builder = Builder::default();
        settings.directory.iter().for_each(|file| read(&mut builder, file));
        let is_partners = |id: &Identity| partners.iter().any(|partner| id.is_in(&partner.domain));
        let Loaded { directory, service, mut warnings } =
            builder.finish(&settings.domain.0, is_partners).map_err(ConfigError)?;
        warnings.extend(service.into_iter().flat_map(|document| service::apply(document, &mut settings, source)));
        let Settings { domain: values::Domain(domain), sip, limits, .. } = &settings;
        // Every key has a default, so a file that a failed export left empty would otherwise pass in silence.
        if directory.user_count() == 0 {
            let cause = "no file under `directory` defines a user, so nobody can register";
            warnings.push(Problem::in_file(&source.path, cause));
        }
        warnings.extend(settings.access_warnings(&directory).iter().map(|cause| Problem::in_file(&source.path, cause)));
        let mut renewals = Vec::new();
        let (access, tls) = access::load(&settings, folder, &mut renewals).map_err(one)?;
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_SHARDS));
        let shards = settings.shards.map_or_else(cores, |shards| shards.0);
        let tuning = Tuning {
            domain: domain.as_str().into(),
            listeners: sip.listen.0.clone(),
            advertise: sip.advertise.as_ref().map(|host| host.0.clone()),
            window: (sip.window.get() / shards as u32).max(MIN_WINDOW.min(sip.window.get())),
            window_hold: sip.window_hold.0,
            max_transactions: limits.transactions.div_ceil(shards),
            session_seconds: settings.calls.session_interval.0.as_secs() as u32,
            source_address: transport::source_address,
        };
        let preconfigured = settings.adhoc.preconfigured_group.as_ref();
        if let Some(group) = preconfigured.filter(|group| !directory.has_group(group.get_ref())) {
            return Err(one(source.problem_at(
                group.span().start,
                format_args!("the group {} is not in the directory", group.get_ref()),
            )));
        }
        let policy = policy(&settings, &directory, shards);
        let (identities, trusted) =
            (identities(settings.identities.get_ref(), domain), sip.trusted.iter().map(|network| network.0).collect());
        let service = Service { domain: domain.clone(), identities, trusted, access, partners, directory, policy };
        let (streams, http, data_dir) = (limits.streams(tls), settings.http.listen.0, Some(settings.data_dir.clone()));
        let api_token = settings.http.load_token(source).map_err(one)?;
        let cluster = settings.cluster.as_ref().map(|table| table.get_ref().load(&settings, folder));
        let records = settings.records.as_ref().map(|file| folder.join(file));
        let (drain_time, origin, is_from_file) = (settings.drain_time.0, Origin::of(source), false);
        Ok(Self {
            service,
            shards,
            tuning,
            records,
            limits: *limits,
            streams,
            http,
            api_token,
            drain_time,
            origin,
            is_from_file,
            data_dir,
            cluster: cluster.transpose().map_err(one)?,
            warnings,
            renewals,
            far_end: None,
        })
    }
}

fn one(problem: Problem) -> ConfigError {
    ConfigError(vec![problem])
}

fn policy(settings: &Settings, directory: &Directory, shards: usize) -> Policy {
    let Settings { users, regroup, calls, emergency, adhoc, .. } = settings;
    let preconfigured_group = adhoc.preconfigured_group.as_ref().map(|group| group.get_ref().clone());
    Policy {
        max_affiliations: users.max_affiliations.get().into(),
        max_devices: users.max_devices.get().into(),
        media: media::policy(settings, shards),
        keeps_records: settings.records.is_some(),
        is_clustered: settings.cluster.is_some(),
        regroup_timeout: regroup.timeout.0,
        max_listed_users: regroup.max_listed_users,
        calls: CallPolicy {
            priorities: ResourcePriorities(settings.resource_priorities()),
            max_per_user: users.max_calls.get().into(),
            answers_unconfirmed: calls.answer_unconfirmed,
            emergency_duration: emergency.max_duration.0,
            alerts_on_refusal: emergency.alert_on_refused_call,
        },
        private: PrivatePolicy {
            max_duration: settings.private_calls.max_duration.0,
            hang_time: settings.private_calls.hang_time.as_ref().map(|span| span.0),
            max_forwardings: settings.private_calls.max_forwardings.into(),
            controller: settings.private_controller(),
        },
        adhoc: AdHocPolicy {
            is_enabled: adhoc.enabled,
            max_participants: adhoc.max_participants,
            max_duration: adhoc.max_duration.0,
            hang_time: adhoc.hang_time.as_ref().map(|span| span.0),
            preconfigured_group: preconfigured_group
                .or_else(|| directory.first_preconfigured_group(&settings.domain.0)),
        },
    }
}

fn partner(table: &PartnerTable, settings: &Settings) -> Partner {
    let (domain, gateway) = (table.domain.0.clone(), table.gateway.as_ref());
    let site = |address: Option<&NextHop>, next| {
        let way: Vec<_> = gateway.into_iter().chain(address).collect();
        Some(Site::new(way.first()?.hop.clone(), way.iter().map(|step| &*step.route).collect::<String>().into(), next))
    };
    let sites = table.address.0.iter().rev().fold(None, |next, address| site(Some(address), next));
    let sites = sites.or_else(|| site(None, None)).expect("the check has found an address or a gateway");
    let source = |NextHop { hop, .. }: &NextHop| {
        let known = if let Host::Address(address) = hop.host { vec![address] } else { Vec::new() };
        mcptt::Source { hop: hop.clone(), addresses: RwLock::new(known) }
    };
    let sources = table.address.0.iter().chain(gateway).map(source).collect();
    let probe_interval =
        table.probe_interval.as_ref().map(|span| span.0).or((table.address.0.len() > 1).then_some(PROBE_INTERVAL));
    let identities = identities(&table.identities, &domain);
    let rights = table.allow.as_deref().unwrap_or(&PARTNER_RIGHTS).iter().copied().collect();
    Partner {
        domain,
        identities,
        sites,
        probe_interval,
        rights,
        may_affiliate_users: table.may_affiliate_users,
        mutual_aid: table.mutual_aid,
        hosts_private_calls: table.hosts_private_calls,
        sources,
        certificate: table.certificate_name.as_ref().and_then(|name| settings.known_name(name)),
        is_retired: false,
    }
}

fn identities(table: &IdentitiesTable, domain: &str) -> Identities {
    let given = [&table.participating, &table.terminating, &table.controlling, &table.non_controlling];
    Identities(Function::ALL.map(|function| {
        let default = || Identity::parse(&format!("sip:{}@{domain}", function.name())).expect("the domain is a host");
        given[function as usize].clone().unwrap_or_else(default)
    }))
}
