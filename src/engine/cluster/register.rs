//! A node's dealings with etcd about the cluster itself: its lease, the map, and who is alive.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use super::map::Map;
use crate::partition::NodeId;
use crate::store::damaged;
use crate::store::etcd::{Change, Client, EtcdStore, Fence, Guard, Outdated, Range, Revision};

/// For a renewal and for a look at the map. Another endpoint must still have time to renew a lease of 3 s.
const PATIENCE: Duration = Duration::from_secs(1);
const RENEWAL: Duration = Duration::from_millis(300);

/// All keys under `cluster/`, at one revision.
#[derive(Clone, Default)]
pub struct Census {
    pub map: Map,
    map_revision: Revision,
    pub alive: Vec<NodeId>,
    /// Of the last edit of the directory.
    pub edition: Revision,
    pub revision: Revision,
}

pub struct Register {
    pub store: EtcdStore,
    pub fence: Fence,
    quick: Client,
    span: Duration,
    /// 0 for none.
    lease: Arc<AtomicI64>,
    last: Census,
}

impl Register {
    pub fn new(store: EtcdStore, span: Duration) -> Self {
        let (quick, (fence, lease, last)) = (store.client.with_patience(PATIENCE), Default::default());
        Self { store, fence, quick, span, lease, last }
    }

    /// Work for a thread that nothing else can hold up. It ends when the sender of `stop` is dropped.
    pub fn renewer(&self, stop: Receiver<()>) -> impl FnOnce() + use<> {
        let (client, lease) = (self.quick.clone(), self.lease.clone());
        move || {
            while stop.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) {
                // The keeper sees for itself if the lease has gone.
                _ = Some(lease.load(SeqCst)).filter(|&lease| lease != 0).map(|lease| client.renew(lease));
            }
        }
    }

    /// The map itself is read only if it has changed.
    pub fn read(&mut self) -> io::Result<Census> {
        let (folder, map_key) = (self.store.path("cluster/"), self.store.path("cluster/map"));
        let page = self.quick.read(&Range { keys_only: true, ..Range::under(&folder) })?;
        let revision_of = |key: &str| page.entries.iter().find(|it| it.key == key).map_or(0, |it| it.mod_revision);
        if revision_of(&map_key) != self.last.map_revision {
            let stored = self.quick.read(&Range { at: page.revision, ..Range::under(&map_key) })?.entries.pop();
            let map = stored.map_or_else(|| Some(Map::default()), |entry| serde_json::from_slice(&entry.value).ok());
            self.last.map =
                map.filter(Map::is_whole).ok_or_else(|| damaged("the map of the cluster cannot be read"))?;
        }
        let alive =
            page.entries.iter().filter_map(|it| it.key.strip_prefix(&folder)?.strip_prefix("alive/")?.parse().ok());
        (self.last.map_revision, self.last.edition) = (revision_of(&map_key), revision_of(&self.store.edition_key()));
        (self.last.alive, self.last.revision) = (alive.collect(), page.revision);
        Ok(self.last.clone())
    }

    /// Takes a new lease as `me`, and writes `map` unless another has been written since `census`. Since that also
    /// changes the map's revision, no node can go on to expel us for the lease that has ended.
    pub fn enrol(&mut self, me: NodeId, census: &Census, map: &Map) -> io::Result<()> {
        let (key, lease) = (self.key_of(me), self.quick.grant(self.span)?);
        let (unchanged, put) = self.swap(census, map)?;
        let guards = [unchanged, Guard::ChangedAt(key.clone(), 0)];
        let revision = self.store.transact(&guards, &[put, Change::PutLeased(key.clone(), lease)])?;
        self.lease.store(lease, SeqCst);
        self.fence.raise(key, lease, revision);
        Ok(())
    }

    /// Writes `map`, if `me` still holds its lease and no other map has been written since `census`.
    pub fn write(&self, me: NodeId, census: &Census, map: &Map) -> io::Result<()> {
        let ((unchanged, put), alive) =
            (self.swap(census, map)?, Guard::Leased(self.key_of(me), self.lease.load(SeqCst)));
        self.quick.transact(&[unchanged, alive], &[put])?.map(drop).ok_or_else(|| io::Error::other(Outdated))
    }

    fn key_of(&self, node: NodeId) -> String {
        self.store.path(&format!("cluster/alive/{node}"))
    }

    /// The same for a map in which we give partitions away, after which no earlier write of ours can land.
    pub fn give(&self, census: &Census, map: &Map) -> io::Result<()> {
        let (unchanged, put) = self.swap(census, map)?;
        self.fence.advance(&self.store, unchanged, put).map(drop)
    }

    fn swap(&self, census: &Census, map: &Map) -> io::Result<(Guard, Change)> {
        let key = self.store.path("cluster/map");
        Ok((Guard::ChangedAt(key.clone(), census.map_revision), Change::Put(key, serde_json::to_vec(map)?)))
    }

    /// So that the others need not wait for the lease to end.
    pub fn resign(&self) {
        _ = Some(self.lease.swap(0, SeqCst)).filter(|&lease| lease != 0).map(|lease| self.quick.revoke(lease));
    }
}
