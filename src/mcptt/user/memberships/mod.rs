//! A user's affiliations (9.2.2.2.2), and keeping the owner of each group in step (9.2.2.2.6, 9.2.2.2.7).
//!
//! Towards each group one PUBLISH is under way at a time, and it carries the whole state. So neither loss nor a client
//! that changes its mind can leave the two sides apart.

mod implicit;
mod lasting;

use std::time::Duration;

pub use implicit::Implicit;
pub use lasting::Pair;
use thin_vec::ThinVec;

use crate::table::HashSet;

use crate::body::presence::AffiliationStatus::{self, Affiliated, Affiliating, Deaffiliating};
use crate::body::presence::Presence;
use crate::identity::{ClientId, Identity};
use crate::mcptt::machine::Document;
use crate::mcptt::request::{Membership, Publication, Topic};
use crate::mcptt::{Answer, Context, Cookie, Function, Link, Request, Signal, System, Watch};
use crate::sip::{Status, TRANSACTION_TIMEOUT, Token};
use crate::time::{Time, earliest};

/// How long after its owner has ended the subscription an affiliation is published again.
const REPAIR_DELAY: Duration = Duration::from_secs(5);
/// How often a PUBLISH is repeated, each time twice as late, if the owner would otherwise keep a stale state.
const MAX_RETRIES: u32 = 6;
/// Groups that are being left do not count towards N2, but the table holds at most this many times N2 in all.
const SLACK: usize = 4;

#[derive(serde::Serialize, serde::Deserialize)]
struct Entry {
    group: Identity,
    clients: Vec<(ClientId, AffiliationStatus)>,
    /// The owner has yet to be sent the present state.
    is_dirty: bool,
    is_publishing: bool,
    retries: u32,
    /// Of the last PUBLISH.
    publish_id: Option<Token>,
    entity_tag: Option<Box<str>>,
    subscription: Option<Link>,
    republish: Option<Time>,
    /// When the 200 is taken for proof, if no NOTIFY has come.
    presume: Option<Time>,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Memberships {
    user: Identity,
    entries: Vec<Entry>,
    /// Requests of unknown fate, and when their owners are told the state again.
    doubts: ThinVec<(Implicit, Time)>,
    has_changed: bool,
}

impl Memberships {
    pub fn new(user: Identity) -> Self {
        Self { user, entries: Vec::new(), doubts: ThinVec::new(), has_changed: false }
    }

    /// Returns whether N2 left room. Groups that the user has already keep their places.
    pub fn join(&mut self, client: &ClientId, group: &Identity, limit: usize) -> bool {
        let position = self.entries.iter().position(|entry| entry.group == *group);
        let is_new = position.is_none_or(|position| !self.entries[position].is_wanted());
        if is_new && self.entries.iter().filter(|entry| entry.is_wanted()).count() >= limit
            || position.is_none() && self.entries.len() >= SLACK * limit
        {
            return false;
        }
        let entry = self.entry(group);
        if !entry.clients.iter().any(|(known, status)| known == client && *status != Deaffiliating) {
            entry.clients.retain(|(known, _)| known != client);
            entry.clients.reserve_exact(1);
            entry.clients.push((client.clone(), Affiliating));
            (entry.is_dirty, self.has_changed) = (true, true);
        }
        true
    }

    fn entry(&mut self, group: &Identity) -> &mut Entry {
        let position = self.entries.iter().position(|entry| entry.group == *group).unwrap_or_else(|| {
            self.entries.reserve_exact(1);
            self.entries.push(Entry::new(group.clone()));
            self.entries.len() - 1
        });
        &mut self.entries[position]
    }

    /// 9.2.2.2.11.
    pub fn has(&self, client: &ClientId, group: &Identity) -> bool {
        self.of(client).any(|(known, status)| known == group && status != Deaffiliating)
    }

    /// 9.2.2.2.3 step 14. Beyond N2, the groups that stand last are left out.
    pub fn replace<'a>(&mut self, client: &ClientId, groups: impl Iterator<Item = &'a Identity> + Clone, limit: usize) {
        let wanted: HashSet<_> = groups.clone().collect();
        self.withdraw(|group, known| known == client && !wanted.contains(group));
        for group in groups {
            self.join(client, group, limit);
        }
    }

    pub fn leave(&mut self, is_leaving: impl Fn(&ClientId) -> bool) {
        self.withdraw(|_, client| is_leaving(client));
    }

    pub fn leave_groups(&mut self, is_left: impl Fn(&Identity) -> bool) {
        self.withdraw(|group, _| is_left(group));
    }

    fn withdraw(&mut self, is_withdrawn: impl Fn(&Identity, &ClientId) -> bool) {
        for entry in &mut self.entries {
            for (client, status) in &mut entry.clients {
                if *status != Deaffiliating && is_withdrawn(&entry.group, client) {
                    (*status, entry.is_dirty, self.has_changed) = (Deaffiliating, true, true);
                }
            }
        }
    }

    pub fn rename(&mut self, old: &ClientId, new: &ClientId) {
        for entry in self.entries.iter_mut().filter(|entry| entry.clients.iter().any(|(client, _)| client == old)) {
            entry.clients.retain(|(client, _)| client != new);
            entry.clients.iter_mut().filter(|(client, _)| client == old).for_each(|(client, _)| *client = new.clone());
            (entry.is_dirty, self.has_changed) = (true, true);
        }
    }

    /// 9.2.2.2.6, for each group whose owner is behind.
    pub fn publish(&mut self, cx: &mut Context<'_>) {
        for entry in self.entries.iter_mut().filter(|entry| entry.is_dirty && !entry.is_publishing) {
            let id = cx.token();
            (entry.is_dirty, entry.is_publishing, entry.publish_id, entry.republish, entry.presume) =
                (false, true, Some(id), None, None);
            let membership = Membership {
                group: entry.group.clone(),
                user: self.user.clone(),
                publication: Publication {
                    seconds: if entry.is_wanted() { u32::MAX } else { 0 },
                    if_match: entry.entity_tag.clone(),
                },
                clients: Some(entry.wanted().cloned().collect()),
                publish_id: Some(id.to_string().into()),
            };
            cx.request(
                cx.service.system_of(&entry.group),
                Request::Membership(membership),
                Cookie::Membership(entry.group.clone()),
            );
        }
    }

    pub fn answered(&mut self, group: &Identity, answer: &Answer, cx: &mut Context<'_>) {
        let Some(entry) = self.entries.iter_mut().find(|entry| entry.group == *group) else { return };
        entry.is_publishing = false;
        let had_tag = std::mem::take(&mut entry.entity_tag).is_some();
        // A group of ours fails in this way only by a panic, which is no reason to refuse an affiliation.
        let (before, is_ours) = (entry.clients.len(), cx.service.system_of(group) == System::Home);
        if answer.is_success() {
            entry.retries = 0;
            let seconds = answer.details.expires.filter(|&seconds| seconds != u32::MAX);
            entry.entity_tag = answer.details.entity_tag.clone().filter(|_| seconds != Some(0));
            entry.republish =
                seconds.filter(|&seconds| seconds > 0).map(|seconds| cx.now.plus_seconds(seconds.div_ceil(2)));
            if !entry.is_dirty {
                entry.clients.retain(|(_, status)| *status != Deaffiliating);
                entry.await_proof(&self.user, cx);
            }
        } else if had_tag && answer.status == Status::CONDITIONAL_REQUEST_FAILED {
            entry.is_dirty = true;
        } else if answer.is_transient()
            && entry.retries < MAX_RETRIES
            && (is_ours || entry.clients.iter().any(|(_, status)| *status != Affiliating))
        {
            entry.republish = Some(cx.now + REPAIR_DELAY * (1 << entry.retries));
            entry.retries += 1;
        } else if !entry.is_dirty {
            entry.clients.clear();
        }
        self.has_changed |= entry.clients.len() != before;
        self.sweep(cx);
    }

    pub fn signal(&mut self, id: Token, signal: &Signal, cx: &mut Context<'_>) {
        let Some(entry) =
            self.entries.iter_mut().find(|entry| entry.subscription.as_ref().is_some_and(|link| link.id == id))
        else {
            return;
        };
        match signal {
            Signal::Notify(Document::Presence(presence)) => self.has_changed |= entry.learn(&self.user, presence),
            Signal::Refused(_) => {
                entry.subscription = None;
                entry.presume = entry.presume.map(|_| cx.now);
            }
            // The owner may have restarted, and so have lost the affiliation too.
            Signal::End => (entry.subscription, entry.republish) = (None, Some(cx.now + REPAIR_DELAY)),
            _ => {}
        }
        self.sweep(cx);
    }

    pub fn expire(&mut self, cx: &Context<'_>) {
        while let Some(position) = self.doubts.iter().position(|(_, due)| *due <= cx.now) {
            let (implicit, _) = self.doubts.swap_remove(position);
            self.restate(&implicit);
        }
        for entry in &mut self.entries {
            if entry.presume.take_if(|due| *due <= cx.now).is_some() {
                for (_, status) in entry.clients.iter_mut().filter(|(_, status)| *status == Affiliating) {
                    (*status, self.has_changed) = (Affiliated, true);
                }
            }
            entry.is_dirty |= entry.republish.take_if(|due| *due <= cx.now).is_some();
        }
    }

    fn sweep(&mut self, cx: &mut Context<'_>) {
        // An owner that is behind must still hear that there is no client.
        let is_done = |entry: &mut Entry| entry.clients.is_empty() && !entry.is_publishing && !entry.is_dirty;
        for entry in self.entries.extract_if(.., is_done) {
            entry.subscription.iter().for_each(|link| cx.signal(link, Signal::End));
        }
    }

    pub fn of(&self, client: &ClientId) -> impl Iterator<Item = (&Identity, AffiliationStatus)> {
        self.entries
            .iter()
            .filter_map(move |entry| Some((&entry.group, entry.clients.iter().find(|(known, _)| known == client)?.1)))
    }

    pub fn clients(&self) -> impl Iterator<Item = &ClientId> {
        self.entries.iter().flat_map(|entry| &entry.clients).map(|(client, _)| client)
    }

    /// Whether subscribers have missed anything since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(
            self.entries
                .iter()
                .flat_map(|entry| [entry.republish, entry.presume])
                .chain(self.doubts.iter().map(|(_, due)| Some(*due))),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.doubts.is_empty()
    }
}

impl Entry {
    fn new(group: Identity) -> Self {
        let (clients, publish_id, entity_tag, subscription, republish, presume) = Default::default();
        Self {
            group,
            clients,
            is_dirty: false,
            is_publishing: false,
            retries: 0,
            publish_id,
            entity_tag,
            subscription,
            republish,
            presume,
        }
    }

    fn is_wanted(&self) -> bool {
        self.wanted().next().is_some()
    }

    fn await_proof(&mut self, user: &Identity, cx: &mut Context<'_>) {
        if self.clients.iter().any(|(_, status)| *status == Affiliating) {
            self.presume = Some(cx.now + 2 * TRANSACTION_TIMEOUT);
        }
        if self.subscription.is_none() && self.is_wanted() {
            let (watcher, subject) = (user.clone(), self.group.clone());
            let watch = Watch {
                by: Function::Participating,
                from: System::Home,
                to: Function::Controlling,
                watcher,
                subject,
                topic: Topic::Membership,
                is_fetch: false,
            };
            self.subscription = Some(cx.watch(watch));
        }
    }

    /// 9.2.2.2.7. Returns whether anything changed. What the owner said before our last PUBLISH proves nothing.
    fn learn(&mut self, user: &Identity, presence: &Presence) -> bool {
        let is_about_last = presence.publish_id.as_deref().map(|id| Token::parse(id) == self.publish_id);
        if self.is_dirty || !is_about_last.unwrap_or(!self.is_publishing) {
            return false;
        }
        let listed: Vec<_> = presence.clients_of(user).into_iter().flatten().collect();
        let before = self.clients.clone();
        self.clients.retain_mut(|(client, status)| {
            let is_listed = listed.contains(&&*client);
            if is_listed && *status == Affiliating {
                *status = Affiliated;
            }
            is_listed || *status == Affiliating && is_about_last.is_none()
        });
        if self.clients.iter().all(|(_, status)| *status != Affiliating) {
            self.presume = None;
        }
        self.clients != before
    }
}
