//! The map that a node goes by, and the way to the other nodes that are in it.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use dashmap::DashMap;

use super::letter::{Frame, Letter};
use super::map::{Map, Node};
use crate::partition::{NodeId, Partitions};
use crate::sip::ConnectionId;

#[derive(Debug, Default)]
pub struct View {
    pub map: Map,
    /// 0 while this node is in no cluster.
    pub me: NodeId,
    /// The others have expelled it, and it has yet to reach etcd and join again.
    pub is_island: bool,
}

impl View {
    pub fn others(&self) -> impl Iterator<Item = &Node> {
        self.map.nodes.iter().filter(|node| node.id != self.me)
    }

    pub fn is_other(&self, id: NodeId) -> bool {
        self.others().any(|node| node.id == id)
    }

    pub fn is_member(&self) -> bool {
        self.me != 0 && !self.is_island
    }
}

/// How a frame must travel. Those to one node arrive in order, once, unless that node or this one leaves the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Care {
    Plain,
    /// SIP as it came from anyone. It is dropped if the link is behind, as a full socket would drop it.
    Expendable,
    /// It holds actors, which will write to third nodes. What they have sent there from here must arrive first.
    Last,
}

pub trait Carrier: Send + Sync {
    /// The nodes that frames may be sent to from now on.
    fn follow(&self, view: Arc<View>);
    fn send(&self, to: NodeId, frame: Bytes, care: Care);
    /// The bytes that another node has yet to acknowledge.
    fn backlog(&self) -> usize;
    fn bytes_sent(&self) -> u64;
}

/// What all threads of a node share.
pub struct Cluster {
    view: Mutex<Arc<View>>,
    edition: AtomicU64,
    pub carrier: Arc<dyn Carrier>,
    /// For a device whose record says where its connection comes from, and not which it is.
    pub connections: DashMap<SocketAddr, ConnectionId>,
    /// The node is about to stop, and takes no new request.
    pub is_closing: AtomicBool,
    /// It reaches neither etcd nor any node, so the others have probably taken over.
    pub is_marooned: AtomicBool,
    spoiled: Mutex<Partitions>,
}

impl Cluster {
    pub fn new(carrier: Arc<dyn Carrier>) -> Self {
        let (view, edition, connections, is_closing, is_marooned, spoiled) = Default::default();
        Self { view, edition, carrier, connections, is_closing, is_marooned, spoiled }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The partitions that have lost mail, and so must come back from their records.
    pub fn spoiled(&self) -> MutexGuard<'_, Partitions> {
        self.spoiled.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn edition(&self) -> u64 {
        self.edition.load(SeqCst)
    }

    pub fn join(&self, me: NodeId, map: Map) {
        self.change(|_| Some(View { map, me, is_island: false }));
    }

    pub fn leave(&self) {
        self.change(|_| Some(View::default()));
    }

    /// Goes by `map`, from etcd or from another node, if it is news. Returns whether it is.
    pub fn learn(&self, map: Map) -> bool {
        self.change(|old| {
            let is_news = old.is_member() && map.serial > old.map.serial && map.node(old.me).is_some();
            (is_news && map.is_whole()).then_some(View { map, ..*old })
        })
    }

    /// Another node has said that `me` is no longer in the map.
    pub fn isolate(&self, me: NodeId) -> bool {
        self.change(|old| {
            (old.is_member() && old.me == me).then(|| View { map: old.map.island(me), me, is_island: true })
        })
    }

    /// Each map goes to the other nodes ahead of all mail that is sent by it, so none of them is ever behind its mail.
    fn change(&self, next: impl FnOnce(&View) -> Option<View>) -> bool {
        let mut current = self.view.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(view) = next(&current).map(Arc::new) else { return false };
        self.carrier.follow(view.clone());
        let news = Frame::of(&Letter::Map(view.map.clone().into()));
        view.others().for_each(|node| self.carrier.send(node.id, news.clone(), Care::Plain));
        *current = view;
        self.edition.fetch_add(1, SeqCst);
        true
    }
}
