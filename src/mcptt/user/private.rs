//! Who may make and take a private call, and its forwarding (11.1.1.3, 11.1.9.3, 6.3.2.5, 6.3.2.6).

use std::sync::Arc;

use super::User;
use super::bridges::{Bridge, Phase};
use super::terminating::not_registered;
use crate::body::info::{FORWARDING_REQUEST, Info};
use crate::body::list::ResourceList;
use crate::body::settings::AnswerMode;
use crate::directory::{ForwardWhen, Right};
use crate::identity::Identity;
use crate::mcptt::call::{Commencement, Content, Kind, Payload, Step};
use crate::mcptt::request::Purpose;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Request, Responder, System};
use crate::sip::Flow;
use crate::time::Time;

const MAX_DIVERSIONS: usize = 8;
/// How long a client has to call the target of a forwarding.
const DIVERSION_SECONDS: u32 = 120;

/// A call of this user's that has been forwarded to `target`. The counts are kept here as well as in the client's lists,
/// so that a loop ends whatever the client sends.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Diversion {
    target: Identity,
    immediate: usize,
    other: usize,
    /// Until when the call may be placed. It may be placed once.
    open: Option<Time>,
}

impl User {
    /// 11.1.1.3.1.1 steps 8 to 18.
    pub(super) fn check_private(
        &self,
        content: &mut Content,
        asked: Option<Commencement>,
        kind: Kind,
        cx: &Context<'_>,
    ) -> Result<(), Warning> {
        let (profile, info) = (&self.profile, &content.info);
        let need = |right, warning| if profile.rights.has(right) { Ok(()) } else { Err(warning) };
        let called = content.called(if info.is_to_alias == Some(true) { Kind::Private } else { kind })?;
        need(Right::PrivateCall, Warning::MayNotCallPrivately)?;
        if kind == Kind::FirstToAnswer {
            need(Right::RequestFirstToAnswerCall, Warning::MayNotCallFirstToAnswer)?;
        }
        let commencement = asked.filter(|_| kind == Kind::Private);
        match commencement {
            Some(Commencement { is_privileged: true, .. }) => need(Right::ForceAutoAnswer, Warning::MayNotForceAnswer)?,
            Some(Commencement { mode: AnswerMode::Automatic, .. }) => {
                need(Right::AutomaticCommencement, Warning::MayNotAskAutomatic)?
            }
            Some(_) => need(Right::ManualCommencement, Warning::MayNotAskManual)?,
            None => {}
        }
        let is_forwarded = info.is_forwarded == Some(true);
        let is_allowed = |user: &&Identity| match info.is_to_alias {
            _ if is_forwarded => true,
            Some(true) => profile.private.lets_alias_call(info.functional_alias.as_ref(), user),
            _ => profile.rights.has(Right::PrivateCallToAnyUser) || profile.private.lets_call(user),
        };
        let users: Arc<[_]> = called.iter().filter(is_allowed).cloned().collect();
        let Some(first) = users.first() else {
            return Err(match (info.is_to_alias, kind) {
                (Some(true), _) => Warning::AliasMayNotCall,
                (_, Kind::Private) => Warning::MayNotCallUser,
                _ => Warning::MayNotCallAnyListed,
            });
        };
        let is_open = |diversion: &Diversion| diversion.target == *first && diversion.open > Some(cx.now);
        if is_forwarded && (users.len() > 1 || !self.diversions.iter().any(is_open)) {
            return Err(Warning::MayNotForward);
        }
        // Step 21. An alert has its location whatever the profile says.
        let is_located = info.alert == Some(true) || profile.rights.has(Right::LocationInfoWhenTalking);
        content.location.take_if(|_| !is_located);
        (content.commencement, content.list) = (commencement, Some(ResourceList { users, ..ResourceList::default() }));
        Ok(())
    }

    /// A forwarded call uses its permission up. Any other starts the count of forwardings anew.
    pub(super) fn note_private_call(&mut self, content: &Content) {
        let is_called = |diversion: &Diversion| content.list.iter().any(|list| list.users.contains(&diversion.target));
        self.diversions.retain(|diversion| content.info.is_forwarded == Some(true) || !is_called(diversion));
        self.diversions.iter_mut().filter(|diversion| is_called(diversion)).for_each(|diversion| diversion.open = None);
    }

    /// A partner's own controlling function does not know what we let its users do.
    pub(super) fn check_guest(&self, call: &Content, cx: &Context<'_>) -> Result<(), Answer> {
        let guest = call.info.calling_user.as_ref().filter(|caller| cx.service.system_of(caller) != System::Home);
        let Some(rights) = guest.map(|caller| cx.service.rights_of(caller, None)) else { return Ok(()) };
        let is_forced = call.commencement == Some(Commencement { mode: AnswerMode::Automatic, is_privileged: true });
        if !rights.has(Right::PrivateCall) {
            Err(Warning::MayNotCallPrivately.into())
        } else if is_forced && !rights.has(Right::ForceAutoAnswer) {
            Err(Warning::MayNotForceAnswer.into())
        } else if call.info.emergency == Some(true) && !rights.has(Right::EmergencyPrivateCall) {
            Err(Answer::forbidden("the caller may not make an emergency private call here"))
        } else {
            Ok(())
        }
    }

    /// The forwarding of a call that rings under TNP1, now that no device is left to answer it.
    pub(super) fn divert_unanswered(&self, bridge: &Bridge, cx: &mut Context<'_>) -> Option<Answer> {
        let Phase::Ringing { no_answer: Some((_, call)), .. } = &bridge.phase else { return None };
        Some(self.divert(&call.info, bridge.mapping.system, cx))
    }

    /// 11.1.1.3.2 steps 4 to 11. Returns when TNP1 ends, if it runs.
    pub(super) fn screen_private(
        &self,
        info: &Info,
        focus: System,
        cx: &mut Context<'_>,
    ) -> Result<Option<Time>, Answer> {
        let profile = &self.profile;
        let is_private = Kind::of(info) == Some(Kind::Private);
        let forward = profile.forward.as_deref().filter(|_| is_private && profile.rights.has(Right::CallForwarding));
        let is_welcome = profile.rights.has(Right::ToReceivePrivateCallFromAnyUser)
            || info.calling_user.as_ref().is_some_and(|caller| profile.private.lets_in(caller));
        let warning = match info.is_forwarded == Some(true) {
            _ if forward.is_some_and(|forward| forward.when == ForwardWhen::Immediate || self.devices.is_empty()) => {
                return Err(self.divert(info, focus, cx));
            }
            _ if self.devices.is_empty() => return Err(not_registered()),
            false if !profile.rights.has(Right::PrivateCallParticipation) => Warning::MayNotBeCalled,
            false if is_private && !is_welcome => Warning::MayNotBeCalledByUser,
            _ if !profile.private.lets_alias_in(info.called_alias.as_ref(), info.functional_alias.as_ref()) => {
                Warning::AliasMayNotBeCalled
            }
            _ => return Ok(forward.map(|forward| cx.now + forward.timeout)),
        };
        Err(warning.into())
    }

    /// Asks the caller to call the target instead (6.3.2.6), unless the call has been forwarded too often. Returns the
    /// answer to its INVITE.
    fn divert(&self, call: &Info, focus: System, cx: &mut Context<'_>) -> Answer {
        let (Some(forward), Some(caller)) = (&self.profile.forward, &call.calling_user) else {
            return not_registered();
        };
        let (reason, list, limit) = match forward.when {
            ForwardWhen::Immediate => {
                ("immediate", "forwarding-immediate-list", cx.service.policy.private.max_forwardings)
            }
            ForwardWhen::NoAnswer => ("no-answer", "forwarding-other-list", 1),
        };
        if call.entries(list) >= limit {
            return Warning::TooManyForwardings.into();
        }
        let info = Info {
            request_type: Some(FORWARDING_REQUEST.into()),
            calling_user: Some(self.profile.id.clone()),
            called_party: Some(forward.to.clone()),
            forwarding_original: Some(forward.to.clone()),
            is_to_alias: Some(forward.alias || cx.service.directory.alias(&forward.to).is_some()),
            forwarding_reason: Some(reason.into()),
            forwarded_by: Some(self.profile.id.clone()),
            forwarded_by_alias: call.called_alias.clone(),
            ..Info::default()
        };
        let list = Some(ResourceList { users: [caller.clone()].into(), ..ResourceList::default() });
        send_to_controller(Content { info, list, ..Content::default() }, focus, Cookie::Nothing, cx);
        Warning::Forwarded.into()
    }

    /// 6.3.2.5.
    pub(super) fn expire_ringing(&mut self, cx: &mut Context<'_>) {
        while let Some(position) =
            self.bridges.iter().position(|bridge| bridge.deadline().is_some_and(|due| due <= cx.now))
        {
            let bridge = &self.bridges[position];
            if let Some(refusal) = self.divert_unanswered(bridge, cx) {
                bridge.tell_focus(Step::Answer(refusal), cx);
                bridge.end(None, Some(bridge.focus.id), cx);
            }
            self.drop_bridge(position, cx);
        }
    }

    /// 11.1.9.3.1: a user forwards a call by hand, or reports how a forwarding went.
    pub(super) fn forward_by_hand(
        &mut self,
        payload: &Payload,
        flow: Flow,
        responder: Responder,
        cx: &mut Context<'_>,
    ) {
        let mut content = Content { rights: None, ..self.vouched(payload) };
        if let Err(refusal) = self.sender(content.info.client.as_ref(), Some(flow)) {
            return cx.answer(responder, refusal);
        }
        // A call that a user forwards to itself would pass every list of whom it may call.
        let is_to_itself = content.list.iter().any(|list| list.users.contains(&self.profile.id));
        let right =
            if content.info.is_forwarding_request() { Right::CallForwardManualInput } else { Right::PrivateCall };
        if is_to_itself || !self.profile.rights.has(right) {
            return cx.answer(responder, Warning::MayNotForward);
        }
        content.info.forwarded_by = Some(self.profile.id.clone());
        if let Some(id) = self.await_answers(1, responder, None, cx) {
            send_to_controller(content, cx.service.policy.private.controller, Cookie::Forward(id), cx);
        }
    }

    /// 11.1.9.3.2.
    pub(super) fn hear_of_forwarding(&mut self, payload: Arc<Payload>, responder: Responder, cx: &mut Context<'_>) {
        let info = &payload.info;
        let target =
            info.forwarding_target.as_ref().or(info.called_party.as_ref()).or(info.forwarding_original.as_ref());
        if let Some(target) = target.filter(|_| info.is_forwarding_request() && !self.devices.is_empty()) {
            let by = info.forwarded_by.as_ref().or(info.calling_user.as_ref());
            let before = self.diversions.iter().find(|diversion| Some(&diversion.target) == by);
            let (immediate, other) = before.map_or((0, 0), |before| (before.immediate, before.other));
            let is_immediate = info.forwarding_reason.as_deref() == Some("immediate");
            let (immediate, other) = (immediate + usize::from(is_immediate), other + usize::from(!is_immediate));
            self.diversions.retain(|diversion| diversion.target != *target && Some(&diversion.target) != by);
            if immediate > cx.service.policy.private.max_forwardings || other > 1 {
                return cx.answer(responder, Warning::TooManyForwardings);
            }
            self.diversions.drain(..self.diversions.len().saturating_sub(MAX_DIVERSIONS - 1));
            let open = Some(cx.now.plus_seconds(DIVERSION_SECONDS));
            self.diversions.push(Diversion { target: target.clone(), immediate, other, open });
        }
        // Any user can send this, so it says nothing of groups or emergencies, and does not queue with such news.
        let info = Info { calling_group: None, associated_group: None, ..info.without_urgency() };
        self.tell(Content { info, ..Content::default() }.for_mcptt().seal(), false, responder, cx);
    }
}

fn send_to_controller(content: Content, controller: System, cookie: Cookie, cx: &mut Context<'_>) {
    let (subject, payload) = (cx.service.new_session(Kind::Private, cx.token()), content.for_mcptt().seal());
    let request = Request::Session {
        from: System::Home,
        to: Function::Controlling,
        subject,
        purpose: Purpose::Forwarding,
        payload,
    };
    cx.request(controller, request, cookie);
}
