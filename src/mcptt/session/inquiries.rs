//! Authorisation by OPTIONS (6.3.3.1.13.7), asking and answering. A user who calls a temporary group directly is sent
//! on to a constituent that will have it.

use super::Session;
use super::urgency::Wish;
use crate::body::info::Info;
use crate::directory::Group;
use crate::mcptt::call::{Content, Fate, Invite, Kind, Step};
use crate::mcptt::request::Purpose;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Cookie, Function, Link, Note, Request, System};
use crate::sip::{Status, Token};

/// OPTIONS requests that one temporary group may have under way.
const MAX_UNANSWERED: usize = 16 * 1024;

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Inquiry {
    pub caller: Link,
    kind: Kind,
    unanswered: usize,
    /// A 404 with warning 113, which outranks any other refusal.
    cached: Option<Answer>,
}

impl Session {
    pub(super) fn inquire(
        &mut self,
        invite: &Invite,
        kind: Kind,
        link: &Link,
        cx: &mut Context<'_>,
    ) -> Result<(), Answer> {
        let call = &invite.payload.info;
        let asked: Vec<_> = self
            .constituents()
            .iter()
            .filter(|group| call.associated_group.as_ref().is_none_or(|named| named == *group))
            .collect();
        if asked.is_empty() {
            return Err(Warning::NotAffiliated.into());
        } else if self.inquiries.iter().map(|inquiry| inquiry.unanswered).sum::<usize>() + asked.len() > MAX_UNANSWERED
        {
            return Err(Answer::congested("too many callers are being authorised", 1));
        }
        // The indicators are more than the clause asks for. They let a member who is not affiliated call in an emergency.
        let Info { calling_user, emergency, imminent_peril, .. } = call.clone();
        let info =
            Info { calling_user, emergency, imminent_peril, calling_group: Some(self.id.clone()), ..Info::default() };
        let payload = Content { info, ..Content::default() }.seal();
        for group in &asked {
            let (subject, payload) = ((*group).clone(), payload.clone());
            let request = Request::Session {
                from: System::Home,
                to: Function::NonControlling,
                subject,
                purpose: Purpose::Authorisation,
                payload,
            };
            cx.request(cx.service.system_of(group), request, Cookie::Forward(link.id));
        }
        self.inquiries.push(Inquiry { caller: link.clone(), kind, unanswered: asked.len(), cached: None });
        Ok(())
    }

    pub(super) fn inquiry_answered(&mut self, id: Token, answer: Answer, cx: &mut Context<'_>) {
        let Some(position) = self.inquiries.iter().position(|inquiry| inquiry.caller.id == id) else { return };
        let named = answer.details.info.as_deref().filter(|_| answer.is_success() && answer.has(Warning::Authorised));
        let constituent =
            named.and_then(|info| info.request_uri.as_ref()).filter(|group| self.constituents().contains(group));
        let inquiry = &mut self.inquiries[position];
        inquiry.unanswered -= 1;
        if answer.status == Status::NOT_FOUND && answer.has(Warning::NoGroupDocument) {
            inquiry.cached = Some(Answer::new(Status::NOT_FOUND).warned_as(&answer));
        }
        let verdict = if let Some(group) = constituent {
            let known = cx.service.identities_of(cx.service.system_of(group)).of(Function::NonControlling);
            let session_type = named.and_then(|info| info.session_type.clone());
            let info = Info { request_uri: Some(group.clone()), session_type, ..Info::default() };
            Answer::redirect(Status::MOVED_TEMPORARILY, answer.details.asserted.as_ref().unwrap_or(known), info)
        } else if inquiry.unanswered > 0 {
            return;
        } else {
            cx.note(Note::Call(inquiry.kind, Fate::Refused));
            let is_explained = answer.has(Warning::MayNotJoinChat) || answer.has(Warning::MayNotCallPrearranged);
            let forbidden = Answer::new(Status::FORBIDDEN);
            inquiry.cached.take().unwrap_or(if is_explained { forbidden.warned_as(&answer) } else { forbidden })
        };
        cx.step(&self.inquiries.swap_remove(position).caller, Function::Controlling, Step::Answer(verdict));
    }

    /// The answer to an OPTIONS from the controlling function in `from`.
    pub(super) fn authorise(&self, from: System, request: &Content, cx: &Context<'_>) -> Result<Answer, Answer> {
        let group = self.own_document(cx).ok_or(Warning::NoGroupDocument)?;
        let parent = self.parent.as_ref().filter(|parent| parent.controller == from);
        let kind = Kind::from(parent.and_then(|parent| parent.rules.as_deref()).unwrap_or(group).kind);
        let wish = Wish::unchecked(request, kind, None, cx)?;
        let is_present = kind == Kind::Chat || wish.raised().is_some() || self.members.is_affiliated(&wish.user, None);
        let circle = if kind == Kind::Chat || self.call.is_some() { &group.joiners } else { &group.initiators };
        if parent.is_none()
            || group.disabled
            || !group.members.contains(&wish.user)
            || !is_present
            || !Group::lets(circle, &wish.user)
        {
            return Err(
                if kind == Kind::Chat { Warning::MayNotJoinChat } else { Warning::MayNotCallPrearranged }.into()
            );
        }
        let mut answer = Answer::from(Warning::Authorised);
        let info =
            Info { request_uri: Some(self.id.clone()), session_type: Some(kind.name().into()), ..Info::default() };
        answer.details.info = Some(info.into());
        answer.details.asserted = Some(cx.service.identities.of(Function::NonControlling).clone());
        Ok(answer)
    }
}
