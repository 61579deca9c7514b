//! What the procedures and the media plane tell each other.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::Priority;
use super::ports::{Access, Ports};
use super::terms::Codec;
use crate::body::floor::Talker;
use crate::identity::Identity;
use crate::sip::Token;
use crate::sip::sdp::Sdp;

#[derive(Clone, Debug)]
pub struct MediaPolicy {
    /// Without it, descriptions name ports on which nothing listens.
    pub is_relayed: bool,
    pub ports: Ports,
    /// Where more ports may be found.
    pub range: RangeInclusive<u16>,
    /// What to listen on, if the advertised address is not of this machine.
    pub fallback: IpAddr,
    pub floor: FloorPolicy,
}

/// The timers and counters of TS 24.380 clause 11, and what it leaves to the operator.
#[derive(Clone, Copy, Debug)]
pub struct FloorPolicy {
    /// T1.
    pub end_of_media: Duration,
    /// T2.
    pub stop_talking: Duration,
    /// T3.
    pub grace: Duration,
    /// T4, for a group that has none of its own.
    pub hang_time: Duration,
    /// T7 and C7.
    pub idle_interval: Duration,
    pub idle_count: u8,
    /// T8.
    pub revoke_interval: Duration,
    /// T20 and C20.
    pub granted_interval: Duration,
    pub granted_count: u8,
    pub queue_length: usize,
    /// The lowest priority that takes the floor from a lower one.
    pub preemptive_priority: u8,
    /// How long after its first packet the first burst is still played to one who answers.
    pub buffer: Duration,
}

/// What holds for a whole call.
#[derive(Clone, Debug)]
pub struct Rules {
    /// That of its floor control. It also tells this call from the group's next.
    pub ssrc: u32,
    pub codec: Codec,
    /// That of our offers.
    pub payload_type: u8,
    pub is_duplex: bool,
    pub is_broadcast: bool,
    pub is_temporary: bool,
    /// Its members are invited, and some may answer after the caller has begun to talk.
    pub invites: bool,
    /// Audio cut-in: each request takes the floor.
    pub cuts_in: bool,
    /// T4, if it ends the call.
    pub hang_time: Option<Duration>,
}

/// Who is at the far end of a leg.
#[derive(Clone, Debug)]
pub enum Party {
    /// `ceiling` is the highest floor priority that its group allows it.
    Client {
        may_talk: bool,
        ceiling: Option<u8>,
        participant_type: Option<Arc<str>>,
    },
    /// If it `vouches`, it calls a request an emergency only for a user who is in one.
    Constituent {
        may_talk: bool,
        vouches: bool,
    },
    Controller,
}

impl Party {
    pub fn is_server(&self) -> bool {
        !matches!(self, Self::Client { .. })
    }
}

/// Both ends of a leg's media.
#[derive(Clone, Debug)]
pub struct Connection {
    /// The far end's, if it gave one.
    pub description: Option<Sdp>,
    pub access: Access,
}

/// What our answer has said to one (TS 24.380 14.3.4 to 14.3.6).
#[derive(Clone, Copy, Debug)]
pub struct ImplicitRequest {
    pub ssrc: u32,
    pub is_granted: bool,
}

/// Raised wherever a clause says to interact with the media plane. A leg is known by the ID of its link.
#[derive(Clone, Debug)]
pub enum MediaEvent {
    Opened(Box<Rules>),
    Joined {
        leg: Token,
        user: Identity,
        party: Party,
        connection: Connection,
        request: Option<ImplicitRequest>,
        is_invited: bool,
    },
    Changed {
        leg: Token,
        connection: Connection,
        request: Option<ImplicitRequest>,
    },
    /// The caller has been answered. Other functions of a temporary group may have yet to answer.
    Started {
        awaits_others: bool,
    },
    Prioritised(Priority),
    /// This user has asked for the call's present priority.
    Endangered(Identity),
    /// From now on, and until this leg has left, the floor is that of the controlling function at its far end.
    Merged {
        leg: Token,
    },
    /// A constituent that has been merged has a talker.
    FloorRequested {
        leg: Token,
        talker: Talker,
    },
    /// Every constituent has answered, and named its talkers.
    AllAnswered,
    Left {
        leg: Token,
    },
    Closed,
    /// A participating function has joined its client's leg to that of a partner's focus, or changed it.
    Bridged {
        leg: Token,
        sides: Box<[Connection; 2]>,
        ssrc: u32,
    },
    Unbridged {
        leg: Token,
    },
    /// The actor has lost its state, and with it its calls.
    Lost,
}

impl MediaEvent {
    pub fn leg(&self) -> Option<Token> {
        match self {
            Self::Joined { leg, .. }
            | Self::Changed { leg, .. }
            | Self::Merged { leg }
            | Self::FloorRequested { leg, .. }
            | Self::Left { leg } => Some(*leg),
            _ => None,
        }
    }
}

/// From the media plane to a session. `call` is [`Rules::ssrc`].
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum FloorReport {
    /// Who holds the floor, of those whose requests come to us.
    Talker {
        call: u32,
        talker: Option<Talker>,
    },
    /// T4 has expired, while the call had this priority.
    Inactive {
        call: u32,
        priority: Priority,
    },
    Failed {
        call: u32,
    },
}
