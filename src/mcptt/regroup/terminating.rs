//! The terminating participating function (16.2.2.4, 16.2.2.5, 16.3.2.4): where one request becomes thousands.

use std::sync::Arc;

use crate::table::{HashMap, HashSet};
use bytes::Bytes;

use super::Order;
use crate::body::regroup::{Action, RegroupBody};
use crate::identity::Identity;
use crate::mcptt::request::{Carried, Regrouping};
use crate::mcptt::{Answer, Context, Effect, Function, Loss, Service, System, render};
use crate::sip::Token;
use crate::store::record;

/// What every device of a fan-out is sent, rendered once.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Notice {
    pub body: RegroupBody,
    /// The system that sent the list. For a user regroup, that is its controller.
    pub source: System,
    /// All that follows CSeq.
    pub tail: Bytes,
    /// It is from before a start. The devices have had such a creation already. Such a removal they must get, although
    /// their users no longer know the regroup.
    pub is_recalled: bool,
    carried: Arc<Carried>,
    asserted: Identity,
}

/// The users that one system has had us tell.
#[derive(serde::Serialize, serde::Deserialize)]
struct Source {
    system: System,
    notice: Arc<Notice>,
    users: HashSet<Identity>,
}

/// A fan-out that is not over. After a crash it is sent again as a whole, which spares the store a write for each user.
#[derive(serde::Serialize, serde::Deserialize)]
struct Round {
    notice: Arc<Notice>,
    users: Arc<[Identity]>,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Terminating {
    sources: Vec<Source>,
    /// Each ends with the last of its transactions.
    rounds: HashMap<Token, Round>,
}

impl Terminating {
    /// Each user's own actor knows whether it has been told, so repeats are passed on like the rest.
    pub fn create(&mut self, Order { from, regrouping: request, responder, .. }: Order, cx: &mut Context<'_>) {
        let (service, body) = (cx.service, &request.body);
        if body.is_group_regroup() && !body.groups.iter().any(|group| service.system_of(group) == from) {
            return cx.answer(responder, Answer::forbidden("a partner speaks for its own groups alone"));
        }
        cx.answer(responder, Answer::ok());
        // Our own sessions hold only users of the directory, so the largest lists need no look-ups.
        let is_checked = from == System::Home && body.is_group_regroup();
        let known = || body.users.iter().filter(|user| service.directory.has_user(user)).cloned().collect();
        let users: Arc<[_]> = if is_checked { body.users.clone() } else { known() };
        let is_listed = !body.is_group_regroup() && body.users.len() <= service.policy.max_listed_users;
        let shown = RegroupBody { users: if is_listed { body.users.clone() } else { Arc::default() }, ..body.clone() };
        let asserted = service.identities.of(Function::Participating).clone();
        let notice = Arc::new(Notice::new(Regrouping { body: shown, asserted, carried: request.carried }, from));
        match self.sources.iter_mut().find(|source| source.system == from) {
            Some(source) => {
                source.notice = notice.clone();
                source.users.extend(users.iter().cloned());
            }
            None => self.sources.push(Source {
                system: from,
                notice: notice.clone(),
                users: users.iter().cloned().collect(),
            }),
        }
        fan_out(&mut self.rounds, users, notice, cx);
    }

    pub fn remove(&mut self, from: System, request: Regrouping, cx: &mut Context<'_>) {
        let Some(position) = self.sources.iter().position(|source| source.system == from) else { return };
        let Source { notice, mut users, .. } = self.sources.swap_remove(position);
        // Our own functions send in order. Those of partners do not, so the ID may already name a new regroup, whose
        // users a late removal of the old one must leave alone.
        for other in &mut self.sources {
            if from == System::Home && other.notice.body.is_like(&notice.body) {
                other.users.retain(|user| !users.contains(user));
            } else {
                let kept = users.extract_if(|user| other.users.contains(user)).collect();
                fan_out(&mut self.rounds, kept, other.notice.clone(), cx);
            }
        }
        let preconfigured = notice.body.preconfigured.clone();
        let (action, (groups, listed)) = (Action::Remove, Default::default());
        let body = RegroupBody { action, preconfigured, groups, users: listed, ..request.body };
        let removal = Notice::new(Regrouping { body, ..request }, from);
        fan_out(&mut self.rounds, users.into_iter().collect(), removal.into(), cx);
    }

    pub fn told(&mut self, round: Token) {
        self.rounds.remove(&round);
    }

    pub fn record(&self, service: &Service) -> (Vec<record::Audience>, Vec<record::Round>) {
        let (creations, removals) = self.rounds.values().partition::<Vec<_>, _>(|round| round.notice.is_creation());
        let awaited: HashSet<_> = creations.iter().flat_map(|round| &*round.users).collect();
        let audience = |source: &Source| {
            let (untold, told) = source.users.iter().cloned().partition(|user| awaited.contains(user));
            record::Audience {
                source: service.name_system(source.system),
                notice: source.notice.record(),
                told,
                untold,
            }
        };
        let removal = |round: &Round| record::Round { notice: round.notice.record(), users: round.users.to_vec() };
        (self.sources.iter().map(audience).collect(), removals.into_iter().map(removal).collect())
    }

    pub fn restore(
        &mut self,
        audiences: Vec<record::Audience>,
        mut removals: Vec<record::Round>,
        cx: &mut Context<'_>,
    ) {
        let service = cx.service;
        for record::Audience { source, mut notice, told, untold } in audiences {
            let users = told.iter().chain(&untold).filter(|user| service.directory.has_user(user)).cloned();
            let Some(system) = service.find_system(&source) else {
                // A system that is no partner could never remove it.
                (notice.is_removal, notice.groups, notice.users) = (true, Vec::new(), Vec::new());
                removals.push(record::Round { notice, users: users.collect() });
                continue;
            };
            let (users, creation) = (users.collect(), Regrouping::from(notice));
            let notice = Arc::new(Notice::new(creation.clone(), system));
            cx.effects.push(Effect::FanOut(told.into(), Notice::recalled(creation, system), None));
            fan_out(&mut self.rounds, untold.into(), notice.clone(), cx);
            self.sources.push(Source { system, notice, users });
        }
        for record::Round { notice, mut users } in removals {
            users.retain(|user| self.sources.iter().all(|source| !source.users.contains(user)));
            fan_out(&mut self.rounds, users.into(), Notice::recalled(notice.into(), System::Home), cx);
        }
    }

    /// Users who are lost learn again which regroup they are in. A fan-out that is not over is sent again.
    pub fn lose(&mut self, loss: &Loss, cx: &mut Context<'_>) {
        let rounds = std::mem::take(&mut self.rounds);
        let (creations, removals) = rounds.values().partition::<Vec<_>, _>(|round| round.notice.is_creation());
        let awaited: HashSet<_> = creations.iter().flat_map(|round| &*round.users).collect();
        for Source { system, notice, users } in &self.sources {
            let told = users.iter().filter(|user| loss.has(user) && !awaited.contains(user));
            cx.effects.push(Effect::FanOut(
                told.cloned().collect(),
                Notice::recalled(notice.regrouping(), *system),
                None,
            ));
            let untold = users.iter().filter(|user| awaited.contains(user));
            fan_out(&mut self.rounds, untold.cloned().collect(), notice.clone(), cx);
        }
        for Round { notice, users } in removals {
            let is_out = |user: &&Identity| self.sources.iter().all(|source| !source.users.contains(*user));
            let (lost, others) = users.iter().filter(is_out).cloned().partition::<Vec<_>, _>(|user| loss.has(user));
            fan_out(&mut self.rounds, lost.into(), Notice::recalled(notice.regrouping(), notice.source), cx);
            fan_out(&mut self.rounds, others.into(), notice.clone(), cx);
        }
    }

    pub fn is_at_rest(&self) -> bool {
        self.rounds.is_empty()
    }

    /// The list of a user regroup comes from its controller.
    pub fn controller(&self) -> Option<System> {
        self.sources.iter().find(|source| !source.notice.body.is_group_regroup()).map(|source| source.system)
    }

    pub fn creation(&self) -> Option<&RegroupBody> {
        self.sources.first().map(|source| &source.notice.body)
    }

    pub fn audiences(&self) -> impl Iterator<Item = &HashSet<Identity>> + Clone {
        self.sources.iter().map(|source| &source.users)
    }

    pub fn is_idle(&self) -> bool {
        self.sources.is_empty() && self.is_at_rest()
    }
}

fn fan_out(rounds: &mut HashMap<Token, Round>, users: Arc<[Identity]>, notice: Arc<Notice>, cx: &mut Context<'_>) {
    if !users.is_empty() {
        let id = cx.token();
        cx.effects.push(Effect::FanOut(users.clone(), notice.clone(), Some(id)));
        rounds.insert(id, Round { notice, users });
    }
}

impl Notice {
    pub fn new(regrouping: Regrouping, source: System) -> Self {
        let tail = render::regroup(&regrouping);
        let Regrouping { body, carried, asserted } = regrouping;
        Self { body, source, tail, is_recalled: false, carried, asserted }
    }

    /// The same, with its own copy of all that each user's message refers to.
    pub fn unshared(&self) -> Self {
        let (tail, carried, asserted) =
            (Bytes::copy_from_slice(&self.tail), self.carried.clone(), self.asserted.clone());
        Self {
            body: RegroupBody { id: self.body.id.unshared(), ..self.body.clone() },
            tail,
            carried,
            asserted,
            ..*self
        }
    }

    fn recalled(regrouping: Regrouping, source: System) -> Arc<Self> {
        Arc::new(Self { is_recalled: true, ..Self::new(regrouping, source) })
    }

    pub fn record(&self) -> record::Regrouping {
        (&self.regrouping()).into()
    }

    fn regrouping(&self) -> Regrouping {
        Regrouping { body: self.body.clone(), carried: self.carried.clone(), asserted: self.asserted.clone() }
    }

    pub fn is_creation(&self) -> bool {
        self.body.action == Action::Create
    }
}
