//! A session when another node of the cluster has gone.

use super::Session;
use super::legs::Role;
use super::private::{Errand, Waiting};
use crate::mcptt::call::Step;
use crate::mcptt::regroup::Constituent;
use crate::mcptt::{ActorKey, Answer, Context, Function, Input, Link, Loss, Machine, Signal, System};

impl Session {
    pub(super) fn lose(&mut self, loss: &Loss, cx: &mut Context<'_>) {
        self.abandon_errands(loss, cx);
        let watchers = self.members.links().chain(self.group_data.links().cloned());
        let watchers = watchers.chain(self.call.iter().flat_map(|call| call.conference.links()).cloned());
        for Link { id, .. } in watchers.filter(|link| loss.cuts(link)).collect::<Vec<_>>() {
            self.handle(Input::Signal(id, Signal::End), cx);
        }
        let legs = self.call.iter().flat_map(|call| call.legs.iter()).filter(|leg| loss.cuts(&leg.link));
        let legs: Vec<_> = legs.map(|leg| (leg.link.id, leg.role, leg.user.clone())).collect();
        legs.iter().for_each(|(id, ..)| self.handle(Input::Step(*id, Step::End(None)), cx));
        // Their dialogs have gone with the node, so nothing else would show them that they are out of the call.
        for (.., user) in legs.iter().filter(|(_, role, _)| *role == Role::Participant) {
            if self.members.is_affiliated(user, None) && self.call.iter().all(|call| !call.legs.has(user)) {
                self.enter_late(user, cx);
            }
        }
        let own = self.members.users().filter(|user| !self.is_regroup && cx.service.system_of(user) == System::Home);
        for user in own.filter(|user| loss.has(user)).collect::<Vec<_>>() {
            cx.post(ActorKey::User(user.clone()), Input::Doubt(self.id.clone()));
        }
        if self.parent.as_ref().is_some_and(|parent| loss.has(&parent.id)) {
            self.report(Constituent::Doubt, cx);
        }
    }

    /// Their answers may never come.
    fn abandon_errands(&mut self, loss: &Loss, cx: &mut Context<'_>) {
        let has_lost_constituent = self.constituents().iter().any(|group| loss.has(group));
        for inquiry in self.inquiries.extract_if(.., |inquiry| has_lost_constituent || loss.cuts(&inquiry.caller)) {
            cx.step(&inquiry.caller, Function::Controlling, Step::Answer(Answer::interrupted()));
        }
        let is_cut = |errand: &mut Box<Errand>| match &**errand {
            Errand::Resolving(_, _, waiting) => matches!(waiting, Waiting::Call(_, caller) if loss.cuts(caller)),
            Errand::Relaying(_) => !loss.partitions.is_empty(),
        };
        match self.errand.take_if(is_cut).map(|errand| *errand) {
            Some(Errand::Resolving(link, ..)) => cx.signal(&link, Signal::End),
            Some(Errand::Relaying(responder)) => cx.answer(responder, Answer::interrupted()),
            None => {}
        }
    }
}
