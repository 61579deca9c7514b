//! The owner of one functional alias: who holds it, and who is told of that (9A.2.2.3).

use std::collections::VecDeque;
use std::sync::Arc;

use super::machine::Document;
use super::operator::Operation;
use super::request::{Activating, Topic};
use super::transit::Leaver;
use super::{
    ActorKey, Answer, Census, Context, Input, Link, Machine, Peer, Request, Responder, Signal, Stored, System, Watch,
};
use crate::body::alias::AliasDocument;
use crate::directory::{Alias, Right};
use crate::identity::Identity;
use crate::sip::Token;
use crate::store::Table;
use crate::store::record::{self, Field, Record};
use crate::time::Time;

/// Subscriptions to all holders. Each user who may activate the alias can have one more, to its own activation.
const MAX_RESOLVERS: usize = 256;
/// Requests of partners that may wait behind one that is being stored. Each user of ours asks once at a time.
const MAX_WAITING: usize = 1024;

/// In the order of their activations, each with its expiry. That is only reported, since it lies 136 years ahead.
type Holders = Vec<(Identity, Time)>;

/// A request that is granted, and what it leads to.
#[derive(serde::Serialize, serde::Deserialize)]
struct Grant {
    request: Activating,
    responder: Responder,
    holders: Holders,
    /// The user whose place it takes.
    ousted: Option<Identity>,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct AliasOwner {
    #[serde(with = "super::transit::listed")]
    alias: Arc<Alias>,
    holders: Holders,
    /// Each with the one user whom it watches, if not all.
    watchers: Vec<(Link, Option<Identity>)>,
    unsaved: Option<(Token, Grant)>,
    waiting: VecDeque<(Activating, Responder)>,
}

impl AliasOwner {
    pub fn new(alias: Arc<Alias>) -> Self {
        Self { alias, holders: Vec::new(), watchers: Vec::new(), unsaved: None, waiting: VecDeque::new() }
    }

    /// The wish of a user of ours has been stored with that user, who would repeat it after a start. That of a partner's
    /// user takes effect once it is stored here.
    fn request(&mut self, request: Activating, responder: Responder, cx: &mut Context<'_>) {
        let is_ours = cx.service.system_of(&request.user) == System::Home;
        if !is_ours && (cx.is_store_down || self.waiting.len() >= MAX_WAITING) {
            return cx.answer(responder, Answer::unstored());
        } else if self.unsaved.is_some() {
            return self.waiting.push_back((request, responder));
        }
        let (holders, ousted) = match self.decide(&request, cx) {
            Ok(outcome) => outcome,
            Err(refusal) => return cx.answer(responder, refusal),
        };
        let (key, grant) = (Table::Aliases.key(&self.alias.id), Grant { request, responder, holders, ousted });
        if !is_ours {
            return self.unsaved = Some((cx.save(key, encode(&grant.holders)), grant));
        } else if grant.holders != self.holders {
            cx.write_behind(key, encode(&grant.holders));
        }
        self.grant(grant, cx);
    }

    /// 9A.2.2.3.3. Returns the holders after `request`, and the user whose place it takes, if any.
    fn decide(&self, request: &Activating, cx: &Context<'_>) -> Result<(Holders, Option<Identity>), Answer> {
        let Activating { user, seconds, takes_over, rights, .. } = request;
        let (mut holders, mut ousted) = (self.holders.clone(), None);
        let is_held = holders.iter().any(|(holder, _)| holder == user);
        let is_full = holders.len() >= self.alias.max_activations.get().into();
        let may_take_over =
            self.alias.takeover && cx.service.rights_of(user, *rights).has(Right::TakeoverFunctionalAliasOtherUser);
        if *seconds == 0 {
            holders.retain(|(holder, _)| holder != user);
        } else if !self.alias.users.contains(user) {
            return Err(Answer::forbidden("the user may not activate this functional alias"));
        } else if !is_held && is_full && !(*takes_over && may_take_over) {
            return Err(Answer::forbidden("the functional alias is taken, and is not taken over"));
        } else if !is_held {
            holders.push((user.clone(), cx.now.plus_seconds(*seconds)));
            ousted = is_full.then(|| holders.remove(0).0);
        }
        Ok((holders, ousted))
    }

    fn grant(&mut self, Grant { request, responder, holders, ousted }: Grant, cx: &mut Context<'_>) {
        self.holders = holders;
        let entity_tag = cx.token();
        cx.answer(responder, Answer::published(request.seconds, entity_tag));
        for (link, only) in &self.watchers {
            if only.as_ref() == Some(&request.user) {
                self.notify(link, only.as_ref(), request.publish_id.clone(), cx);
            } else if only.is_none() || *only == ousted {
                self.notify(link, only.as_ref(), None, cx);
            }
        }
    }

    fn saved(&mut self, id: Token, is_stored: bool, cx: &mut Context<'_>) {
        let Some((_, grant)) = self.unsaved.take_if(|(own, _)| *own == id) else { return };
        if is_stored {
            self.grant(grant, cx);
        } else {
            cx.answer(grant.responder, Answer::unstored());
            self.write_behind(cx);
        }
        std::mem::take(&mut self.waiting)
            .into_iter()
            .for_each(|(request, responder)| self.request(request, responder, cx));
    }

    fn restore(&mut self, Stored { key, record }: Stored, cx: &mut Context<'_>) {
        let Record::Alias(stored) = record else { return cx.discard(key) };
        let (count, service) = (stored.len(), cx.service);
        let is_known = |user| service.system_of(user) != System::Home || service.directory.has_user(user);
        let allowed = stored.iter().filter(|holder| self.alias.users.contains(&holder.user) && is_known(&holder.user));
        let allowed = allowed.take(self.alias.max_activations.get().into());
        self.holders = allowed.map(|holder| (holder.user.clone(), holder.expiry)).collect();
        if self.holders.len() != count {
            self.write_behind(cx);
        }
    }

    /// Those who may no longer hold it are told, as after a take-over. One that is gone admits nobody.
    fn reconsider(&mut self, cx: &mut Context<'_>) {
        let new = cx.service.directory.alias(&self.alias.id);
        let is_gone = new.is_none();
        self.alias = new.unwrap_or_else(|| Alias { users: Default::default(), ..Alias::clone(&self.alias) }.into());
        let count = self.holders.len();
        for holders in self.unsaved.iter_mut().map(|(_, grant)| &mut grant.holders).chain([&mut self.holders]) {
            holders.retain(|(user, _)| self.alias.users.contains(user));
            holders.truncate(self.alias.max_activations.get().into());
        }
        if self.holders.len() != count {
            self.write_behind(cx);
            self.watchers.iter().for_each(|(link, only)| self.notify(link, only.as_ref(), None, cx));
        }
        self.watchers.extract_if(.., |_| is_gone).for_each(|(link, _)| cx.signal(&link, Signal::End));
    }

    /// The holders change in one move, so a panic leaves them whole. Our own users watch through no dialog.
    fn start_again(&mut self, cx: &mut Context<'_>) {
        let dialogs = self.watchers.extract_if(.., |(link, _)| matches!(link.peer, Peer::Sip));
        dialogs.for_each(|(link, _)| cx.signal(&link, Signal::End));
        let unsaved = self.unsaved.take().map(|(_, grant)| grant.responder);
        for responder in unsaved.into_iter().chain(self.waiting.drain(..).map(|(_, responder)| responder)) {
            cx.answer(responder, Answer::interrupted());
        }
        self.write_behind(cx);
    }

    /// The records of the alias and of a user of ours are written by different nodes, so either may be behind.
    fn doubt(&self, is_meant: impl Fn(&Identity) -> bool, cx: &mut Context<'_>) {
        let is_in_doubt = |user| cx.service.system_of(user) == System::Home && is_meant(user);
        for user in self.holders.iter().map(|(user, _)| user).filter(|user| is_in_doubt(user)).collect::<Vec<_>>() {
            cx.post(ActorKey::User(user.clone()), Input::Doubt(self.alias.id.clone()));
        }
    }

    fn write_behind(&self, cx: &mut Context<'_>) {
        cx.write_behind(Table::Aliases.key(&self.alias.id), encode(&self.holders));
    }

    /// 9A.2.2.3.4 and 9A.2.2.3.7. A user has one participating function, so its new subscription ends its old one.
    fn watch(&mut self, Watch { watcher, topic, is_fetch, .. }: Watch, link: Link, cx: &mut Context<'_>) {
        let only = (topic != Topic::Holders).then_some(watcher);
        let is_allowed = only.as_ref().is_none_or(|user| topic == Topic::Activation && self.alias.users.contains(user));
        if !is_allowed {
            return cx
                .signal(&link, Signal::Refused(Answer::forbidden("the user may not watch this functional alias")));
        }
        cx.signal(&link, Signal::Accepted);
        self.notify(&link, only.as_ref(), None, cx);
        if is_fetch {
            return;
        }
        let alike: Vec<_> = (0..self.watchers.len()).filter(|&at| self.watchers[at].1 == only).collect();
        if alike.len() >= if only.is_some() { 1 } else { MAX_RESOLVERS } {
            cx.signal(&self.watchers.remove(alike[0]).0, Signal::End);
        }
        self.watchers.push((link, only));
    }

    /// 9A.2.2.3.5 and 9A.2.2.3.8.
    fn notify(&self, link: &Link, only: Option<&Identity>, publish_id: Option<Arc<str>>, cx: &mut Context<'_>) {
        let shown = self.holders.iter().filter(|(holder, _)| only.is_none_or(|only| only == holder));
        let document =
            AliasDocument::of_alias(&self.alias.id, shown.map(|(holder, expiry)| (holder, Some(expiry.to_rfc3339()))));
        cx.signal(link, Signal::Notify(Document::Aliases(AliasDocument { publish_id, ..document }.into())));
    }
}

fn encode(holders: &Holders) -> Option<Vec<u8>> {
    let holder = |(user, expiry): &(Identity, Time)| record::Holder { user: user.clone(), expiry: *expiry };
    (!holders.is_empty()).then(|| holders.iter().map(holder).collect::<Vec<_>>().encode())
}

impl Machine for AliasOwner {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        match input {
            Input::Request(request, responder) if matches!(*request, Request::Activation(_)) => {
                let Request::Activation(request) = *request else { return };
                self.request(request, *responder, cx);
            }
            Input::Saved(id, is_stored) => self.saved(id, is_stored, cx),
            Input::Restore(stored) => self.restore(*stored, cx),
            Input::Operate(Operation::Reconsider, _) => self.reconsider(cx),
            Input::Lost(loss) => {
                self.watchers.retain(|(link, _)| !loss.cuts(link));
                self.doubt(|user| loss.has(user), cx);
            }
            Input::Doubt(_) => self.doubt(|_| true, cx),
            Input::Rebuild => self.start_again(cx),
            Input::Watch(watch, link) => self.watch(*watch, link, cx),
            Input::Signal(id, Signal::End) => self.watchers.retain(|(link, _)| link.id != id),
            Input::Signal(id, Signal::Refresh) => {
                let asking = self.watchers.iter().filter(|(link, _)| link.id == id);
                asking.for_each(|(link, only)| self.notify(link, only.as_ref(), None, cx));
            }
            other => other.refuse(Answer::forbidden("a functional alias takes only private calls"), cx),
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn is_idle(&self) -> bool {
        self.holders.is_empty() && self.watchers.is_empty() && self.unsaved.is_none()
    }

    fn as_leaver(&self) -> Option<Leaver<'_>> {
        Some(Leaver::Alias(self))
    }

    fn census(&self) -> Census {
        Census::default()
    }
}
