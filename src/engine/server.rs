//! Starting and stopping a server: one arbiter for each shard, and one thread for all that is not SIP.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use actix::{Arbiter, System};
use tokio::sync::{mpsc, oneshot};

use super::actor::Stage;
use super::clock::Clock;
use super::cluster::{Applicant, Member};
use super::provisioning::Provisioning;
use super::pump::{Inbox, Parcel, Pump, Start};
use super::relay::{BoundRelays, Relays};
use super::work::{Job, Mail, Place};
use super::{Shard, Shared, restoring};
use crate::config::Config;
use crate::identity::Identity;
use crate::lanes::Lane;
use crate::mcptt::call::media::FloorReport;
use crate::mcptt::{ActorKey, Input, Service};
use crate::sip::{ConnectionId, Host, Listener};
use crate::store::etcd::EtcdStore;
use crate::store::{DiskStore, NoStore, Store, Writer};
use crate::transport::{self, Bound, Sockets};

/// How often histograms are folded, and the host names of partners looked up.
const UPKEEP: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct StartError {
    action: String,
    cause: io::Error,
}

impl StartError {
    pub(crate) fn is_about_a_port(&self) -> bool {
        self.cause.kind() == io::ErrorKind::AddrInUse
    }
}

fn failed_to(action: impl std::fmt::Display) -> impl FnOnce(io::Error) -> StartError {
    move |cause| StartError { action: action.to_string(), cause }
}

fn no_shards() -> StartError {
    failed_to("start the shards")(io::Error::other("one of them did not answer"))
}

/// What the HTTP listener may ask of a running server.
#[derive(Clone)]
pub struct Health {
    pub(super) shared: Arc<Shared>,
    pub(super) inboxes: Arc<[Inbox]>,
    pub(super) clock: Clock,
    pub provisioning: Arc<Provisioning>,
}

impl std::fmt::Debug for Health {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Health").finish_non_exhaustive()
    }
}

impl Health {
    pub async fn every_shard_answers(&self) -> bool {
        let ping_all = async {
            for inbox in &*self.inboxes {
                let (ping, pong) = oneshot::channel();
                inbox.parcels.send(Parcel::Ping(ping)).ok()?;
                pong.await.ok()?;
            }
            Some(())
        };
        matches!(tokio::time::timeout(PING_TIMEOUT, ping_all).await, Ok(Some(())))
    }

    fn floor_reporter(&self, clock: Clock) -> impl Fn(Identity, FloorReport) + Clone + use<> {
        let inboxes = self.inboxes.clone();
        move |session, report| {
            let inbox = &inboxes[session.shard(inboxes.len())];
            let job = Job::One(ActorKey::Session(session), Input::Floor(report));
            let _ = inbox.parcels.send(Parcel::Mail(vec![Mail::Job(job, Place::new(Lane::Ongoing, clock.now()))]));
        }
    }

    pub fn metrics(&self) -> String {
        metrics::with_local_recorder(&self.shared.recorder, || {
            self.measure_cluster();
            metrics::gauge!("mcptt_draining").set(u8::from(self.drain().deadline().is_some()));
            metrics::gauge!("mcptt_process_cpu_seconds").set(Clock::cpu_time())
        });
        self.shared.recorder.handle().render()
    }
}

/// A running server. Dropping it stops it.
#[derive(Debug)]
pub struct Server {
    listeners: Vec<Listener>,
    http: SocketAddr,
    health: Health,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Returns once SIP is served. `serve_http` runs beside the shards until the server stops.
    pub(crate) fn launch<F: Future + 'static>(
        mut config: Config,
        serve_http: fn(std::net::TcpListener, Health) -> F,
    ) -> Result<Self, StartError> {
        transport::raise_file_limit();
        let (mut store, applicant, use_store) = open_store(&config)?;
        let etcd = applicant.as_ref().map(|applicant| applicant.store().0);
        let provisioning = Provisioning::open(&mut *store, etcd, &config).map_err(failed_to(&use_store))?.into();
        let mut sockets: Vec<Vec<Bound>> = (0..config.shards).map(|_| Vec::new()).collect();
        for listener in &mut config.tuning.listeners {
            let action = format!("listen on {listener}");
            let bound = transport::bind(listener, config.shards).map_err(failed_to(action))?;
            sockets.iter_mut().zip(bound).for_each(|(own, socket)| own.push(socket));
        }
        let bind_http = || {
            let listener = std::net::TcpListener::bind(config.http)?;
            listener.set_nonblocking(true)?;
            Ok((listener.local_addr()?, listener))
        };
        let (http, http_listener) = bind_http().map_err(failed_to(format!("listen for HTTP on {}", config.http)))?;
        let range = config.service.policy.media.range.clone();
        let action = format!("listen for media on ports {} to {}", range.start(), range.end());
        let media = BoundRelays::bind(&mut config.service.policy.media).map_err(failed_to(action))?;
        config.renewals.drain(..).try_for_each(|renewal| renewal.start()).map_err(failed_to("start a thread"))?;
        let mut keys = [[0; 32]; 2];
        getrandom::fill(keys.as_flattened_mut())
            .map_err(|error| failed_to("get random numbers")(io::Error::other(error.to_string())))?;
        let records = config.records.take();
        let cluster = applicant.as_ref().map(|applicant| applicant.cluster.clone());
        let (listeners, shared) = (config.tuning.listeners.clone(), Shared::new(config, &keys[0], cluster));
        let records = records
            .map(|path| shared.keep_records(&path).map_err(failed_to(format!("write records to {}", path.display()))));
        let records = records.transpose()?;
        let ((stop, stopped), (report, started)) = (oneshot::channel(), std::sync::mpsc::channel());
        let (senders, receivers): (Vec<_>, Vec<_>) = sockets.iter().map(|_| mpsc::unbounded_channel()).unzip();
        let inboxes = senders.into_iter().map(|parcels| Inbox { parcels, forwarded: AtomicUsize::new(0) }).collect();
        let clock = Clock::start();
        let health = Health { shared: shared.clone(), inboxes, clock, provisioning };
        let media = media.start(&shared, clock, health.floor_reporter(clock)).map_err(failed_to("start a thread"))?;
        let own_health = health.clone();
        let supervise = async move {
            let media = media;
            let arbiters = start_shards(&health, sockets.into_iter().zip(receivers), &media.relays, clock, keys[1]);
            let writer = match health.every_shard_answers().await {
                true => resume(store, &health, clock).map_err(failed_to(use_store)),
                false => Err(no_shards()),
            };
            let (writer, outcome) = writer.map_or_else(|error| (None, Err(error)), |writer| (Some(writer), Ok(())));
            let join = |applicant: Applicant| applicant.join(&health).map_err(failed_to("join the cluster"));
            let (member, outcome) = match outcome.and_then(|()| applicant.map(join).transpose()) {
                Ok(member) => (member, Ok(())),
                Err(error) => (None, Err(error)),
            };
            if outcome.is_ok() {
                health.inboxes.iter().for_each(|inbox| drop(inbox.parcels.send(Parcel::Open)));
                actix::spawn(serve_http(http_listener, health.clone()));
            }
            let _ = report.send(outcome);
            actix::spawn(keep_up(shared.clone()));
            actix::spawn(health.enforce_drains());
            let _ = stopped.await;
            // It keeps the lease until the last writes are stored.
            let _leaving = member.map(Member::stop);
            for arbiter in arbiters {
                arbiter.stop();
                let _ = arbiter.join();
            }
            drop(records);
            shared.journal.close();
            let _ = writer.map(JoinHandle::join);
        };
        let thread = std::thread::Builder::new().name("mcpttd".into()).spawn(|| System::new().block_on(supervise));
        let running = Some((stop, thread.map_err(failed_to("start a thread"))?));
        let server = Self { listeners, http, health: own_health, running };
        started.recv().unwrap_or_else(|_| Err(no_shards())).map(|()| server)
    }

    /// The address of each SIP listener, in the order of the settings. A port of 0 there is the chosen one here.
    pub fn sip_addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|listener| listener.address).collect()
    }

    /// The address of the HTTP listener.
    pub fn http_address(&self) -> SocketAddr {
        self.http
    }

    pub(crate) fn health(&self) -> &Health {
        &self.health
    }

    pub(crate) fn listeners(&self) -> &[Listener] {
        &self.listeners
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn start_shards(
    health: &Health,
    ends: impl Iterator<Item = (Vec<Bound>, mpsc::UnboundedReceiver<Parcel>)>,
    relays: &Relays,
    clock: Clock,
    seed: [u8; 32],
) -> Vec<Arbiter> {
    let arbiters = (0..=u8::MAX).zip(ends).map(|(index, (bound, parcels))| {
        let (arbiter, Health { shared, inboxes, .. }, relays) = (Arbiter::new(), health.clone(), relays.clone());
        arbiter.spawn_fn(move || match Sockets::open(index, bound, shared.streams.clone(), shared.clone()) {
            Ok(sockets) => {
                let stage = Stage::new(Shard::new(shared, index, seed, clock.now()));
                actix::spawn(Pump { stage, sockets, relays, clock, inboxes, parcels, start: Start::default() }.run());
            }
            Err(error) => tracing::error!(%error, "shard {index} cannot use its sockets"),
        });
        arbiter
    });
    arbiters.collect()
}

/// The store, the node if it is that of a cluster, and what its use is called in an error.
type Opened = (Box<dyn Store>, Option<Applicant>, String);

fn open_store(config: &Config) -> Result<Opened, StartError> {
    if let Some(cluster) = &config.cluster {
        let etcd = EtcdStore::open(cluster.etcd.clone(), &config.service.domain).map_err(failed_to("use etcd"))?;
        let listen = format!("listen for other nodes on {}", cluster.listen);
        let applicant = Applicant::new(cluster.clone(), etcd).map_err(failed_to(listen))?;
        return Ok((Box::new(applicant.store()), Some(applicant), "use etcd".into()));
    }
    let path = config.data_dir.as_deref().map(DiskStore::path_in).unwrap_or_default();
    let action = format!("use the store {}", path.display());
    let store: Box<dyn Store> = match &config.data_dir {
        Some(folder) => Box::new(DiskStore::open(folder).map_err(failed_to(&action))?),
        None => Box::new(NoStore),
    };
    Ok((store, None, action))
}

/// Brings back what is stored, which in a cluster comes with each partition instead. Only then is anything written, by
/// the thread that is returned.
fn resume(mut store: Box<dyn Store>, health: &Health, clock: Clock) -> io::Result<JoinHandle<()>> {
    let (began, inboxes) = (clock.now(), health.inboxes.clone());
    let is_alone = health.shared.cluster.is_none();
    let records = if is_alone { restoring::restore(&mut *store, &inboxes, || clock.now())? } else { 0 };
    if records > 0 {
        tracing::info!(records, took = ?(clock.now() - began), "the stored state is back");
    }
    let writer = Writer::new(health.shared.journal.clone());
    // A shard is gone only when the server stops.
    let wake = move |shard: u8| drop(inboxes[usize::from(shard)].parcels.send(Parcel::Committed));
    std::thread::Builder::new().name("mcpttd-store".into()).spawn(move || writer.run(&mut *store, wake))
}

impl transport::Peers for Shared {
    fn is_stranger(&self, address: std::net::IpAddr) -> bool {
        self.service.get().is_stranger(address)
    }

    fn name_at(&self, address: SocketAddr) -> Option<Arc<str>> {
        self.service.get().name_at(address)
    }

    fn note_connection(&self, remote: SocketAddr, id: ConnectionId, is_open: bool) {
        match &self.cluster {
            Some(cluster) if is_open => _ = cluster.connections.insert(remote, id),
            Some(cluster) => _ = cluster.connections.remove_if(&remote, |_, known| *known == id),
            None => {}
        }
    }
}

async fn keep_up(shared: Arc<Shared>) {
    follow_partners(&shared.service.get());
    loop {
        tokio::time::sleep(UPKEEP).await;
        shared.recorder.handle().run_upkeep();
        shared.service.get().directory.keep_up();
    }
}

/// Looks up the host names of partners, until a reload replaces `service`.
pub(super) fn follow_partners(service: &Arc<Service>) {
    for (position, partner) in service.partners.iter().enumerate() {
        for (index, source) in partner.sources.iter().enumerate() {
            let Host::Name(name) = &source.hop.host else { continue };
            tokio::spawn(follow_partner(Arc::downgrade(service), name.clone(), position, index));
        }
    }
}

async fn follow_partner(service: Weak<Service>, name: Arc<str>, partner: usize, source: usize) {
    loop {
        let addresses = transport::resolve(&name).await;
        let pause = if addresses.is_empty() { UPKEEP } else { 12 * UPKEEP };
        let Some(service) = service.upgrade() else { return };
        if !addresses.is_empty() {
            let known = &service.partners[partner].sources[source].addresses;
            *known.write().unwrap_or_else(PoisonError::into_inner) = addresses;
        }
        drop(service);
        tokio::time::sleep(pause).await;
    }
}
