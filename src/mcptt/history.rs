//! The records of calls, regroups and alerts. The names of the fields are those of docs/records.md.

use std::collections::BTreeSet;

use serde::Serialize;

use super::call::{Kind, Priority};
use super::{Context, Effect};
use crate::identity::Identity;
use crate::time::Time;

/// The most users that one record names, which bounds the memory of the records that wait for the disk.
pub const MAX_NAMED: usize = 1000;

#[derive(Debug, Serialize)]
pub struct Entry {
    time: Time,
    id: Identity,
    #[serde(flatten)]
    event: Event,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Event {
    Call(CallHistory),
    Regroup {
        by: Option<Identity>,
        preconfigured: Option<Identity>,
        groups: Vec<Identity>,
        user_count: usize,
        users: Vec<Identity>,
    },
    RegroupEnd {
        by: Option<Identity>,
    },
    Alert {
        user: Identity,
        client: Option<String>,
    },
    AlertEnd {
        user: Identity,
        by: Option<Identity>,
    },
}

#[derive(Debug, Serialize)]
pub struct CallHistory {
    pub kind: Kind,
    pub caller: Option<Identity>,
    pub client: Option<String>,
    /// Only of a private or first-to-answer call.
    pub called: Vec<Identity>,
    pub began: Time,
    pub answered: Option<Time>,
    /// The highest that it had.
    pub priority: Priority,
    /// The last regroup or temporary group that it was merged into.
    pub part_of: Option<Identity>,
    pub talk_bursts: u32,
    pub peak_participants: usize,
    pub participants: BTreeSet<Identity>,
}

impl Context<'_> {
    pub(super) fn keeps_records(&self) -> bool {
        self.service.policy.keeps_records
    }

    pub(super) fn record(&mut self, id: &Identity, event: Event) {
        self.effects.push(Effect::Record(Box::new(Entry { time: self.now, id: id.clone(), event })));
    }
}
