//! Affiliation as the client sees it (9.2.2.2.3, 9.2.2.2.5, 9.2.2.2.15).

use std::sync::Arc;

use super::User;
use super::watchers::Subject;
use crate::body::presence::{Affiliation, AffiliationStatus, Presence, Tuple};
use crate::identity::ClientId;
use crate::mcptt::request::Publication;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context};
use crate::sip::{Flow, Status, Token};

/// A PUBLISH may overtake its REGISTER, or come after the last one. Its affiliations wait this long for a device.
const UNREGISTERED_SECONDS: u32 = 600;
/// The groups that one PUBLISH may list, or twice N2 if that is more. Each is looked for among those of the user.
const MAX_LISTED: usize = 4096;

impl User {
    /// 9.2.2.2.3 from step 8 on. It has a `flow` if it is from the user's own client.
    pub(super) fn affiliate(
        &mut self,
        publication: Publication,
        presence: Option<Presence>,
        flow: Option<Flow>,
        cx: &mut Context<'_>,
    ) -> Answer {
        let limit = MAX_LISTED.max(2 * self.max_affiliations(cx));
        if presence.iter().flat_map(|presence| &presence.tuples).any(|tuple| tuple.affiliations.len() > limit) {
            return Answer::bad(format!("a PUBLISH may list {limit} groups"));
        }
        if let Some(flow) = flow {
            let own = presence.as_ref().filter(|presence| presence.entity == self.profile.id);
            if let Some(tuple) = own.and_then(|presence| presence.tuples.first()) {
                self.identify(Some(&tuple.id), &flow);
            }
            self.abandon = self.devices.is_empty().then(|| cx.now.plus_seconds(UNREGISTERED_SECONDS));
        }
        let tagged = match publication.if_match.as_deref().map(Token::parse) {
            Some(tag) => match self.publications.iter().find(|(_, known)| Some(*known) == tag) {
                Some((client, _)) => Some(client.clone()),
                None => return Answer::new(Status::CONDITIONAL_REQUEST_FAILED),
            },
            None => None,
        };
        let entity_tag = cx.token();
        let answer = Answer::published(publication.seconds, entity_tag);
        if presence.as_ref().is_some_and(|presence| presence.entity != self.profile.id) {
            return answer;
        }
        let tuple = presence.as_ref().and_then(|presence| presence.tuples.first());
        let only_device = self.devices.first().filter(|_| self.devices.len() == 1).map(|device| device.client.clone());
        let Some(client) = tuple.map(|tuple| tuple.id.clone()).or(tagged).or(only_device) else {
            return Answer::bad("neither a <tuple> nor SIP-If-Match names the client");
        };
        self.publications.retain(|(known, _)| *known != client);
        if publication.seconds == 0 {
            self.memberships.leave(|known| *known == client);
        } else if self.publications.len() >= self.max_devices(cx) {
            return Warning::TooManyAuthorisations.into();
        } else {
            if let Some(tuple) = tuple {
                let groups = tuple.affiliations.iter().filter_map(|affiliation| affiliation.group.as_ref());
                // A client may list its regroups too. No owner of a group knows those.
                let groups = groups.filter(|group| self.regroups.iter().all(|notice| notice.body.id != **group));
                self.memberships.replace(&client, groups, self.max_affiliations(cx));
            }
            self.publications.push((client, entity_tag));
        }
        if let Some(presence) = presence {
            self.memberships.take_change();
            self.notify(Subject::Affiliations, presence.publish_id, cx);
        }
        answer
    }

    /// 9.2.2.2.15.
    pub(super) fn affiliate_implicitly(&mut self, device: usize, cx: &Context<'_>) {
        let limit = self.max_affiliations(cx);
        for group in &self.profile.implicit_affiliations {
            self.memberships.join(&self.devices[device].client, group, limit);
        }
    }

    /// Tells the owners of groups, and the subscribers, of whatever the last input changed.
    pub(super) fn settle_affiliations(&mut self, cx: &mut Context<'_>) {
        self.memberships.publish(cx);
        if self.memberships.take_change() {
            self.notify(Subject::Affiliations, None, cx);
        }
        let is_known = |client: &ClientId| {
            self.devices.iter().any(|device| device.client == *client) || self.memberships.of(client).next().is_some()
        };
        self.publications.retain(|(client, _)| is_known(client));
        if self.is_leaving && self.memberships.is_empty() {
            self.is_leaving = false;
            self.end_own_subscriptions(cx);
        }
    }

    /// The per-user document of 9.3.1.2. A regroup counts as an affiliation of every device (16.2.2.4).
    pub(super) fn affiliation_document(&self, only: Option<&ClientId>, publish_id: Option<Arc<str>>) -> Presence {
        let mut clients: Vec<_> =
            self.devices.iter().map(|device| &device.client).chain(self.memberships.clients()).collect();
        clients.sort();
        clients.dedup();
        let tuples = clients.into_iter().filter(|client| only.is_none_or(|only| only == *client)).map(|client| {
            let regroups = self.regroups.iter().map(|notice| (&notice.body.id, AffiliationStatus::Affiliated));
            let affiliations = self.memberships.of(client).chain(regroups);
            let element = |(group, status): (&_, _)| Affiliation {
                group: Some(Clone::clone(group)),
                status: Some(status),
                ..Affiliation::default()
            };
            Tuple { id: client.clone(), affiliations: affiliations.map(element).collect() }
        });
        Presence { entity: self.profile.id.clone(), tuples: tuples.collect(), publish_id, group_state: None }
    }

    /// N2.
    pub(super) fn max_affiliations(&self, cx: &Context<'_>) -> usize {
        self.profile.max_affiliations.map_or(cx.service.policy.max_affiliations, |limit| limit.get().into())
    }
}
