//! The originating participating function (16.2.2.2, 16.2.2.3, 16.3.2.2).

use crate::body::regroup::Action;
use crate::directory::{Right, UserProfile};
use crate::identity::Identity;
use crate::mcptt::request::Regrouping;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Request, Responder, Service, System};
use crate::sip::{Status, Token};
use crate::store::record;
use crate::time::Time;

/// Requests about one regroup that may be under way at once.
const MAX_ATTEMPTS: usize = 64;
/// A partner need not tell us when a regroup of its own ends, so what we remember of it must lapse.
const MEMORY_SECONDS: u32 = 7 * 24 * 3600;

#[derive(serde::Serialize, serde::Deserialize)]
struct Attempt {
    id: Token,
    user: Identity,
    regrouping: Regrouping,
    responder: Responder,
    /// The controlling function that was asked, then those that are left to ask.
    controllers: Vec<System>,
    /// What the first said. One that is asked after it can only do better.
    first: Option<Answer>,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Originating {
    attempts: Vec<Attempt>,
    /// The system that took the creation, where the ID does not tell.
    chosen: Option<(System, Time)>,
}

impl Originating {
    pub fn request(
        &mut self,
        user: &UserProfile,
        regrouping: Regrouping,
        controller: Option<System>,
        responder: Responder,
        cx: &mut Context<'_>,
    ) {
        let body = &regrouping.body;
        if !user.rights.has(Right::Regroup) {
            let warning =
                if body.action == Action::Create { Warning::MayNotCreateRegroup } else { Warning::MayNotRemoveRegroup };
            return cx.answer(responder, warning);
        } else if self.attempts.len() >= MAX_ATTEMPTS {
            return cx.answer(responder, Answer::congested("too many requests about this regroup", 1));
        }
        let known = controller.or(self.chosen());
        let owners = [Some(&body.id), body.preconfigured.as_ref()].map(|id| id.map(|id| cx.service.system_of(id)));
        let mut controllers = Vec::new();
        for system in [known].into_iter().chain(owners).flatten().chain([System::Home]) {
            if !controllers.contains(&system) {
                controllers.push(system);
            }
        }
        let regrouping =
            Regrouping { asserted: cx.service.identities.of(Function::Participating).clone(), ..regrouping };
        self.ask(
            Attempt { id: cx.token(), user: user.id.clone(), regrouping, responder, controllers, first: None },
            cx,
        );
    }

    /// The removal that `answer` is about, if the system that was asked says that it has no such regroup.
    pub fn disowned(&self, id: Token, answer: &Answer) -> Option<(System, Regrouping)> {
        let attempt = self
            .attempts
            .iter()
            .find(|attempt| attempt.id == id && attempt.regrouping.body.action == Action::Remove)?;
        answer.has(Warning::NoSuchGroup).then(|| (attempt.controllers[0], attempt.regrouping.clone()))
    }

    /// Returns what the client is to be told, unless another controlling function is asked.
    pub fn answered(&mut self, id: Token, answer: Answer, cx: &mut Context<'_>) -> Option<(Responder, Answer)> {
        let position = self.attempts.iter().position(|attempt| attempt.id == id)?;
        let mut attempt = self.attempts.swap_remove(position);
        let (controller, body) = (attempt.controllers.remove(0), &attempt.regrouping.body);
        let is_elsewhere = match body.action {
            Action::Create => answer.status == Status::TEMPORARILY_UNAVAILABLE,
            Action::Remove => answer.has(Warning::NoSuchGroup),
        };
        if body.action == Action::Remove && (is_elsewhere || answer.is_success()) {
            self.forget(controller);
        } else if answer.is_success() && ![System::Home, cx.service.system_of(&body.id)].contains(&controller) {
            self.chosen = Some((controller, cx.now.plus_seconds(MEMORY_SECONDS)));
        }
        let answer =
            attempt.first.take().filter(|_| body.action == Action::Create && !answer.is_success()).unwrap_or(answer);
        if is_elsewhere && !attempt.controllers.is_empty() {
            self.ask(Attempt { first: Some(answer), ..attempt }, cx);
            return None;
        }
        let mut relayed = Answer::new(if answer.is_success() { Status::OK } else { answer.status }).warned_as(&answer);
        relayed.details.retry_after = answer.details.retry_after;
        Some((attempt.responder, relayed.header("P-Asserted-Identity", &*format!("<{}>", attempt.regrouping.asserted))))
    }

    pub fn chosen(&self) -> Option<System> {
        self.chosen.map(|(system, _)| system)
    }

    pub fn record(&self, service: &Service) -> Option<record::Choice> {
        self.chosen.map(|(system, expiry)| record::Choice { controller: service.name_system(system), expiry })
    }

    pub fn restore(&mut self, stored: Option<record::Choice>, service: &Service) {
        self.chosen = stored.and_then(|choice| Some((service.find_system(&choice.controller)?, choice.expiry)));
    }

    pub fn interrupt(self, cx: &mut Context<'_>) {
        self.attempts.into_iter().for_each(|attempt| cx.answer(attempt.responder, Answer::interrupted()));
    }

    /// `system` no longer has the regroup.
    pub fn forget(&mut self, system: System) {
        self.chosen.take_if(|(chosen, _)| *chosen == system);
    }

    pub fn expire(&mut self, cx: &Context<'_>) {
        self.chosen.take_if(|(_, until)| *until <= cx.now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.chosen.map(|(_, until)| until)
    }

    /// The user who waits for the answer to `action`, if only one does.
    pub fn sole_asker(&self, action: Action) -> Option<Identity> {
        let mut attempts = self.attempts.iter().filter(|attempt| attempt.regrouping.body.action == action);
        attempts.next().filter(|_| attempts.next().is_none()).map(|attempt| attempt.user.clone())
    }

    pub fn attempts(&self) -> impl Iterator<Item = Token> {
        self.attempts.iter().map(|attempt| attempt.id)
    }

    pub fn is_idle(&self) -> bool {
        self.attempts.is_empty() && self.chosen.is_none()
    }

    fn ask(&mut self, attempt: Attempt, cx: &mut Context<'_>) {
        let request =
            Request::Regroup { from: System::Home, to: Function::Controlling, regrouping: attempt.regrouping.clone() };
        cx.request(attempt.controllers[0], request, Cookie::Forward(attempt.id));
        self.attempts.push(attempt);
    }
}
