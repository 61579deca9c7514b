//! Calls and emergency notifications for a user (10.1.1.3.2, 10.1.2.3.1.3, 11.1.1.3.2, 12.1.2.2, 12.1.2.3, 17.3.2.1.2).

use std::sync::Arc;

use smallvec::SmallVec;

use super::anchorage::Anchorage;
use super::bridges::{Bridge, Mapping, Phase, for_client};
use super::{Device, User};
use crate::body::info::Info;
use crate::body::settings::AnswerMode;
use crate::directory::Right;
use crate::identity::Identity;
use crate::mcptt::call::{AnswerState, Commencement, Content, Invite, Kind, Payload, Step};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Effect, Function, Link, Peer, Responder, System, render};
use crate::sip::{Method, Outgoing, Status};
use crate::time::{Time, earliest};

/// A user is invited whatever its own limit on calls, which holds for those that it makes. This bounds the table, and
/// as many places again are kept for emergencies.
pub const MAX_BRIDGES: usize = 1024;

impl User {
    pub(super) fn invited(&mut self, mut invite: Invite, link: Link, cx: &mut Context<'_>) {
        // The caller names the alias that led it here, and we know whether that is true.
        if invite.payload.info.called_alias.as_ref().is_some_and(|alias| !self.holds_alias(alias)) {
            let info = Info { called_alias: None, ..invite.payload.info.clone() };
            invite.payload = Content { info, ..Content::clone(&invite.payload) }.seal();
        }
        let kind = Kind::of(&invite.payload.info).unwrap_or(Kind::Prearranged);
        match self.screen(&invite, kind, cx) {
            Ok(no_answer) => self.ring(invite, kind, no_answer, link, cx),
            Err(refusal) => cx.step(&link, Function::Participating, Step::Answer(refusal)),
        }
    }

    /// Returns when TNP1 ends, if it runs.
    fn screen(
        &self,
        Invite { from: (system, _), focus, payload, .. }: &Invite,
        kind: Kind,
        cx: &mut Context<'_>,
    ) -> Result<Option<Time>, Answer> {
        let info = &payload.info;
        let is_urgent = [info.emergency, info.adhoc_emergency].contains(&Some(true));
        Err(match focus {
            _ if !self.believes(*system, info, cx) => {
                Answer::forbidden("a partner speaks for its own users and groups alone")
            }
            None => Warning::NoFocus.into(),
            _ if self.bridges.len() >= MAX_BRIDGES << usize::from(is_urgent) => Warning::TooManyCalls.into(),
            _ if kind.is_private() => {
                return self.check_guest(payload, cx).and_then(|()| self.screen_private(info, *system, cx));
            }
            _ if self.devices.is_empty() => not_registered(),
            _ if kind == Kind::Adhoc && !self.profile.rights.has(Right::AdhocGroupCallParticipation) => {
                Warning::MayNotJoinAdhoc.into()
            }
            // RFC 3261 8.2.2.2: the same request has come by another way.
            _ if self.is_in_by_another_way(info, cx) => Answer::new(Status::LOOP_DETECTED),
            _ => return Ok(None),
        })
    }

    /// A partner tells of callers in any system, but only in its own groups and in regroups that the user is in.
    pub(super) fn believes(&self, system: System, info: &Info, cx: &Context<'_>) -> bool {
        let is_its_own = |id: &Option<Identity>| id.as_ref().is_some_and(|id| cx.service.system_of(id) == system);
        let is_private = Kind::of(info).is_some_and(Kind::is_private);
        let is_plain = |group| cx.service.directory.group(group).is_some_and(|ours| ours.constituents.is_empty());
        match &info.calling_group {
            _ if system == System::Home => true,
            Some(group) if is_private || is_plain(group) => false,
            Some(group) => {
                is_its_own(&info.calling_group) || is_its_own(&info.associated_group) || self.regroup(group).is_some()
            }
            None => is_its_own(&info.calling_user) || is_private && cx.service.hosts_private_calls(system),
        }
    }

    /// Whether the user is in this call on a temporary group through another constituent, or in the own call of one.
    fn is_in_by_another_way(&self, info: &Info, cx: &Context<'_>) -> bool {
        let Some(group) = info.calling_group.as_ref().filter(|_| !self.bridges.is_empty()) else { return false };
        let (way, constituents) = (info.associated_group.as_ref().unwrap_or(group), self.constituents_of(group, cx));
        let mut mappings = self.bridges.iter().map(|bridge| &bridge.mapping).filter(|mapping| mapping.owner() != way);
        // A call that was split off an earlier regroup of this name may be that of any group.
        mappings.any(|mapping| match &mapping.constituent {
            _ if constituents.contains(mapping.owner()) => true,
            Some(_) => mapping.group == *group && constituents.is_empty() && info.associated_group.is_some(),
            None => mapping.group == *group,
        })
    }

    fn ring(
        &mut self,
        Invite { from: (system, _), focus, payload, subject, .. }: Invite,
        kind: Kind,
        no_answer: Option<Time>,
        link: Link,
        cx: &mut Context<'_>,
    ) {
        let (group, constituent) =
            (payload.info.calling_group.clone().unwrap_or(subject), payload.info.associated_group.clone());
        let mapping =
            Mapping { constituent, ..Mapping::new(group, kind, system, focus.filter(|_| !kind.is_private()), cx) };
        let payload = for_client(payload);
        let (mut clients, mut is_unconfirmed) = (SmallVec::new(), false);
        let is_direct = self.devices.iter().any(|device| device.direct_flow().is_some());
        let mut anchorage = Anchorage::invited(&self.profile.id, system, payload.sdp.as_ref(), is_direct, cx);
        for device in self.devices_in(mapping.owner()) {
            let own = device
                .settings
                .as_ref()
                .and_then(|published| published.settings.answer_mode)
                .unwrap_or(self.profile.answer_mode);
            // 10.1.2.3.1.3 has no commencement. For the rest, 6.3.2.2.5.2 and 6.3.2.2.6.2.
            let commencement = (kind != Kind::Chat)
                .then(|| payload.commencement.unwrap_or(Commencement { mode: own, is_privileged: false }));
            is_unconfirmed |= commencement
                .is_some_and(|asked| asked.mode == AnswerMode::Automatic && (asked.is_privileged || own == asked.mode));
            let id = cx.token();
            let relocated = Anchorage::ring(&mut anchorage, id, device, system, &payload, cx);
            let invitation = render::invite_device(
                cx.service,
                &device.target,
                &self.profile.id,
                &mapping.name,
                commencement,
                relocated.as_ref().unwrap_or(&payload),
            );
            cx.effects.push(Effect::Ring(id, Box::new(invitation), device.sequence));
            clients.push((Link { id, peer: Peer::Sip }, device.sequence));
        }
        // A caller that has been answered can no longer be told that its call is forwarded.
        is_unconfirmed &= no_answer.is_none();
        if is_unconfirmed {
            let mut progress = Answer::new(Status::SESSION_PROGRESS);
            (progress.details.answer_state, progress.details.contact) =
                (Some(AnswerState::Unconfirmed), Some(mapping.name.clone()));
            cx.step(&link, Function::Participating, Step::Answer(progress));
        }
        self.bridges.reserve_exact(1);
        let was_urgent = super::bridges::is_urgent(&payload.info);
        let phase = Phase::Ringing { is_unconfirmed, no_answer: no_answer.map(|due| (due, payload)) };
        self.add_bridge(Bridge { anchorage, was_urgent, ..Bridge::new(mapping, phase, link, clients) }, cx);
        self.deadline = earliest([self.deadline, no_answer]);
    }

    /// The ways to the devices at which the user is affiliated to `group`. If there is none, as for an ad hoc group,
    /// those to all its devices.
    fn devices_in(&self, group: &Identity) -> impl Iterator<Item = &Device> {
        let is_affiliated = |device: &Device| self.memberships.has(&device.client, group);
        let is_choosy = self.devices.len() > 1 && self.devices.iter().any(is_affiliated);
        let leads_to_one = move |way: &&Device| {
            self.devices.iter().any(|device| device.sequence == way.sequence && is_affiliated(device))
        };
        self.distinct_devices().filter(move |way| !is_choosy || leads_to_one(way))
    }

    /// The 200 says that the notification is on its way, so that a large group does not wait on its slowest handset.
    pub(super) fn tell(&self, payload: Arc<Payload>, is_ordered: bool, responder: Responder, cx: &mut Context<'_>) {
        cx.answer(responder, if self.devices.is_empty() { not_registered() } else { Answer::ok() });
        let from = cx.service.identities.of(Function::Participating);
        let tail = for_client(payload).after(render::asserted(from), Some(&self.profile.id));
        for device in self.distinct_devices() {
            let request = Outgoing::new(Method::Message, &device.target, from.as_str(), cx.token(), tail.clone());
            let sequence = if is_ordered { device.sequence } else { cx.token() };
            cx.effects.push(Effect::Send(request, sequence, Cookie::Nothing));
        }
    }
}

pub fn not_registered() -> Answer {
    Answer::because(Status::NOT_FOUND, "the user is not registered")
}
