//! A request for the floor, with its effective priority (4.1.1.4).

use super::message::{Field, Indicator, Kind, Message, Track};
use crate::body::floor::Talker;
use crate::identity::Identity;
use crate::mcptt::call::Priority;
use crate::media::audience::Seat;
use crate::media::output::Wait;
use crate::time::Time;

const URGENCIES: [(Priority, u16); 3] = [
    (Priority::Emergency, Indicator::EMERGENCY),
    (Priority::ImminentPeril, Indicator::IMMINENT_PERIL),
    (Priority::Normal, Indicator::NORMAL),
];

#[derive(Clone, Debug)]
pub struct Claim {
    pub seat: Seat,
    pub user: Identity,
    pub track: Option<Track>,
    /// The seat is that of a constituent, and only the track tells its members apart.
    pub is_delegated: bool,
    pub urgency: Priority,
    pub priority: u8,
    pub may_queue: bool,
    /// What its voice is to be sent under.
    pub ssrc: u32,
    /// As it came, for the fields that are passed on.
    pub request: Message,
    /// Its user believes that it has the floor, by a 200 or from before a merge. So it is revoked, and never queued.
    pub is_talking: bool,
    /// No client waits to ask again, so a grant is repeated (T20).
    pub is_unattended: bool,
    pub asked: Time,
    pub wait: Wait,
}

impl Claim {
    /// With the lowest priority, and no place in a queue.
    pub fn new(seat: Seat, user: Identity, request: Message, now: Time) -> Self {
        Self {
            seat,
            user,
            track: request.track(),
            is_delegated: false,
            urgency: Priority::Normal,
            priority: 0,
            may_queue: false,
            ssrc: request.ssrc,
            request,
            is_talking: false,
            is_unattended: false,
            asked: now,
            wait: Wait::None,
        }
    }

    /// The request that a constituent would have sent for one who talked before the merge.
    pub fn request_of(talker: &Talker) -> Message {
        let Talker { may_queue, participant_type, references, .. } = talker.clone();
        Message::new(Kind::Request)
            .with(Field::User, talker.user.as_str().as_bytes())
            .with(Field::Priority, &[talker.priority, 0])
            .with_number(Field::Indicator, talker.indicator)
            .with_audio_ssrc(talker.ssrc)
            .along(Some(&Track { may_queue, participant_type, references }))
    }

    pub fn to_talker(&self, track: Track) -> Talker {
        let Track { may_queue, participant_type, references } = track;
        let (user, indicator) = (self.user.clone(), Self::indicator_of(self.urgency));
        let Self { ssrc, priority, .. } = *self;
        Talker { user, is_dual: false, ssrc, priority, may_queue, participant_type, references, indicator }
    }

    pub fn indicator_of(urgency: Priority) -> u16 {
        URGENCIES.into_iter().find(|(known, _)| *known == urgency).map_or(0, |(_, bit)| bit)
    }

    pub fn urgency_of(indicator: u16) -> Priority {
        URGENCIES.into_iter().find(|(_, bit)| indicator & bit != 0).map_or(Priority::Normal, |(urgency, _)| urgency)
    }

    /// Whether a message from `seat` along `track` is from the user of this claim.
    pub fn is_of(&self, seat: Seat, track: Option<&Track>) -> bool {
        // Only the last reference is the constituent's own. An implicit request has none, and is that of any member.
        let last = |track: Option<&Track>| track?.references.last().copied();
        let own = last(self.track.as_ref()).filter(|_| self.is_delegated);
        self.seat == seat && own.is_none_or(|own| last(track) == Some(own))
    }

    pub fn repeats(&self, earlier: &Self) -> bool {
        earlier.is_of(self.seat, self.track.as_ref()) && self.is_of(earlier.seat, earlier.track.as_ref())
    }

    /// Among equals, one who is talking goes on.
    pub fn rank(&self) -> (Priority, u8, bool) {
        (self.urgency, self.priority, self.is_talking)
    }

    /// Tells the others that this claim is granted (6.3.4.4.2 step 3).
    pub fn taken(&self) -> Message {
        let taken = Message::new(Kind::Taken).with(Field::GrantedParty, self.user.as_str().as_bytes());
        let places = [Field::Location, Field::Locations].into_iter();
        places
            .filter_map(|field| Some((field, self.request.get(field)?)))
            .fold(taken.with_audio_ssrc(self.ssrc), |taken, (field, place)| taken.with(field, place))
    }
}
