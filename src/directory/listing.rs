//! Users and groups page by page, in the order of their IDs.
//!
//! The tables have no order, and one that was kept for good would cost memory for each user. So the IDs are sorted for
//! the first page that is asked for, and forgotten once nobody reads on.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

use super::{Directory, Table};
use crate::identity::Identity;

/// The calls of [`Directory::keep_up`] that an unused order outlasts.
const SPARE_ROUNDS: u8 = 12;

#[derive(Debug, Default)]
pub(super) struct Order(Mutex<Option<Sorted>>);

#[derive(Debug)]
struct Sorted {
    ids: Vec<Identity>,
    idle_rounds: u8,
}

impl Order {
    fn page<T>(&self, table: &Table<T>, after: Option<&Identity>, limit: usize) -> Vec<Identity> {
        let mut sorted = self.lock();
        let Sorted { ids, idle_rounds } = sorted.get_or_insert_with(|| {
            let mut ids: Vec<_> = table.iter().map(|entry| entry.key().clone()).collect();
            ids.sort_unstable();
            Sorted { ids, idle_rounds: 0 }
        });
        *idle_rounds = 0;
        ids[ids.partition_point(|id| Some(id) <= after)..].iter().take(limit).cloned().collect()
    }

    /// The table has changed, and now does or does not have `id`.
    pub fn note(&self, id: &Identity, is_there: bool) {
        let mut sorted = self.lock();
        let Some(Sorted { ids, .. }) = &mut *sorted else { return };
        match (ids.binary_search(id), is_there) {
            (Err(position), true) => ids.insert(position, id.clone()),
            (Ok(position), false) => drop(ids.remove(position)),
            _ => {}
        }
    }

    fn age(&self) {
        let mut sorted = match self.0.try_lock() {
            Ok(sorted) => sorted,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        sorted.take_if(|sorted| {
            sorted.idle_rounds += 1;
            sorted.idle_rounds > SPARE_ROUNDS
        });
    }

    fn lock(&self) -> MutexGuard<'_, Option<Sorted>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Directory {
    /// The first `limit` that come after `after`. It may have to sort them all, so it is not for a shard.
    pub fn user_page(&self, after: Option<&Identity>, limit: usize) -> Vec<Identity> {
        self.user_order.page(&self.users, after, limit)
    }

    pub fn group_page(&self, after: Option<&Identity>, limit: usize) -> Vec<Identity> {
        self.group_order.page(&self.groups, after, limit)
    }

    /// The groups that `user` is a member of. It looks through them all.
    pub fn groups_of(&self, user: &Identity) -> Vec<Identity> {
        let groups = self.groups.iter().filter(|group| group.members.contains(user));
        let mut ids: Vec<_> = groups.map(|group| group.id.clone()).collect();
        ids.sort_unstable();
        ids
    }

    /// To be called every few seconds.
    pub fn keep_up(&self) {
        [&self.user_order, &self.group_order].into_iter().for_each(Order::age);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_is_forgotten_once_nobody_reads_on() {
        let directory = Directory::default();
        for _ in 0..2 {
            directory.user_page(None, 1);
            (0..SPARE_ROUNDS).for_each(|_| directory.keep_up());
            assert!(directory.user_order.lock().is_some());
        }
        directory.keep_up();
        assert!(directory.user_order.lock().is_none());
    }
}
