//! The controlling function (16.2.3, 16.3.3).

use super::{Lanes, Order};
use crate::body::regroup::{Action, RegroupBody};
use crate::mcptt::request::Regrouping;
use crate::mcptt::session::Regrouped;
use crate::mcptt::warning::Warning;
use crate::mcptt::{ActorKey, Answer, Context, Function, Input, Responder, Service, System};
use crate::sip::{Status, Token};
use crate::store::record;
use crate::time::Time;

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub enum Controlling {
    #[default]
    Absent,
    /// It waits for the store, either to begin or, once it `is_made`, to say so.
    Saving {
        record: Record,
        responder: Responder,
        is_made: bool,
        has_asked: bool,
    },
    Creating(Record, Poll),
    /// The creation has failed. Its 480 waits for the removals, so that a second try finds the groups free.
    RollingBack(Poll),
    Active(Record),
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Record {
    creation: Regrouping,
    creator: System,
    /// The systems that may have taken the creation.
    reached: Vec<System>,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Poll {
    responder: Responder,
    unanswered: Vec<(Token, System)>,
    deadline: Time,
    /// The 480, once anyone has refused.
    refusal: Option<Answer>,
}

impl Controlling {
    pub fn create(&mut self, order: Order, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Order { from: creator, regrouping: creation, responder, .. } = order;
        let record = Record { creation, creator, reached: Vec::new() };
        if !record.has_rules(cx.service) {
            let cause = "the preconfigured group is unknown here";
            cx.answer(responder, Answer::because(Status::TEMPORARILY_UNAVAILABLE, cause));
        } else if record.creation.body.is_group_regroup() && record.is_local(cx.service) {
            // Our non-controlling function stores it before it tells anyone, and this state with it.
            self.begin(record, responder, lanes, cx);
        } else {
            *self = Self::Saving { record, responder, is_made: false, has_asked: false };
        }
    }

    fn begin(&mut self, record: Record, responder: Responder, lanes: &mut Lanes, cx: &mut Context<'_>) {
        // Some users may be told, and call, before the last function has answered.
        record.define(cx);
        let unanswered = spread(&record.creation.body, &record.creation, |_| true, lanes, cx);
        *self = Self::Creating(record, Poll::new(responder, unanswered, cx));
    }

    /// 16.2.3.2. A partner may remove only a regroup that it made or has a part in.
    pub fn check_removal(&self, from: System) -> Result<(), Warning> {
        match self {
            Self::Active(_) if from == System::Home || self.involves(from) => Ok(()),
            Self::Active(_) => Err(Warning::MayNotRemoveRegroup),
            _ => Err(Warning::NoSuchGroup),
        }
    }

    pub fn remove(&mut self, removal: Order, lanes: &mut Lanes, cx: &mut Context<'_>) {
        cx.answer(removal.responder, Answer::ok());
        if let Self::Active(record) = std::mem::take(self) {
            record.dissolve(&removal.regrouping, |_| true, lanes, cx);
        }
    }

    pub fn take_wish_to_save(&mut self) -> bool {
        let Self::Saving { has_asked, .. } = self else { return false };
        !std::mem::replace(has_asked, true)
    }

    pub fn saved(&mut self, is_stored: bool, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let Self::Saving { record, responder, is_made, .. } = std::mem::take(self) else { return };
        match (is_made, is_stored) {
            (false, true) => self.begin(record, responder, lanes, cx),
            (false, false) => cx.answer(responder, Answer::unstored()),
            (true, true) => self.confirm(record, responder, cx),
            (true, false) => {
                let poll = Poll { refusal: Some(Answer::unstored()), ..Poll::new(responder, Vec::new(), cx) };
                *self = Self::Creating(record, poll);
                self.decide(lanes, cx);
            }
        }
    }

    fn confirm(&mut self, record: Record, responder: Responder, cx: &mut Context<'_>) {
        cx.answer(responder, Answer::ok());
        *self = Self::Active(record);
    }

    pub fn answered(&mut self, id: Token, answer: &Answer, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let (Self::Creating(_, poll) | Self::RollingBack(poll)) = self else { return };
        let Some(position) = poll.unanswered.iter().position(|(letter, _)| *letter == id) else { return };
        let (_, system) = poll.unanswered.swap_remove(position);
        let mut is_decided = poll.unanswered.is_empty();
        if let Self::Creating(record, poll) = self {
            if (answer.is_success() || answer.is_transient()) && !record.reached.contains(&system) {
                record.reached.push(system);
            }
            if system == System::Home && answer.status == Status::SERVER_ERROR {
                // Our own lack of resources, which is no reason to ask another controlling function.
                poll.refusal = Some(answer.clone());
            } else if !answer.is_success() {
                poll.refuse(answer);
            } else if !record.creation.body.is_group_regroup() {
                // 16.3.3.1 step 6: one 200 makes a user regroup.
                (is_decided, poll.refusal) = (true, None);
            }
        }
        if is_decided {
            self.decide(lanes, cx);
        }
    }

    pub fn expire(&mut self, lanes: &mut Lanes, cx: &mut Context<'_>) {
        if self.deadline().is_none_or(|deadline| deadline > cx.now) {
            return;
        }
        if let Self::Creating(record, poll) = self {
            record.reached.extend(poll.unanswered.iter().map(|(_, system)| system));
            poll.refuse(&Answer::because(
                Status::REQUEST_TIMEOUT,
                "a function of another system did not answer in time",
            ));
        }
        self.decide(lanes, cx);
    }

    fn decide(&mut self, lanes: &mut Lanes, cx: &mut Context<'_>) {
        match std::mem::take(self) {
            Self::Creating(mut record, Poll { responder, refusal: None, unanswered, .. }) => {
                record.reached.extend(unanswered.into_iter().map(|(_, system)| system));
                match record.is_local(cx.service) {
                    // The creation is stored, and nobody else has a say in it, so a start would finish it.
                    true => self.confirm(record, responder, cx),
                    false => *self = Self::Saving { record, responder, is_made: true, has_asked: false },
                }
            }
            Self::Creating(record, mut poll) => {
                poll.unanswered =
                    record.dissolve(&record.creation, |system| record.reached.contains(&system), lanes, cx);
                let is_over = poll.unanswered.is_empty() || poll.deadline <= cx.now;
                *self = Self::RollingBack(poll);
                if is_over {
                    self.decide(lanes, cx);
                }
            }
            Self::RollingBack(poll) => cx.answer(poll.responder, poll.refusal.unwrap_or_else(unavailable)),
            state => *self = state,
        }
    }

    pub fn record(&self, service: &Service) -> Option<record::Controlled> {
        let (record, is_made) = match self {
            Self::Saving { record, is_made, .. } => (record, *is_made),
            Self::Creating(record, _) => (record, false),
            Self::Active(record) => (record, true),
            Self::Absent | Self::RollingBack(_) => return None,
        };
        let reached = record.reached.iter().map(|system| service.name_system(*system)).collect();
        let (creation, creator) = ((&record.creation).into(), service.name_system(record.creator));
        Some(record::Controlled { creation, creator, reached, is_made })
    }

    /// A half-made regroup is finished if it is all ours, and `has_groups` if it needs any. What partners have answered
    /// is lost, so any other is rolled back, as is one that the directory no longer allows.
    pub fn restore(&mut self, stored: record::Controlled, has_groups: bool, lanes: &mut Lanes, cx: &mut Context<'_>) {
        let service = cx.service;
        let reached = stored.reached.iter().filter_map(|name| service.find_system(name)).collect();
        let creator = service.find_system(&stored.creator).unwrap_or(System::Home);
        let record = Record { creation: stored.creation.into(), creator, reached };
        let is_allowed = record.has_rules(service) && !super::is_in_directory(&record.creation.body.id, service);
        if is_allowed && stored.is_made {
            record.define(cx);
            *self = Self::Active(record);
        } else if is_allowed && record.is_local(service) && (has_groups || !record.creation.body.is_group_regroup()) {
            self.begin(record, Responder::Nobody, lanes, cx);
        } else {
            tracing::warn!(regroup = %record.creation.body.id, was_made = stored.is_made, "a stored regroup is removed");
            record.dissolve(&record.creation, |_| true, lanes, cx);
        }
    }

    pub fn interrupt(self, cx: &mut Context<'_>) {
        if let Self::Saving { responder, .. }
        | Self::Creating(_, Poll { responder, .. })
        | Self::RollingBack(Poll { responder, .. }) = self
        {
            cx.answer(responder, Answer::interrupted());
        }
    }

    pub fn involves(&self, system: System) -> bool {
        matches!(self, Self::Active(record) if record.creator == system || record.reached.contains(&system))
    }

    pub fn deadline(&self) -> Option<Time> {
        let (Self::Creating(_, poll) | Self::RollingBack(poll)) = self else { return None };
        Some(poll.deadline)
    }

    pub fn creation(&self) -> Option<&RegroupBody> {
        if let Self::Active(record) = self { Some(&record.creation.body) } else { None }
    }

    pub fn is_active(&self) -> bool {
        matches!(self, Self::Active(_))
    }

    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Absent)
    }
}

impl Poll {
    fn new(responder: Responder, unanswered: Vec<(Token, System)>, cx: &Context<'_>) -> Self {
        Self { responder, unanswered, deadline: cx.now + cx.service.policy.regroup_timeout, refusal: None }
    }

    fn refuse(&mut self, cause: &Answer) {
        self.refusal = Some(self.refusal.take().unwrap_or_else(unavailable).warned_as(cause));
    }
}

impl Record {
    fn has_rules(&self, service: &Service) -> bool {
        self.creation.body.preconfigured.as_ref().is_some_and(|group| service.directory.has_group(group))
    }

    /// Whether no partner is asked.
    fn is_local(&self, service: &Service) -> bool {
        let body = &self.creation.body;
        let members = if body.is_group_regroup() { &body.groups } else { &body.users };
        members.iter().all(|member| service.system_of(member) == System::Home)
    }

    fn define(&self, cx: &mut Context<'_>) {
        let body = &self.creation.body;
        cx.post(ActorKey::Session(body.id.clone()), Input::Regrouped(Regrouped::Define(body.clone().into())));
    }

    /// Sends the removal. What is stored says who is in the regroup, whatever `cause` lists.
    fn dissolve(
        &self,
        cause: &Regrouping,
        is_wanted: impl Fn(System) -> bool,
        lanes: &mut Lanes,
        cx: &mut Context<'_>,
    ) -> Vec<(Token, System)> {
        cx.post(ActorKey::Session(self.creation.body.id.clone()), Input::Regrouped(Regrouped::Dissolve));
        let extensions = cause.body.extensions.clone();
        let body = RegroupBody { action: Action::Remove, extensions, ..self.creation.body.clone() };
        spread(&self.creation.body, &Regrouping { body, ..cause.clone() }, is_wanted, lanes, cx)
    }
}

/// One request for each constituent group, or one list of users for each terminating function.
fn spread(
    members: &RegroupBody,
    request: &Regrouping,
    is_wanted: impl Fn(System) -> bool,
    lanes: &mut Lanes,
    cx: &mut Context<'_>,
) -> Vec<(Token, System)> {
    let (service, mut letters) = (cx.service, Vec::new());
    if members.is_group_regroup() {
        for system in members.groups.iter().map(|group| service.system_of(group)).filter(|&system| is_wanted(system)) {
            letters.push((lanes.send(Function::Controlling, (system, Function::NonControlling), request, cx), system));
        }
    } else {
        for (system, users) in
            service.by_system(members.users.iter().cloned()).into_iter().filter(|list| is_wanted(list.0))
        {
            letters.extend(
                lanes.tell(Function::Controlling, system, request, users, cx).into_iter().map(|id| (id, system)),
            );
        }
    }
    letters
}

fn unavailable() -> Answer {
    Answer::new(Status::TEMPORARILY_UNAVAILABLE)
}
