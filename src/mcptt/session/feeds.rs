//! Conference state across the functions of a temporary group: each subscribes to its neighbours while anyone is
//! subscribed to it (10.1.3.4.3, 10.1.3.5.3, 10.1.3.5.4).

use super::call::Call;
use super::legs::{Role, Standing};
use super::temporary::function_of;
use crate::identity::Identity;
use crate::mcptt::machine::Document;
use crate::mcptt::request::Topic;
use crate::mcptt::{Context, Link, Signal, Watch};
use crate::sip::Token;
use crate::table::HashSet;

/// The participants that one neighbour can report.
const MAX_USERS: usize = 100_000;

pub struct Feed {
    /// The leg to the neighbour, and its group.
    leg: Token,
    pub group: Identity,
    /// None once the neighbour has refused or ended the subscription, which is then not tried again on this leg.
    pub link: Option<Link>,
    pub users: HashSet<Identity>,
}

impl Feed {
    pub fn end(&self, cx: &mut Context<'_>) {
        self.link.iter().for_each(|link| cx.signal(link, Signal::End));
    }
}

impl Call {
    pub fn review_feeds(&mut self, cx: &mut Context<'_>) {
        // The subscription of a controlling function is no reason to subscribe to it in turn.
        let is_watched = self.conference.is_watched_beside(self.uplink().map(|leg| &leg.user));
        let is_stale = |feed: &mut Feed| !is_watched || self.legs.foci().all(|leg| leg.link.id != feed.leg);
        for feed in self.conference.feeds.extract_if(.., is_stale).collect::<Vec<_>>() {
            feed.end(cx);
            feed.users.iter().for_each(|user| self.conference.note(user, Some(&feed.group), cx));
        }
        for leg in self.legs.foci().filter(|leg| is_watched && leg.standing == Standing::Joined) {
            if let Some((system, to)) =
                function_of(leg.role).filter(|_| self.conference.feeds.iter().all(|feed| feed.leg != leg.link.id))
            {
                let session = self.superior.clone().filter(|_| matches!(leg.role, Role::Controller(_)));
                let watch = Watch {
                    by: self.function(),
                    ..Watch::new(to, &self.rules.id, &leg.user, Topic::Conference(session))
                };
                let link = Some(cx.watch_at(system, watch));
                self.conference.feeds.push(Feed {
                    leg: leg.link.id,
                    group: leg.user.clone(),
                    link,
                    users: HashSet::default(),
                });
            }
        }
    }

    /// Only what changes is noted, or a neighbour that reports our own participants back to us would never come to rest.
    pub fn feed(&mut self, id: Token, signal: &Signal, cx: &mut Context<'_>) {
        let is_it = |feed: &&mut Feed| feed.link.as_ref().is_some_and(|link| link.id == id);
        let Some(feed) = self.conference.feeds.iter_mut().find(is_it) else { return };
        let mut changed = Vec::new();
        match signal {
            Signal::Notify(Document::Conference { state, .. }) => {
                if !state.is_partial {
                    let listed: HashSet<_> = state.roster.users.iter().map(|(user, _)| user).collect();
                    changed.extend(feed.users.extract_if(|user| !listed.contains(user)));
                }
                for (user, is_connected) in &state.roster.users {
                    let is_news = match is_connected {
                        true => feed.users.len() < MAX_USERS && feed.users.insert(user.clone()),
                        false => feed.users.remove(user),
                    };
                    changed.extend(is_news.then(|| user.clone()));
                }
            }
            Signal::End | Signal::Refused(_) => (feed.link, changed) = (None, feed.users.drain().collect()),
            _ => {}
        }
        let source = feed.group.clone();
        changed.iter().for_each(|user| self.conference.note(user, Some(&source), cx));
    }
}
