//! The way from one role of a regroup to the next.
//!
//! A removal that overtook its creation would leave users regrouped for good. So towards each function, requests of
//! one action go together, and those of the other wait until they are answered.

use std::collections::VecDeque;
use std::sync::Arc;

use super::lasting;
use crate::body::regroup::{Action, RegroupBody};
use crate::identity::Identity;
use crate::mcptt::request::Regrouping;
use crate::mcptt::{Answer, Context, Cookie, Function, Loss, Request, Service, System};
use crate::partition::NodeId;
use crate::sip::Token;
use crate::store::record;
use crate::time::{Time, earliest};

/// At one a minute, a partner that is down for a day still hears of a removal.
const MAX_ATTEMPTS: u32 = 1440;
const MAX_UNDER_WAY: usize = 64;
/// Late affiliates that may share a list while they wait. So many fit a datagram even at the longest.
const MAX_LATECOMERS: usize = 64;
const MAX_RETRY_SECONDS: u32 = 60;
/// What a list of users may take of a datagram, less what the groups take. A partner then needs no TCP.
const LIST_BYTES: usize = 44_000;
const MIN_LIST_BYTES: usize = 16_000;
/// The tags around one item of a list.
const ITEM_BYTES: usize = 15;

#[derive(serde::Serialize, serde::Deserialize)]
struct Letter {
    id: Token,
    regrouping: Regrouping,
    attempts: u32,
    /// When it is sent again.
    retry: Option<Time>,
    /// In a cluster, the node that has sent it last.
    sender: NodeId,
}

/// Holds the creations of one regroup, and at most a removal before them and one after.
#[derive(serde::Serialize, serde::Deserialize)]
struct Lane {
    to: (System, Function),
    under_way: Vec<Letter>,
    waiting: VecDeque<Letter>,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Lanes(Vec<Lane>);

impl Lanes {
    /// Sends `regrouping` in the name of our function `from`. The answer has the returned token.
    pub fn send(
        &mut self,
        from: Function,
        to: (System, Function),
        regrouping: &Regrouping,
        cx: &mut Context<'_>,
    ) -> Token {
        self.enqueue(to, Regrouping { asserted: cx.service.identities.of(from).clone(), ..regrouping.clone() }, cx)
    }

    fn enqueue(&mut self, to: (System, Function), regrouping: Regrouping, cx: &mut Context<'_>) -> Token {
        let position = self.0.iter().position(|lane| lane.to == to).unwrap_or_else(|| {
            self.0.push(Lane { to, under_way: Vec::new(), waiting: VecDeque::new() });
            self.0.len() - 1
        });
        let lane = &mut self.0[position];
        if regrouping.body.action == Action::Remove {
            lane.abandon_creations();
        }
        let id = cx.token();
        lane.waiting.push_back(Letter { id, regrouping, attempts: 0, retry: None, sender: id.node() });
        lane.advance(cx);
        id
    }

    /// Sends to the terminating function of `system`, with `users` as the list.
    pub fn tell(
        &mut self,
        from: Function,
        system: System,
        regrouping: &Regrouping,
        users: Vec<Identity>,
        cx: &mut Context<'_>,
    ) -> Vec<Token> {
        let size = |id: &Identity| id.as_str().len() + ITEM_BYTES;
        let lists: Vec<Arc<[Identity]>> = match cx.service.partner(system) {
            None => vec![users.into()],
            Some(_) => {
                let room = LIST_BYTES.saturating_sub(regrouping.body.groups.iter().map(size).sum()).max(MIN_LIST_BYTES);
                users.chunks(room / users.iter().map(size).max().unwrap_or(1)).map(Into::into).collect()
            }
        };
        let with_list =
            |users| Regrouping { body: RegroupBody { users, ..regrouping.body.clone() }, ..regrouping.clone() };
        lists.into_iter().map(|users| self.send(from, (system, Function::Terminating), &with_list(users), cx)).collect()
    }

    /// Tells of one more user, in a list that is waiting anyway if there is one.
    pub fn tell_late(&mut self, creation: &Regrouping, user: Identity, cx: &mut Context<'_>) {
        let to = (cx.service.system_of(&user), Function::Terminating);
        let last = self.0.iter_mut().find(|lane| lane.to == to).and_then(|lane| lane.waiting.back_mut());
        match last
            .map(|letter| &mut letter.regrouping.body)
            .filter(|body| body.action == Action::Create && body.users.len() < MAX_LATECOMERS)
        {
            Some(body) => body.users = body.users.iter().cloned().chain([user]).collect(),
            None => drop(self.tell(Function::NonControlling, to.0, creation, vec![user], cx)),
        }
    }

    pub fn answered(&mut self, id: Token, answer: &Answer, cx: &mut Context<'_>) {
        for lane in &mut self.0 {
            let Some(position) = lane.under_way.iter().position(|letter| letter.id == id) else { continue };
            let letter = &mut lane.under_way[position];
            let is_owed = letter.is_owed(lane.to.1);
            if is_owed && answer.is_transient() && letter.attempts < MAX_ATTEMPTS {
                let seconds =
                    answer.details.retry_after.unwrap_or(1 << letter.attempts.min(6)).clamp(1, MAX_RETRY_SECONDS);
                letter.retry = Some(cx.now.plus_seconds(seconds));
                continue;
            }
            if is_owed && !answer.is_success() {
                let RegroupBody { id, action, .. } = &letter.regrouping.body;
                tracing::warn!(regroup = %id, ?action, status = answer.status.0, "the {} function was not told", lane.to.1.name());
            }
            lane.under_way.swap_remove(position);
            lane.advance(cx);
        }
        self.0.retain(|lane| !lane.under_way.is_empty());
    }

    pub fn expire(&mut self, cx: &mut Context<'_>) {
        for lane in &mut self.0 {
            for letter in &mut lane.under_way {
                if letter.retry.take_if(|due| *due <= cx.now).is_some() {
                    letter.post(lane.to, cx);
                }
            }
        }
    }

    /// A non-controlling function gets the same letter for each of its groups, and one copy of it is stored.
    pub fn record(&self, service: &Service) -> Vec<record::Letter> {
        let mut stored = Vec::new();
        for lane in &self.0 {
            let owed: Vec<_> = lane.letters().filter(|letter| letter.is_owed(lane.to.1)).collect();
            let is_copy = |one: &&Letter, other: &&Letter| {
                lane.to.1 == Function::NonControlling && one.regrouping.body.is_like(&other.regrouping.body)
            };
            stored.extend(owed.chunk_by(is_copy).map(|copies| record::Letter {
                copies: copies.len() as u32,
                ..lasting::letter(lane.to, &copies[0].regrouping, service)
            }));
        }
        stored
    }

    pub fn restore(&mut self, stored: Vec<record::Letter>, cx: &mut Context<'_>) {
        for letter in stored {
            let copies = letter.copies;
            if let Some((to, regrouping)) = lasting::open(letter, cx.service) {
                (0..copies).for_each(|_| _ = self.enqueue(to, regrouping.clone(), cx));
            }
        }
    }

    /// The letters to partners whose transactions have gone with a node.
    pub fn lost(&self, loss: &Loss) -> Vec<Token> {
        let abroad = self.0.iter().filter(|lane| lane.to.0 != System::Home).flat_map(|lane| &lane.under_way);
        abroad.filter(|it| it.retry.is_none() && loss.nodes.contains(&it.sender)).map(|letter| letter.id).collect()
    }

    pub fn is_removing(&self, to: (System, Function)) -> bool {
        let mut letters = self.0.iter().filter(|lane| lane.to == to).flat_map(Lane::letters);
        letters.any(|letter| letter.regrouping.body.action == Action::Remove)
    }

    /// Whether one of our own roles has yet to answer another.
    pub fn is_busy_at_home(&self) -> bool {
        self.0.iter().any(|lane| lane.to.0 == System::Home)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.0.iter().flat_map(|lane| &lane.under_way).map(|letter| letter.retry))
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }
}

impl Lane {
    fn letters(&self) -> impl Iterator<Item = &Letter> {
        self.under_way.iter().chain(&self.waiting)
    }

    /// A creation that has not arrived need not, once its removal follows. Nor need a removal be queued twice.
    fn abandon_creations(&mut self) {
        let is_creation = |letter: &Letter| letter.regrouping.body.action == Action::Create;
        if self.waiting.iter().any(is_creation) {
            self.waiting.clear();
        }
        self.under_way.retain(|letter| !is_creation(letter) || letter.retry.is_none());
        for letter in self.under_way.iter_mut().filter(|letter| is_creation(letter)) {
            letter.attempts = MAX_ATTEMPTS;
        }
    }

    fn advance(&mut self, cx: &mut Context<'_>) {
        let action = |letter: &Letter| letter.regrouping.body.action;
        while let Some(mut letter) = self.waiting.pop_front_if(|next| {
            self.under_way.len() < MAX_UNDER_WAY
                && self.under_way.first().is_none_or(|first| action(first) == action(next))
        }) {
            letter.post(self.to, cx);
            self.under_way.push(letter);
        }
    }
}

impl Letter {
    /// 16.2.3.1 rolls back at the first failure of a constituent. All else is owed until it arrives.
    fn is_owed(&self, to: Function) -> bool {
        self.regrouping.body.action == Action::Remove || to == Function::Terminating
    }

    fn post(&mut self, (system, to): (System, Function), cx: &mut Context<'_>) {
        self.attempts += 1;
        if cx.service.policy.is_clustered {
            self.sender = cx.token().node();
        }
        cx.request(
            system,
            Request::Regroup { from: System::Home, to, regrouping: self.regrouping.clone() },
            Cookie::Letter(self.id),
        );
    }
}
