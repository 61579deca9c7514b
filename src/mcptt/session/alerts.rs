//! Emergency alerts, and cancellations outside a call (12.1.3, 6.3.3.1.20).

use super::Session;
use super::escalation::{alert_news, news_from};
use super::lasting::Acknowledgement;
use super::urgency::{Wish, refusal};
use crate::body::info::Info;
use crate::directory::Right;
use crate::mcptt::call::{Content, Kind, Priority};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Responder};

impl Session {
    pub(super) fn alert(&mut self, request: &Content, responder: Responder, cx: &mut Context<'_>) {
        let outcome = self.admit_alert(request, cx).and_then(|wish| {
            let receipt =
                if wish.alert == Some(true) { self.raise_alert(&wish, request, cx) } else { self.cancel(&wish, cx) }?;
            Ok((wish.user, receipt))
        });
        match outcome {
            Err(refusal) => cx.answer(responder, refusal),
            Ok((user, receipt)) => {
                let receipt =
                    Content { info: Info { client: request.info.client.clone(), ..receipt }, ..Content::default() };
                self.acknowledge(Acknowledgement { responder, receipt: Some((user, receipt)) }, cx);
            }
        }
    }

    fn admit_alert(&self, request: &Content, cx: &Context<'_>) -> Result<Wish, Answer> {
        if !request.asks_for_icsi() {
            return Err(Answer::forbidden("Accept-Contact must have the MCPTT ICSI"));
        }
        let wish = Wish::unchecked(request, Kind::Prearranged, self.policy(), cx)?;
        let warning = match &self.group {
            Some(group) if group.preconfigured_only => Warning::AlertOnPreconfiguredGroup,
            _ if !self.is_ours(cx) => Warning::NoAccessToGroupDocument,
            None => Warning::NoGroupDocument,
            Some(group) if group.disabled => Warning::GroupDisabled,
            Some(group) if !group.members.contains(&wish.user) => Warning::NotAffiliated,
            Some(_) => return Ok(wish),
        };
        Err(warning.into())
    }

    /// 12.1.3.1 step 4. Returns the receipt.
    fn raise_alert(&mut self, wish: &Wish, request: &Content, cx: &mut Context<'_>) -> Result<Info, Answer> {
        if !wish.has_authorised_alert() {
            return Err(refusal(Info { alert: Some(false), ..Info::default() }));
        }
        if !self.members.is_affiliated(&wish.user, request.info.client.as_ref()) {
            self.affiliate_implicitly(&wish.user, request.info.client.as_ref(), cx);
            self.enter_late(&wish.user, cx);
        }
        self.spread_alert(wish, request, cx);
        Ok(Info { alert: Some(true), alert_received: Some(true), ..Info::default() })
    }

    /// An alert is kept for as long as its user is affiliated.
    pub(super) fn spread_alert(&mut self, wish: &Wish, request: &Content, cx: &mut Context<'_>) {
        if self.members.is_affiliated(&wish.user, None) {
            self.urgency.alerts.insert(wish.user.clone());
        }
        self.tell(|user| *user != wish.user, alert_news(wish, request), cx);
    }

    /// 12.1.3.2 and 12.1.3.3: of the alert and the emergency, each that is asked and allowed ends.
    fn cancel(&mut self, wish: &Wish, cx: &mut Context<'_>) -> Result<Info, Answer> {
        let (asks_alert, asks_emergency) = (wish.alert == Some(false), wish.emergency == Some(false));
        let ends_alert = asks_alert && wish.rights.has(Right::CancelEmergencyAlert);
        let ends_emergency = asks_emergency && wish.rights.has(Right::CancelGroupEmergency);
        let is_emergency = self.urgency.priority() == Priority::Emergency;
        let standing = Info {
            alert: asks_alert.then_some(!ends_alert),
            emergency: asks_emergency.then_some(is_emergency && !ends_emergency),
            ..Info::default()
        };
        if !asks_alert && !asks_emergency {
            return Err(Warning::InvalidCombination.into());
        } else if !ends_alert && !ends_emergency {
            return Err(refusal(standing));
        }
        let news = if ends_alert { self.end_alert(wish) } else { news_from(wish) };
        if ends_emergency && is_emergency {
            self.lower(news, None, cx);
        } else {
            // A constituent that only listed its members for the call has not heard of the regroup's emergency.
            let end = Content { info: Info { emergency: Some(false), ..news_from(wish).info }, ..Content::default() };
            self.tell_neighbours(|_| ends_emergency, end, cx);
            ends_alert.then(|| self.tell(|_| true, news, cx));
        }
        Ok(Info {
            alert_received: asks_alert.then_some(true),
            emergency_received: asks_emergency.then_some(true),
            ..standing
        })
    }

    /// Returns the news of it.
    pub(super) fn end_alert(&mut self, wish: &Wish) -> Content {
        self.urgency.alerts.remove(&wish.alert_owner);
        self.call.iter_mut().for_each(|call| call.forget_alert(&wish.alert_owner));
        let mut news = news_from(wish);
        (news.info.alert, news.info.originated_by) =
            (Some(false), (wish.alert_owner != wish.user).then(|| wish.alert_owner.clone()));
        news
    }
}
