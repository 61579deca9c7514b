//! What the functions of a call say to each other, whether or not it travels as SIP.

mod content;
pub mod media;
pub mod ports;
mod priority;
pub mod terms;

use std::sync::Arc;

pub use content::{Commencement, Content, Payload};
pub use priority::{Priority, ResourcePriorities};

use super::{ActorKey, Answer, Function, System};
pub use crate::body::info::CallKind as Kind;
use crate::identity::Identity;
use crate::sip::{Flow, Method, put};

/// How the user part of a session identity (4.5) starts, at the function that controls a call and at a participating one.
pub const FOCUS_PREFIX: &str = "call-";
pub const MAPPED_PREFIX: &str = "session-";

/// An INVITE that asks for a new leg.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Invite {
    pub from: (System, Function),
    pub to: Function,
    /// Its `<mcptt-request-uri>`: a group or, for the terminating function, a user. For the originating function it is
    /// the user who calls, and the group is in the payload.
    pub subject: Identity,
    /// The session identity of the sender, if its Contact says that it is a focus.
    pub focus: Option<Arc<str>>,
    /// The session identity that it rejoins.
    pub session: Option<Arc<str>>,
    /// The way that a client's own request came. Our own focus is told it only if no core or proxy is on that way.
    pub flow: Option<Flow>,
    #[serde(with = "crate::sharing")]
    pub payload: Arc<Payload>,
}

impl Invite {
    pub fn actor(&self) -> ActorKey {
        match self.to {
            Function::Participating | Function::Terminating => ActorKey::User(self.subject.clone()),
            Function::Controlling | Function::NonControlling => {
                // A member reaches a temporary group through its constituent, and rejoins it there.
                let is_members =
                    self.focus.is_none() && (self.to == Function::NonControlling || self.session.is_some());
                ActorKey::Session(
                    self.payload.info.associated_group.as_ref().filter(|_| is_members).unwrap_or(&self.subject).clone(),
                )
            }
        }
    }
}

/// What passes along a leg after its INVITE.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Step {
    /// A provisional or final response to the INVITE.
    Answer(Answer),
    Change(Change),
    /// A provisional or final response to the oldest [`Step::Change`] that has no final one.
    Changed(Answer),
    Info(#[serde(with = "crate::sharing")] Arc<Payload>),
    /// CANCEL or BYE, with the mcptt-info body of a BYE.
    End(#[serde(with = "crate::sharing")] Option<Arc<Payload>>),
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Change {
    /// INVITE or UPDATE.
    #[serde(with = "super::transit::method")]
    pub method: Method,
    #[serde(with = "crate::sharing")]
    pub payload: Arc<Payload>,
    /// See [`crate::sip::Change::is_patient`].
    pub is_patient: bool,
}

/// The users in one constituent's part of a call, and those who ring. Neither is counted beyond two, since the release
/// policy asks no more. A controlling function sends none of either: in an INVITE or its 200 to ask for counts, and in a
/// BYE to say that the call has ended and is not split.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Headcount {
    pub present: u8,
    pub ringing: u8,
}

impl Headcount {
    /// It differs from every count, so that a report is due.
    pub const UNKNOWN: Self = Self { present: u8::MAX, ringing: 0 };

    pub fn new(present: usize, ringing: usize) -> Self {
        Self { present: present.min(2) as u8, ringing: ringing.min(2) as u8 }
    }

    pub fn parse(field: &str) -> Option<Self> {
        let (present, ringing) = field.split_once('+')?;
        Some(Self::new(present.trim().parse().ok()?, ringing.trim().parse().ok()?))
    }

    pub fn put(self, headers: &mut Vec<u8>) {
        put!(headers, "Mcpttd-Headcount: ", u32::from(self.present), "+", u32::from(self.ringing), "\r\n");
    }
}

/// P-Answer-State (RFC 4964).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum AnswerState {
    Unconfirmed,
    Confirmed,
}

/// What came of an INVITE that a user sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Established,
    Joined,
    Refused,
    /// Too few members answered, or a required one did not.
    Abandoned,
    Cancelled,
}

impl Fate {
    pub const fn name(self) -> &'static str {
        ["established", "joined", "refused", "abandoned", "cancelled"][self as usize]
    }
}
