//! The participating function inside a call: it joins the client's leg to that of the focus, and passes each step on
//! (6.3.2.1.5 to 6.3.2.1.9, 6.3.2.2.4 to 6.3.2.2.10).

use std::sync::Arc;

use smallvec::SmallVec;

use super::User;
use super::anchorage::Anchorage;
use super::memberships::Implicit;
use crate::body::info::Info;
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::call::{AnswerState, Change, Content, Kind, MAPPED_PREFIX, Payload, Step};
use crate::mcptt::{Answer, Context, Function, Link, Peer, System};
use crate::sip::sdp::Sdp;
use crate::sip::{Method, Status, Token};
use crate::time::Time;

/// Calls that a user has left and can still rejoin.
const MAX_PAST_SESSIONS: usize = 8;

/// What a session identity that we gave to the client stands for (4.5).
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Mapping {
    pub name: Arc<str>,
    pub group: Identity,
    /// If `group` is a temporary one: the group whose non-controlling function is our focus.
    pub constituent: Option<Identity>,
    pub kind: Kind,
    pub system: System,
    /// The session identity at the focus.
    pub session: Option<Arc<str>>,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Phase {
    /// With the request, for as long as it may be redirected to a constituent.
    Calling(Option<Box<Implicit>>, Option<Arc<Payload>>),
    /// The user's devices are invited. The first to answer gets the call.
    Ringing {
        is_unconfirmed: bool,
        /// TNP1, and the call that it would forward.
        no_answer: Option<(Time, Arc<Payload>)>,
    },
    Established,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Bridge {
    pub mapping: Mapping,
    pub phase: Phase,
    pub focus: Link,
    /// Each with the sequence of its device.
    pub clients: SmallVec<[(Link, Token); 1]>,
    /// The last offer of a client that cannot take an UPDATE before its INVITE is answered.
    pub unreliable_offer: Option<Sdp>,
    /// An answer that came in a provisional response, and that the final one need not repeat.
    pub early_answer: Option<Sdp>,
    #[serde(skip)]
    pub anchorage: Option<Box<Anchorage>>,
    /// Somebody has spoken of an emergency or a peril. Only the focus knows for sure when that is over.
    pub was_urgent: bool,
}

impl Mapping {
    pub fn new(group: Identity, kind: Kind, system: System, session: Option<Arc<str>>, cx: &mut Context<'_>) -> Self {
        Self { name: cx.token().after(MAPPED_PREFIX), group, constituent: None, kind, system, session }
    }

    /// The group that the user must be affiliated to.
    pub fn owner(&self) -> &Identity {
        self.constituent.as_ref().unwrap_or(&self.group)
    }
}

impl Bridge {
    pub fn new(mapping: Mapping, phase: Phase, focus: Link, clients: SmallVec<[(Link, Token); 1]>) -> Self {
        Self {
            mapping,
            phase,
            focus,
            clients,
            unreliable_offer: None,
            early_answer: None,
            anchorage: None,
            was_urgent: false,
        }
    }

    /// Whether the focus is a partner's.
    pub fn is_abroad(&self) -> bool {
        matches!(self.focus.peer, Peer::Sip)
    }

    pub fn is_calling(&self) -> bool {
        matches!(self.phase, Phase::Calling(..))
    }

    pub fn deadline(&self) -> Option<Time> {
        if let Phase::Ringing { no_answer: Some((due, _)), .. } = self.phase { Some(due) } else { None }
    }

    pub fn tell_focus(&self, step: Step, cx: &mut Context<'_>) {
        cx.step(&self.focus, Function::Participating, step);
    }

    /// Passes a step of the client or of the focus to the other.
    fn pass(&mut self, mut step: Step, is_clients: bool, cx: &mut Context<'_>) {
        if let Some(anchorage) = &mut self.anchorage {
            anchorage.pass_step(&mut step, is_clients, cx);
            if let Step::Answer(answer) | Step::Changed(answer) = &step
                && answer.status.is_final()
                && matches!(self.phase, Phase::Established)
            {
                anchorage.conclude(self.focus.id, answer.is_success(), cx);
            }
        }
        let receiver = if is_clients { Some(&self.focus) } else { self.clients.first().map(|(link, _)| link) };
        receiver.into_iter().zip([step]).for_each(|(link, step)| cx.step(link, Function::Participating, step));
    }

    /// The answer as we pass it on: under our session identity, and without the keys of the floor (10.1.1.3.1.1).
    fn relabel(&mut self, mut answer: Answer, is_for_client: bool) -> Answer {
        let (is_final, details) = (answer.status.is_final(), &mut *answer.details);
        (details.focus, details.contact) = if is_for_client {
            (Some(self.mapping.name.clone()), None)
        } else {
            (None, Some(self.mapping.name.clone()))
        };
        if let Some(info) = details.info.as_mut().filter(|info| info.has_floor_keys()) {
            Arc::make_mut(info).drop_floor_keys();
        }
        match is_final {
            true => {
                details.sdp = details.sdp.take().or(self.early_answer.take()).filter(|_| answer.status.is_success())
            }
            false => self.early_answer = details.sdp.clone().or(self.early_answer.take()),
        }
        answer
    }

    pub fn end(&self, info: Option<Arc<Payload>>, except: Option<Token>, cx: &mut Context<'_>) {
        for link in
            self.clients.iter().map(|(link, _)| link).chain([&self.focus]).filter(|link| Some(link.id) != except)
        {
            cx.step(link, Function::Participating, Step::End(info.clone()));
        }
    }
}

impl User {
    pub(super) fn step(&mut self, id: Token, step: Step, cx: &mut Context<'_>) {
        let has_leg = |bridge: &Bridge| bridge.focus.id == id || bridge.clients.iter().any(|(link, _)| link.id == id);
        let Some(position) = self.bridges.iter().position(has_leg) else { return };
        let bridge = &mut self.bridges[position];
        if let Step::Change(Change { payload, .. }) | Step::Info(payload) = &step {
            bridge.was_urgent |= is_urgent(&payload.info);
        }
        match (step, bridge.focus.id == id) {
            (Step::End(info), _) => {
                // A client's BYE may reach the others, so it can speak neither for another user nor of an emergency.
                let vouched = |info: &Info| match bridge.focus.id == id {
                    true => info.clone(),
                    false => Info { calling_user: None, calling_group: None, ..info.without_urgency() },
                };
                bridge.end(
                    info.map(|bye| Content { info: vouched(&bye.info), ..Content::default() }.seal()),
                    Some(id),
                    cx,
                );
                self.drop_bridge(position, cx);
            }
            (Step::Answer(answer), true) => self.focus_answered(position, answer, cx),
            (Step::Answer(answer), false) => self.client_answered(position, id, answer, cx),
            (Step::Change(change), true) => {
                match bridge.unreliable_offer.clone().filter(|_| change.method == Method::Update) {
                    // The client could not take this until the focus has answered it, and the focus is waiting for this.
                    Some(offer) => bridge.pass(Step::Changed(Answer::ok().describing(offer)), true, cx),
                    None => bridge.pass(
                        Step::Change(Change { payload: for_client(change.payload), is_patient: true, ..change }),
                        false,
                        cx,
                    ),
                }
            }
            // The focus has one leg for all the devices that ring, and no session on it yet to change.
            (Step::Change(_), false) if matches!(bridge.phase, Phase::Ringing { .. }) => {
                let refusal = Step::Changed(Answer::new(Status::REQUEST_PENDING));
                cx.step(&Link { id, peer: Peer::Sip }, Function::Participating, refusal);
            }
            (Step::Change(change), false) => {
                let payload = self.vouched(&change.payload).seal();
                let bridge = &mut self.bridges[position];
                bridge.unreliable_offer = payload.sdp.clone().filter(|_| !payload.supports_reliable);
                bridge.pass(Step::Change(Change { payload, is_patient: false, ..change }), true, cx);
            }
            (Step::Changed(answer), is_from_focus) => {
                bridge.unreliable_offer.take_if(|_| is_from_focus && answer.status.is_final());
                let step = Step::Changed(bridge.relabel(answer, is_from_focus));
                bridge.pass(step, !is_from_focus, cx);
            }
            (Step::Info(payload), true) => bridge.pass(Step::Info(payload), false, cx),
            (Step::Info(_), false) => {}
        }
    }

    fn focus_answered(&mut self, position: usize, mut answer: Answer, cx: &mut Context<'_>) {
        let Phase::Calling(implicit, request) = &mut self.bridges[position].phase else { return };
        if let Some(implicit) = implicit.take_if(|_| answer.status.is_final()) {
            self.memberships.conclude(*implicit, Some(answer.status), cx.now);
        }
        if answer.status.0 >= 300 {
            let request = request.take();
            let Some(refusal) = self.call_refused(position, answer, request, cx) else { return };
            answer = refusal;
        }
        let (bridge, status) = (&mut self.bridges[position], answer.status);
        if status.is_success() {
            let named = answer.details.info.as_ref().and_then(|info| info.calling_group.clone());
            if let Some(group) = named.filter(|_| bridge.mapping.kind == Kind::Adhoc) {
                bridge.mapping.group = group;
            }
            (bridge.phase, bridge.mapping.session, bridge.unreliable_offer) =
                (Phase::Established, answer.details.focus.clone().filter(|_| !bridge.mapping.kind.is_private()), None);
        }
        let answer = bridge.relabel(answer, true);
        bridge.pass(Step::Answer(answer), false, cx);
        if status.0 >= 300 {
            self.drop_bridge(position, cx);
        }
    }

    fn client_answered(&mut self, position: usize, id: Token, mut answer: Answer, cx: &mut Context<'_>) {
        let bridge = &mut self.bridges[position];
        let Phase::Ringing { is_unconfirmed, .. } = bridge.phase else { return };
        let status = answer.status;
        answer.details.answer_state = (is_unconfirmed && status.is_success()).then_some(AnswerState::Confirmed);
        if status.is_success() {
            for (link, _) in bridge.clients.drain_filter(|(link, _)| link.id != id) {
                cx.step(&link, Function::Participating, Step::End(None));
            }
            bridge.phase = Phase::Established;
            answer.details.access = Anchorage::select(&mut bridge.anchorage, id);
        } else if status.is_final() {
            bridge.clients.retain(|(link, _)| link.id != id);
            // RFC 3261 16.7: a 6xx speaks for every device of the user.
            if status.0 < 600 && !bridge.clients.is_empty() {
                return;
            }
            bridge.end(None, Some(bridge.focus.id), cx);
            if matches!(status, Status::REQUEST_TIMEOUT | Status::SERVICE_UNAVAILABLE) {
                answer = self.divert_unanswered(&self.bridges[position], cx).unwrap_or(answer);
            }
        }
        let bridge = &mut self.bridges[position];
        let mut answer = bridge.relabel(answer, false);
        // A client's challenge or redirection would mean nothing to the focus.
        if matches!(status.0, 300..=399 | 401 | 407 | 422 | 482) {
            answer.status = Status::TEMPORARILY_UNAVAILABLE;
        }
        answer.details.sdp.take_if(|_| !status.is_final());
        bridge.pass(Step::Answer(answer), true, cx);
        if status.0 >= 300 {
            self.drop_bridge(position, cx);
        }
    }

    /// Ends the calls of devices that have logged off.
    pub(super) fn end_calls(&mut self, is_gone: impl Fn(Token) -> bool, cx: &mut Context<'_>) {
        self.end_bridges(|bridge| bridge.clients.iter().all(|(_, sequence)| is_gone(*sequence)), cx);
    }

    pub(super) fn end_bridges(&mut self, is_meant: impl Fn(&Bridge) -> bool, cx: &mut Context<'_>) {
        while let Some(position) = self.bridges.iter().position(&is_meant) {
            let bridge = &self.bridges[position];
            let is_ringing = matches!(bridge.phase, Phase::Ringing { .. });
            if is_ringing {
                let refusal =
                    self.divert_unanswered(bridge, cx).unwrap_or(Answer::new(Status::TEMPORARILY_UNAVAILABLE));
                bridge.tell_focus(Step::Answer(refusal), cx);
            }
            bridge.end(None, is_ringing.then_some(bridge.focus.id), cx);
            self.drop_bridge(position, cx);
        }
    }

    pub(super) fn drop_bridge(&mut self, position: usize, cx: &mut Context<'_>) {
        let Bridge { mapping, phase, focus, anchorage, .. } = self.bridges.swap_remove(position);
        matches!(focus.peer, Peer::Sip).then(|| self.note_abroad(cx));
        // Most users are in no call for most of the time.
        self.bridges.shrink_to(2 * self.bridges.len());
        match phase {
            Phase::Calling(Some(implicit), _) => self.memberships.conclude(*implicit, None, cx.now),
            Phase::Established if anchorage.is_some() => cx.media(MediaEvent::Unbridged { leg: focus.id }),
            _ => {}
        }
        if mapping.session.is_some() {
            self.past_sessions.retain(|past| past.group != mapping.group);
            self.past_sessions.drain(..self.past_sessions.len().saturating_sub(MAX_PAST_SESSIONS - 1));
            self.past_sessions.reserve_exact(1);
            self.past_sessions.push(mapping);
        }
    }

    pub(super) fn find_session(&self, is_it: impl Fn(&Mapping) -> bool) -> Option<&Mapping> {
        self.bridges
            .iter()
            .map(|bridge| &bridge.mapping)
            .chain(&self.past_sessions)
            .find(|mapping| mapping.session.is_some() && is_it(mapping))
    }
}

pub fn is_urgent(info: &Info) -> bool {
    [info.emergency, info.adhoc_emergency, info.imminent_peril].contains(&Some(true))
}

/// 6.3.2.2.9.
pub fn for_client(payload: Arc<Payload>) -> Arc<Payload> {
    if !payload.info.has_floor_keys() {
        return payload;
    }
    let mut content = Content::clone(&payload);
    content.info.drop_floor_keys();
    content.seal()
}
