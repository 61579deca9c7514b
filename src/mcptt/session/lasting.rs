//! What is stored of a group: its members from partner systems, its emergency and its alerts.
//!
//! Our own users tell the group again at a start, and so do its regroups. A store that fails holds up no call and no
//! alert: only their 200 waits for it, and only for a moment.

use std::collections::VecDeque;
use std::time::Duration;

use super::Session;
use super::members::Accepted;
use super::private::{Errand, Waiting};
use super::urgency::{Outline, Urgency};
use crate::identity::Identity;
use crate::mcptt::call::{Content, Priority, Step};
use crate::mcptt::{Answer, Context, Effect, Function, Responder, Signal, Stored, System};
use crate::sip::Token;
use crate::store::record::{Field, Record};
use crate::store::{Key, Table};
use crate::time::{Time, earliest};

/// Affiliations of partners' users that may wait for the store, and likewise alerts.
const MAX_WAITING: usize = 4096;
/// Beyond these, a caller joins an emergency whose write is under way, and does not wait for its own name to be added.
const MAX_HOLDS: usize = 16;
/// An alert has gone out by the time that it is stored. Its sender must not be left to think that it has not.
const ALERT_PATIENCE: Duration = Duration::from_secs(1);
/// A third of what TS 22.179 6.15.3 allows for access to a call.
const CALL_PATIENCE: Duration = Duration::from_millis(100);

/// The steps for a leg whose request has changed the urgency, kept back until that is stored.
struct Hold {
    write: Token,
    due: Time,
    leg: Token,
    steps: Vec<Effect>,
}

/// A 200 about the emergency or the alerts, and the receipt that follows it.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Acknowledgement {
    pub responder: Responder,
    pub receipt: Option<(Identity, Content)>,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Saving {
    /// In the order of their writes.
    publications: VecDeque<(Token, Accepted, Responder)>,
    acknowledgements: VecDeque<(Token, Time, Acknowledgement)>,
    #[serde(skip)]
    holds: VecDeque<Hold>,
    /// Of the urgency that was written last.
    written: Outline,
}

impl Saving {
    pub fn deadline(&self) -> Option<Time> {
        earliest([self.acknowledgements.front().map(|(_, due, _)| *due), self.holds.front().map(|hold| hold.due)])
    }

    pub fn is_idle(&self) -> bool {
        self.publications.is_empty() && self.acknowledgements.is_empty() && self.holds.is_empty()
    }

    pub fn has_holds(&self) -> bool {
        !self.holds.is_empty()
    }

    /// All steps for a leg wait, so that none overtakes its 200.
    fn review_holds(&mut self, cx: &mut Context<'_>) {
        if self.holds.is_empty() {
            return;
        }
        for effect in std::mem::take(cx.effects) {
            let is_held = |hold: &&mut Hold| matches!(&effect, Effect::Step(link, ..) if link.id == hold.leg);
            match self.holds.iter_mut().rfind(is_held) {
                Some(hold) => hold.steps.push(effect),
                None => cx.effects.push(effect),
            }
        }
        while let Some(hold) = self.holds.pop_front_if(|hold| hold.due <= cx.now) {
            cx.effects.extend(hold.steps);
        }
    }
}

impl Session {
    /// The publication of a partner's user takes effect once it is stored.
    pub(super) fn save_publication(&mut self, accepted: Accepted, responder: Responder, cx: &mut Context<'_>) {
        if cx.is_store_down || self.saving.publications.len() >= MAX_WAITING {
            return cx.answer(responder, Answer::unstored());
        }
        let id = cx.save(Key::member(&self.id, &accepted.user), accepted.record().map(|member| member.encode()));
        self.saving.publications.push_back((id, accepted, responder));
    }

    /// A publication that is under way has the last word.
    pub(super) fn write_member(&self, user: &Identity, cx: &mut Context<'_>) {
        let is_stored_here = !self.is_regroup && cx.service.system_of(user) != System::Home;
        if is_stored_here && self.saving.publications.iter().all(|(_, accepted, _)| accepted.user != *user) {
            cx.write_behind(Key::member(&self.id, user), self.members.record(user).map(|member| member.encode()));
        }
    }

    /// Sends it once the urgency is stored, or the store has failed, or a moment has passed.
    pub(super) fn acknowledge(&mut self, acknowledgement: Acknowledgement, cx: &mut Context<'_>) {
        let is_awaited = !matches!(acknowledgement.responder, Responder::Nobody);
        if !is_awaited || cx.is_store_down || self.saving.acknowledgements.len() >= MAX_WAITING {
            return self.send_acknowledgement(acknowledgement, cx);
        }
        self.saving.written = self.outline();
        let id = cx.save(Table::Urgencies.key(&self.id), self.encode_urgency());
        self.saving.acknowledgements.push_back((id, cx.now + ALERT_PATIENCE, acknowledgement));
    }

    pub(super) fn saved(&mut self, id: Token, is_stored: bool, cx: &mut Context<'_>) {
        if let Some((_, accepted, responder)) = self.saving.publications.pop_front_if(|(own, ..)| *own == id) {
            // A reload may have come between.
            if is_stored && self.check_member(&accepted.user, cx).is_ok() {
                return self.take_publication(accepted, responder, cx);
            }
            cx.answer(responder, Answer::unstored());
            self.write_member(&accepted.user, cx);
        } else if let Some((.., waiting)) = self.saving.acknowledgements.pop_front_if(|(own, ..)| *own == id) {
            self.send_acknowledgement(waiting, cx);
        } else if let Some(hold) = self.saving.holds.iter_mut().find(|hold| hold.write == id) {
            hold.due = cx.now;
        }
    }

    /// Runs after each input, so it only compares a few numbers unless something has changed. `asker` is the leg, if
    /// the input was an INVITE or a re-INVITE.
    pub(super) fn review_record(&mut self, asker: Option<Token>, cx: &mut Context<'_>) {
        while let Some((.., late)) = self.saving.acknowledgements.pop_front_if(|(_, due, _)| *due <= cx.now) {
            self.send_acknowledgement(late, cx);
        }
        let outline = self.outline();
        if std::mem::replace(&mut self.saving.written, outline) != outline {
            let (key, value) = (Table::Urgencies.key(&self.id), self.encode_urgency());
            match asker.filter(|_| !cx.is_store_down && self.saving.holds.len() < MAX_HOLDS) {
                Some(leg) => {
                    let (write, due) = (cx.save(key, value), cx.now + CALL_PATIENCE);
                    self.saving.holds.push_back(Hold { write, due, leg, steps: Vec::new() });
                }
                None => cx.write_behind(key, value),
            }
        }
        self.saving.review_holds(cx);
    }

    pub(super) fn restore(&mut self, Stored { key, record }: Stored, cx: &mut Context<'_>) {
        match record {
            Record::Member(member)
                if cx.service.system_of(&member.user) != System::Home
                    && self.check_member(&member.user, cx).is_ok() =>
            {
                self.members.restore(member)
            }
            Record::Urgency(stored) if self.own_document(cx).is_some() => {
                self.urgency = Urgency::from(stored);
                self.saving.written = self.outline();
                self.resume_alerts(cx);
                self.urgency.alerts.retain(|user| self.members.is_affiliated(user, None));
            }
            _ => cx.discard(key),
        }
    }

    /// After a panic. What lasts is carried over to a new session, and all else is ended.
    pub(super) fn start_again(&mut self, cx: &mut Context<'_>) {
        let mut wreck = std::mem::replace(self, Self::new(self.id.clone(), cx.service));
        std::mem::swap(&mut self.members, &mut wreck.members);
        (self.group, self.is_regroup, self.parent) = (wreck.group, wreck.is_regroup, wreck.parent);
        (self.saving, self.urgency, self.recorded_alerts) = (wreck.saving, wreck.urgency, wreck.recorded_alerts);
        if self.group.is_none() {
            self.urgency = Urgency::default();
        } else if self.urgency.priority() == Priority::ImminentPeril {
            self.urgency.lower();
        }
        self.members.end_dialogs(cx);
        wreck.group_data.end(cx);
        let mut callers: Vec<_> = wreck.inquiries.into_iter().map(|inquiry| inquiry.caller).collect();
        match wreck.errand.map(|errand| *errand) {
            Some(Errand::Resolving(link, _, waiting)) => {
                cx.signal(&link, Signal::End);
                match waiting {
                    Waiting::Call(_, caller) => callers.push(caller),
                    Waiting::Forwarding(_, responder) => cx.answer(responder, Answer::interrupted()),
                }
            }
            Some(Errand::Relaying(responder)) => cx.answer(responder, Answer::interrupted()),
            None => {}
        }
        callers.iter().for_each(|caller| cx.step(caller, Function::Controlling, Step::Answer(Answer::interrupted())));
        wreck.call.into_iter().for_each(|call| call.release(None, true, cx));
    }

    fn send_acknowledgement(&self, Acknowledgement { responder, receipt }: Acknowledgement, cx: &mut Context<'_>) {
        cx.answer(responder, Answer::ok());
        if let Some((user, receipt)) = receipt {
            self.send(std::iter::once(&user), receipt, cx);
        }
    }

    /// The urgency of an ad hoc group or a private call ends with the call.
    fn outline(&self) -> Outline {
        if self.group.is_some() { self.urgency.outline() } else { Outline::default() }
    }

    fn encode_urgency(&self) -> Option<Vec<u8>> {
        (self.outline() != Outline::default()).then(|| self.urgency.record().encode())
    }
}
