//! What an operator may ask of a machine, and what it is told. The names of the fields are those of the JSON API.

use std::sync::Arc;

use serde::Serialize;

use super::call::{Content, Kind, Priority};
use super::request::{Carried, Regrouping};
use super::{Answer, Context, Effect, Request};
use crate::body::regroup::RegroupBody;
use crate::directory::UserProfile;
use crate::identity::Identity;
use crate::time::Time;

/// Takes reports. Whoever made it knows that the work is done when the last copy is dropped.
#[derive(Clone)]
pub struct Operator(pub Arc<dyn Fn(Report) + Send + Sync>);

impl std::fmt::Debug for Operator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Operator")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Operation {
    /// Report, with counts in place of the lists that can be long.
    Summarise,
    Describe,
    /// A session reports, and then ends its call. A user leaves the calls of partners.
    EndCall,
    /// End a call that is neither an emergency nor a peril.
    EndRoutineCall,
    /// The directory or the settings have changed.
    Reconsider,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Report {
    User(UserState),
    Session(SessionState),
    Regroup(RegroupState),
    Answer(Answer),
    /// From one node: how many actors are on a roll, and a page of them.
    Roll(usize, Vec<Identity>),
    /// Why a node has not done as it was asked.
    Trouble(String),
}

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct UserState {
    pub id: Option<Identity>,
    pub devices: Vec<DeviceState>,
    pub affiliations: Vec<Identity>,
    pub regroups: Vec<Identity>,
    pub calls: Vec<Identity>,
}

#[derive(Debug, Serialize, serde::Deserialize)]
pub struct DeviceState {
    pub client: String,
    pub contact: Box<str>,
    pub behind_core: bool,
    pub expires: Time,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct SessionState {
    pub id: Identity,
    pub affiliated_count: usize,
    pub affiliated: Option<Vec<Identity>>,
    /// The regroup or temporary group that it is a constituent of.
    pub parent: Option<Identity>,
    pub urgency: UrgencyState,
    pub call: Option<CallState>,
}

#[derive(Debug, Serialize, serde::Deserialize)]
pub struct UrgencyState {
    pub priority: Priority,
    pub by: Option<Identity>,
    pub expires: Option<Time>,
    pub alerts: Vec<Identity>,
}

#[derive(Debug, Serialize, serde::Deserialize)]
pub struct CallState {
    pub id: Identity,
    pub kind: Kind,
    pub priority: Priority,
    pub caller: Option<Identity>,
    pub began: Time,
    pub talker: Option<Identity>,
    pub part_of: Option<Identity>,
    pub participant_count: usize,
    pub invited_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub participants: Option<Vec<Identity>>,
}

#[derive(Debug, Serialize, serde::Deserialize)]
pub struct RegroupState {
    pub id: Identity,
    pub kind: std::borrow::Cow<'static, str>,
    /// A domain.
    pub controller: Option<String>,
    pub preconfigured: Option<Identity>,
    pub groups: Vec<Identity>,
    pub user_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub users: Option<Vec<Identity>>,
    pub emergency: bool,
}

impl Operation {
    /// `users`, if they are asked for.
    pub(super) fn list<'a>(self, users: impl Iterator<Item = &'a Identity>) -> Option<Vec<Identity>> {
        (self == Self::Describe).then(|| users.cloned().collect())
    }
}

impl Report {
    /// Puts the long lists in order and drops their repeats, which would hold up a shard.
    pub fn tidy(&mut self) {
        let lists = match self {
            Self::Session(it) => [it.affiliated.as_mut(), it.call.as_mut().and_then(|call| call.participants.as_mut())],
            Self::Regroup(it) => [it.users.as_mut(), None],
            _ => return,
        };
        for users in lists.into_iter().flatten() {
            users.sort_unstable();
            users.dedup();
        }
    }
}

pub(super) fn sorted<'a>(ids: impl Iterator<Item = &'a Identity>) -> Vec<Identity> {
    let mut ids: Vec<_> = ids.cloned().collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}

impl Context<'_> {
    pub(super) fn report(&mut self, operator: Operator, report: Report) {
        self.effects.push(Effect::Report(operator, report.into()));
    }
}

impl Request {
    /// A creation or removal that the operator asks for, under our participating `identity`. From the originating
    /// function on it is like that of any user.
    pub fn regroup_by_operator(body: RegroupBody, identity: &Identity) -> Self {
        let carried = Carried { preferences: Content::default().for_mcptt().preferences.into(), info: None };
        let regrouping = Regrouping { body, carried: carried.into(), asserted: identity.clone() };
        Self::Originate(UserProfile::of_operator(identity.clone()).into(), regrouping)
    }
}
