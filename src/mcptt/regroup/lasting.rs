//! A regroup as it is stored, and as it comes back after a start or a panic.

use std::sync::Arc;

use super::{Order, Regroup};
use crate::body::regroup::{Action, RegroupBody};
use crate::mcptt::request::{Carried, Regrouping};
use crate::mcptt::session::Regrouped;
use crate::mcptt::{ActorKey, Context, Function, Input, Responder, Service, System};
use crate::sip::Body;
use crate::store::record::{self, Field};

impl Regroup {
    pub(super) fn record(&self, service: &Service) -> Option<record::Regroup> {
        let orders = self.non_controlling.waiting_removals().chain(self.saving.orders());
        let (audiences, removals) = self.terminating.record(service);
        let record = record::Regroup {
            chosen: self.originating.record(service),
            controlled: self.controlling.record(service),
            held: self.non_controlling.record(service),
            audiences,
            removals,
            letters: self.lanes.record(service),
            orders: orders.map(|order| letter((order.from, order.to), &order.regrouping, service)).collect(),
        };
        let record::Regroup { chosen, controlled, held, audiences, removals, letters, orders } = &record;
        let lists = audiences.len() + removals.len() + letters.len() + orders.len();
        (chosen.is_some() || controlled.is_some() || held.is_some() || lists > 0).then_some(record)
    }

    /// Each role does again what it may not have finished. The roles after it know a repeat when they see one.
    pub(super) fn restore(&mut self, stored: record::Regroup, cx: &mut Context<'_>) {
        self.saving.resume(stored.encode());
        self.originating.restore(stored.chosen, cx.service);
        self.terminating.restore(stored.audiences, stored.removals, cx);
        self.lanes.restore(stored.letters, cx);
        let has_groups = stored.held.is_some();
        stored.held.into_iter().for_each(|held| self.non_controlling.restore(held, &mut self.lanes, cx));
        stored.controlled.into_iter().for_each(|made| self.controlling.restore(made, has_groups, &mut self.lanes, cx));
        for ((from, to), regrouping) in stored.orders.into_iter().filter_map(|order| open(order, cx.service)) {
            self.carry_out(Order { from, to, regrouping, responder: Responder::Nobody }, cx);
        }
        // Groups that are being freed may be in another regroup by now.
        if !self.lanes.is_removing((System::Home, Function::NonControlling)) {
            self.non_controlling.reclaim(|_| true, cx);
        }
    }

    pub(super) fn start_again(&mut self, cx: &mut Context<'_>) {
        let wreck = std::mem::replace(self, Self::new(self.id.clone()));
        self.is_in_emergency = wreck.is_in_emergency;
        let stored = wreck.saving.interrupt(cx).and_then(|bytes| record::Regroup::decode(&bytes));
        wreck.originating.interrupt(cx);
        wreck.controlling.interrupt(cx);
        wreck.non_controlling.interrupt(stored.iter().flat_map(|stored| &stored.held).next(), cx);
        stored.into_iter().for_each(|stored| self.restore(stored, cx));
        self.saving.is_stale = true;
        if self.controlling.is_idle() {
            cx.post(ActorKey::Session(self.id.clone()), Input::Regrouped(Regrouped::Dissolve));
        }
    }
}

pub fn letter((system, function): (System, Function), regrouping: &Regrouping, service: &Service) -> record::Letter {
    let (system, function) = (service.name_system(system), function.name().into());
    record::Letter { system, function, regrouping: regrouping.into(), copies: 1 }
}

/// None if its system is no longer a partner.
pub fn open(letter: record::Letter, service: &Service) -> Option<((System, Function), Regrouping)> {
    let function = Function::ALL.into_iter().find(|function| function.name() == &*letter.function)?;
    Some(((service.find_system(&letter.system)?, function), letter.regrouping.into()))
}

impl From<&Regrouping> for record::Regrouping {
    fn from(Regrouping { body, carried, asserted }: &Regrouping) -> Self {
        let bare =
            || RegroupBody { action: Action::Remove, groups: Arc::default(), users: Arc::default(), ..body.clone() };
        let part =
            |info: &Body| record::Part { media_type: (*info.content_type).into(), content: info.content.clone() };
        Self {
            is_removal: body.action == Action::Remove,
            id: body.id.clone(),
            preconfigured: body.preconfigured.clone(),
            groups: body.groups.to_vec(),
            users: body.users.to_vec(),
            extensions: (!body.extensions.is_empty()).then(|| bare().to_body().content),
            preferences: carried.preferences.clone().into(),
            info: carried.info.as_ref().map(part),
            asserted: asserted.clone(),
        }
    }
}

impl From<record::Regrouping> for Regrouping {
    fn from(stored: record::Regrouping) -> Self {
        let extended = stored.extensions.and_then(|document| RegroupBody::parse(&document).ok());
        let body = RegroupBody {
            action: if stored.is_removal { Action::Remove } else { Action::Create },
            id: stored.id,
            preconfigured: stored.preconfigured,
            groups: stored.groups.into(),
            users: stored.users.into(),
            extensions: extended.map(|body| body.extensions).unwrap_or_default(),
        };
        let info =
            stored.info.map(|part| Body { content_type: part.media_type.into_string().into(), content: part.content });
        Self {
            body,
            carried: Arc::new(Carried { preferences: stored.preferences.into(), info }),
            asserted: stored.asserted,
        }
    }
}
