//! Subscriptions to a group's dynamic data (9.2.2.3.9, 9.2.2.3.10).

use std::time::Duration;

use super::Members;
use crate::body::presence::{GroupState, Presence};
use crate::identity::Identity;
use crate::mcptt::machine::Document;
use crate::mcptt::{Answer, Context, Link, Signal};
use crate::sip::Token;
use crate::time::Time;

/// Each NOTIFY has the whole state, so changes are gathered for this long: a shift that affiliates costs a few.
const GATHERING: Duration = Duration::from_millis(200);
const MAX_WATCHERS: usize = 1024;
/// Of which one user may have this many. Its oldest gives way.
const MAX_PER_USER: usize = 8;

#[derive(serde::Serialize, serde::Deserialize)]
struct Watcher {
    user: Identity,
    link: Link,
    wants_members: bool,
    /// What it was told last.
    state: GroupState,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct GroupData {
    watchers: Vec<Watcher>,
    due: Option<Time>,
}

impl GroupData {
    pub fn watch(
        &mut self,
        user: Identity,
        wants_members: bool,
        link: Link,
        members: &Members,
        state: GroupState,
        cx: &mut Context<'_>,
    ) {
        let own: Vec<_> = (0..self.watchers.len()).filter(|&position| self.watchers[position].user == user).collect();
        if own.len() >= MAX_PER_USER {
            cx.signal(&self.watchers.remove(own[0]).link, Signal::End);
        } else if self.watchers.len() >= MAX_WATCHERS {
            return cx.signal(&link, Signal::Refused(Answer::congested("the group has too many subscribers", 60)));
        }
        cx.signal(&link, Signal::Accepted);
        cx.signal(&link, Signal::Notify(document(members, wants_members, &state)));
        self.watchers.push(Watcher { user, link, wants_members, state });
    }

    pub fn signal(&mut self, id: Token, signal: &Signal, members: &Members, state: GroupState, cx: &mut Context<'_>) {
        let Some(position) = self.watchers.iter().position(|watcher| watcher.link.id == id) else { return };
        let watcher = &self.watchers[position];
        match signal {
            Signal::Refresh => {
                cx.signal(&watcher.link, Signal::Notify(document(members, watcher.wants_members, &state)))
            }
            Signal::End => drop(self.watchers.remove(position)),
            _ => {}
        }
    }

    pub fn note_change(&mut self, cx: &Context<'_>) {
        if !self.watchers.is_empty() {
            self.due.get_or_insert(cx.now + GATHERING);
        }
    }

    pub fn expire(&mut self, members: &Members, state: GroupState, cx: &mut Context<'_>) {
        if self.due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let mut documents = [None, None];
        for watcher in self.watchers.iter_mut().filter(|watcher| watcher.wants_members || watcher.state != state) {
            let shared = &mut documents[usize::from(watcher.wants_members)];
            let shared = shared.get_or_insert_with(|| document(members, watcher.wants_members, &state));
            cx.signal(&watcher.link, Signal::Notify(shared.clone()));
            watcher.state = state.clone();
        }
    }

    pub fn dismiss(&mut self, is_unwelcome: impl Fn(&Identity) -> bool, cx: &mut Context<'_>) {
        for watcher in self.watchers.extract_if(.., |watcher| is_unwelcome(&watcher.user)) {
            cx.signal(&watcher.link, Signal::End);
        }
    }

    pub fn end(self, cx: &mut Context<'_>) {
        self.watchers.iter().for_each(|watcher| cx.signal(&watcher.link, Signal::End));
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.watchers.iter().map(|watcher| &watcher.link)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn is_idle(&self) -> bool {
        self.watchers.is_empty()
    }
}

fn document(members: &Members, with_members: bool, state: &GroupState) -> Document {
    let presence = members.document(members.users().take_while(|_| with_members));
    Document::Rendered(Presence { group_state: Some(state.clone()), ..presence }.to_body())
}
