//! Subscriptions to who is in a call (10.1.3.4, 10.1.3.5, 6.3.3.4, 6.3.4.3, RFC 4575).
//!
//! A whole state to each of N subscribers on each of N joins would be N³ bytes. So a subscriber gets the whole state
//! once, and after that what has changed, gathered.

use std::sync::Arc;
use std::time::Duration;

use crate::table::HashMap;

use super::call::Call;
use super::feeds::Feed;
use super::legs::{Leg, Legs, Role, Standing};
use super::temporary::function_of;
use crate::body::conference::{ConferenceInfo, Roster};
use crate::directory::Group;
use crate::identity::Identity;
use crate::mcptt::machine::Document;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Function, Link, Signal, System};
use crate::sip::Token;
use crate::time::Time;

/// The first wait for more changes. It grows with the number of subscribers, who are each sent every batch.
const GATHERING: Duration = Duration::from_millis(100);
const GATHERING_PER_SUBSCRIBER: Duration = Duration::from_millis(1);
const LONGEST_GATHERING: Duration = Duration::from_secs(2);
/// What the users of one NOTIFY may take of a datagram.
const ROSTER_BYTES: usize = 40_000;
const MAX_PER_USER: usize = 4;

struct Subscriber {
    user: Identity,
    /// The function of a neighbouring group, which is not told what it has told us.
    is_neighbour: bool,
    by: Function,
    link: Link,
    version: u32,
}

pub struct Conference {
    group: Identity,
    subscribers: HashMap<Token, Subscriber>,
    by_user: HashMap<Identity, Vec<Token>>,
    pub feeds: Vec<Feed>,
    /// Users who have come or gone, each with the neighbour that said so if no other did.
    changes: HashMap<Identity, Option<Identity>>,
    due: Option<Time>,
    /// The whole state, until it next changes.
    whole: Option<Vec<Arc<Roster>>>,
}

impl Call {
    /// 10.1.3.4.1 and 10.1.3.5.1.
    pub fn watch(&mut self, user: Identity, from: System, link: Link, cx: &mut Context<'_>) -> Result<(), Answer> {
        let neighbour = self.legs.of(&user).find_map(|leg| function_of(leg.role));
        let is_allowed = match neighbour {
            Some((system, _)) => system == from,
            None => {
                self.legs.has(&user)
                    && cx.service.system_of(&user) == from
                    && Group::lets(&self.rules.conference_subscribers, &user)
            }
        };
        let by = self.function();
        if self.is_broadcast() {
            return Err(Warning::BroadcastHasNoConference.into());
        } else if !is_allowed {
            return Err(Warning::MayNotSubscribe.into());
        }
        let (conference, id) = (&mut self.conference, link.id);
        let own = conference.by_user.entry(user.clone()).or_default();
        own.push(id);
        if let Some(oldest) =
            (own.len() > MAX_PER_USER).then(|| own.remove(0)).and_then(|oldest| conference.subscribers.remove(&oldest))
        {
            cx.signal(&oldest.link, Signal::End);
        }
        cx.signal(&link, Signal::Accepted);
        conference.subscribers.insert(id, Subscriber { user, is_neighbour: neighbour.is_some(), by, link, version: 0 });
        conference.signal(id, &Signal::Refresh, &self.legs, cx);
        Ok(())
    }
}

impl Conference {
    pub fn new(group: Identity) -> Self {
        let (subscribers, by_user, feeds, changes) = Default::default();
        Self { group, subscribers, by_user, feeds, changes, due: None, whole: None }
    }

    pub fn is_watched_beside(&self, group: Option<&Identity>) -> bool {
        self.subscribers.len() > group.and_then(|group| self.by_user.get(group)).map_or(0, Vec::len)
    }

    pub fn signal(&mut self, id: Token, signal: &Signal, legs: &Legs, cx: &mut Context<'_>) {
        match (signal, self.subscribers.get_mut(&id)) {
            (Signal::Refresh, Some(subscriber)) => {
                let group = subscriber.user.clone();
                let whole = |except| {
                    let own = legs.iter().filter(|leg| is_participant(leg)).map(|leg| &leg.user);
                    let others = feeds_beside(&self.feeds, except).flat_map(|feed| &feed.users);
                    let mut users: Vec<_> = own.chain(others).map(|user| (user.clone(), true)).collect();
                    users.sort();
                    users.dedup();
                    rosters(users)
                };
                let whole = if subscriber.is_neighbour {
                    &whole(Some(&group))
                } else {
                    &*self.whole.get_or_insert_with(|| whole(None))
                };
                subscriber.notify(&self.group, whole, true, cx);
            }
            (Signal::End, Some(subscriber)) => {
                self.by_user.entry(subscriber.user.clone()).and_modify(|own| own.retain(|known| *known != id));
                self.subscribers.remove(&id);
            }
            _ => {}
        }
    }

    pub fn note(&mut self, user: &Identity, source: Option<&Identity>, cx: &Context<'_>) {
        self.whole = None;
        if !self.subscribers.is_empty() {
            let known = self.changes.entry(user.clone()).or_insert(source.cloned());
            known.take_if(|known| Some(&*known) != source);
            let wait = (GATHERING + GATHERING_PER_SUBSCRIBER * self.subscribers.len() as u32).min(LONGEST_GATHERING);
            self.due.get_or_insert(cx.now + wait);
        }
    }

    /// The user's last leg has gone, and its subscriptions go with it.
    pub fn forget(&mut self, user: &Identity, was_connected: bool, cx: &mut Context<'_>) {
        for subscriber in self.by_user.remove(user).into_iter().flatten().filter_map(|id| self.subscribers.remove(&id))
        {
            cx.signal(&subscriber.link, Signal::End);
        }
        if was_connected {
            self.note(user, None, cx);
        }
    }

    pub fn expire(&mut self, legs: &Legs, cx: &mut Context<'_>) {
        if self.due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let changes = std::mem::take(&mut self.changes);
        let seen_by = |neighbour: Option<&Identity>| {
            let is_connected = |user| {
                legs.of(user).any(is_participant)
                    || feeds_beside(&self.feeds, neighbour).any(|feed| feed.users.contains(user))
            };
            let news = changes.iter().filter(|(_, source)| neighbour.is_none() || source.as_ref() != neighbour);
            let news: Vec<_> = news.map(|(user, _)| (user.clone(), is_connected(user))).collect();
            if news.is_empty() { Vec::new() } else { rosters(news) }
        };
        let shared = seen_by(None);
        for subscriber in self.subscribers.values_mut() {
            let own = subscriber.is_neighbour.then(|| seen_by(Some(&subscriber.user)));
            subscriber.notify(&self.group, own.as_ref().unwrap_or(&shared), false, cx);
        }
    }

    pub fn end(self, cx: &mut Context<'_>) {
        self.feeds.iter().for_each(|feed| feed.end(cx));
        self.subscribers.values().for_each(|subscriber| cx.signal(&subscriber.link, Signal::End));
    }

    /// To its subscribers, and to the neighbours that it subscribes to.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.subscribers
            .values()
            .map(|subscriber| &subscriber.link)
            .chain(self.feeds.iter().flat_map(|feed| &feed.link))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }
}

impl Subscriber {
    /// A whole state that needs several messages goes as a small one and then additions.
    fn notify(&mut self, group: &Identity, rosters: &[Arc<Roster>], is_whole: bool, cx: &mut Context<'_>) {
        for (position, roster) in rosters.iter().enumerate() {
            self.version += 1;
            let state = ConferenceInfo {
                group: group.clone(),
                version: self.version,
                is_partial: !is_whole || position > 0,
                roster: roster.clone(),
            };
            cx.signal(
                &self.link,
                Signal::Notify(Document::Conference {
                    state,
                    by: self.by,
                    to: self.user.clone(),
                    has_more: position + 1 < rosters.len(),
                }),
            );
        }
    }
}

fn is_participant(leg: &Leg) -> bool {
    leg.standing == Standing::Joined && leg.role == Role::Participant
}

fn feeds_beside<'a>(feeds: &'a [Feed], group: Option<&'a Identity>) -> impl Iterator<Item = &'a Feed> {
    feeds.iter().filter(move |feed| Some(&feed.group) != group)
}

fn rosters(users: Vec<(Identity, bool)>) -> Vec<Arc<Roster>> {
    let longest = users.iter().map(|(user, _)| 2 * user.as_str().len() + 90).max();
    longest.map_or_else(
        || vec![Roster::new(Vec::new())],
        |longest| users.chunks(ROSTER_BYTES / longest).map(|users| Roster::new(users.into())).collect(),
    )
}
