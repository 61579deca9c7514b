//! What is stored of a user's affiliations, and how a change to them is taken back.

use super::{Entry, Memberships};
use crate::body::presence::AffiliationStatus::{Affiliated, Deaffiliating};
use crate::identity::{ClientId, Identity, PROVISIONAL_CLIENT};
use crate::mcptt::user::Device;
use crate::mcptt::{Context, Loss, Service, Signal, System};
use crate::sip::Token;
use crate::store::record;

/// A client, and a group that it is or is to be affiliated to.
#[derive(PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Pair {
    pub group: Identity,
    client: ClientId,
}

impl Memberships {
    pub fn pairs(&self) -> Vec<Pair> {
        let pairs = self.entries.iter().flat_map(|entry| entry.wanted().map(move |client| (&entry.group, client)));
        pairs.map(|(group, client)| Pair { group: group.clone(), client: client.clone() }).collect()
    }

    /// The groups, and the pairs.
    pub fn counts(&self) -> [usize; 2] {
        [self.entries.len(), self.entries.iter().flat_map(Entry::wanted).count()]
    }

    pub fn undo<'a>(&mut self, made: impl Iterator<Item = &'a Pair>, ended: impl Iterator<Item = &'a Pair>) {
        made.for_each(|pair| self.withdraw(|group, client| (group, client) == (&pair.group, &pair.client)));
        for Pair { group, client } in ended {
            let entry = self.entry(group);
            entry.clients.retain(|(known, _)| known != client);
            entry.clients.push((client.clone(), Affiliated));
            (entry.is_dirty, self.has_changed) = (true, true);
        }
    }

    /// It says what the clients want, so the owner's confirmation costs no second write. A group of ours starts
    /// empty, so only that of a partner needs to hear of a user who was leaving.
    pub fn record(&self, service: &Service) -> Vec<record::Affiliation> {
        let is_kept = |entry: &&Entry| entry.is_wanted() || service.system_of(&entry.group) != System::Home;
        let affiliation = |entry: &Entry| record::Affiliation {
            group: entry.group.clone(),
            clients: entry.wanted().cloned().collect(),
        };
        self.entries.iter().filter(is_kept).map(affiliation).collect()
    }

    pub fn restore(&mut self, stored: Vec<record::Affiliation>, devices: &[Device], service: &Service) {
        let shared = |client| {
            devices.iter().map(|device| &device.client).find(|known| **known == client).cloned().unwrap_or(client)
        };
        let entry = |record::Affiliation { group, clients }| {
            // The directory's copy of the name is the one that all members share.
            let group = service.directory.group(&group).map_or(group, |known| known.id.clone());
            let leaving = clients.is_empty().then(|| (PROVISIONAL_CLIENT.into(), Deaffiliating));
            let clients = clients.into_iter().map(|client| (shared(client), Affiliated)).chain(leaving).collect();
            Entry { clients, is_dirty: true, ..Entry::new(group) }
        };
        self.entries = stored.into_iter().map(entry).collect();
    }

    /// Our groups that are lost are told again. Returns the subscriptions to partners that are lost.
    pub fn lose(&mut self, loss: &Loss, service: &Service) -> Vec<Token> {
        let is_lost = |entry: &&mut Entry| loss.has(&entry.group) && service.system_of(&entry.group) == System::Home;
        for entry in self.entries.iter_mut().filter(is_lost) {
            let clients = std::mem::take(&mut entry.clients);
            *entry = Entry { clients, is_dirty: true, ..Entry::new(entry.group.clone()) };
        }
        // A PUBLISH to a partner may have left from the node that this user was on.
        for entry in self.entries.iter_mut().filter(|entry| service.system_of(&entry.group) != System::Home) {
            if entry.is_publishing && entry.publish_id.is_some_and(|id| loss.made(id)) {
                (entry.is_publishing, entry.is_dirty, entry.entity_tag) = (false, true, None);
            }
        }
        let subscriptions = self.entries.iter().flat_map(|entry| &entry.subscription);
        subscriptions.filter(|link| loss.cuts(link)).map(|link| link.id).collect()
    }

    /// The owner of `group` is told if the user is not affiliated to it.
    pub fn confirm(&mut self, group: &Identity) {
        if self.entries.iter().all(|entry| entry.group != *group) {
            self.entry(group).is_dirty = true;
        }
    }

    pub fn unsubscribe(&self, cx: &mut Context<'_>) {
        self.entries.iter().flat_map(|entry| &entry.subscription).for_each(|link| cx.signal(link, Signal::End));
    }
}

impl Entry {
    pub(super) fn wanted(&self) -> impl Iterator<Item = &ClientId> {
        self.clients.iter().filter(|(_, status)| *status != Deaffiliating).map(|(client, _)| client)
    }
}
