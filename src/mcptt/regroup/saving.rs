//! When a regroup is written. It is one record, however many users it has.
//!
//! A step that others will see waits until the record says enough to finish it after a crash. What the step then does
//! is written behind, as a rule once its fan-out is over.

use std::time::Duration;

use super::{Order, Regroup};
use crate::body::regroup::MAX_GROUPS;
use crate::mcptt::{Answer, Context, Responder};
use crate::sip::Token;
use crate::store::Table;
use crate::store::record::Field;
use crate::time::Time;

/// How far the record may lag, so that a shift which affiliates to a large regroup costs a few writes.
const LAG: Duration = Duration::from_secs(1);
/// A partner writes once for each group, and once for each list of users.
const MAX_WAITING: usize = 2 * MAX_GROUPS;

/// What waits for a write.
#[derive(serde::Serialize, serde::Deserialize)]
pub enum Waiter {
    Order(Order),
    Controlling,
    NonControlling,
    /// A partner has made the change, so it holds whatever becomes of the write.
    Relay(Responder, Answer),
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Saving {
    /// The write that is under way, with its value and those who wait for it.
    current: Option<(Token, Option<Vec<u8>>, Vec<Waiter>)>,
    next: Vec<Waiter>,
    /// The last record, less any that was refused. A panic goes back to it.
    pub stored: Option<Vec<u8>>,
    /// The store may hold a record that was refused.
    pub is_stale: bool,
    /// When the record must catch up.
    due: Option<Time>,
    /// It catches up as soon as all is at rest. That is so once after each awaited write.
    is_prompt: bool,
}

impl Saving {
    pub fn hold(&mut self, waiter: Waiter) {
        self.next.push(waiter);
    }

    pub fn is_full(&self) -> bool {
        self.next.len() >= MAX_WAITING
    }

    pub fn orders(&self) -> impl Iterator<Item = &Order> {
        self.next.iter().filter_map(|waiter| if let Waiter::Order(order) = waiter { Some(order) } else { None })
    }

    pub fn note_change(&mut self, now: Time) {
        if self.stored.is_some() || self.is_stale || self.current.is_some() {
            self.due.get_or_insert(now + LAG);
        }
    }

    /// After a start, the record is what all begins from.
    pub fn resume(&mut self, stored: Vec<u8>) {
        (self.stored, self.is_prompt) = (Some(stored), true);
    }

    /// Refuses all that waits. Returns the last record that was not refused.
    pub fn interrupt(self, cx: &mut Context<'_>) -> Option<Vec<u8>> {
        for waiter in self.current.into_iter().flat_map(|(_, _, waiters)| waiters).chain(self.next) {
            if let Waiter::Order(Order { responder, .. }) | Waiter::Relay(responder, _) = waiter {
                cx.answer(responder, Answer::interrupted());
            }
        }
        self.stored
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due.filter(|_| self.current.is_none())
    }

    pub fn is_idle(&self) -> bool {
        self.current.is_none() && self.due.is_none()
    }
}

impl Regroup {
    /// Writes the record, if anything waits for that or it is time to.
    pub(super) fn review_record(&mut self, cx: &mut Context<'_>) {
        self.controlling.take_wish_to_save().then(|| self.saving.hold(Waiter::Controlling));
        self.non_controlling.take_wish_to_save().then(|| self.saving.hold(Waiter::NonControlling));
        if self.saving.current.is_some() {
            return;
        } else if !self.saving.next.is_empty() {
            let value = self.encode(cx);
            let id = cx.save(Table::Regroups.key(&self.id), value.clone());
            self.saving.current = Some((id, value, std::mem::take(&mut self.saving.next)));
            return;
        }
        let Some(due) = self.saving.due else { return };
        let is_at_rest = self.terminating.is_at_rest() && !self.lanes.is_busy_at_home();
        if due <= cx.now || is_at_rest && (self.saving.is_prompt || self.has_no_role()) {
            self.write_behind(cx);
            self.saving.due = None;
            self.saving.is_prompt &= !is_at_rest;
        }
    }

    pub(super) fn saved(&mut self, id: Token, is_stored: bool, cx: &mut Context<'_>) {
        let Some((_, value, waiters)) = self.saving.current.take_if(|(own, ..)| *own == id) else { return };
        (self.saving.is_stale, self.saving.is_prompt) = (!is_stored, true);
        if is_stored {
            self.saving.stored = value;
        }
        for waiter in waiters {
            match waiter {
                Waiter::Order(order) if is_stored => self.carry_out(order, cx),
                Waiter::Order(order) => cx.answer(order.responder, Answer::unstored()),
                Waiter::Controlling => self.controlling.saved(is_stored, &mut self.lanes, cx),
                Waiter::NonControlling => self.non_controlling.saved(is_stored, &mut self.lanes, cx),
                Waiter::Relay(responder, answer) => cx.answer(responder, answer),
            }
        }
        if !is_stored && self.saving.next.is_empty() {
            self.write_behind(cx);
        }
    }

    fn write_behind(&mut self, cx: &mut Context<'_>) {
        let value = self.encode(cx);
        if std::mem::take(&mut self.saving.is_stale) || value != self.saving.stored {
            cx.write_behind(Table::Regroups.key(&self.id), value.clone());
            self.saving.stored = value;
        }
    }

    fn encode(&self, cx: &Context<'_>) -> Option<Vec<u8>> {
        self.record(cx.service).map(|record| record.encode())
    }
}
