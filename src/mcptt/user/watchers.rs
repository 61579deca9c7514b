//! Subscriptions to a user (7.3.6, 9.2.2.2.4), and those of the user that go on to another function (9.2.2.2.10, .16).

use std::sync::Arc;

use super::{Mapping, User};
use crate::directory::Right;
use crate::mcptt::machine::Document;
use crate::mcptt::request::Topic;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Function, Link, Signal, Watch};
use crate::sip::Token;

/// Subscriptions never expire, and a handset that restarts forgets its own. So at these bounds the oldest gives way.
const MAX_SERVED: usize = 64;
/// A dispatcher watches many groups and users.
const MAX_RELAYED: usize = 1024;

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Subscription {
    Served { link: Link, topic: Topic, is_own: bool },
    Relayed { client: Link, notifier: Link },
}

/// The parts of a user that can be subscribed to.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Subject {
    Affiliations,
    Aliases,
    Settings,
}

impl Subject {
    fn is_about(self, topic: &Topic) -> bool {
        matches!(
            (self, topic),
            (Self::Affiliations, Topic::Affiliations(_))
                | (Self::Aliases, Topic::Aliases)
                | (Self::Settings, Topic::Settings)
        )
    }
}

impl Subscription {
    fn is_relayed(&self) -> bool {
        matches!(self, Self::Relayed { .. })
    }

    pub fn end(self, cx: &mut Context<'_>) {
        match self {
            Self::Served { link, .. } => cx.signal(&link, Signal::End),
            Self::Relayed { client, notifier } => {
                [client, notifier].iter().for_each(|link| cx.signal(link, Signal::End))
            }
        }
    }
}

impl User {
    pub(super) fn watch(&mut self, mut watch: Watch, link: Link, cx: &mut Context<'_>) {
        let mut system = cx.service.system_of(&watch.subject);
        // 10.1.3.3.
        if let Topic::Conference(name) = &watch.topic {
            let is_it =
                |mapping: &Mapping| name.as_ref().map_or(mapping.group == watch.subject, |name| mapping.name == *name);
            let Some(mapping) = self.find_session(is_it) else {
                return cx.signal(&link, Signal::Refused(Warning::NoSuchCall.into()));
            };
            (watch.subject, watch.topic) = (mapping.owner().clone(), Topic::Conference(mapping.session.clone()));
            system = mapping.system;
        }
        let (rights, is_own) = (self.profile.rights, watch.watcher == watch.subject);
        let is_relayed = watch.to == Function::Participating && !is_own;
        let is_allowed = match watch.topic {
            Topic::Settings => is_own,
            Topic::Affiliations(_) if is_relayed => {
                rights.has(Right::RequestAffiliatedGroups) || rights.has(Right::RequestToAffiliateOtherUsers)
            }
            Topic::Affiliations(_) => super::relaying::may_manage_users(watch.from, cx),
            Topic::Aliases if is_relayed => rights.has(Right::QueryFunctionalAliasOtherUser),
            Topic::Aliases => super::relaying::may_manage_users(watch.from, cx),
            Topic::Activation | Topic::Holders => false,
            Topic::GroupData { .. } | Topic::Membership | Topic::Conference(_) => is_relayed,
        };
        if !is_allowed {
            return cx.signal(&link, Signal::Refused(Answer::forbidden("not authorised to subscribe to another user")));
        }
        let is_alike = |other: &Subscription| other.is_relayed() == is_relayed;
        if self.subscriptions.iter().filter(|other| is_alike(other)).count()
            >= if is_relayed { MAX_RELAYED } else { MAX_SERVED }
        {
            self.subscriptions
                .iter()
                .position(is_alike)
                .into_iter()
                .for_each(|oldest| self.subscriptions.remove(oldest).end(cx));
        }
        self.subscriptions.reserve_exact(1);
        if is_relayed {
            let to = if matches!(watch.topic, Topic::Affiliations(_) | Topic::Aliases) {
                Function::Terminating
            } else {
                Function::Controlling
            };
            self.subscriptions.push(Subscription::Relayed {
                client: link,
                notifier: cx.watch_at(system, Watch { to, is_fetch: false, ..watch }),
            });
        } else {
            cx.signal(&link, Signal::Accepted);
            cx.signal(&link, Signal::Notify(self.document(&watch.topic, None)));
            self.subscriptions.push(Subscription::Served { link, topic: watch.topic, is_own });
        }
    }

    pub(super) fn signal(&mut self, id: Token, signal: Signal, cx: &mut Context<'_>) {
        let Some(position) = self.subscriptions.iter().position(|subscription| match subscription {
            Subscription::Served { link, .. } => link.id == id,
            Subscription::Relayed { client, notifier } => client.id == id || notifier.id == id,
        }) else {
            return;
        };
        let is_last = matches!(signal, Signal::End | Signal::Refused(_));
        match (&self.subscriptions[position], signal) {
            (Subscription::Relayed { client, notifier }, signal) => {
                cx.signal(if client.id == id { notifier } else { client }, signal)
            }
            (Subscription::Served { link, topic, .. }, Signal::Refresh) => {
                cx.signal(link, Signal::Notify(self.document(topic, None)))
            }
            _ => {}
        }
        if is_last {
            self.subscriptions.remove(position);
        }
    }

    pub(super) fn end_own_subscriptions(&mut self, cx: &mut Context<'_>) {
        let is_own =
            |subscription: &mut Subscription| !matches!(subscription, Subscription::Served { is_own: false, .. });
        self.subscriptions.extract_if(.., is_own).for_each(|subscription| subscription.end(cx));
    }

    pub(super) fn notify(&mut self, subject: Subject, publish_id: Option<Arc<str>>, cx: &mut Context<'_>) {
        if let Some(unsaved) = &mut self.unsaved {
            let is_new = publish_id.is_some() || unsaved.news.iter().all(|(known, _)| *known != subject);
            return unsaved.news.extend(is_new.then_some((subject, publish_id)));
        }
        for subscription in &self.subscriptions {
            if let Subscription::Served { link, topic, .. } = subscription
                && subject.is_about(topic)
            {
                cx.signal(link, Signal::Notify(self.document(topic, publish_id.clone())));
            }
        }
    }

    fn document(&self, topic: &Topic, publish_id: Option<Arc<str>>) -> Document {
        match topic {
            Topic::Affiliations(client) => {
                Document::Presence(self.affiliation_document(client.as_ref(), publish_id).into())
            }
            Topic::Aliases => Document::Aliases(self.alias_document(publish_id).into()),
            _ => Document::Rendered(self.settings_document().to_body()),
        }
    }
}
