//! The requests that change what lasts of a user. Each is applied at once, and shown to nobody until it is stored.
//!
//! One is under way at a time, so there is one state to go back to if the store fails. Calls go on meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;

use thin_vec::ThinVec;

use super::aliases::Wishes;
use super::memberships::Pair;
use super::watchers::Subject;
use super::{Device, User};
use crate::body::alias::AliasDocument;
use crate::body::presence::Presence;
use crate::identity::ClientId;
use crate::mcptt::request::{Publication, Registration, SettingsPublication};
use crate::mcptt::{Answer, Context, Responder};
use crate::sip::{Flow, Token};
use crate::time::Time;

/// Changes that may wait behind the one under way: a few from each of many devices that start together.
const MAX_WAITING: usize = 256;

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Change {
    Register(Registration),
    Settings(SettingsPublication),
    /// With the flow that it came by, if it is from the user's own client.
    Affiliate(Publication, Option<Presence>, Option<Flow>),
    Aliases(Publication, Option<AliasDocument>),
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Unsaved {
    /// That of the write, with the answer that waits for it.
    awaited: Option<(Token, Responder, Answer)>,
    before: Before,
    /// The affiliations right after the change. Calls may have made others since.
    after: Option<Vec<Pair>>,
    /// What subscribers have yet to be told of, each with the p-id that it answers.
    pub news: Vec<(Subject, Option<Arc<str>>)>,
    waiting: VecDeque<(Change, Responder)>,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Before {
    devices: Vec<Device>,
    affiliations: Vec<Pair>,
    publications: ThinVec<(ClientId, Token)>,
    aliases: Wishes,
    is_leaving: bool,
    abandon: Option<Time>,
}

impl User {
    pub(super) fn change(&mut self, change: Change, responder: Responder, cx: &mut Context<'_>) {
        let is_query = matches!(&change, Change::Register(asked) if asked.bindings.is_empty() && !asked.removes_all);
        if cx.is_store_down && !is_query && !is_takeover(&responder) {
            return cx.answer(responder, Answer::unstored());
        }
        match &mut self.unsaved {
            Some(unsaved) if unsaved.waiting.len() < MAX_WAITING => {
                return unsaved.waiting.push_back((change, responder));
            }
            Some(_) => return cx.answer(responder, Answer::congested("too many requests of or for this user", 1)),
            None => {}
        }
        let (after, news, waiting) = Default::default();
        self.unsaved = Some(Box::new(Unsaved { awaited: None, before: self.before(), after, news, waiting }));
        let answer = match change {
            Change::Register(registration) => self.register(registration, cx),
            Change::Settings(publication) => self.publish_settings(publication, cx),
            Change::Affiliate(publication, presence, flow) => self.affiliate(publication, presence, flow, cx),
            Change::Aliases(publication, document) => self.publish_aliases(&publication, document, cx),
        };
        self.share_identity();
        if is_query || !answer.is_success() {
            cx.answer(responder, answer);
            return self.reveal(cx);
        }
        let (id, after) = (self.save(cx), self.memberships.pairs());
        if let Some(unsaved) = &mut self.unsaved {
            (unsaved.awaited, unsaved.after) = (Some((id, responder, answer)), Some(after));
        }
    }

    pub(super) fn saved(&mut self, id: Token, is_stored: bool, cx: &mut Context<'_>) {
        let awaited = self.unsaved.as_mut().and_then(|unsaved| unsaved.awaited.take_if(|awaited| awaited.0 == id));
        let Some((_, responder, answer)) = awaited else { return };
        if is_stored || is_takeover(&responder) {
            self.report_bindings(Some((responder, answer)), cx);
        } else {
            cx.answer(responder, Answer::unstored());
            self.undo(cx);
        }
        self.reveal(cx);
    }

    pub(super) fn has_changes_waiting(&self) -> bool {
        self.unsaved.as_ref().is_some_and(|unsaved| !unsaved.waiting.is_empty())
    }

    /// After a panic: what was not acknowledged is refused, and has not happened.
    pub(super) fn refuse_changes(&mut self, cx: &mut Context<'_>) {
        self.undo(cx);
        let Some(unsaved) = self.unsaved.take() else { return };
        let responders = unsaved.awaited.map(|(_, responder, _)| responder).into_iter();
        for responder in responders.chain(unsaved.waiting.into_iter().map(|(_, responder)| responder)) {
            cx.answer(responder, Answer::interrupted());
        }
    }

    /// Lets others see how the change has ended, and goes on to the next.
    fn reveal(&mut self, cx: &mut Context<'_>) {
        let Some(unsaved) = self.unsaved.take() else { return };
        unsaved.news.into_iter().for_each(|(subject, publish_id)| self.notify(subject, publish_id, cx));
        self.settle(cx);
        unsaved.waiting.into_iter().for_each(|(change, responder)| self.change(change, responder, cx));
    }

    fn before(&self) -> Before {
        Before {
            devices: self.devices.clone(),
            affiliations: self.memberships.pairs(),
            publications: self.publications.clone(),
            aliases: self.alias_wishes(),
            is_leaving: self.is_leaving,
            abandon: self.abandon,
        }
    }

    fn undo(&mut self, cx: &mut Context<'_>) {
        let Some(Unsaved { before, after, news, .. }) = self.unsaved.as_deref_mut() else { return };
        let after = after.take().unwrap_or_else(|| self.memberships.pairs());
        news.iter_mut().for_each(|(_, publish_id)| *publish_id = None);
        // A call on the group, which may be an emergency, would have made the affiliation by itself.
        let is_idle = |pair: &&Pair| self.bridges.iter().all(|bridge| *bridge.mapping.owner() != pair.group);
        let made = after.iter().filter(|pair| !before.affiliations.contains(pair)).filter(is_idle);
        self.memberships.undo(made, before.affiliations.iter().filter(|pair| !after.contains(pair)));
        let mut changed = std::mem::replace(&mut self.devices, std::mem::take(&mut before.devices));
        for device in &mut self.devices {
            let same = changed.iter_mut().find(|other| (other.id, other.boot) == (device.id, device.boot));
            same.into_iter().for_each(|same| device.owed = same.owed.take());
        }
        changed.retain(|other| self.devices.iter().all(|device| device.sequence != other.sequence));
        self.publications = std::mem::take(&mut before.publications);
        (self.is_leaving, self.abandon) = (before.is_leaving, before.abandon);
        let aliases = std::mem::take(&mut before.aliases);
        self.undo_aliases(aliases);
        self.end_calls(|sequence| changed.iter().any(|gone| gone.sequence == sequence), cx);
    }
}

/// Whether it is the log-off from a shared handset that another user has taken. Nobody would ask for that again, so it
/// holds even while the store is down.
fn is_takeover(responder: &Responder) -> bool {
    matches!(responder, Responder::Then(_) | Responder::Nobody)
}
