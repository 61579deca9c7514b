//! What keeps stored state from having two writers.
//!
//! A node has one key under its lease, and each of its writes holds only if that key is as the node left it. A
//! partition leaves a node in two ways: the lease ends, which deletes the key, or the node gives the partition away,
//! which changes the key in the same transaction. Either way, no write that was sent before can still land.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Change, EtcdStore, Guard, Lease, Outdated, Revision};
use crate::store::{Batch, Key, Store, Table};

struct Post {
    key: String,
    lease: Lease,
    /// Of the key. None after a transaction of unknown fate, which must not land after a later one.
    revision: Option<Revision>,
}

/// It has no post while the node is in no cluster.
#[derive(Clone, Default)]
pub struct Fence(Arc<Mutex<Option<Post>>>);

impl Fence {
    /// `key` was put under `lease` at `revision`.
    pub fn raise(&self, key: String, lease: Lease, revision: Revision) {
        *self.post() = Some(Post { key, lease, revision: Some(revision) });
    }

    /// From now on writes are thrown away. No actor that waits for one may be left.
    pub fn abandon(&self) {
        *self.post() = None;
    }

    /// Returns once no transaction of unknown fate can land any more.
    pub fn settle(&self, store: &EtcdStore) -> io::Result<()> {
        self.post().as_mut().map_or(Ok(()), |post| post.settle(store).map(drop))
    }

    /// Makes `changes` if `guard` holds too, and shuts out all that was sent before.
    pub fn advance(&self, store: &EtcdStore, guard: Guard, change: Change) -> io::Result<Revision> {
        let mut post = self.post();
        let post = post.as_mut().ok_or_else(|| io::Error::other(Outdated))?;
        let guards = [post.settle(store)?, guard];
        post.revision = None;
        Ok(*post.revision.insert(store.transact(&guards, &[change, post.renewal()])?))
    }

    fn write(&self, store: &EtcdStore, changes: &[Change]) -> io::Result<()> {
        let mut post = self.post();
        let Some(post) = post.as_mut() else { return Ok(()) };
        let guard = post.settle(store)?;
        store.transact(&[guard], changes).map(drop).inspect_err(|_| post.revision = None)
    }

    fn post(&self) -> MutexGuard<'_, Option<Post>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Post {
    fn renewal(&self) -> Change {
        Change::PutLeased(self.key.clone(), self.lease)
    }

    /// Returns the guard for the next transaction.
    fn settle(&mut self, store: &EtcdStore) -> io::Result<Guard> {
        let revision = match self.revision {
            Some(revision) => revision,
            None => store.transact(&[Guard::Leased(self.key.clone(), self.lease)], &[self.renewal()])?,
        };
        Ok(Guard::ChangedAt(self.key.clone(), *self.revision.insert(revision)))
    }
}

/// The store of one node.
pub struct FencedStore(pub EtcdStore, pub Fence);

impl Store for FencedStore {
    fn scan(&mut self, table: Table, visit: &mut dyn FnMut(Key, &[u8]) -> io::Result<()>) -> io::Result<()> {
        self.0.scan(table, visit)
    }

    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        self.0.write(batch, |changes| self.1.write(&self.0, changes))
    }
}
