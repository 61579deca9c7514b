//! Raising and lowering a group's priority, and telling everyone (6.3.3.1.6 to .16, 10.1.1.4.7, .8, 10.1.2.4.1.2, .3).

use super::Session;
use super::legs::{Acceptance, Standing};
use super::temporary::function_of;
use super::urgency::{Wish, indicate, refusal};
use crate::body::info::Info;
use crate::directory::Right;
use crate::mcptt::call::terms;
use crate::mcptt::call::{Change, Content, Kind, Priority, Step};
use crate::mcptt::{Answer, Context};
use crate::sip::{Status, Token};

impl Session {
    /// The rights to raise the priority.
    pub(super) fn check_rights(&mut self, wish: &Wish, content: &Content, cx: &mut Context<'_>) -> Result<(), Answer> {
        if let Some(priority) = wish.raised().filter(|&priority| !wish.may_raise(priority)) {
            // Whoever pressed the button is in danger all the same, so an alert that is allowed goes out.
            let alerts = priority == Priority::Emergency
                && wish.has_authorised_alert()
                && cx.service.policy.calls.alerts_on_refusal
                && self.group.is_some();
            if alerts {
                self.spread_alert(wish, content, cx);
            }
            let alert = (priority == Priority::Emergency).then_some(alerts);
            return Err(refusal(indicate(priority, false, wish.kind, Info { alert, ..Info::default() })));
        }
        Ok(())
    }

    /// The rights, and a Resource-Priority that claims more than the request or the group has.
    pub(super) fn check_urgency(&mut self, wish: &Wish, content: &Content, cx: &mut Context<'_>) -> Result<(), Answer> {
        self.check_rights(wish, content, cx)?;
        let is_claimed = |priority| cx.service.policy.calls.priorities.names(content.priority.as_deref(), priority);
        let is_unfounded =
            |priority| is_claimed(priority) && wish.raised() != Some(priority) && self.urgency.priority() != priority;
        match [Priority::Emergency, Priority::ImminentPeril].into_iter().any(is_unfounded) && wish.via.is_none() {
            true => Err(Answer::forbidden("Resource-Priority claims a priority that the call does not have")),
            false => Ok(()),
        }
    }

    /// Does what an admitted request on `leg` asks for. With `invites` it begins a call, and every member is invited.
    /// Returns what the INFO of 6.3.3.1.18 must say, if a part of it is denied.
    pub(super) fn raise(
        &mut self,
        wish: &Wish,
        content: &Content,
        leg: Option<Token>,
        invites: bool,
        cx: &mut Context<'_>,
    ) -> Option<Info> {
        let before = self.urgency.priority();
        let Some(priority) = wish.raised().filter(|&priority| priority >= before) else {
            self.note_danger(&wish.user, cx);
            self.invite_members(invites, cx);
            let outranked =
                |peril| indicate(peril, false, wish.kind, indicate(before, true, wish.kind, Info::default()));
            return wish.raised().map(outranked);
        };
        let alerts = priority == Priority::Emergency && wish.has_authorised_alert();
        let is_news = self.urgency.raise(priority, wish, cx)
            | (alerts && wish.via.is_none() && self.urgency.alerts.insert(wish.user.clone()));
        let mut news = if alerts { alert_news(wish, content) } else { news_from(wish) };
        news.info = indicate(priority, true, wish.kind, news.info);
        news.info.functional_alias = content.info.functional_alias.clone();
        if priority == Priority::Emergency {
            (news.info.alert, news.info.imminent_peril) =
                (Some(alerts), (before == Priority::ImminentPeril).then_some(false));
        }
        if priority > before || invites || wish.kind.is_private() {
            self.call.iter_mut().for_each(|call| call.prioritise(priority, &news, leg, cx));
            self.invite_members(invites || wish.kind == Kind::Chat, cx);
            self.link_up(wish, content, cx);
            self.tell_absent(news, cx);
        } else if is_news {
            self.tell(|user| *user != wish.user, news, cx);
        }
        self.note_danger(&wish.user, cx);
        let is_denied = priority == Priority::Emergency && wish.alert == Some(true) && !alerts;
        is_denied.then(|| indicate(priority, true, wish.kind, Info { alert: Some(false), ..Info::default() }))
    }

    fn invite_members(&mut self, invites: bool, cx: &mut Context<'_>) {
        let users = invites.then(|| self.affiliated().cloned().collect::<Vec<_>>());
        if let Some((call, users)) = self.call.as_deref_mut().zip(users) {
            call.invite_constituents(cx);
            call.invite(users, cx);
        }
    }

    /// Ends the emergency or the peril. `news` may say more, such as that an alert has ended too.
    pub(super) fn lower(&mut self, mut news: Content, except: Option<Token>, cx: &mut Context<'_>) {
        let (ended, kind) = (self.urgency.priority(), self.call.as_ref().map_or(Kind::Prearranged, |call| call.kind));
        self.urgency.lower();
        news.info = indicate(ended, false, kind, news.info);
        // 6.3.3.1.15 has both indicators in the re-INVITE that ends a peril.
        let both = Content { info: indicate(Priority::Emergency, false, kind, news.info.clone()), ..news.clone() };
        self.call.iter_mut().for_each(|call| call.prioritise(Priority::Normal, &both, except, cx));
        self.tell_absent(news, cx);
    }

    /// A participant's re-INVITE or UPDATE.
    pub(super) fn change(&mut self, id: Token, change: &Change, cx: &mut Context<'_>) {
        if let Err(refusal) = self.try_change(id, change, cx) {
            self.call
                .as_mut()
                .and_then(|call| call.legs.get(id))
                .into_iter()
                .for_each(|leg| leg.answer(refusal.clone(), cx));
        }
    }

    fn try_change(&mut self, id: Token, change: &Change, cx: &mut Context<'_>) -> Result<(), Answer> {
        let Some(call) = self.call.as_deref_mut() else { return Ok(()) };
        let Some(leg) = call.legs.get(id) else { return Ok(()) };
        if leg.standing != Standing::Joined {
            leg.send(Step::Changed(Answer::new(Status::REQUEST_PENDING)), cx);
            return Ok(());
        }
        let (party, neighbour, mut content) =
            (leg.user.clone(), function_of(leg.role), Content::clone(&change.payload));
        content.info.calling_user = content.info.calling_user.filter(|_| neighbour.is_some()).or(Some(party.clone()));
        let offer = content.sdp.clone().filter(|offer| call.terms.accepts(offer)).ok_or_else(terms::not_acceptable)?;
        let wish = match neighbour {
            Some((system, _)) => Wish::relayed(&content, call.kind, (&party, system), self.policy(), cx)?,
            None => Wish::read(&content, call.kind, self.policy(), cx)?,
        };
        let before = self.urgency.priority();
        self.check_urgency(&wish, &content, cx)?;
        let ends = [(wish.emergency, Priority::Emergency), (wish.peril, Priority::ImminentPeril)]
            .contains(&(Some(false), before))
            && wish.raised().is_none();
        if ends {
            self.check_lowering(&wish)?;
            // 11.1.1.4.4 step 4.
            if wish.kind.is_private() && cx.service.policy.calls.priorities.names(content.priority.as_deref(), before) {
                return Err(Answer::forbidden("Resource-Priority claims the emergency that the request ends"));
            }
        }
        self.call.iter_mut().try_for_each(|call| call.change_participants(&wish, &content, cx))?;
        let denial =
            if ends { self.lower_for(&wish, id, cx) } else { self.raise(&wish, &content, Some(id), false, cx) };
        let Some(call) = self.call.as_deref_mut() else { return Ok(()) };
        let requests_floor = wish.raised().is_some() && terms::requests_floor(&offer);
        let floor = call.floor_terms(id, &wish.user, &offer, requests_floor, false, cx);
        let Some(leg) = call.legs.get(id) else { return Ok(()) };
        leg.description = call.terms.answer(&offer, leg.access.ports, floor, Some(&leg.description));
        let answer = Answer::ok().describing(leg.description.clone());
        let acceptance = Acceptance { answer, offer, request: floor.request, info: None };
        let is_checked = (ends || wish.raised().is_some()) && change.method == crate::sip::Method::Invite;
        // If a re-INVITE of ours waits behind this one, the other party's does too, and neither may wait for the other.
        if is_checked && wish.kind.is_private() && leg.changes == 0 {
            (leg.held, call.former) = (Some(Box::new(acceptance.denying(denial))), Some(before));
            return Ok(());
        }
        call.accept_at_its_priority(id, acceptance.denying(denial), &content, is_checked && wish.via.is_none(), cx);
        Ok(())
    }

    /// 6.3.3.1.13.4 leaves the policy to us: it is the user's right alone. A neighbour has decided already.
    fn check_lowering(&self, wish: &Wish) -> Result<(), Answer> {
        let priority = self.urgency.priority();
        let is_early = priority == Priority::Emergency
            && !wish.kind.is_private()
            && wish.via.is_none()
            && self.has_other_talker_in_emergency(&wish.user);
        if !is_early
            && wish.rights.has(match priority {
                Priority::Emergency if wish.kind.is_private() => Right::CancelPrivateEmergencyCall,
                Priority::Emergency => Right::CancelGroupEmergency,
                _ => Right::CancelImminentPeril,
            })
        {
            return Ok(());
        }
        let alert = (priority == Priority::Emergency && self.cancels_alert(wish)).then_some(true);
        Err(refusal(indicate(priority, true, wish.kind, Info { alert, ..Info::default() })))
    }

    fn lower_for(&mut self, wish: &Wish, leg: Token, cx: &mut Context<'_>) -> Option<Info> {
        let asks = self.urgency.priority() == Priority::Emergency && self.cancels_alert(wish);
        let is_allowed = asks && wish.rights.has(Right::CancelEmergencyAlert);
        let mut news = if is_allowed { self.end_alert(wish) } else { news_from(wish) };
        // 11.1.1.4.6 step 3 c.
        news.info.alert = news.info.alert.or((asks && wish.kind.is_private()).then_some(true));
        self.lower(news, Some(leg), cx);
        (asks && !is_allowed).then(|| Info { alert: Some(true), ..Info::default() })
    }

    fn cancels_alert(&self, wish: &Wish) -> bool {
        wish.alert == Some(false) && (wish.via.is_some() || self.urgency.alerts.contains(&wish.alert_owner))
    }
}

/// It names the neighbour that it came from, if any, so that it does not go back there.
pub fn news_from(wish: &Wish) -> Content {
    let info = Info { calling_user: Some(wish.user.clone()), calling_group: wish.via.clone(), ..Info::default() };
    Content { info, ..Content::default() }
}

/// 6.3.3.1.12.
pub fn alert_news(wish: &Wish, request: &Content) -> Content {
    let info = Info { alert: Some(true), organisation: request.info.organisation.clone(), ..news_from(wish).info };
    Content { info, location: request.location.clone(), ..Content::default() }
}
