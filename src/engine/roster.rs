//! Which actors have a call, an emergency or a regroup, in the order of their IDs, so that a page of them needs no
//! search through the users. A shard takes its own lock, and only when one of these begins or ends.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::identity::Identity;
use crate::mcptt::{ActorKey, Census, Tallied};

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub enum Roll {
    Calls,
    /// Groups in an emergency, or with an alert.
    Emergencies,
    /// Those of them that are in an emergency, so that any call on one is an emergency call.
    InEmergency,
    Regroups,
    /// Our users who are in the call of a partner.
    Abroad,
}

const ROLLS: [Roll; 5] = [Roll::Calls, Roll::Emergencies, Roll::InEmergency, Roll::Regroups, Roll::Abroad];

/// For each shard and each [`Roll`]. None has more entries than the shard has actors.
pub struct Roster(Box<[[Mutex<BTreeSet<Identity>>; ROLLS.len()]]>);

impl Roster {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| Default::default()).collect())
    }

    /// An actor has taken an input, which has changed its counts from `before` to `after`.
    #[inline]
    pub fn note(&self, actor: &ActorKey, before: &Census, after: &Census, is_over: bool) {
        match actor {
            ActorKey::Session(id) => {
                for (roll, tallies) in [
                    (Roll::Calls, &[Tallied::Calls][..]),
                    (Roll::Emergencies, &[Tallied::Emergencies, Tallied::Alerts]),
                    (Roll::InEmergency, &[Tallied::Emergencies]),
                ] {
                    let has = |census: &Census| tallies.iter().any(|&tallied| census.0[tallied as usize] > 0);
                    if has(before) != has(after) {
                        self.set(roll, id, has(after));
                    }
                }
            }
            ActorKey::Regroup(id) => self.set(Roll::Regroups, id, !is_over),
            ActorKey::User(_) | ActorKey::Partner(_) => {}
        }
    }

    pub fn set(&self, roll: Roll, id: &Identity, is_on_it: bool) {
        let mut ids = self.part(roll, id.shard(self.0.len()));
        _ = if is_on_it { ids.insert(id.clone()) } else { ids.remove(id) };
    }

    pub fn has(&self, roll: Roll, id: &Identity) -> bool {
        self.part(roll, id.shard(self.0.len())).contains(id)
    }

    pub fn count(&self, roll: Roll) -> usize {
        (0..self.0.len()).map(|shard| self.part(roll, shard).len()).sum()
    }

    pub fn len(&self) -> usize {
        ROLLS.map(|roll| self.count(roll)).iter().sum()
    }

    /// The first `limit` that come after `after`.
    pub fn page(&self, roll: Roll, after: Option<&Identity>, limit: usize) -> Vec<Identity> {
        let mut ids = Vec::new();
        for shard in 0..self.0.len() {
            ids.extend(
                self.part(roll, shard).range((after.map_or(Unbounded, Excluded), Unbounded)).take(limit).cloned(),
            );
        }
        ids.sort_unstable();
        ids.truncate(limit);
        ids
    }

    fn part(&self, roll: Roll, shard: usize) -> MutexGuard<'_, BTreeSet<Identity>> {
        self.0[shard][roll as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }
}
