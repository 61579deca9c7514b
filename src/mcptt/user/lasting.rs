//! A user as it is stored, and as it comes back after a start or a panic.

use std::hash::BuildHasher;

use super::notices::Owed;
use super::settings::Published;
use super::{Device, User};
use crate::body::settings::{AnswerMode, ServiceSettings};
use crate::identity::Identity;
use crate::mcptt::{Context, Cookie, Input};
use crate::sip::{ConnectionId, Flow, Hop, Host, Listener, Target, Token, Transport};
use crate::store::Table;
use crate::store::record::{self, Field};

/// What is noted before an input, to tell afterwards whether the record may have changed. One registration brings a
/// handful of inputs, and to build the record for each would be a seventh of all its work.
#[derive(PartialEq, Eq)]
pub enum Glance {
    /// The input can only take away from what these count.
    Counts([usize; 5]),
    /// A request. If it changes this digest, it has saved all that it did.
    Digest(u64),
    Unknown,
}

impl User {
    pub(super) fn glance(&self, input: &Input) -> Glance {
        match input {
            Input::Signal(..) | Input::Answer(Cookie::Membership(_), _) => self.counts(),
            Input::Saved(_, true) if !self.has_changes_waiting() => self.counts(),
            Input::Request(..) => Glance::Digest(self.digest),
            _ => Glance::Unknown,
        }
    }

    fn counts(&self) -> Glance {
        let ([groups, pairs], [aliases, wanted]) = (self.memberships.counts(), self.alias_counts());
        Glance::Counts([groups, pairs, aliases, wanted, self.publications.len()])
    }

    pub(super) fn review_record(&mut self, before: Glance, cx: &mut Context<'_>) {
        let is_written = match before {
            Glance::Counts(_) => before == self.counts(),
            Glance::Digest(digest) => digest != self.digest,
            Glance::Unknown => false,
        };
        debug_assert!(!is_written || self.digest == digest(self.record(cx).map(|record| record.encode()).as_deref()));
        if !is_written {
            self.write_behind(cx);
        }
    }

    pub(super) fn save(&mut self, cx: &mut Context<'_>) -> Token {
        let value = self.record(cx).map(|record| record.encode());
        self.digest = digest(value.as_deref());
        cx.save(Table::Users.key(&self.profile.id), value)
    }

    /// Writes the record if it is no longer the one that was written last.
    pub(super) fn write_behind(&mut self, cx: &mut Context<'_>) {
        let value = self.record(cx).map(|record| record.encode());
        let digest = digest(value.as_deref());
        if std::mem::replace(&mut self.digest, digest) != digest {
            cx.write_behind(Table::Users.key(&self.profile.id), value);
        }
    }

    fn record(&self, cx: &Context<'_>) -> Option<record::User> {
        let (affiliations, (aliases, alias_tag)) = (self.memberships.record(cx.service), self.alias_wishes());
        let publications = (self.publications.iter())
            .map(|(client, tag)| record::Publication { client: client.clone(), entity_tag: (*tag).into() });
        (!self.devices.is_empty() || !affiliations.is_empty() || !aliases.is_empty()).then(|| record::User {
            public_identity: self.profile.public_identity.clone(),
            devices: self.devices.iter().map(|device| device.record(cx.listeners)).collect(),
            affiliations,
            publications: publications.collect(),
            aliases,
            alias_tag,
            abandon: self.abandon,
        })
    }

    /// The owners of its groups and aliases are then told of it as if it were new, and judge it by today's directory.
    pub(super) fn restore(&mut self, stored: record::User, cx: &mut Context<'_>) {
        self.digest = digest(Some(&stored.encode()));
        // The old identity may now be somebody else's, and a core that is no longer trusted must get no more calls.
        // One that came by TLS shows its certificate again on each connection.
        let is_same_user = stored.public_identity == self.profile.public_identity;
        let is_believed = |device: &record::Device| {
            let is_trusted = |flow: &record::Flow| {
                Transport::parse(&flow.transport) == Some(Transport::Tls) || cx.service.is_trusted(flow.remote.ip())
            };
            !device.is_behind_core || device.target.flow.iter().all(is_trusted)
        };
        // A token binds a shared handset, for as long as the directory gives its identity to nobody.
        let is_own = |device: &record::Device| {
            let is_shared = |identity| cx.service.directory.user_by_public_identity(&identity).is_none();
            *device.target.to == *self.profile.public_identity.as_str()
                || cx.service.access.tokens.is_some() && Identity::parse(&device.target.to).is_ok_and(is_shared)
        };
        let stale: Vec<Token> = (stored.devices.iter())
            .filter(|device| !is_same_user || !is_own(device) || !is_believed(device) || device.expiry <= cx.now)
            .map(|device| device.id.into())
            .collect();
        self.devices = stored.devices.into_iter().map(|device| Device::restore(device, cx)).collect();
        self.devices.shrink_to_fit();
        self.memberships.restore(stored.affiliations, &self.devices, cx.service);
        self.publications = stored.publications.into_iter().map(|each| (each.client, each.entity_tag.into())).collect();
        self.restore_aliases((stored.aliases, stored.alias_tag));
        self.abandon = stored.abandon;
        self.share_identity();
        self.remove_devices(|device| stale.contains(&device.id), cx);
        self.regroups.clone().iter().for_each(|notice| self.recall_owed(notice, cx));
    }

    /// The regroups are kept, since they are what other actors have said.
    pub(super) fn start_again(&mut self, cx: &mut Context<'_>) {
        let mut wreck = std::mem::replace(self, Self::new(self.profile.clone()));
        self.regroups = std::mem::take(&mut wreck.regroups);
        wreck.refuse_changes(cx);
        wreck.bridges.iter().for_each(|bridge| bridge.end(None, None, cx));
        while !wreck.bridges.is_empty() {
            wreck.drop_bridge(0, cx);
        }
        wreck.record(cx).into_iter().for_each(|record| self.restore(record, cx));
        self.digest = wreck.digest;
        wreck.memberships.unsubscribe(cx);
        wreck.unwatch_aliases(cx);
        wreck.subscriptions.into_iter().for_each(|subscription| subscription.end(cx));
        wreck.forwards.into_iter().for_each(|forward| forward.refuse(cx));
    }
}

/// It stands for the record, which would cost a user a tenth of its memory to keep.
fn digest(value: Option<&[u8]>) -> u64 {
    value.map_or(0, |bytes| foldhash::quality::FixedState::default().hash_one(bytes))
}

impl Device {
    fn record(&self, listeners: &[Listener]) -> record::Device {
        let settings = self.settings.as_deref().map(|Published { settings, entity_tag, expiry }| record::Settings {
            is_manual: settings.answer_mode.map(|mode| mode == AnswerMode::Manual),
            profile_index: settings.profile_index,
            multiplex: settings.multiplex,
            entity_tag: (*entity_tag).into(),
            expiry: *expiry,
        });
        record::Device {
            id: self.id.into(),
            client: self.client.clone(),
            is_named: self.is_named,
            is_behind_core: self.is_behind_core,
            contact: self.contact.clone(),
            handset: self.handset.clone(),
            target: target_record(&self.target, listeners),
            sequence: self.sequence.into(),
            boot: self.boot,
            expiry: self.expiry,
            call: self.order.0,
            cseq: self.order.1,
            settings,
            owed: self.owed.as_ref().map(|owed| owed.record()).unwrap_or_default(),
        }
    }

    fn restore(stored: record::Device, cx: &Context<'_>) -> Self {
        let settings =
            stored.settings.map(|record::Settings { is_manual, profile_index, multiplex, entity_tag, expiry }| {
                let answer_mode =
                    is_manual.map(|is_manual| if is_manual { AnswerMode::Manual } else { AnswerMode::Automatic });
                let settings = ServiceSettings { answer_mode, profile_index, multiplex };
                Box::new(Published { settings, entity_tag: entity_tag.into(), expiry })
            });
        Self {
            client: stored.client,
            is_named: stored.is_named,
            is_behind_core: stored.is_behind_core,
            contact: stored.contact,
            handset: stored.handset,
            target: restore_target(stored.target, cx),
            sequence: stored.sequence.into(),
            id: stored.id.into(),
            boot: stored.boot,
            expiry: stored.expiry,
            order: (stored.call, stored.cseq),
            settings,
            owed: Owed::restore(stored.owed, cx.now),
        }
    }
}

fn target_record(Target { request_uri, to, routes, hop }: &Target, listeners: &[Listener]) -> record::Target {
    let flow = hop.flow.map(|flow| {
        let Flow { transport, local, remote, .. } = flow;
        record::Flow { transport: transport.name().into(), local, local_port: flow.local_port(listeners), remote }
    });
    record::Target {
        request_uri: request_uri.clone(),
        to: (**to).into(),
        routes: routes.clone(),
        host: match &hop.host {
            Host::Address(address) => Some(address.to_string().into()),
            Host::Name(name) => Some((**name).into()),
            Host::Unreachable => None,
        },
        port: hop.port,
        transport: hop.transport.map(|transport| transport.name().into()),
        flow,
        is_pinned: hop.pinned,
    }
}

/// A connection ends with the process. If its listener has gone too, one is chosen as for a peer that we never met.
/// In a cluster both may be those of another node, which is still there.
fn restore_target(stored: record::Target, cx: &Context<'_>) -> Target {
    let is_clustered = cx.service.policy.is_clustered;
    let flow = stored.flow.and_then(|record::Flow { transport, local, local_port, remote }| {
        let flow = Flow::at(cx.listeners, Transport::parse(&transport)?, (local, local_port).into(), remote);
        let may_be_open = is_clustered && stored.is_pinned && flow.transport.is_reliable();
        let connection = may_be_open.then_some(ConnectionId::BY_ADDRESS);
        (is_clustered || flow.elsewhere.is_none()).then_some(Flow { connection, ..flow })
    });
    let name = |host: Box<str>| host.parse().map_or_else(|_| Host::Name(host.into()), Host::Address);
    let (host, transport) =
        (stored.host.map_or(Host::Unreachable, name), stored.transport.as_deref().and_then(Transport::parse));
    let hop = Hop { host, port: stored.port, transport, flow, pinned: stored.is_pinned, site: None };
    Target { request_uri: stored.request_uri, to: stored.to.into(), routes: stored.routes, hop }
}
