//! Affiliation by a call or an alert (9.2.2.2.12 to 9.2.2.2.14).
//!
//! The owner of the group affiliates the client when such a request arrives, which may be after a PUBLISH that was
//! sent later. So however the request ends, the owner is then told the whole state.

use super::{Entry, Memberships};
use crate::body::presence::AffiliationStatus::{Affiliated, Affiliating, Deaffiliating};
use crate::identity::{ClientId, Identity};
use crate::sip::{Status, TRANSACTION_TIMEOUT};
use crate::time::Time;

const MAX_DOUBTS: usize = 64;

/// A request by which the owner of `group` may affiliate `client`.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Implicit {
    client: ClientId,
    group: Identity,
    /// The client was not affiliated already.
    is_new: bool,
}

impl Memberships {
    /// Takes a place for the request, if N2 leaves one. Nobody is told yet.
    pub fn reserve(&mut self, client: &ClientId, group: &Identity, limit: usize) -> Option<Implicit> {
        let implicit = Implicit { client: client.clone(), group: group.clone(), is_new: !self.has(client, group) };
        let was_dirty = self.entries.iter().any(|entry| entry.group == *group && entry.is_dirty);
        let (had_changed, has_room) = (self.has_changed, self.join(client, group, limit));
        self.entries.iter_mut().filter(|entry| entry.group == *group).for_each(|entry| entry.is_dirty = was_dirty);
        self.has_changed = had_changed;
        has_room.then_some(implicit)
    }

    /// `status` is that of the final response. A request that was cancelled has none.
    pub fn conclude(&mut self, implicit: Implicit, status: Option<Status>, now: Time) {
        let entries = self.entries.iter_mut().filter(|entry| implicit.is_new && entry.group == implicit.group);
        let reserved = entries
            .flat_map(|entry| &mut entry.clients)
            .find(|(client, state)| *client == implicit.client && *state == Affiliating);
        if let Some((_, state)) = reserved {
            *state = if status.is_some_and(Status::is_success) { Affiliated } else { Deaffiliating };
            self.has_changed |= *state == Affiliated;
        }
        if implicit.is_new || !self.has(&implicit.client, &implicit.group) {
            self.restate(&implicit);
        }
        if status.is_none_or(|status| status == Status::REQUEST_TIMEOUT) {
            self.doubts.retain(|(known, _)| known.group != implicit.group);
            self.doubts.truncate(MAX_DOUBTS - 1);
            self.doubts.push((implicit, now + 2 * TRANSACTION_TIMEOUT));
        }
    }

    pub(super) fn restate(&mut self, Implicit { client, group, .. }: &Implicit) {
        match self.entries.iter_mut().find(|entry| entry.group == *group) {
            Some(entry) => entry.is_dirty = true,
            None => self.entries.push(Entry {
                clients: vec![(client.clone(), Deaffiliating)],
                is_dirty: true,
                ..Entry::new(group.clone())
            }),
        }
    }
}
