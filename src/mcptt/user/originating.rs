//! A client's own calls and alerts (10.1.1.3.1.1, 10.1.1.3.5.1, 10.1.2.3.1.1, 11.1.1.3.1.1, 12.1.2.1, 17.3.2.1.1, 17.3.4.1.1).

use std::sync::Arc;

use super::anchorage::Anchorage;
use super::bridges::{Bridge, Mapping, Phase};
use super::memberships::Implicit;
use super::terminating::MAX_BRIDGES;
use super::{Device, User};
use crate::body::info::Info;
use crate::directory::{Group, GroupKind, Right};
use crate::identity::{ClientId, Identity};
use crate::mcptt::call::terms::{self, SPEECH_CODEC};
use crate::mcptt::call::{Content, Fate, Invite, Kind, Payload, Step};
use crate::mcptt::request::Purpose;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Link, Note, Request, Responder, System};
use crate::sip::{Flow, Status, Token};

impl User {
    /// What a client says, with what only its participating function may say about it.
    pub(super) fn vouched(&self, content: &Content) -> Content {
        let (profile, (commencement, referred_by, is_regrouped, talkers, headcount)) =
            (&self.profile, Default::default());
        let mut content = Content {
            rights: Some(profile.rights),
            commencement,
            referred_by,
            is_regrouped,
            talkers,
            headcount,
            ..content.clone()
        };
        let info = &mut content.info;
        (info.calling_user, info.calling_group) = (Some(profile.id.clone()), None);
        info.functional_alias.take_if(|alias| !self.holds_alias(alias));
        info.organisation = profile.organisation.clone().filter(|_| info.alert == Some(true));
        content
    }

    pub(super) fn call(&mut self, invite: Invite, link: Link, cx: &mut Context<'_>) {
        let info = &invite.payload.info;
        let rejoined = invite.session.as_ref().map(|name| self.find_session(|mapping| mapping.name == *name).cloned());
        let is_chat = || {
            let group = info.request_uri.as_ref()?;
            let rules = self.regroup(group).and_then(|notice| notice.body.preconfigured.as_ref()).unwrap_or(group);
            cx.service.directory.group(rules).filter(|group| group.kind == GroupKind::Chat)
        };
        let kind = rejoined.iter().flatten().map(|mapping| mapping.kind).chain(Kind::of(info)).next();
        let kind = kind.unwrap_or_else(|| if is_chat().is_some() { Kind::Chat } else { Kind::Prearranged });
        if let Err(refusal) = self.try_call(&invite, kind, rejoined, &link, cx) {
            cx.note(Note::Call(kind, Fate::Refused));
            cx.step(&link, Function::Participating, Step::Answer(refusal));
        }
    }

    fn try_call(
        &mut self,
        invite: &Invite,
        kind: Kind,
        rejoined: Option<Option<Mapping>>,
        link: &Link,
        cx: &mut Context<'_>,
    ) -> Result<(), Answer> {
        let mut content = self.vouched(&invite.payload);
        let device = self.sender(content.info.client.as_ref(), invite.flow)?;
        let (client, sequence) = (self.devices[device].client.clone(), self.devices[device].sequence);
        if self.profile.barred.contains(&kind) {
            let warnings = [
                Warning::MayNotCallPrearranged,
                Warning::MayNotCallChat,
                Warning::MayNotCallAdhoc,
                Warning::MayNotCallPrivately,
                Warning::MayNotCallFirstToAnswer,
            ];
            return Err(warnings[kind as usize].into());
        }
        let mapping = match rejoined {
            Some(mapping) => mapping.ok_or(Warning::NoSuchCall)?,
            None if kind.is_transient() => {
                let system = if kind.is_private() { cx.service.policy.private.controller } else { System::Home };
                Mapping::new(cx.service.new_session(kind, cx.token()), kind, system, None, cx)
            }
            None => {
                let (group, constituent, system) = self.route(&content.info, &client, cx)?;
                Mapping { constituent, ..Mapping::new(group, kind, system, None, cx) }
            }
        };
        if kind.is_private() {
            self.check_private(&mut content, invite.payload.commencement, kind, cx)?;
        }
        // Only the owner of a group knows its codec, and a regroup has that of another.
        let own_codec = cx.service.directory.group(&mapping.group).and_then(|group| group.codec.clone());
        let is_unknown = mapping.system != System::Home && !kind.is_private() || self.regroup(&mapping.group).is_some();
        let is_offered = |offer| {
            is_unknown
                || own_codec.as_deref().into_iter().chain([SPEECH_CODEC]).any(|codec| terms::offers(offer, codec))
        };
        if !content.sdp.as_ref().is_some_and(is_offered) {
            return Err(terms::not_acceptable());
        }
        self.check_limit(&content.info, &mapping, cx)?;
        if kind == Kind::Adhoc && mapping.session.is_none() && !self.profile.rights.has(Right::AdhocGroupCall) {
            return Err(Warning::MayNotInitiateAdhoc.into());
        }
        // A user who is barred from one kind of call must not get it by naming none.
        let is_named = invite.session.is_some() || !self.profile.barred.is_empty();
        content.info.session_type = content.info.session_type.or(is_named.then(|| kind.name().into()));
        content.info.client = Some(client);
        self.note_private_call(&content);
        let unreliable_offer = content.sdp.clone().filter(|_| !content.supports_reliable);
        let flow = self.devices[device].direct_flow().and(invite.flow);
        let bridge = self.dial(mapping, content, (link.clone(), sequence), flow, cx)?;
        self.add_bridge(Bridge { unreliable_offer, ..bridge }, cx);
        Ok(())
    }

    /// The group that a request names, the constituent through which it goes, if any, and the system that it goes to.
    /// To know the constituent spares the caller an inquiry (6.3.3.1.13.7), and the wait for a controller that is down.
    fn route(
        &self,
        info: &Info,
        client: &ClientId,
        cx: &Context<'_>,
    ) -> Result<(Identity, Option<Identity>, System), Answer> {
        let group = info.request_uri.clone().ok_or_else(|| Answer::bad("<mcptt-request-uri> is missing"))?;
        if let Some(notice) = self.regroup(&group).filter(|notice| !notice.body.is_group_regroup()) {
            return Ok((group, None, notice.source));
        }
        let own = || {
            let bars = |group: &Identity| {
                cx.service.directory.group(group).is_some_and(|ours| !Group::lets(&ours.initiators, &self.profile.id))
            };
            self.constituents_of(&group, cx)
                .into_iter()
                .filter(|constituent| self.memberships.has(client, constituent))
                .min_by_key(bars)
        };
        let constituent = info.associated_group.clone().filter(|named| *named != group).or_else(own);
        let system = owner(constituent.as_ref().unwrap_or(&group), cx)?;
        Ok((group, constituent, system))
    }

    /// N6. Others fill a user's table too, by calling it, so an authorised emergency passes.
    fn check_limit(&self, info: &Info, mapping: &Mapping, cx: &Context<'_>) -> Result<(), Warning> {
        let limit = self.profile.max_calls.map_or(cx.service.policy.calls.max_per_user, |limit| limit.get().into());
        let is_private = mapping.kind.is_private();
        let alike = || self.bridges.iter().filter(|bridge| bridge.mapping.kind.is_private() == is_private);
        let right = if is_private { Right::EmergencyPrivateCall } else { Right::EmergencyGroupCall };
        let is_full = match info.emergency == Some(true) && self.profile.rights.has(right) {
            true => self.bridges.len() >= 2 * MAX_BRIDGES,
            false => {
                alike().filter(|bridge| bridge.mapping.group != mapping.group).count() >= limit
                    || alike().count() >= 2 * limit
            }
        };
        if is_full {
            Err(if is_private { Warning::TooManyPrivateCalls } else { Warning::TooManyCalls })
        } else {
            Ok(())
        }
    }

    /// Sends the INVITE on, with the affiliation that it implies (6.3.2.1.3, 6.3.2.1.10). `flow` is that of a direct device.
    fn dial(
        &mut self,
        mapping: Mapping,
        mut content: Content,
        caller: (Link, Token),
        flow: Option<Flow>,
        cx: &mut Context<'_>,
    ) -> Result<Bridge, Answer> {
        let Mapping { group, constituent, kind, system, session, .. } = &mapping;
        let may = |asked: Option<bool>, right| asked == Some(true) && self.profile.rights.has(right);
        let is_urgent = may(content.info.emergency, Right::EmergencyGroupCall)
            || may(content.info.imminent_peril, Right::ImminentPerilCall);
        let affiliates = *kind == Kind::Chat || *kind == Kind::Prearranged && is_urgent;
        let client = content.info.client.clone().filter(|_| affiliates);
        let implicit = client.map_or(Ok(None), |client| self.affiliate_for_request(&client, mapping.owner(), cx))?;
        content.info.associated_group = constituent.clone();
        content.referred_by = constituent.as_ref().map(|_| self.profile.public_identity.clone());
        let to =
            if constituent.is_some() && session.is_none() { Function::NonControlling } else { Function::Controlling };
        let (from, mut payload) = ((System::Home, Function::Participating), content.seal());
        let request = (constituent.is_none() && !kind.is_transient()).then(|| payload.clone());
        let mut anchorage = None;
        if let Some(offer) =
            payload.sdp.as_ref().filter(|_| *system != System::Home && cx.service.policy.media.is_relayed)
        {
            let source = flow.map(|flow| flow.remote.ip());
            let own = anchorage.insert(Anchorage::calling(&self.profile.id, *system, caller.0.id, offer, source, cx));
            payload = Content { sdp: Some(own.pass(offer, true, cx)), ..Content::clone(&payload) }.seal();
        }
        let was_urgent = super::bridges::is_urgent(&payload.info);
        let invite = Invite { from, to, subject: group.clone(), focus: None, session: session.clone(), flow, payload };
        let (focus, phase) = (cx.invite(*system, invite), Phase::Calling(implicit.map(Box::new), request));
        Ok(Bridge { anchorage, was_urgent, ..Bridge::new(mapping, phase, focus, [caller].into()) })
    }

    /// What the client is to hear of a refusal. With none, the call has been sent on to the constituent of a 302.
    pub(super) fn call_refused(
        &mut self,
        position: usize,
        answer: Answer,
        request: Option<Arc<Payload>>,
        cx: &mut Context<'_>,
    ) -> Option<Answer> {
        let Bridge { mapping, clients, .. } = &self.bridges[position];
        let info = answer.details.info.as_deref().cloned().unwrap_or_default();
        match (answer.status, request.zip(info.request_uri.clone())) {
            (Status::MOVED_TEMPORARILY, Some((request, constituent))) => {
                let (kind, mapping) =
                    (Kind::of(&info).filter(|kind| !kind.is_transient()).unwrap_or(mapping.kind), mapping.clone());
                let mut content = Content::clone(&request);
                content.info.session_type = Some(kind.name().into());
                let caller = clients[0].clone();
                let flow = self.devices.iter().find(|device| device.sequence == caller.1).and_then(Device::direct_flow);
                let redirected = owner(&constituent, cx).and_then(|system| {
                    let mapping = Mapping { constituent: Some(constituent), kind, system, session: None, ..mapping };
                    self.dial(mapping, content, caller, flow, cx)
                });
                let bridge = &mut self.bridges[position];
                let outcome =
                    redirected.map(|new| *bridge = Bridge { unreliable_offer: bridge.unreliable_offer.take(), ..new });
                self.note_abroad(cx);
                outcome.err()
            }
            // 11.1.1.4.2 step 8a: the client is to call the holder of the alias, through us.
            (Status::MULTIPLE_CHOICES, _) => {
                Some(Answer::redirect(answer.status, cx.service.identities.of(Function::Participating), info))
            }
            (Status(300..=399), _) => Some(answer.for_caller()),
            _ if answer.has(Warning::NoGroupDocument) && self.last_regroup.as_ref() == Some(&mapping.group) => {
                Some(Answer::no_such_regroup())
            }
            _ => {
                if answer.has(Warning::Regrouped) {
                    clients.iter().for_each(|(_, sequence)| self.remind(&mapping.group, *sequence, cx));
                }
                Some(answer)
            }
        }
    }

    /// 12.1.2.1. An alert on a temporary group goes to the user's constituent, which passes it on.
    pub(super) fn alert(&mut self, payload: &Payload, flow: Flow, responder: Responder, cx: &mut Context<'_>) {
        let mut content = self.vouched(payload).for_mcptt();
        let mut admit = || {
            let device = self.sender(content.info.client.as_ref(), Some(flow))?;
            let client = self.devices[device].client.clone();
            let (group, constituent, system) = self.route(&content.info, &client, cx)?;
            let group = constituent.unwrap_or(group);
            let implicit = self.affiliate_for_request(&client, &group, cx)?;
            content.info.client.get_or_insert(client);
            Ok::<_, Answer>((system, implicit, group))
        };
        match admit() {
            Err(refusal) => cx.answer(responder, refusal),
            Ok((system, implicit, subject)) => {
                if let Some(id) = self.await_answers(1, responder, implicit, cx) {
                    let (from, to, purpose) = (System::Home, Function::Controlling, Purpose::Alert);
                    cx.request(
                        system,
                        Request::Session { from, to, subject, purpose, payload: content.seal() },
                        Cookie::Forward(id),
                    );
                }
            }
        }
    }

    /// The device that a request is from. The user must have a binding, but a client need not say which it is.
    pub(super) fn sender(&mut self, client: Option<&ClientId>, flow: Option<Flow>) -> Result<usize, Answer> {
        let found = flow.and_then(|flow| self.identify(client, &flow).or_else(|| self.identify(None, &flow)));
        Ok(found.ok_or(Warning::UserUnknown)?)
    }

    /// Nobody affiliates to a regroup or a temporary group.
    fn affiliate_for_request(
        &mut self,
        client: &ClientId,
        group: &Identity,
        cx: &Context<'_>,
    ) -> Result<Option<Implicit>, Warning> {
        if self.regroup(group).is_some() || !self.constituents_of(group, cx).is_empty() {
            return Ok(None);
        }
        self.memberships.reserve(client, group, self.max_affiliations(cx)).map(Some).ok_or(Warning::TooManyAffiliations)
    }
}

fn owner(group: &Identity, cx: &Context<'_>) -> Result<System, Answer> {
    let (service, system) = (cx.service, cx.service.system_of(group));
    let is_known = system != System::Home || group.is_in(&service.domain) || service.directory.has_group(group);
    if is_known { Ok(system) } else { Err(Warning::NoControllingFunction.into()) }
}
