//! A group's document.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use crate::table::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::body::info::CallKind;
use crate::identity::Identity;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum GroupKind {
    #[default]
    Prearranged,
    Chat,
}

impl From<GroupKind> for CallKind {
    fn from(kind: GroupKind) -> Self {
        if kind == GroupKind::Chat { Self::Chat } else { Self::Prearranged }
    }
}

/// What becomes of a call whose required members have not answered when TNG1 ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum OnTimeout {
    #[default]
    Proceed,
    Abandon,
}

/// Some of a group's members. With none given, all of them.
pub type Circle = Option<HashSet<Identity>>;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub id: Identity,
    #[serde(default)]
    pub kind: GroupKind,
    #[serde(default)]
    pub disabled: bool,
    #[serde(default)]
    pub preconfigured_only: bool,
    #[serde(default)]
    pub members: HashSet<Identity>,
    /// The groups that a temporary group is made of. It has no members of its own.
    #[serde(default)]
    pub constituents: Vec<Identity>,
    /// Those whose answer TNG1 waits for, if they are affiliated.
    #[serde(default)]
    pub required: HashSet<Identity>,
    /// Those without whose affiliation no call starts.
    #[serde(default)]
    pub affiliation_required: HashSet<Identity>,
    pub initiators: Circle,
    pub joiners: Circle,
    pub conference_subscribers: Circle,
    /// `<user-priority>`, for a place in a full call and for the floor.
    #[serde(default)]
    pub priorities: HashMap<Identity, u8>,
    /// Those who are never given the floor.
    #[serde(default)]
    pub receive_only: HashSet<Identity>,
    /// Each request takes the floor from the talker.
    #[serde(default)]
    pub audio_cut_in: bool,
    /// T4 of TS 24.380.
    #[serde(default, with = "humantime_serde")]
    pub hang_time: Option<Duration>,
    #[serde(default = "yes")]
    pub emergency_calls: bool,
    #[serde(default = "yes")]
    pub imminent_peril_calls: bool,
    #[serde(default = "yes")]
    pub emergency_alerts: bool,
    /// An encoding name, which calls use in place of AMR-WB if it is offered.
    pub codec: Option<Box<str>>,
    pub max_participants: Option<NonZeroU32>,
    #[serde(default)]
    pub minimum_affiliated: u32,
    #[serde(default = "one")]
    pub minimum_to_start: u32,
    /// TNG1.
    #[serde(default = "five_seconds", with = "humantime_serde")]
    pub acknowledgement_timeout: Duration,
    #[serde(default)]
    pub on_acknowledgement_timeout: OnTimeout,
    /// TNG3.
    #[serde(default = "one_hour", with = "humantime_serde")]
    pub max_duration: Duration,
    #[serde(default)]
    pub ends_with_initiator: bool,
}

impl Group {
    /// A group with every default.
    pub fn new(id: Identity) -> Self {
        super::with_defaults(&id)
    }

    /// The rules of this group's part in a call on a temporary group. Those that name members stay its own.
    pub fn under(self: Arc<Self>, temporary: Option<&Self>) -> Arc<Self> {
        let Some(temporary) = temporary else { return self };
        Arc::new(Self {
            id: self.id.clone(),
            constituents: Vec::new(),
            required: self.required.clone(),
            affiliation_required: self.affiliation_required.clone(),
            initiators: self.initiators.clone(),
            joiners: self.joiners.clone(),
            conference_subscribers: self.conference_subscribers.clone(),
            priorities: self.priorities.clone(),
            receive_only: self.receive_only.clone(),
            max_participants: self.max_participants.into_iter().chain(temporary.max_participants).min(),
            // No constituent knows how many the others have.
            minimum_affiliated: 0,
            minimum_to_start: 1,
            ..temporary.clone()
        })
    }

    pub fn lets(circle: &Circle, user: &Identity) -> bool {
        circle.as_ref().is_none_or(|circle| circle.contains(user))
    }

    pub fn priority(&self, user: &Identity) -> Option<u8> {
        self.priorities.get(user).copied()
    }

    /// The highest floor priority that a user may have. In a group that gives priorities, one who has none has the lowest.
    pub fn floor_ceiling(&self, user: &Identity) -> Option<u8> {
        (!self.priorities.is_empty()).then(|| self.priority(user).unwrap_or(0))
    }

    /// Each user whom a key other than `members` names, with that key.
    pub(super) fn named_users(&self) -> impl Iterator<Item = (&'static str, &Identity)> {
        let lists = [
            ("required", Some(&self.required)),
            ("affiliation_required", Some(&self.affiliation_required)),
            ("receive_only", Some(&self.receive_only)),
            ("initiators", self.initiators.as_ref()),
            ("joiners", self.joiners.as_ref()),
            ("conference_subscribers", self.conference_subscribers.as_ref()),
        ];
        let listed =
            lists.into_iter().flat_map(|(key, users)| users.into_iter().flatten().map(move |user| (key, user)));
        listed.chain(self.priorities.keys().map(|user| ("priorities", user)))
    }
}

fn yes() -> bool {
    true
}

fn one() -> u32 {
    1
}

fn five_seconds() -> Duration {
    Duration::from_secs(5)
}

fn one_hour() -> Duration {
    Duration::from_secs(3600)
}
