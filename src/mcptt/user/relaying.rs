//! Requests of one user about the affiliations of another (9.2.2.2.8, 9.2.2.2.9).

use super::User;
use super::changes::Change;
use super::memberships::Implicit;
use crate::directory::Right;
use crate::identity::Identity;
use crate::mcptt::request::UserRequest;
use crate::mcptt::{Answer, Context, Cookie, Effect, Function, Loss, Request, Responder, System, render};
use crate::sip::{Body, Flow, Method, Outgoing, Status, Token};

const MAX_FORWARDS: usize = 1024;

/// A request that has been passed on. Its answer is the first success, or else the last failure.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Forward {
    id: Token,
    responder: Responder,
    unanswered: usize,
    implicit: Option<Implicit>,
}

impl Forward {
    pub fn refuse(self, cx: &mut Context<'_>) {
        cx.answer(self.responder, Answer::interrupted());
    }
}

/// Our own originating function has checked the user's rights. A partner's is believed only if the operator says so.
pub fn may_manage_users(system: System, cx: &Context<'_>) -> bool {
    cx.service.partner(system).is_none_or(|partner| partner.may_affiliate_users)
}

impl User {
    pub(super) fn originate(
        &mut self,
        user: Identity,
        flow: Flow,
        request: UserRequest,
        responder: Responder,
        cx: &mut Context<'_>,
    ) {
        let right = match request {
            UserRequest::Affiliate { publication, presence: None } if self.is_alias_publication(&publication) => {
                return self.change(Change::Aliases(publication, None), responder, cx);
            }
            UserRequest::Affiliate { publication, presence } if user == self.profile.id => {
                return self.change(Change::Affiliate(publication, presence, Some(flow)), responder, cx);
            }
            UserRequest::Affiliate { .. } => Right::RequestToAffiliateOtherUsers,
            UserRequest::Recommend(_) => Right::RecommendToAffiliateOtherUsers,
            UserRequest::Tell(_) | UserRequest::Forwarding(_) => return cx.answer(responder, not_authorised()),
        };
        if !self.profile.rights.has(right) {
            cx.answer(responder, not_authorised());
        } else if let Some(id) = self.await_answers(1, responder, None, cx) {
            let (system, by) = (cx.service.system_of(&user), self.profile.id.clone());
            cx.request(system, Request::Terminating { from: System::Home, by, user, request }, Cookie::Forward(id));
        }
    }

    pub(super) fn terminate(
        &mut self,
        from: System,
        by: &Identity,
        request: UserRequest,
        responder: Responder,
        cx: &mut Context<'_>,
    ) {
        match request {
            // A receipt need not name its group (6.3.3.1.20).
            UserRequest::Tell(payload)
                if payload.info.calling_group.is_some() && !self.believes(from, &payload.info, cx) =>
            {
                cx.answer(responder, Answer::forbidden("a partner speaks for its own groups alone"))
            }
            UserRequest::Tell(payload) => self.tell(payload, true, responder, cx),
            UserRequest::Forwarding(payload) => self.hear_of_forwarding(payload, responder, cx),
            _ if !may_manage_users(from, cx) => cx.answer(responder, not_authorised()),
            UserRequest::Affiliate { publication, presence } => {
                self.change(Change::Affiliate(publication, presence, None), responder, cx)
            }
            UserRequest::Recommend(command) => self.recommend(by, &command, responder, cx),
        }
    }

    fn recommend(&mut self, by: &Identity, command: &Body, responder: Responder, cx: &mut Context<'_>) {
        if self.devices.is_empty() {
            return cx
                .answer(responder, Answer::because(Status::TEMPORARILY_UNAVAILABLE, "the user is not registered"));
        }
        let Some(id) = self.await_answers(self.distinct_devices().count(), responder, None, cx) else { return };
        let from = cx.service.identities.of(Function::Participating);
        let tail = render::recommendation(from, by, &self.profile.id, command);
        for device in self.distinct_devices() {
            let request = Outgoing::new(Method::Message, &device.target, from.as_str(), cx.token(), tail.clone());
            cx.effects.push(Effect::Send(request, device.sequence, Cookie::Forward(id)));
        }
    }

    pub(super) fn await_answers(
        &mut self,
        unanswered: usize,
        responder: Responder,
        implicit: Option<Implicit>,
        cx: &mut Context<'_>,
    ) -> Option<Token> {
        if self.forwards.len() >= MAX_FORWARDS {
            cx.answer(responder, Answer::congested("too many requests of or for this user", 1));
            implicit
                .into_iter()
                .for_each(|implicit| self.memberships.conclude(implicit, Some(Status::SERVER_ERROR), cx.now));
            return None;
        }
        let id = cx.token();
        self.forwards.push(Forward { id, responder, unanswered, implicit });
        Some(id)
    }

    /// It is not kept whom each was passed on to, and its sender can try again.
    pub(super) fn refuse_forwards(&mut self, loss: &Loss, cx: &mut Context<'_>) {
        let is_in_doubt = |forward: &&Forward| !loss.partitions.is_empty() || loss.made(forward.id);
        while let Some(id) = self.forwards.iter().find(is_in_doubt).map(|forward| forward.id) {
            self.forwarded(id, Answer::interrupted(), cx);
        }
    }

    pub(super) fn forwarded(&mut self, id: Token, answer: Answer, cx: &mut Context<'_>) {
        let Some(position) = self.forwards.iter().position(|forward| forward.id == id) else { return };
        self.forwards[position].unanswered -= 1;
        if answer.is_success() || self.forwards[position].unanswered == 0 {
            let Forward { responder, implicit, .. } = self.forwards.swap_remove(position);
            implicit.into_iter().for_each(|implicit| self.memberships.conclude(implicit, Some(answer.status), cx.now));
            let asserted = format!("<{}>", cx.service.identities.of(Function::Participating));
            cx.answer(responder, answer.header("P-Asserted-Identity", &*asserted));
        }
    }
}

fn not_authorised() -> Answer {
    Answer::forbidden("not authorised to change the affiliations of another user")
}
