//! Starting and stopping the threads that make a server a node of a cluster.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{Builder, JoinHandle};

use tokio::runtime::{Handle, Runtime};

use super::keeper::{Keeper, State};
use super::letter::FORMAT;
use super::links::{Addressee, Links};
use super::map::Node;
use super::register::Register;
use super::view::Cluster;
use crate::config::ClusterConfig;
use crate::engine::Health;
use crate::partition::NodeId;
use crate::store::etcd::{EtcdStore, FencedStore};

/// A node whose shards have yet to start.
pub struct Applicant {
    pub cluster: Arc<Cluster>,
    config: ClusterConfig,
    register: Register,
    links: Arc<Links>,
    listener: std::net::TcpListener,
    runtime: LinkThread,
}

pub struct Member {
    keeper: (mpsc::Sender<()>, JoinHandle<Keeper>),
    _renewer: mpsc::Sender<()>,
    _runtime: LinkThread,
}

/// A member whose keeper has stopped. Dropping it gives up the lease.
pub struct Leaving {
    register: Register,
    _renewer: mpsc::Sender<()>,
}

struct LinkThread {
    handle: Handle,
    _stop: tokio::sync::oneshot::Sender<()>,
}

impl LinkThread {
    fn start() -> io::Result<Self> {
        let runtime: Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (handle, (stop, stopped)) = (runtime.handle().clone(), tokio::sync::oneshot::channel());
        Builder::new().name("mcpttd-links".into()).spawn(move || runtime.block_on(stopped))?;
        Ok(Self { handle, _stop: stop })
    }
}

impl Applicant {
    pub fn new(config: ClusterConfig, store: EtcdStore) -> io::Result<Self> {
        let (listener, runtime) = (std::net::TcpListener::bind(config.listen)?, LinkThread::start()?);
        listener.set_nonblocking(true)?;
        let (links, register) = (Links::new(runtime.handle.clone())?, Register::new(store, config.lease));
        Ok(Self { cluster: Cluster::new(links.clone()).into(), config, register, links, listener, runtime })
    }

    pub fn store(&self) -> FencedStore {
        FencedStore(self.register.store.clone(), self.register.fence.clone())
    }

    /// The shards and the writer of the journal must be running. Returns once the node is in the map.
    pub fn join(self, health: &Health) -> io::Result<Member> {
        let Self { cluster, config, register, links, listener, runtime } = self;
        let node = Node {
            id: 0,
            name: config.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            format: FORMAT,
            address: listener.local_addr()?,
            key: links.trust.key.clone(),
            shards: health.shared.shards(),
            sip: health.shared.tuning.listeners.clone(),
            is_draining: false,
        };
        links.listen(listener, Arc::new(health.clone()))?;
        let ((renewing, stop_renewing), (keeping, stop_keeping)) = (mpsc::channel(), mpsc::channel());
        Builder::new().name("mcpttd-lease".into()).spawn(register.renewer(stop_renewing))?;
        let (health, handle, (report, entered)) = (health.clone(), runtime.handle.clone(), mpsc::channel());
        let mut keeper =
            Keeper { health, cluster, links, register, config, node, runtime: handle, state: State::default() };
        let thread = Builder::new().name("mcpttd-cluster".into()).spawn(move || {
            _ = report.send(keeper.enter());
            keeper.run(&stop_keeping);
            keeper
        })?;
        let member = Member { keeper: (keeping, thread), _renewer: renewing, _runtime: runtime };
        match entered.recv().map_err(io::Error::other).flatten() {
            Ok(()) => Ok(member),
            Err(error) => Err(error).inspect_err(|_| drop(member.stop())),
        }
    }
}

impl Member {
    /// This must come before the shards stop.
    pub fn stop(self) -> Option<Leaving> {
        let (keeping, thread) = self.keeper;
        drop(keeping);
        thread.join().ok().map(|keeper| Leaving { register: keeper.register, _renewer: self._renewer })
    }
}

impl Drop for Leaving {
    fn drop(&mut self) {
        self.register.resign();
    }
}

impl Addressee for Health {
    fn receive(&self, from: NodeId, frame: &[u8]) {
        let Some(cluster) = &self.shared.cluster else { return };
        let sorted = self.shared.sort(cluster, from, frame, self.now());
        sorted.has_new_map.then(|| self.wake_shards());
        for (inbox, batch) in self.inboxes.iter().zip(sorted.mail).filter(|(_, batch)| !batch.is_empty()) {
            inbox.post(batch);
        }
        for (inquiry, operator) in sorted.inquiries {
            tokio::spawn(self.clone().answer(inquiry, operator));
        }
    }

    fn isolate(&self, me: NodeId) {
        if self.shared.cluster.as_ref().is_some_and(|cluster| cluster.isolate(me)) {
            tracing::error!(
                "the other nodes have taken over; until it reaches etcd, this one serves alone what it last owned"
            );
            self.wake_shards();
        }
    }
}
