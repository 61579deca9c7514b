//! A user's functional aliases, between its client and the owner of each (9A.2.2.2.3 to 9A.2.2.2.7).

use std::sync::Arc;

use super::User;
use super::watchers::Subject;
use crate::body::alias::AliasStatus::{Activated, Activating as Asked, Deactivating};
use crate::body::alias::{Activation, AliasDocument, AliasStatus};
use crate::identity::Identity;
use crate::mcptt::machine::Document;
use crate::mcptt::request::{Activating, Publication, Topic};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Link, Loss, Request, Service, Signal, System, Watch};
use crate::sip::{Status, Token};
use crate::store::record;

const MAX_ALIASES: usize = 64;
/// An owner that misses a deactivation keeps the alias from everyone else.
const MAX_RETRIES: u8 = 6;

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Aliases {
    entries: Vec<Entry>,
    entity_tag: Option<Token>,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Entry {
    alias: Identity,
    status: AliasStatus,
    takes_over: bool,
    /// The client has asked for it again, perhaps because the owner has forgotten.
    is_repeated: bool,
    retries: u8,
    /// What the PUBLISH that is under way asks for. One goes at a time, so that the last wish holds.
    asked: Option<AliasStatus>,
    /// The subscription that tells of a take-over.
    watch: Option<Link>,
}

/// What the client has asked for, and the entity tag of its publication.
pub type Wishes = (Vec<record::Alias>, Option<u64>);

impl Entry {
    fn new(alias: Identity, status: AliasStatus, takes_over: bool) -> Self {
        Self { alias, status, takes_over, is_repeated: false, retries: 0, asked: None, watch: None }
    }
}

fn status_of(stored: &record::Alias) -> AliasStatus {
    match (stored.is_held, stored.is_wanted) {
        (true, _) => Activated,
        (false, true) => Asked,
        (false, false) => Deactivating,
    }
}

impl User {
    /// 9A.2.2.2.3 from step 6 on.
    pub(super) fn publish_aliases(
        &mut self,
        publication: &Publication,
        document: Option<AliasDocument>,
        cx: &mut Context<'_>,
    ) -> Answer {
        let listed = document.iter().flat_map(|document| &document.tuples).flat_map(|(_, activations)| activations);
        let wanted: Vec<_> =
            listed.filter_map(|each| each.alias.as_ref()).filter(|_| publication.seconds != 0).collect();
        let known = self.aliases.iter().flat_map(|aliases| &aliases.entries);
        if self.devices.is_empty() {
            return Warning::UserUnknown.into();
        } else if publication.if_match.is_some() && !self.is_alias_publication(publication) {
            return Answer::new(Status::CONDITIONAL_REQUEST_FAILED);
        } else if wanted.len() > MAX_ALIASES || known.count() > 2 * MAX_ALIASES {
            return Answer::forbidden("a user may have 64 functional aliases");
        }
        let aliases = self.aliases.get_or_insert_default();
        let entity_tag = *aliases.entity_tag.insert(cx.token());
        let answer = Answer::published(publication.seconds, entity_tag);
        if document.as_ref().map_or(publication.seconds != 0, |document| document.entity != self.profile.id) {
            return answer;
        }
        let takes_over = document.as_ref().is_some_and(|document| document.takes_over);
        aliases
            .entries
            .iter_mut()
            .filter(|entry| !wanted.contains(&&entry.alias))
            .for_each(|entry| entry.status = Deactivating);
        for alias in wanted {
            match aliases.entries.iter_mut().find(|entry| entry.alias == *alias) {
                Some(entry) if entry.status == Deactivating => (entry.status, entry.takes_over) = (Asked, takes_over),
                Some(entry) => entry.is_repeated = entry.status == Activated,
                None => aliases.entries.push(Entry::new(alias.clone(), Asked, takes_over)),
            }
        }
        self.notify(Subject::Aliases, document.and_then(|document| document.publish_id), cx);
        answer
    }

    /// A refresh has no body, so only its entity tag tells it from that of an affiliation.
    pub(super) fn is_alias_publication(&self, publication: &Publication) -> bool {
        let ours = self.aliases.as_ref().and_then(|aliases| aliases.entity_tag);
        ours.is_some() && publication.if_match.as_deref().and_then(Token::parse) == ours
    }

    /// 9A.2.2.2.6. A user with no device gives its aliases up, so that they are free for others.
    pub(super) fn settle_aliases(&mut self, cx: &mut Context<'_>) {
        self.aliases.take_if(|aliases| aliases.entries.is_empty() && self.devices.is_empty());
        for entry in self.aliases.iter_mut().flat_map(|aliases| &mut aliases.entries) {
            entry.status = if self.devices.is_empty() { Deactivating } else { entry.status };
            if entry.asked.is_none() && (std::mem::take(&mut entry.is_repeated) || entry.status != Activated) {
                entry.asked = Some(entry.status);
                entry.watch.take().into_iter().for_each(|link| cx.signal(&link, Signal::End));
                let request = Activating {
                    alias: entry.alias.clone(),
                    user: self.profile.id.clone(),
                    seconds: if entry.status == Deactivating { 0 } else { u32::MAX },
                    takes_over: entry.takes_over,
                    rights: Some(self.profile.rights),
                    publish_id: Some(cx.token().after("")),
                };
                cx.request(
                    cx.service.system_of(&entry.alias),
                    Request::Activation(request),
                    Cookie::Alias(entry.alias.clone()),
                );
            }
        }
    }

    pub(super) fn alias_answered(&mut self, alias: &Identity, answer: &Answer, cx: &mut Context<'_>) {
        let Some(entries) = self.aliases.as_mut().map(|aliases| &mut aliases.entries) else { return };
        let Some(position) = entries.iter().position(|entry| entry.alias == *alias) else { return };
        let entry = &mut entries[position];
        if entry.asked.take() != Some(entry.status) {
            return;
        } else if entry.status == Deactivating
            && answer.status == Status::REQUEST_TIMEOUT
            && entry.retries < MAX_RETRIES
        {
            return entry.retries += 1;
        } else if entry.status != Deactivating && answer.is_success() {
            // 9A.2.2.2.7.
            let watch = Watch::new(Function::Controlling, &self.profile.id, alias, Topic::Activation);
            (entry.status, entry.takes_over, entry.watch) = (Activated, false, Some(cx.watch(watch)));
        } else {
            entries.remove(position);
        }
        self.notify(Subject::Aliases, None, cx);
    }

    /// An owner that will not be watched has taken the activation all the same.
    pub(super) fn alias_signal(&mut self, id: Token, signal: &Signal, cx: &mut Context<'_>) {
        let Some(entries) = self.aliases.as_mut().map(|aliases| &mut aliases.entries) else { return };
        let is_it = |entry: &Entry| entry.watch.as_ref().is_some_and(|link| link.id == id);
        let Some(position) = entries.iter().position(is_it) else { return };
        match signal {
            Signal::Notify(Document::Aliases(state)) if state.holders().any(|user| user == self.profile.id) => {}
            Signal::Notify(_) => {
                entries.remove(position).watch.into_iter().for_each(|link| cx.signal(&link, Signal::End));
                self.notify(Subject::Aliases, None, cx);
            }
            Signal::End | Signal::Refused(_) => entries[position].watch = None,
            Signal::Accepted | Signal::Refresh => {}
        }
    }

    pub(super) fn alias_wishes(&self) -> Wishes {
        let wishes = self.aliases.iter().flat_map(|aliases| &aliases.entries).map(|entry| record::Alias {
            id: entry.alias.clone(),
            is_wanted: entry.status != Deactivating,
            is_held: entry.status == Activated,
            takes_over: entry.takes_over,
        });
        (wishes.collect(), self.aliases.as_ref().and_then(|aliases| aliases.entity_tag).map(u64::from))
    }

    /// The aliases with their publication, and those that are wanted.
    pub(super) fn alias_counts(&self) -> [usize; 2] {
        let wanted = |aliases: &Aliases| aliases.entries.iter().filter(|entry| entry.status != Deactivating).count();
        self.aliases.as_deref().map_or([0; 2], |aliases| [1 + aliases.entries.len(), wanted(aliases)])
    }

    /// Each is asked for again, which also brings back the subscription to its owner.
    pub(super) fn restore_aliases(&mut self, (wishes, entity_tag): Wishes) {
        let entry = |wish: &record::Alias| Entry {
            is_repeated: true,
            ..Entry::new(wish.id.clone(), status_of(wish), wish.takes_over)
        };
        let aliases =
            || Aliases { entries: wishes.iter().map(entry).collect(), entity_tag: entity_tag.map(Token::from) };
        self.aliases = (entity_tag.is_some() || !wishes.is_empty()).then(aliases).map(Box::new);
    }

    /// Goes back to earlier wishes, when no owner has heard of the later ones.
    pub(super) fn undo_aliases(&mut self, (wishes, entity_tag): Wishes) {
        let Some(aliases) = &mut self.aliases else { return };
        aliases.entity_tag = entity_tag.map(Token::from);
        aliases.entries.retain_mut(|entry| {
            let wish = wishes.iter().find(|wish| wish.id == entry.alias);
            wish.inspect(|wish| (entry.status, entry.takes_over) = (status_of(wish), wish.takes_over)).is_some()
        });
    }

    /// Each is asked for again whose owner or subscription is lost, or whose request to a partner may be.
    pub(super) fn lose_aliases(&mut self, loss: &Loss, service: &Service) {
        for entry in self.aliases.iter_mut().flat_map(|aliases| &mut aliases.entries) {
            let is_lost = match service.system_of(&entry.alias) {
                System::Home => loss.has(&entry.alias),
                System::Partner(_) => entry.asked.is_some(),
            };
            entry.is_repeated |= entry.watch.take_if(|link| loss.cuts(link)).is_some() || is_lost;
            entry.asked.take_if(|_| is_lost);
        }
    }

    /// The owner of `alias` is told if the user does not want it.
    pub(super) fn confirm_alias(&mut self, alias: &Identity) {
        let entries = &mut self.aliases.get_or_insert_default().entries;
        if entries.iter().all(|entry| entry.alias != *alias) {
            entries.push(Entry::new(alias.clone(), Deactivating, false));
        }
    }

    pub(super) fn unwatch_aliases(&self, cx: &mut Context<'_>) {
        let entries = self.aliases.iter().flat_map(|aliases| &aliases.entries);
        entries.flat_map(|entry| &entry.watch).for_each(|link| cx.signal(link, Signal::End));
    }

    pub(super) fn holds_alias(&self, alias: &Identity) -> bool {
        let mut entries = self.aliases.iter().flat_map(|aliases| &aliases.entries);
        entries.any(|entry| entry.alias == *alias && entry.status == Activated)
    }

    /// The per-user document of 9A.3.1.2. Aliases belong to the user, so one client stands for all.
    pub(super) fn alias_document(&self, publish_id: Option<Arc<str>>) -> AliasDocument {
        let activations = self.aliases.iter().flat_map(|aliases| &aliases.entries).map(|entry| Activation {
            alias: Some(entry.alias.clone()),
            status: Some(entry.status),
            ..Activation::default()
        });
        let client = self.devices.first().map_or(self.profile.id.text(), |device| &device.client).clone();
        let tuples = vec![(client, activations.collect())];
        AliasDocument { entity: self.profile.id.clone(), tuples, takes_over: false, publish_id }
    }
}
