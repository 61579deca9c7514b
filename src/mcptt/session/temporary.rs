//! The controlling function of a regroup or a temporary group, whose calls have a leg to each constituent
//! (10.1.1.4.1.2, 10.1.2.4.1.1A).

use super::Session;
use super::call::Call;
use super::legs::{Role, Standing};
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::call::{Content, Headcount, Invite, Payload};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Function, System};
use crate::sip::Token;

pub const FLOOR_TAKEN: &str = "floor-taken";

impl Session {
    pub(super) fn constituents(&self) -> &[Identity] {
        self.group.as_ref().map_or(&[], |group| &group.constituents)
    }

    /// The group whose non-controlling function sends `invite`. An older one names it as the calling user.
    pub(super) fn calling_constituent(&self, invite: &Invite, cx: &Context<'_>) -> Result<Identity, Answer> {
        let (info, sender) = (&invite.payload.info, invite.from.0);
        let named = info.calling_group.as_ref().or(info.calling_user.as_ref());
        match (&self.group, named) {
            (None, _) => Err(Answer::no_such_regroup()),
            (Some(group), _) if group.constituents.is_empty() => Err(Warning::FocusAssigned.into()),
            (Some(group), Some(named))
                if group.constituents.contains(named) && cx.service.system_of(named) == sender =>
            {
                Ok(named.clone())
            }
            _ => Err(Warning::NotAffiliated.into()),
        }
    }
}

impl Call {
    pub fn is_temporary(&self) -> bool {
        !self.rules.constituents.is_empty()
    }

    /// Invites the non-controlling function of each constituent that has no leg.
    pub fn invite_constituents(&mut self, cx: &mut Context<'_>) {
        for group in &self.rules.clone().constituents {
            if !self.served_here.contains(group) && !self.legs.has(group) {
                let (ports, system) = (self.ports_to_offer(true, cx), cx.service.system_of(group));
                let invitation = Content::clone(&self.invitation_for(None, ports));
                let payload = Content { headcount: Some(Headcount::default()), ..invitation }.seal();
                self.dial(group.clone(), Role::Constituent(system), Function::NonControlling, (payload, ports), cx);
                self.owes_tally = true;
            }
        }
    }

    /// A constituent's final response. One that trusts us lists its members, for us to invite (RFC 5318).
    pub fn constituent_answered(&mut self, id: Token, group: &Identity, answer: &Answer, cx: &mut Context<'_>) {
        let floor = answer.details.info.as_ref().and_then(|info| info.floor_state.as_deref());
        if answer.is_success() && floor == Some(FLOOR_TAKEN) {
            self.awaited_talkers.push(id);
        }
        if let Some(list) = answer.details.refused.as_ref().filter(|_| answer.has(Warning::FocusAssigned)) {
            self.served_here.insert(group.clone());
            self.listed.extend(list.users.iter().cloned());
            self.invite(list.users.iter().cloned(), cx);
        }
    }

    /// An INFO on leg `id`. A floor request counts only from a constituent, about its own group.
    pub fn informed(&mut self, id: Token, info: &Payload, cx: &mut Context<'_>) {
        let Content { talkers, info, headcount, .. } = &**info;
        if let Some(leg) = self.legs.get(id).filter(|leg| matches!(leg.role, Role::Constituent(_))) {
            leg.headcount = leg.headcount.map(|known| headcount.unwrap_or(known));
        }
        let is_its_own = |group: &Identity| info.calling_group.as_ref() == Some(group);
        if self.legs.get(id).is_some_and(|leg| matches!(leg.role, Role::Constituent(_)) && is_its_own(&leg.user)) {
            talkers.iter().for_each(|talker| cx.media(MediaEvent::FloorRequested { leg: id, talker: talker.clone() }));
            self.awaited_talkers.retain(|awaited| *awaited != id || talkers.is_empty());
        }
    }

    /// The floor cannot be given until every constituent has said who talks in it (10.1.1.4.2).
    pub fn review_tally(&mut self, cx: &mut Context<'_>) {
        let is_open =
            |leg: &super::legs::Leg| leg.standing == Standing::Invited || self.awaited_talkers.contains(&leg.link.id);
        if self.owes_tally && !self.legs.foci().any(is_open) {
            self.owes_tally = false;
            self.awaited_talkers.clear();
            cx.media(MediaEvent::AllAnswered);
        }
    }
}

/// The function that the owner of a group in `role` is addressed as.
pub fn function_of(role: Role) -> Option<(System, Function)> {
    match role {
        Role::Participant => None,
        Role::Constituent(system) => Some((system, Function::NonControlling)),
        Role::Controller(system) => Some((system, Function::Controlling)),
    }
}
