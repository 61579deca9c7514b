//! What a load changes, how it asks for each change, and how it finds out what holds.

use fastrand::Rng;

use crate::core::Core;
use crate::node::{GROUPS, uri};
use crate::requests::{self, Request};

#[derive(Clone, Copy)]
pub enum Kind {
    User,
    /// Of groups or of users, and which.
    Regroup(&'static str, &'static [&'static str]),
    Emergency,
    Alert,
}

/// Only a user has more than the first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub is_on: bool,
    is_manual: bool,
    has_alias: bool,
    pub groups: Vec<&'static str>,
}

impl Kind {
    pub fn sender(self, name: &str) -> &str {
        if matches!(self, Self::User) { name } else { "chief" }
    }

    /// A request, and the state that it leads to from `last`.
    pub fn change(self, name: &str, last: State, random: &mut Rng) -> (Request, State) {
        let toggled = State { is_on: !last.is_on, ..State::default() };
        match (self, random.u8(..8)) {
            (Kind::Regroup(kind, members), _) => {
                (requests::regroup(name, kind, if last.is_on { &[] } else { members }), toggled)
            }
            (Kind::Emergency, _) => (requests::emergency(!last.is_on), toggled),
            (Kind::Alert, _) => (requests::alert(!last.is_on), toggled),
            (Kind::User, _) if !last.is_on => (requests::register(Some(3600)), toggled),
            (Kind::User, 0) => (requests::register(Some(0)), toggled),
            (Kind::User, 1 | 2) => {
                (requests::answer_mode(name, !last.is_manual), State { is_manual: !last.is_manual, ..last })
            }
            (Kind::User, 3 | 4) => {
                (requests::alias(name, !last.has_alias), State { has_alias: !last.has_alias, ..last })
            }
            (Kind::User, _) => {
                let groups: Vec<_> = GROUPS.into_iter().filter(|_| random.bool()).collect();
                (requests::affiliate(name, &groups), State { groups, ..last })
            }
        }
    }

    pub fn observe(self, name: &str, core: &mut Core, mut metric: impl FnMut(&str) -> usize) -> State {
        let user = self.sender(name);
        let [settings, affiliations, aliases] =
            requests::fetches(user).map(|fetch| String::from_utf8(core.ask(user, &fetch).body().to_vec()).unwrap());
        let is_on = match self {
            Kind::Regroup(..) => affiliations.contains(&uri(name)),
            Kind::Emergency => metric("mcptt_groups_in_emergency") == 1,
            Kind::Alert => metric("mcptt_emergency_alerts") == 1,
            Kind::User => {
                return State {
                    is_on: core.is_registered(user),
                    is_manual: settings.contains(">manual<"),
                    has_alias: aliases.contains("\"activated\""),
                    groups: GROUPS.into_iter().filter(|group| affiliations.contains(&uri(group))).collect(),
                };
            }
        };
        State { is_on, ..State::default() }
    }
}

impl State {
    pub fn on() -> Self {
        Self { is_on: true, ..Self::default() }
    }
}
