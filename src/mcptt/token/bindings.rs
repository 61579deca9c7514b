//! What the way in must know in token mode: whose each public identity is for now, and how its handsets are reached.

use dashmap::DashMap;

use crate::identity::{ClientId, Identity};
use crate::lapsing::Lapsing;
use crate::mcptt::request::{Binding, Registration};
use crate::sip::Flow;
use crate::time::Time;

const MAX_REGISTERED: usize = 1 << 21;
const MAX_HANDSETS: usize = 16;

type Table<T> = DashMap<Identity, T, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct Bindings {
    /// The MCPTT ID of each public identity. The actors of users own the truth, and this follows their devices.
    holders: Table<Identity>,
    /// The public identities that each user has reported.
    reported: Table<Vec<Identity>>,
    /// A REGISTER need not wait for a token (TS 33.180 5.1.3.2.1), so its Contact is kept for a PUBLISH that has one.
    /// The latest is first, each with its end.
    registered: Lapsing<Identity, Vec<(Binding, Time)>>,
}

impl Default for Bindings {
    fn default() -> Self {
        Self { holders: Table::default(), reported: Table::default(), registered: Lapsing::new(MAX_REGISTERED) }
    }
}

impl Bindings {
    pub fn holder(&self, identity: &Identity) -> Option<Identity> {
        self.holders.get(identity).map(|user| user.clone())
    }

    /// `user` has devices under these public identities. If that is news, returns those that it has taken over, each
    /// with its loser.
    pub fn report<'a>(
        &self,
        user: &Identity,
        identities: impl Iterator<Item = &'a str> + Clone,
    ) -> Option<Vec<(Identity, Identity)>> {
        let is_same = |known: &[Identity]| known.iter().map(Identity::as_str).eq(identities.clone());
        if self.reported.get(user).map_or_else(|| is_same(&[]), |known| is_same(&known)) {
            return None;
        }
        let new: Vec<_> = identities.filter_map(|identity| Identity::parse(identity).ok()).collect();
        let old = self.reported.remove(user).map_or_else(Vec::new, |(_, old)| old);
        for gone in old.iter().filter(|identity| !new.contains(identity)) {
            self.holders.remove_if(gone, |_, holder| holder == user);
        }
        let claim = |identity: &Identity| {
            let loser = self.holders.insert(identity.clone(), user.clone()).filter(|loser| loser != user)?;
            Some((identity.clone(), loser))
        };
        let taken = new.iter().filter(|identity| !old.contains(identity)).filter_map(claim).collect();
        if !new.is_empty() {
            self.reported.insert(user.clone(), new);
        }
        Some(taken)
    }

    pub fn reported(&self, user: &Identity) -> Vec<Identity> {
        self.reported.get(user).map_or_else(Vec::new, |identities| identities.clone())
    }

    pub fn users(&self, test: impl Fn(&Identity) -> bool) -> Vec<Identity> {
        self.reported.iter().filter(|entry| test(entry.key())).map(|entry| entry.key().clone()).collect()
    }

    /// A token of `user` has come for `identity`. If the user lost that and has yet to hear so, its next report counts.
    pub fn expect(&self, user: &Identity, identity: &Identity) {
        if self.holder(identity).as_ref() != Some(user)
            && let Some(mut reported) = self.reported.get_mut(user)
        {
            reported.retain(|known| known != identity);
        }
    }

    pub fn note(&self, registration: &Registration, now: Time) {
        self.registered.update(registration.public_identity.clone(), now, |entry| {
            let mut known = entry.take().filter(|_| !registration.removes_all).unwrap_or_default().0;
            for binding in &registration.bindings {
                // A core that does not say which handset it means, means all that it serves.
                let is_meant = |old: &Binding| match (&old.handset, &binding.handset) {
                    (Some(old), Some(new)) => old == new,
                    _ => old.contact == binding.contact,
                };
                let client = known.extract_if(.., |(old, _)| is_meant(old)).last().and_then(|(old, _)| old.client);
                let binding = Binding { client: binding.client.clone().or(client), ..binding.clone() };
                let end = now.plus_seconds(binding.seconds);
                known.insert(0, (binding, end));
            }
            known.retain(|(_, end)| *end > now);
            known.truncate(MAX_HANDSETS);
            known.shrink_to_fit();
            *entry = known.iter().map(|(_, end)| *end).max().map(|end| (known, end));
        });
    }

    /// The registration of the handset that has sent a PUBLISH, as far as that can be told.
    pub fn way_to(&self, identity: &Identity, client: Option<&ClientId>, flow: &Flow, now: Time) -> Option<Binding> {
        self.registered.update(identity.clone(), now, |entry| {
            let live = entry.as_mut()?.0.iter_mut().filter(|(_, end)| *end > now);
            let (known, end) = live.min_by_key(|(known, _)| {
                let is_its_own = client.is_some() && known.client.as_ref() == client;
                let is_elsewhere = known.target.hop.flow.is_none_or(|own| own.remote != flow.remote);
                (!is_its_own, is_elsewhere, known.client.is_some())
            })?;
            let binding = Binding { client: client.cloned(), seconds: now.seconds_until(*end), ..known.clone() };
            known.client = known.client.take().or(client.cloned());
            // Another client's handset shows the way, but must not be taken for this one.
            let is_borrowed = client.is_some() && known.client.as_ref() != client;
            Some(if is_borrowed { Binding { handset: None, boot: None, ..binding } } else { binding })
        })
    }
}
