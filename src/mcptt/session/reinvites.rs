//! Bringing the legs of a call to its priority: by re-INVITE (6.3.3.1.6, .10, .15) and by UPDATE (6.3.3.1.8).

use std::sync::Arc;

use super::adhoc::AdHoc;
use super::call::Call;
use super::legs::{Acceptance, Leg, Standing};
use crate::body::info::Info;
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::call::terms::Terms;
use crate::mcptt::call::{Change, Content, Kind, Payload, Priority, Step};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context};
use crate::sip::{Method, Status, Token};

impl Call {
    /// A new call has the priority that its group is in.
    pub fn adopt(&mut self, priority: Priority, adhoc: Option<AdHoc>, cx: &mut Context<'_>) {
        self.adhoc = adhoc;
        self.invitation.info.preconfigured_group = self.adhoc.as_ref().and_then(|adhoc| adhoc.preconfigured.clone());
        self.set_priority(priority, cx);
    }

    /// TNG3 rests while TNG2 runs, and then starts anew (6.3.3.5.2). A private call has no TNG2.
    pub fn set_priority(&mut self, priority: Priority, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.priority, priority) != priority {
            cx.media(MediaEvent::Prioritised(priority));
        }
        self.expiry = (priority != Priority::Emergency || self.kind.is_private())
            .then(|| self.expiry.unwrap_or(cx.now + self.rules.max_duration));
        self.invitation.priority =
            (priority != Priority::Normal).then(|| cx.service.policy.calls.priorities.of(priority).into());
    }

    /// Tells every leg but that of the `author`, and changes what later invitations say.
    pub fn prioritise(&mut self, priority: Priority, news: &Content, author: Option<Token>, cx: &mut Context<'_>) {
        self.set_priority(priority, cx);
        self.invitation.info = self.invitation.info.without_urgency();
        self.invitation.location.take_if(|_| !self.kind.is_transient());
        if priority != Priority::Normal {
            self.invitation.info.take_urgency(&news.info);
            self.invitation.location = news.location.clone().or(self.invitation.location.take());
        }
        self.invitations.clear();
        self.news = Content { priority: Some(cx.service.policy.calls.priorities.of(priority).into()), ..news.clone() };
        (self.news.info.calling_group, self.epoch) = (self.invitation.info.calling_group.clone(), self.epoch + 1);
        let mut last = None;
        for leg in self.legs.iter_mut() {
            // An older re-INVITE that is still on its way to the author must not have the last word there.
            if Some(leg.link.id) == author {
                leg.epoch = if leg.changes == 0 { self.epoch } else { leg.epoch };
            } else if leg.standing == Standing::Joined && (leg.held.is_none() || self.kind.is_private()) {
                reinvite(leg, self.epoch, &self.news, &self.terms, &mut last, cx);
            }
        }
    }

    /// Later invitations must not announce an alert that has ended.
    pub fn forget_alert(&mut self, owner: &Identity) {
        for content in [&mut self.invitation, &mut self.news] {
            if content.info.alert == Some(true) && content.info.calling_user.as_ref() == Some(owner) {
                (content.info.alert, content.info.organisation, content.location) = (Some(false), None, None);
                self.invitations.clear();
            }
        }
    }

    /// Tells a leg of a change that came while it could not be told.
    pub fn catch_up(&mut self, id: Token, cx: &mut Context<'_>) {
        if let Some(leg) = self.legs.get(id).filter(|leg| leg.epoch != self.epoch) {
            reinvite(leg, self.epoch, &self.news, &self.terms, &mut None, cx);
        }
    }

    /// Accepts `request`. In a chat call, a Resource-Priority that `is_checked` and wrong is corrected first.
    pub fn accept_at_its_priority(
        &mut self,
        id: Token,
        acceptance: Acceptance,
        request: &Content,
        is_checked: bool,
        cx: &mut Context<'_>,
    ) {
        let priorities = &cx.service.policy.calls.priorities;
        if !is_checked || self.kind != Kind::Chat || priorities.names(request.priority.as_deref(), self.priority) {
            return self.accept(id, acceptance, cx);
        }
        let Some(leg) = self.legs.get(id) else { return };
        let progress =
            leg.labelled(Answer::new(Status::SESSION_PROGRESS).describing(leg.description.clone()), &self.name);
        leg.description = self.terms.offer_again(&leg.description);
        let update = Content {
            sdp: Some(leg.description.clone()),
            priority: Some(priorities.of(self.priority).into()),
            ..Content::default()
        };
        let update = Step::Change(Change { method: Method::Update, payload: update.seal(), is_patient: true });
        leg.changes += 1;
        // With no reliable 183 there can be no early UPDATE, and one that waits behind a re-INVITE would wait for ever.
        if request.supports_reliable && leg.changes == 1 {
            leg.answer(progress, cx);
            leg.send(update, cx);
            leg.held = Some(Box::new(acceptance));
        } else {
            self.accept(id, acceptance, cx);
            self.legs.get(id).into_iter().zip([update]).for_each(|(leg, update)| leg.send(update, cx));
        }
    }

    /// A response to a re-INVITE or UPDATE of ours. Even a refused correction lets the call go on.
    pub fn changed(&mut self, id: Token, answer: Answer, cx: &mut Context<'_>) {
        let Some(leg) = self.legs.get(id).filter(|_| answer.status.is_final()) else { return };
        leg.changes = leg.changes.saturating_sub(1);
        if self.kind.is_private() {
            self.pass_change(&answer, cx);
        } else if let Some(held) = leg.held.take() {
            return self.accept(id, *held, cx);
        }
        if let Some((description, leg)) =
            answer.details.sdp.filter(|_| answer.status.is_success()).zip(self.legs.find(id))
        {
            leg.reconnect(description, None, cx);
        }
    }
}

/// Most legs have the same description, and so share the `last` payload.
fn reinvite(
    leg: &mut Leg,
    epoch: u32,
    news: &Content,
    terms: &Terms,
    last: &mut Option<Arc<Payload>>,
    cx: &mut Context<'_>,
) {
    last.take_if(|payload| payload.sdp.as_ref() != Some(&leg.description));
    let payload = last.get_or_insert_with(|| {
        leg.description = terms.offer_again(&leg.description);
        Content { sdp: Some(leg.description.clone()), ..news.clone() }.seal()
    });
    (leg.epoch, leg.changes) = (epoch, leg.changes + 1);
    leg.send(Step::Change(Change { method: Method::Invite, payload: payload.clone(), is_patient: true }), cx);
}

impl Acceptance {
    /// Says what was denied both ways that clients know: by flags in the 200, and by warning 149 with an INFO.
    pub fn denying(mut self, denial: Option<Info>) -> Self {
        let Some(denial) = denial else { return self };
        let mut flags = self.answer.details.info.as_deref().cloned().unwrap_or_default();
        flags.take_urgency(&denial);
        self.answer.details.info = Some(flags.into());
        Self {
            answer: self.answer.remark(Warning::InfoPending.text()),
            info: Some(Content { info: denial, ..Content::default() }.seal()),
            ..self
        }
    }
}
