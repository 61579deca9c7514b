//! Group and user regroups (16.2, 16.3).
//!
//! One machine holds all four roles for one regroup ID. They share nothing but [`Lanes`]: each role sends its request
//! to the next, which may be in this machine or in a partner.

mod controlling;
mod history;
mod lanes;
mod lasting;
mod non_controlling;
mod operator;
mod originating;
mod saving;
mod terminating;

use controlling::Controlling;
use lanes::Lanes;
pub use non_controlling::Constituent;
use non_controlling::NonControlling;
use originating::Originating;
use saving::{Saving, Waiter};
pub use terminating::Notice;
use terminating::Terminating;

use super::request::Regrouping;
use super::session::Regrouped;
use super::transit::Leaver;
use super::warning::Warning;
use super::{
    ActorKey, Answer, Census, Context, Cookie, Function, Input, Machine, Request, Responder, Service, System, Tallied,
};
use crate::body::regroup::Action;
use crate::identity::Identity;
use crate::sip::Token;
use crate::store::record::Record;
use crate::time::{Time, earliest};

/// A request to one of the roles.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Order {
    from: System,
    to: Function,
    regrouping: Regrouping,
    responder: Responder,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Regroup {
    id: Identity,
    originating: Originating,
    controlling: Controlling,
    non_controlling: NonControlling,
    terminating: Terminating,
    lanes: Lanes,
    saving: Saving,
    /// As its session last said.
    is_in_emergency: bool,
}

impl Regroup {
    pub fn new(id: Identity) -> Self {
        let (originating, controlling, non_controlling, terminating, lanes, saving) = Default::default();
        Self { id, originating, controlling, non_controlling, terminating, lanes, saving, is_in_emergency: false }
    }

    /// A removal or a list of users has only one possible outcome, so the request itself is stored before it is carried
    /// out. The roles store a creation when they know how it ends. What they then ask of each other needs no write.
    fn request(&mut self, order: Order, cx: &mut Context<'_>) {
        let is_own = order.from == System::Home && order.to != Function::Controlling;
        let is_certain = order.regrouping.body.action == Action::Remove || order.to == Function::Terminating;
        match self.check(&order, cx) {
            Err(refusal) => cx.answer(order.responder, refusal),
            Ok(()) if !is_own && (cx.is_store_down || self.saving.is_full()) => {
                cx.answer(order.responder, Answer::unstored())
            }
            Ok(()) if !is_own && is_certain => self.saving.hold(Waiter::Order(order)),
            Ok(()) => self.pass(order, cx),
        }
    }

    /// For an order that has been stored. Much may have happened meanwhile.
    fn carry_out(&mut self, order: Order, cx: &mut Context<'_>) {
        match self.check(&order, cx) {
            Err(refusal) => cx.answer(order.responder, refusal),
            Ok(()) => self.pass(order, cx),
        }
    }

    fn check(&self, Order { from, to, regrouping, .. }: &Order, cx: &Context<'_>) -> Result<(), Warning> {
        match (to, regrouping.body.action) {
            (_, Action::Create) if self.is_taken(*from, *to, regrouping, cx) => Err(Warning::RegroupIdInUse),
            // 16.2.3.2 step 2.
            (Function::Controlling, Action::Remove) if self.is_in_emergency && self.controlling.is_active() => {
                Err(Warning::RegroupInEmergency)
            }
            (Function::Controlling, Action::Remove) => self.controlling.check_removal(*from),
            _ => Ok(()),
        }
    }

    fn pass(&mut self, order: Order, cx: &mut Context<'_>) {
        if order.regrouping.body.action == Action::Remove && order.to != Function::Controlling {
            self.originating.forget(order.from);
        }
        match (order.to, order.regrouping.body.action) {
            (Function::Controlling, Action::Create) => self.controlling.create(order, &mut self.lanes, cx),
            (Function::Controlling, Action::Remove) => self.controlling.remove(order, &mut self.lanes, cx),
            (Function::NonControlling, _) => self.non_controlling.request(order, &mut self.lanes, cx),
            (_, Action::Create) => self.terminating.create(order, cx),
            (_, Action::Remove) => {
                cx.answer(order.responder, Answer::ok());
                self.terminating.remove(order.from, order.regrouping, cx);
            }
        }
    }

    /// The answer of a controlling function to our originating one.
    fn forwarded(&mut self, id: Token, answer: Answer, cx: &mut Context<'_>) {
        // If the controller has lost the regroup, nobody else would ever free our groups and users.
        let lost = self.originating.disowned(id, &answer).filter(|(system, _)| self.controller() == Some(*system));
        let (chosen, is_lost) = (self.originating.chosen(), lost.is_some());
        let answer = match lost {
            Some(_) if cx.is_store_down => Answer::unstored(),
            Some((from, removal)) => {
                for to in [Function::NonControlling, Function::Terminating] {
                    self.pass(Order { from, to, regrouping: removal.clone(), responder: Responder::Nobody }, cx);
                }
                Answer::ok()
            }
            None => answer,
        };
        match self.originating.answered(id, answer, cx) {
            Some((responder, answer)) if is_lost || chosen != self.originating.chosen() => {
                self.saving.hold(Waiter::Relay(responder, answer))
            }
            Some((responder, answer)) => cx.answer(responder, answer),
            None => {}
        }
    }

    fn has_no_role(&self) -> bool {
        let Self { originating, controlling, non_controlling, terminating, lanes, .. } = self;
        originating.is_idle()
            && controlling.is_idle()
            && non_controlling.is_idle()
            && terminating.is_idle()
            && lanes.is_idle()
    }

    /// Whether the ID names something else, as far as this system can tell.
    fn is_taken(&self, from: System, to: Function, regrouping: &Regrouping, cx: &Context<'_>) -> bool {
        let is_regroup = match to {
            Function::Controlling => {
                self.controller().is_some_and(|system| system != System::Home) || !self.controlling.is_idle()
            }
            Function::NonControlling => from != System::Home && self.controlling.is_active(),
            _ => from != System::Home && self.controlling.is_active() && !self.controlling.involves(from),
        };
        is_regroup || is_in_directory(&regrouping.body.id, cx.service)
    }

    /// The system that is known to control this regroup.
    fn controller(&self) -> Option<System> {
        let own = self.controlling.is_active().then_some(System::Home);
        own.or(self.non_controlling.controller()).or(self.terminating.controller())
    }
}

fn is_in_directory(id: &Identity, Service { directory, .. }: &Service) -> bool {
    directory.has_group(id) || directory.has_user(id) || directory.alias(id).is_some()
}

impl Machine for Regroup {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>) {
        let is_news = cx.keeps_records() && !matches!(input, Input::Restore(_) | Input::Rebuild);
        let was_active = self.controlling.is_active();
        match input {
            Input::Request(request, responder) => match *request {
                Request::Originate(user, regrouping) => {
                    let controller = self.controller();
                    self.originating.request(&user, regrouping, controller, *responder, cx);
                }
                Request::Regroup { from, to, regrouping } => {
                    self.request(Order { from, to, regrouping, responder: *responder }, cx)
                }
                _ => {}
            },
            Input::Answer(Cookie::Forward(id), answer) => self.forwarded(id, answer, cx),
            Input::Answer(Cookie::Letter(id), answer) => {
                self.lanes.answered(id, &answer, cx);
                self.controlling.answered(id, &answer, &mut self.lanes, cx);
            }
            Input::Constituent(group, Constituent::Doubt) if !self.non_controlling.has(&group) => {
                return cx.post(ActorKey::Session(group), Input::Regrouped(Regrouped::Release(self.id.clone())));
            }
            Input::Constituent(group, news) => self.non_controlling.hear(group, news, &mut self.lanes, cx),
            Input::Emergency(holds) => return self.is_in_emergency = holds,
            Input::Told(round) => self.terminating.told(round),
            Input::Saved(id, is_stored) => self.saved(id, is_stored, cx),
            Input::Restore(stored) => {
                if let Record::Regroup(regroup) = stored.record {
                    self.restore(*regroup, cx);
                }
            }
            Input::Operate(operation, operator) => return self.operate(operation, operator, cx),
            Input::Lost(loss) => {
                self.terminating.lose(&loss, cx);
                self.non_controlling.lose(&loss, &mut self.lanes, cx);
                let attempts = self.originating.attempts().filter(|id| loss.made(*id)).map(Cookie::Forward);
                for cookie in attempts.chain(self.lanes.lost(&loss).into_iter().map(Cookie::Letter)).collect::<Vec<_>>()
                {
                    self.handle(Input::Answer(cookie, Answer::interrupted()), cx);
                }
            }
            Input::Rebuild => self.start_again(cx),
            Input::Alarm => {
                self.originating.expire(cx);
                self.controlling.expire(&mut self.lanes, cx);
                self.lanes.expire(cx);
            }
            _ => {}
        }
        if is_news && was_active != self.controlling.is_active() {
            self.record_change(cx);
        }
        self.saving.note_change(cx.now);
        self.review_record(cx);
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.originating.deadline(),
            self.controlling.deadline(),
            self.lanes.deadline(),
            self.saving.deadline(),
        ])
    }

    fn is_idle(&self) -> bool {
        self.has_no_role() && self.saving.is_idle()
    }

    fn as_leaver(&self) -> Option<Leaver<'_>> {
        Some(Leaver::Regroup(self))
    }

    fn census(&self) -> Census {
        Census::default().with(Tallied::Regroups, self.controlling.is_active().into())
    }
}
