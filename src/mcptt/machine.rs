//! What goes into a procedure and what comes out.

use std::sync::Arc;
use std::time::Duration;

use super::call::media::{FloorReport, MediaEvent};
use super::call::{Fate, Invite, Kind, Step};
use super::history::Entry;
use super::operator::{Operation, Operator, Report};
use super::regroup::{Constituent, Notice};
use super::session::Regrouped;
use super::transit::{Leaver, Newcomer};
use super::user::Addressee;
use super::{Answer, Census, Function, Loss, Request, Service, Stored, System, Watch};
use crate::body::alias::AliasDocument;
use crate::body::conference::ConferenceInfo;
use crate::body::presence::Presence;
use crate::identity::Identity;
use crate::sip::{Body, Invitation, Listener, Offer, Outgoing, Token, TransactionId};
use crate::store::Key;
use crate::time::Time;

/// The state of one user, group session or regroup. After each input its driver asks for the deadline, and drops it if
/// it is idle.
pub trait Machine {
    fn handle(&mut self, input: Input, cx: &mut Context<'_>);
    /// When it wants [`Input::Alarm`].
    fn deadline(&self) -> Option<Time>;
    /// Whether a new machine would be no different.
    fn is_idle(&self) -> bool;
    fn census(&self) -> Census;
    /// Whether all that it causes goes first, as in an emergency.
    fn is_urgent(&self) -> bool {
        false
    }
    /// How many machines take each large step together with this one, itself included.
    fn abreast(&self) -> usize {
        1
    }
    /// All of it, unless it is tied to this node for now.
    fn as_leaver(&self) -> Option<Leaver<'_>> {
        None
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum ActorKey {
    User(Identity),
    Session(Identity),
    Regroup(Identity),
    /// That of a partner which is probed, by its controlling identity.
    Partner(Identity),
}

impl ActorKey {
    pub const KINDS: [&str; 4] = ["user", "session", "regroup", "partner"];

    /// A position in [`Self::KINDS`].
    pub fn kind(&self) -> usize {
        match self {
            Self::User(_) => 0,
            Self::Session(_) => 1,
            Self::Regroup(_) => 2,
            Self::Partner(_) => 3,
        }
    }

    pub fn id(&self) -> &Identity {
        let (Self::User(id) | Self::Session(id) | Self::Regroup(id) | Self::Partner(id)) = self;
        id
    }
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Input {
    Request(Box<Request>, Box<Responder>),
    Answer(Cookie, Answer),
    Watch(Box<Watch>, Link),
    Signal(Token, Signal),
    Invite(Box<Invite>, Link),
    Step(Token, Step),
    /// One copy of a fan-out, for a user.
    Notice(#[serde(with = "crate::sharing")] Arc<Notice>),
    /// From a regroup to the session of a constituent group.
    Regrouped(Regrouped),
    /// From the session of a constituent group to its regroup.
    Constituent(Identity, Constituent),
    /// From the session of a regroup to that regroup: whether it is in an emergency.
    Emergency(bool),
    Floor(FloorReport),
    /// To a regroup: every copy of this fan-out has been answered or given up.
    Told(Token),
    /// Whether the write of a [`Context::save`] is stored.
    Saved(Token, bool),
    /// A record of this machine's, at a start.
    #[serde(skip)]
    Restore(Box<Stored>),
    #[serde(skip)]
    Operate(Operation, Operator),
    /// It has panicked. It must keep what lasts, and end or refuse all else.
    Rebuild,
    Alarm,
    #[serde(skip)]
    Lost(Arc<Loss>),
    /// To a user, from the owner of this group or alias, which lists the user and may be wrong. To the owner of an
    /// alias, once it has come back from its record.
    Doubt(Identity),
    /// For its driver alone.
    #[serde(skip)]
    Move(Move),
}

/// What becomes of an actor when its partition changes hands.
#[derive(Debug)]
pub enum Move {
    /// It is to go to the new owner as soon as it can.
    Leave,
    Arrive(Newcomer),
    /// Another comes back from the record in its place.
    Evict,
}

/// Whoever waits for the answer to an input.
pub enum Asker {
    Request(Responder),
    Watch(Link),
    Invite(Link, Function),
}

impl Input {
    /// Answers for a machine that cannot be had.
    pub fn refuse(self, answer: Answer, cx: &mut Context<'_>) {
        match self {
            Self::Restore(stored) => cx.discard(stored.key),
            other => other.asker().into_iter().for_each(|asker| asker.refuse(answer.clone(), cx)),
        }
    }

    /// A copy, if it is news that nobody would send again and that does no harm twice.
    pub fn spare(&self) -> Option<Self> {
        match self {
            Self::Notice(notice) => Some(Self::Notice(notice.clone())),
            Self::Regrouped(change) => Some(Self::Regrouped(change.clone())),
            &Self::Emergency(holds) => Some(Self::Emergency(holds)),
            &Self::Saved(id, is_stored) => Some(Self::Saved(id, is_stored)),
            &Self::Signal(id, Signal::End) => Some(Self::Signal(id, Signal::End)),
            _ => None,
        }
    }

    pub fn asker(&self) -> Option<Asker> {
        match self {
            Self::Request(_, responder) => Some(Asker::Request(Responder::clone(responder))),
            Self::Watch(_, link) => Some(Asker::Watch(link.clone())),
            Self::Invite(invite, link) => Some(Asker::Invite(link.clone(), invite.to)),
            _ => None,
        }
    }
}

impl Asker {
    pub fn refuse(self, answer: Answer, cx: &mut Context<'_>) {
        match self {
            Self::Request(responder) => cx.answer(responder, answer),
            Self::Watch(link) => cx.signal(&link, Signal::Refused(answer)),
            Self::Invite(link, by) => cx.step(&link, by, Step::Answer(answer)),
        }
    }
}

/// Comes back with an answer, to say what was asked.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Cookie {
    /// The affiliation to this group.
    Membership(Identity),
    /// The activation of this functional alias.
    Alias(Identity),
    /// A request that is passed on for somebody else.
    Forward(Token),
    /// A notice to this device. Unless it was owed, only a failure comes back.
    Notice(#[serde(with = "crate::sharing")] Arc<Notice>, Addressee),
    /// A request from one role of a regroup to the next.
    Letter(Token),
    /// The answer is of no interest.
    Nothing,
}

/// Where the one answer to a request goes.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Responder {
    Sip(TransactionId),
    Actor(ActorKey, Cookie),
    #[serde(skip)]
    Operator(Operator),
    /// An earlier request, whose answer is ready and waits only for this one to end.
    Then(Box<(Responder, Answer)>),
    Nobody,
}

/// One end of a dialog. Both ends know it by the same ID.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Link {
    pub id: Token,
    pub peer: Peer,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Peer {
    Sip,
    Actor(ActorKey),
}

/// What passes along a [`Link`].
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Signal {
    Accepted,
    Refused(Answer),
    Notify(Document),
    /// The subscriber is owed the whole state.
    Refresh,
    End,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Document {
    Presence(Arc<Presence>),
    Aliases(Arc<AliasDocument>),
    /// One that no procedure reads, so that all who get it can share its bytes.
    Rendered(Body),
    /// `has_more` if the rest of the same state follows.
    Conference {
        state: ConferenceInfo,
        by: Function,
        to: Identity,
        has_more: bool,
    },
}

/// Something that happened, for the metrics.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    Call(Kind, Fate),
    /// From an INVITE to its 200.
    SetUp(Kind, Duration),
    FanOut(usize),
    /// Whether the user is now in any call of a partner. It is for a drain to know.
    Abroad(bool),
    /// In token mode, the public identities of the user have changed. It is for the other nodes to know.
    Bound,
}

#[derive(Debug)]
pub enum Effect {
    Request(System, Box<Request>, Cookie),
    Answer(Responder, Answer),
    Watch(System, Box<Watch>, Token),
    Signal(Link, Signal),
    Invite(System, Box<Invite>, Token),
    /// An INVITE to a device. It does not overtake a request under the second token, such as the notice of its regroup.
    Ring(Token, Box<Invitation<Offer>>, Token),
    /// In the name of this function of ours.
    Step(Link, Function, Step),
    Media(MediaEvent),
    Note(Note),
    Record(Box<Entry>),
    Report(Operator, Box<Report>),
    /// To an actor of this system.
    Post(ActorKey, Input),
    /// To many users of this system at once. [`Input::Told`] comes back with the token, if there is one.
    FanOut(Arc<[Identity]>, Arc<Notice>, Option<Token>),
    /// The new value of a record, or none to delete it. [`Input::Saved`] comes back with the token, if there is one.
    Write(Key, Option<Vec<u8>>, Option<Token>),
    /// To a device. Requests with one token go one at a time.
    Send(Outgoing, Token, Cookie),
}

impl Effect {
    /// Whether it holds although its machine went on to panic. That may have had no time to note a dialog which it was
    /// opening, and so could never end it. A regroup counts the answers to its claims, and the spare claim gets one.
    pub fn outlives_panic(&self) -> bool {
        match self {
            Self::Ring(..) | Self::Invite(..) | Self::Watch(..) => false,
            Self::Post(_, Input::Constituent(_, news)) => matches!(news, Constituent::Joined(_)),
            _ => true,
        }
    }
}

pub struct Context<'a> {
    pub now: Time,
    pub service: &'a Service,
    pub listeners: &'a [Listener],
    /// While it is, changes are refused.
    pub is_store_down: bool,
    pub effects: &'a mut Vec<Effect>,
    pub tokens: &'a mut dyn FnMut() -> Token,
}

impl Context<'_> {
    pub fn token(&mut self) -> Token {
        (self.tokens)()
    }

    pub fn request(&mut self, to: System, request: Request, cookie: Cookie) {
        self.effects.push(Effect::Request(to, Box::new(request), cookie));
    }

    pub fn answer(&mut self, responder: Responder, answer: impl Into<Answer>) {
        self.effects.push(Effect::Answer(responder, answer.into()));
    }

    /// Subscribes at the system of the subject.
    pub fn watch(&mut self, watch: Watch) -> Link {
        self.watch_at(self.service.system_of(&watch.subject), watch)
    }

    pub fn watch_at(&mut self, system: System, watch: Watch) -> Link {
        let peer = if system == System::Home { Peer::Actor(watch.actor()) } else { Peer::Sip };
        let id = self.token();
        self.effects.push(Effect::Watch(system, Box::new(watch), id));
        Link { id, peer }
    }

    pub fn signal(&mut self, link: &Link, signal: Signal) {
        self.effects.push(Effect::Signal(link.clone(), signal));
    }

    pub fn invite(&mut self, system: System, invite: Invite) -> Link {
        let peer = if system == System::Home { Peer::Actor(invite.actor()) } else { Peer::Sip };
        let id = self.token();
        self.effects.push(Effect::Invite(system, Box::new(invite), id));
        Link { id, peer }
    }

    pub fn step(&mut self, link: &Link, by: Function, step: Step) {
        self.effects.push(Effect::Step(link.clone(), by, step));
    }

    pub fn media(&mut self, event: MediaEvent) {
        if self.service.policy.media.is_relayed {
            self.effects.push(Effect::Media(event));
        }
    }

    pub fn note(&mut self, note: Note) {
        self.effects.push(Effect::Note(note));
    }

    pub fn post(&mut self, to: ActorKey, input: Input) {
        self.effects.push(Effect::Post(to, input));
    }
}
