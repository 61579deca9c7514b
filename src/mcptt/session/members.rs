//! The affiliated members of a group, and the participating functions that watch them (9.2.2.3.2 to 9.2.2.3.5).
//!
//! Each table has at most one entry for each member that the group's document names.

use std::sync::Arc;

use crate::table::HashMap;

use crate::body::presence::{Affiliation, AffiliationStatus, Presence, Tuple};
use crate::identity::{ClientId, Identity, PROVISIONAL_CLIENT};
use crate::mcptt::machine::Document;
use crate::mcptt::request::Membership;
use crate::mcptt::{ActorKey, Answer, Context, Link, Peer, Responder, Signal};
use crate::sip::{Status, Token};
use crate::store::record;
use crate::time::Time;

const MAX_CLIENTS: usize = 256;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Member {
    clients: Vec<ClientId>,
    entity_tag: Token,
    /// Only reported: the one lifetime that 9.2.2.3.3 allows is 136 years.
    expiry: Time,
}

/// A PUBLISH that has passed every check, and has yet to take effect.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Accepted {
    pub user: Identity,
    /// What the user is then.
    member: Option<Member>,
    answer: Answer,
    /// It has a body, and so is more than a refresh.
    is_news: bool,
    publish_id: Option<Arc<str>>,
}

impl Accepted {
    /// The end of an affiliation that nobody has asked for.
    pub fn departure(user: Identity) -> Self {
        Self { user, member: None, answer: Answer::ok(), is_news: true, publish_id: None }
    }

    pub fn record(&self) -> Option<record::Member> {
        self.member.as_ref().map(|member| member.record(&self.user))
    }
}

impl Member {
    fn record(&self, user: &Identity) -> record::Member {
        let (clients, entity_tag) = (self.clients.clone(), self.entity_tag.into());
        record::Member { user: user.clone(), clients, entity_tag, expiry: self.expiry }
    }
}

/// The subscription of a user's participating function: a dialog, or a link to the user's own actor.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
struct Watcher {
    id: Token,
    is_dialog: bool,
}

impl Watcher {
    fn link(self, user: &Identity) -> Link {
        Link { id: self.id, peer: if self.is_dialog { Peer::Sip } else { Peer::Actor(ActorKey::User(user.clone())) } }
    }
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Members {
    group: Identity,
    affiliated: HashMap<Identity, Member>,
    watchers: HashMap<Identity, Watcher>,
    watched: HashMap<Token, Identity>,
}

impl Members {
    pub fn new(group: Identity) -> Self {
        Self { group, affiliated: HashMap::default(), watchers: HashMap::default(), watched: HashMap::default() }
    }

    pub fn accept(&self, membership: Membership, cx: &mut Context<'_>) -> Result<Accepted, Answer> {
        let Membership { user, publication, clients, publish_id, .. } = membership;
        let known = self.affiliated.get(&user);
        let is_stale = |tag: &str| known.is_none_or(|member| Token::parse(tag) != Some(member.entity_tag));
        if publication.if_match.as_deref().is_some_and(is_stale) {
            return Err(Answer::new(Status::CONDITIONAL_REQUEST_FAILED));
        }
        let (entity_tag, expiry, is_news) = (cx.token(), cx.now.plus_seconds(publication.seconds), clients.is_some());
        let member = match clients {
            Some(clients) if clients.len() > MAX_CLIENTS => return Err(Answer::bad("a user may have 256 clients")),
            Some(clients) if clients.is_empty() || publication.seconds == 0 => None,
            Some(clients) => Some(Member { clients, entity_tag, expiry }),
            None => known.map(|member| Member { entity_tag, ..member.clone() }),
        };
        Ok(Accepted { user, member, answer: Answer::published(publication.seconds, entity_tag), is_news, publish_id })
    }

    /// Returns whether the user has more clients than before.
    pub fn publish(&mut self, accepted: Accepted, responder: Responder, cx: &mut Context<'_>) -> bool {
        let Accepted { user, member, answer, is_news, publish_id } = accepted;
        let before = self.clients(&user).len();
        cx.answer(responder, answer);
        match member {
            Some(member) => self.affiliated.insert(user.clone(), member),
            None => self.affiliated.remove(&user),
        };
        if is_news {
            self.notify(&user, publish_id, cx);
        }
        self.clients(&user).len() > before
    }

    pub fn record(&self, user: &Identity) -> Option<record::Member> {
        self.affiliated.get(user).map(|member| member.record(user))
    }

    pub fn restore(&mut self, record::Member { user, clients, entity_tag, expiry }: record::Member) {
        self.affiliated.insert(user, Member { clients, entity_tag: entity_tag.into(), expiry });
    }

    /// Ends the subscriptions of partners. Those of our own users are no dialogs, and go on.
    pub fn end_dialogs(&mut self, cx: &mut Context<'_>) {
        for (user, watcher) in self.watchers.extract_if(|_, watcher| watcher.is_dialog) {
            self.watched.remove(&watcher.id);
            cx.signal(&watcher.link(&user), Signal::End);
        }
    }

    /// 9.2.2.3.7.
    pub fn add(&mut self, user: &Identity, client: Option<&ClientId>, cx: &mut Context<'_>) {
        let (entity_tag, expiry) = (cx.token(), cx.now.plus_seconds(u32::MAX));
        let member = self.affiliated.entry(user.clone()).or_insert(Member { clients: Vec::new(), entity_tag, expiry });
        member.clients.truncate(MAX_CLIENTS - 1);
        member.clients.push(client.cloned().unwrap_or_else(|| PROVISIONAL_CLIENT.into()));
        self.notify(user, None, cx);
    }

    /// 6.3.6. An ID that stands in for one that a client has not told yet matches any.
    pub fn is_affiliated(&self, user: &Identity, client: Option<&ClientId>) -> bool {
        let client = client.filter(|client| !client.starts_with(PROVISIONAL_CLIENT));
        self.clients(user)
            .iter()
            .any(|known| client.is_none_or(|client| client == known) || known.starts_with(PROVISIONAL_CLIENT))
    }

    /// A user has one participating function, so a new subscription replaces one that it has forgotten.
    pub fn watch(&mut self, user: Identity, is_fetch: bool, link: Link, cx: &mut Context<'_>) {
        cx.signal(&link, Signal::Accepted);
        cx.signal(&link, Signal::Notify(Document::Presence(self.document(std::iter::once(&user)).into())));
        if !is_fetch {
            self.watched.insert(link.id, user.clone());
            if let Some(old) =
                self.watchers.insert(user.clone(), Watcher { id: link.id, is_dialog: matches!(link.peer, Peer::Sip) })
            {
                self.watched.remove(&old.id);
                cx.signal(&old.link(&user), Signal::End);
            }
        }
    }

    pub fn signal(&mut self, id: Token, signal: &Signal, cx: &mut Context<'_>) {
        match (signal, self.watched.get(&id)) {
            (Signal::Refresh, Some(user)) => self.notify(user, None, cx),
            (Signal::End, Some(user)) => {
                self.watchers.remove(user);
                self.watched.remove(&id);
            }
            _ => {}
        }
    }

    fn notify(&self, user: &Identity, publish_id: Option<Arc<str>>, cx: &mut Context<'_>) {
        if let Some(watcher) = self.watchers.get(user) {
            let presence = Presence { publish_id, ..self.document(std::iter::once(user)) };
            cx.signal(&watcher.link(user), Signal::Notify(Document::Presence(presence.into())));
        }
    }

    /// The per-group document of 9.3.1.2, restricted to `users`.
    pub fn document<'a>(&self, users: impl Iterator<Item = &'a Identity>) -> Presence {
        let tuple = |user: &Identity| {
            let affiliations = self.affiliated.get(user).into_iter().flat_map(|member| {
                member.clients.iter().map(|client| Affiliation {
                    group: None,
                    client: Some(client.clone()),
                    status: Some(AffiliationStatus::Affiliated),
                    expires: Some(member.expiry.to_rfc3339()),
                })
            });
            Tuple { id: user.text().clone(), affiliations: affiliations.collect() }
        };
        Presence { entity: self.group.clone(), tuples: users.map(tuple).collect(), publish_id: None, group_state: None }
    }

    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.watchers.iter().map(|(user, watcher)| watcher.link(user))
    }

    pub fn users(&self) -> impl Iterator<Item = &Identity> {
        self.affiliated.keys()
    }

    pub fn clients(&self, user: &Identity) -> &[ClientId] {
        self.affiliated.get(user).map_or(&[], |member| &member.clients)
    }

    pub fn clear(&mut self) {
        self.affiliated = HashMap::default();
    }

    pub fn len(&self) -> usize {
        self.affiliated.len()
    }

    pub fn is_idle(&self) -> bool {
        self.affiliated.is_empty() && self.watchers.is_empty()
    }
}
