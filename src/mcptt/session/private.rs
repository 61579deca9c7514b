//! What is special to a private or first-to-answer call at its controlling function, and the MESSAGEs that forward one
//! (11.1.1.4, 11.1.9.4).

use std::sync::Arc;

use super::Session;
use super::adhoc::AdHoc;
use super::admission::Applicant;
use super::call::Call;
use super::legs::Standing;
use super::urgency::Wish;
use crate::body::info::Info;
use crate::body::list::ResourceList;
use crate::directory::{Group, Right};
use crate::identity::Identity;
use crate::mcptt::call::{Content, Invite, Kind, Payload, Step};
use crate::mcptt::machine::Document;
use crate::mcptt::request::{Topic, UserRequest};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Link, Request, Responder, Signal, System, Watch};
use crate::sip::{Status, TRANSACTION_TIMEOUT, Token};
use crate::time::Time;

/// The users that a first-to-answer call rings.
const MAX_CALLED: usize = 256;

/// The one request that a private session exists for, while it waits for another function.
#[derive(serde::Serialize, serde::Deserialize)]
pub enum Errand {
    /// For the holders of an alias (9A.2.2.2.8), until a deadline.
    Resolving(Link, Time, Waiting),
    /// For the answer to a MESSAGE that it has passed on.
    Relaying(Responder),
}

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Waiting {
    Call(Box<Invite>, Link),
    Forwarding(Arc<Payload>, Responder),
}

impl Session {
    /// 11.1.1.4.2 step 1. The caller's own function has checked its rights.
    pub(super) fn private_rules(&self, wish: &Wish, cx: &Context<'_>) -> Result<Arc<Group>, Answer> {
        if !wish.rights.has(Right::PrivateCall) {
            return Err(Warning::MayNotCallPrivately.into());
        }
        let own = cx.service.directory.user(&wish.user).and_then(|profile| profile.private.max_duration);
        let max_duration = own.unwrap_or(cx.service.policy.private.max_duration);
        Ok(Arc::new(Group {
            max_duration,
            hang_time: cx.service.policy.private.hang_time,
            ..Group::new(self.id.clone())
        }))
    }

    /// Asks the owner of `alias` who holds it.
    pub(super) fn resolve(&mut self, alias: &Identity, waiting: Waiting, cx: &mut Context<'_>) {
        let watch =
            Watch::new(Function::Controlling, cx.service.identities.of(Function::Controlling), alias, Topic::Holders);
        let link = cx.watch(Watch { by: Function::Controlling, is_fetch: true, ..watch });
        self.errand = Some(Box::new(Errand::Resolving(link, cx.now + TRANSACTION_TIMEOUT / 4, waiting)));
    }

    /// Takes a signal from the owner of the alias. Its silence counts as an end.
    pub(super) fn resolved(&mut self, signal: &Signal, cx: &mut Context<'_>) {
        let is_answered =
            |errand: &mut Box<Errand>| matches!(**errand, Errand::Resolving(..)) && !matches!(signal, Signal::Accepted);
        let Some(Errand::Resolving(link, _, waiting)) = self.errand.take_if(is_answered).map(|errand| *errand) else {
            return;
        };
        cx.signal(&link, Signal::End);
        let holders: Vec<_> = match signal {
            Signal::Notify(Document::Aliases(state)) => state.holders().take(MAX_CALLED).collect(),
            _ => Vec::new(),
        };
        match waiting {
            Waiting::Call(invite, link) => self.call_holders(*invite, holders, &link, cx),
            Waiting::Forwarding(payload, responder) => {
                let is_other = |holder: &Identity| payload.list.iter().all(|list| !list.users.contains(holder));
                self.pass_forwarding(&payload, holders.into_iter().find(is_other), responder, cx);
            }
        }
    }

    /// 11.1.1.4.2 steps 8a and 12. Of several holders, a private call gets the one who has held the alias longest.
    fn call_holders(&mut self, invite: Invite, mut holders: Vec<Identity>, link: &Link, cx: &mut Context<'_>) {
        let mut content = Content::clone(&invite.payload);
        holders.retain(|holder| Some(holder) != content.info.calling_user.as_ref());
        let answer = match holders.first() {
            None => Warning::NoCalledParty.into(),
            Some(holder) if Kind::of(&content.info) == Some(Kind::Private) => Answer::redirect(
                Status::MULTIPLE_CHOICES,
                cx.service.identities.of(Function::Controlling),
                Info { request_uri: Some(holder.clone()), ..Info::default() },
            ),
            Some(_) => {
                let list = content.list.replace(ResourceList { users: holders.into(), ..ResourceList::default() });
                content.info.called_alias = list.and_then(|list| list.users.first().cloned());
                return self.invite(Invite { payload: content.seal(), ..invite }.into(), link, true, cx);
            }
        };
        cx.step(link, Function::Controlling, Step::Answer(answer));
    }

    /// 11.1.9.4.
    pub(super) fn forwarding(&mut self, payload: Arc<Payload>, responder: Responder, cx: &mut Context<'_>) {
        let info = &payload.info;
        let target = info.forwarding_original.clone().or(info.called_party.clone());
        if !payload.asks_for_icsi() {
            return cx.answer(responder, Answer::forbidden("Accept-Contact must have the MCPTT ICSI"));
        }
        match target {
            Some(alias) if info.is_forwarding_request() && info.is_to_alias == Some(true) => {
                self.resolve(&alias, Waiting::Forwarding(payload, responder), cx)
            }
            target => self.pass_forwarding(&payload, target, responder, cx),
        }
    }

    fn pass_forwarding(
        &mut self,
        request: &Content,
        target: Option<Identity>,
        responder: Responder,
        cx: &mut Context<'_>,
    ) {
        let is_request = request.info.is_forwarding_request();
        let Some([user]) = request.called(Kind::Private).ok().filter(|_| target.is_some() || !is_request) else {
            return cx.answer(responder, Warning::NoCalledParty);
        };
        let mut info = request.info.clone();
        if is_request {
            info.forwarding_original = info.forwarding_original.or(info.called_party);
            info.is_target_alias = Some(info.is_to_alias.replace(false) == Some(true));
            (info.forwarding_target, info.called_party) = (target.clone(), target);
        }
        let request = UserRequest::Forwarding(Content { info, ..Content::default() }.for_mcptt().seal());
        let request = Request::Terminating { from: System::Home, by: self.id.clone(), user: user.clone(), request };
        let id = cx.token();
        cx.request(cx.service.system_of(user), request, Cookie::Forward(id));
        self.errand = Some(Box::new(Errand::Relaying(responder)));
    }
}

impl Errand {
    pub fn deadline(&self) -> Option<Time> {
        if let Self::Resolving(_, deadline, _) = self { Some(*deadline) } else { None }
    }

    /// Whether it waits on this link: for an alias, or with a caller.
    pub fn has(&self, id: Token) -> bool {
        matches!(self, Self::Resolving(link, _, waiting) if link.id == id || matches!(waiting, Waiting::Call(_, caller) if caller.id == id))
    }
}

/// 11.1.1.4.2 steps 3 and 4.
pub fn gather(Applicant { content, wish, .. }: &Applicant<'_>) -> Result<AdHoc, Answer> {
    let called = content.called(wish.kind)?;
    if called.len() > MAX_CALLED {
        return Err(Warning::TooManyParticipants.into());
    } else if called.iter().all(|user| *user == wish.user) {
        return Err(Warning::NoCalledParty.into());
    }
    Ok(AdHoc::of(called.iter().chain([&wish.user]).cloned().collect()))
}

impl Call {
    /// The user of leg `winner` has answered a first-to-answer call, so the others are let go.
    pub fn select(&mut self, winner: Token, cx: &mut Context<'_>) {
        let Some(user) = self.legs.get(winner).map(|leg| leg.user.clone()) else { return };
        let reason = Info { release_reason: Some("not selected for call".into()), ..Info::default() };
        let farewell = Content { info: reason, ..Content::default() }.seal();
        let others: Vec<_> =
            self.legs.iter().filter(|leg| leg.standing == Standing::Invited).map(|leg| leg.link.id).collect();
        for leg in others.into_iter().filter_map(|id| self.legs.remove(id)) {
            leg.send(Step::End(Some(farewell.clone())), cx);
        }
        if let Some(setup) = &mut self.setup {
            let info = setup.acceptance.answer.details.info.get_or_insert_default();
            Arc::make_mut(info).called_party = Some(user);
        }
    }

    /// The other party's answer to a re-INVITE is also that to the one which caused it (11.1.1.4.3, 11.1.1.4.4).
    pub fn pass_change(&mut self, answer: &Answer, cx: &mut Context<'_>) {
        let Some((id, held)) = self.legs.iter_mut().find_map(|leg| Some((leg.link.id, leg.held.take()?))) else {
            return;
        };
        match self.legs.get(id).filter(|_| !answer.is_success()) {
            Some(leg) => leg.answer(answer.clone().for_caller(), cx),
            None => self.accept(id, *held, cx),
        }
    }
}
