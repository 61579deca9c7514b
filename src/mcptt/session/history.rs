//! What a session notes for the records of its calls and alerts. It notes nothing where no records are kept.

use std::sync::Arc;

use super::Session;
use super::call::Call;
use super::legs::Role;
use crate::identity::Identity;
use crate::mcptt::call::{Content, Kind, Payload, Priority, Step};
use crate::mcptt::history::{CallHistory, Event, MAX_NAMED};
use crate::mcptt::operator::sorted;
use crate::mcptt::{Context, Input, Request};
use crate::sip::Token;

impl CallHistory {
    pub(super) fn begin(kind: Kind, request: &Content, cx: &Context<'_>) -> Option<Box<Self>> {
        cx.keeps_records().then(|| {
            Box::new(Self {
                kind,
                caller: request.info.calling_user.clone(),
                client: request.info.client.as_deref().map(Into::into),
                called: Vec::new(),
                began: cx.now,
                answered: None,
                priority: Priority::Normal,
                part_of: None,
                talk_bursts: 0,
                peak_participants: 0,
                participants: Default::default(),
            })
        })
    }
}

impl Call {
    pub(super) fn note_called(&mut self, user: &Identity) {
        if let Some(history) = self.history.as_mut().filter(|it| it.kind.is_private() && it.called.len() < MAX_NAMED) {
            history.called.push(user.clone());
        }
    }

    pub(super) fn note_joined(&mut self, id: Token) {
        if let Some(history) = self.history.as_mut().filter(|history| history.participants.len() < MAX_NAMED) {
            let leg = self.legs.find(id).filter(|leg| leg.role == Role::Participant);
            history.participants.extend(leg.map(|leg| leg.user.clone()));
        }
    }

    /// Runs after each input that leaves the call standing.
    pub(super) fn review_history(&mut self, cx: &Context<'_>) {
        let Some(history) = &mut self.history else { return };
        history.priority = history.priority.max(self.priority);
        history.peak_participants = history.peak_participants.max(self.legs.participants());
        history.answered = history.answered.or(self.setup.is_none().then_some(cx.now));
        if let Some(parent) = &self.parent {
            history.part_of = Some(parent.id.clone());
        }
    }

    pub(super) fn record(&mut self, cx: &mut Context<'_>) {
        if let Some(history) = self.history.take() {
            let priority = history.priority.max(self.priority);
            cx.record(&self.rules.id, Event::Call(CallHistory { priority, ..*history }));
        }
    }
}

/// The request of a user that `input` carries.
pub fn cause(input: &Input) -> Option<Arc<Payload>> {
    match input {
        Input::Invite(invite, _) => Some(invite.payload.clone()),
        Input::Step(_, Step::Change(change)) => Some(change.payload.clone()),
        Input::Request(request, _) => match &**request {
            Request::Session { payload, .. } => Some(payload.clone()),
            _ => None,
        },
        _ => None,
    }
}

impl Session {
    /// The alerts that come back from the store were recorded when they were raised.
    pub(super) fn resume_alerts(&mut self, cx: &Context<'_>) {
        self.recorded_alerts = sorted(self.urgency.alerts.iter().filter(|_| cx.keeps_records()));
    }

    /// Alerts end in many ways, so the records follow the set and not the procedures. No one input both adds an alert
    /// and removes one.
    pub(super) fn review_alerts(&mut self, cause: Option<&Payload>, cx: &mut Context<'_>) {
        if self.recorded_alerts.len() == self.urgency.alerts.len() {
            return;
        }
        let info = cause.map(|payload| &payload.info);
        for user in self.recorded_alerts.extract_if(.., |user| !self.urgency.alerts.contains(user)) {
            cx.record(&self.id, Event::AlertEnd { user, by: info.and_then(|info| info.calling_user.clone()) });
        }
        for user in &self.urgency.alerts {
            if let Err(place) = self.recorded_alerts.binary_search(user) {
                self.recorded_alerts.insert(place, user.clone());
                let client = info.and_then(|info| info.client.as_deref().map(Into::into));
                cx.record(&self.id, Event::Alert { user: user.clone(), client });
            }
        }
    }
}
