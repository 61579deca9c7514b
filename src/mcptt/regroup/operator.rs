//! A regroup as the operator sees it.

use super::Regroup;
use crate::mcptt::Context;
use crate::mcptt::operator::{Operation, Operator, RegroupState, Report};

impl Regroup {
    /// One that is still being made, or that none of our groups and users is in, is not reported.
    pub(super) fn operate(&self, operation: Operation, operator: Operator, cx: &mut Context<'_>) {
        let (controlled, held) = (self.controlling.creation(), self.non_controlling.creation());
        let Some(body) = controlled.or(held).or(self.terminating.creation()) else { return };
        // A notice lists no users, so those of a partner's user regroup are known only by having been told.
        let told = self.terminating.audiences().filter(|_| controlled.is_none() || body.is_group_regroup());
        let listed = controlled.filter(|body| !body.is_group_regroup()).map_or(&[][..], |body| &body.users);
        let service = cx.service;
        let state = RegroupState {
            id: self.id.clone(),
            kind: if body.is_group_regroup() { "group" } else { "user" }.into(),
            controller: (self.controller())
                .map(|system| service.partner(system).map_or(&service.domain, |partner| &partner.domain).clone()),
            preconfigured: body.preconfigured.clone(),
            groups: body.groups.to_vec(),
            user_count: listed.len() + told.clone().map(|users| users.len()).sum::<usize>(),
            users: operation.list(listed.iter().chain(told.flatten())),
            emergency: self.is_in_emergency,
        };
        cx.report(operator, Report::Regroup(state));
    }
}
