//! The MESSAGEs that tell of an emergency, a peril or an alert (6.3.3.1.11).
//!
//! The standard has none between the functions of a temporary group. We send them the same one, so that an alert
//! reaches everyone in a regroup, and so that its emergency has one state also when it has no call.

use super::Session;
use super::lasting::Acknowledgement;
use super::urgency::Wish;
use crate::body::info::Info;
use crate::directory::Right;
use crate::identity::Identity;
use crate::mcptt::call::{Content, Kind, Priority};
use crate::mcptt::request::{Purpose, UserRequest};
use crate::mcptt::{Answer, Context, Cookie, Function, Note, Request, Responder, Service, System};

impl Session {
    pub(super) fn tell_absent(&self, news: Content, cx: &mut Context<'_>) {
        self.tell(|user| self.call.as_ref().is_none_or(|call| !call.legs.has(user)), news, cx);
    }

    /// To those affiliated members and neighbours who are wanted, less the group that `news` names as its source.
    pub(super) fn tell(&self, is_wanted: impl Fn(&Identity) -> bool, news: Content, cx: &mut Context<'_>) {
        if self.call.as_ref().is_some_and(|call| call.kind.is_private()) {
            return;
        }
        // The members of a constituent that has listed them hear from us.
        let is_apart = |group: &Identity| self.call.as_ref().is_none_or(|call| !call.served_here.contains(group));
        self.tell_neighbours(|group| is_wanted(group) && is_apart(group), news.clone(), cx);
        let count = self.send(self.affiliated().filter(|user| is_wanted(user)), news, cx);
        if count > 0 {
            cx.note(Note::FanOut(count));
        }
    }

    pub(super) fn tell_neighbours(
        &self,
        is_wanted: impl Fn(&Identity) -> bool,
        mut news: Content,
        cx: &mut Context<'_>,
    ) {
        let source = news.info.calling_group.replace(self.id.clone());
        let payload = news.for_mcptt().seal();
        for (group, system, to) in
            self.neighbours(cx.service).filter(|(group, ..)| is_wanted(group) && source.as_ref() != Some(group))
        {
            let (subject, payload) = (group.clone(), payload.clone());
            cx.request(
                system,
                Request::Session { from: System::Home, to, subject, purpose: Purpose::News, payload },
                Cookie::Nothing,
            );
        }
    }

    pub(super) fn send<'a>(
        &self,
        users: impl Iterator<Item = &'a Identity>,
        mut news: Content,
        cx: &mut Context<'_>,
    ) -> usize {
        news.info.calling_group = Some(self.parent.as_ref().map_or(&self.id, |parent| &parent.id).clone());
        news.info.associated_group = self.parent.as_ref().map(|_| self.id.clone());
        let payload = news.for_mcptt().seal();
        let each = |user: &Identity| {
            let request = UserRequest::Tell(payload.clone());
            let request = Request::Terminating { from: System::Home, by: self.id.clone(), user: user.clone(), request };
            cx.request(cx.service.system_of(user), request, Cookie::Nothing);
        };
        users.map(each).count()
    }

    fn neighbours<'a>(&'a self, service: &'a Service) -> impl Iterator<Item = (&'a Identity, System, Function)> {
        let parent = self.parent.iter().map(|parent| (&parent.id, parent.controller, Function::Controlling));
        parent
            .chain(self.constituents().iter().map(|group| (group, service.system_of(group), Function::NonControlling)))
    }

    /// News from a neighbour in `from`, which has checked the rights of the user.
    pub(super) fn hear(&mut self, from: System, request: &Content, responder: Responder, cx: &mut Context<'_>) {
        match self.take_news(from, request, cx) {
            Ok(()) => self.acknowledge(Acknowledgement { responder, receipt: None }, cx),
            Err(refusal) => cx.answer(responder, refusal),
        }
    }

    fn take_news(&mut self, from: System, request: &Content, cx: &mut Context<'_>) -> Result<(), Answer> {
        let is_sender = |&(group, system, _): &(&Identity, _, _)| {
            request.info.calling_group.as_ref() == Some(group) && system == from
        };
        let source = self.neighbours(cx.service).find(is_sender).ok_or_else(Answer::no_such_regroup)?.0.clone();
        let mut named = request.clone();
        named.info.calling_user.get_or_insert(source.clone());
        let kind = self.call.as_ref().map_or(Kind::Prearranged, |call| call.kind);
        let wish = Wish::relayed(&named, kind, (&source, from), self.policy(), cx)?;
        let needs = [
            (wish.alert == Some(true), Right::ActivateEmergencyAlert),
            (wish.alert == Some(false), Right::CancelEmergencyAlert),
            (wish.peril == Some(true), Right::ImminentPerilCall),
            (wish.peril == Some(false), Right::CancelImminentPeril),
            (wish.emergency == Some(false), Right::CancelGroupEmergency),
        ];
        let info = Info { request_uri: None, emergency: wish.emergency, ..request.info.clone() };
        let news = Content { info, location: request.location.clone(), ..Content::default() };
        match wish.emergency {
            Some(true) => {
                self.check_rights(&wish, &named, cx)?;
                self.raise(&wish, &named, None, false, cx);
                return Ok(());
            }
            _ if needs.into_iter().any(|(is_needed, right)| is_needed && !wish.rights.has(right)) => {
                return Err(Answer::forbidden("the users of this partner may not do that here"));
            }
            Some(false) if self.urgency.priority() == Priority::Emergency => self.lower(news, None, cx),
            // An end that we know of already, by our own TNG2 or by a re-INVITE.
            Some(false) if wish.alert.is_none() => {}
            _ => self.tell(|_| true, news, cx),
        }
        if wish.alert == Some(false) {
            self.end_alert(&wish);
        }
        Ok(())
    }
}
