//! What a change of the directory does to a group that has state. Its call goes on, by the rules that it began with.

use super::members::Accepted;
use super::urgency::Urgency;
use super::{Parent, Session};
use crate::identity::Identity;
use crate::mcptt::operator::{Operation, Operator};
use crate::mcptt::{ActorKey, Context, Input, Responder, Service, System};

impl Parent {
    /// The temporary group that the directory makes `group` a constituent of.
    pub(super) fn in_directory(group: &Identity, service: &Service) -> Option<Self> {
        let rules = service.directory.temporary_group_of(group)?;
        let (id, controller, constituents) = (rules.id.clone(), service.system_of(&rules.id), rules.constituents.len());
        service.aids(controller).then_some(Self { id, controller, rules: Some(rules), is_regroup: false, constituents })
    }
}

impl Session {
    /// A regroup keeps the document that it was made with.
    pub(super) fn reconsider(&mut self, operator: &Operator, cx: &mut Context<'_>) {
        if self.is_regroup {
            return;
        }
        let service = cx.service;
        let former = std::mem::replace(&mut self.group, service.directory.group(&self.id));
        if self.parent.as_ref().is_none_or(|parent| !parent.is_regroup) {
            let new = Parent::in_directory(&self.id, service);
            let old = self.parent.as_ref().map(|parent| parent.id.clone());
            old.filter(|old| new.as_ref().is_none_or(|new| new.id != *old)).inspect(|old| self.release_from(old, cx));
            self.parent = new;
        }
        let group = self.own_document(cx).cloned();
        let is_unwelcome = |user: &Identity| {
            group.as_ref().is_none_or(|group| !group.members.contains(user))
                || service.system_of(user) == System::Home && !service.directory.has_user(user)
        };
        if former.is_some() && group.is_none() {
            // Its members need not be sent away one by one, with others invited in their places.
            self.call.take().into_iter().for_each(|call| call.release(None, true, cx));
            self.urgency = Urgency::default();
        }
        self.group_data.dismiss(is_unwelcome, cx);
        self.call
            .iter_mut()
            .for_each(|call| call.reserve.retain(|user| call.listed.contains(user) || !is_unwelcome(user)));
        for user in self.members.users().filter(|user| is_unwelcome(user)).cloned().collect::<Vec<_>>() {
            // As if it had asked to leave (9.2.2.3.3), so its participating function is told and its legs end.
            self.take_publication(Accepted::departure(user.clone()), Responder::Nobody, cx);
            self.write_member(&user, cx);
            // One of ours may not be watching yet.
            if service.system_of(&user) == System::Home {
                cx.post(ActorKey::User(user), Input::Operate(Operation::Reconsider, operator.clone()));
            }
        }
    }
}
