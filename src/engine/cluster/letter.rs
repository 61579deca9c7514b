//! What nodes send each other: the typed mail of shards, in MessagePack with the names of its fields.
//!
//! A later release may add a field that has a default. Any other change needs a new [`FORMAT`], which that release must
//! speak beside this one for a rolling upgrade to work.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::inquiry::Inquiry;
use super::map::Map;
use super::view::{Care, Carrier};
use crate::engine::load::Charge;
use crate::identity::Identity;
use crate::lanes::Lane;
use crate::mcptt::call::Step;
use crate::mcptt::operator::{Operation, Operator, Report};
use crate::mcptt::transit::{Leaver, Newcomer};
use crate::mcptt::{ActorKey, Answer, Function, Input, Notice, Registration, Request, Responder, Signal};
use crate::partition::Partitions;
use crate::sharing;
use crate::sip::{Flow, Token, TransactionId};
use crate::store::Key;

pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub enum Letter {
    Job(ActorKey, Input, Postage),
    /// These two are jobs of the operator, whose reports come back under a token.
    Operate(ActorKey, Operation, Token, Postage),
    Ask(Box<Request>, Token, Postage),
    FanOut(Vec<Identity>, #[serde(with = "sharing")] Arc<Notice>, Token, Postage),
    /// With the serial of the last map that it has heard of.
    #[serde(skip_serializing)]
    Actor(ActorKey, u64, Newcomer),
    /// What is left of a job whose request names something that this node does not have.
    #[serde(skip)]
    Unreadable(ActorKey, Responder),
    Write(Write),
    /// These three are for a transaction or a dialog of the node that they go to.
    Respond(TransactionId, Answer),
    Step(Token, Function, Step),
    Signal(Token, Signal),
    /// A message that belongs to the node that it goes to, and one that must leave by a socket there.
    Received(Bytes, Flow),
    Packet(Bytes, Flow, Option<TransactionId>),
    Undeliverable(TransactionId),
    Inquiry(Inquiry, Token),
    Report(Token, Box<Report>),
    Returned(Token),
    Map(Box<Map>),
    Stand(u8, Stand),
    /// In token mode, what the way in must know on every node.
    Bound(Identity, Vec<Identity>),
    Registered(Box<Registration>),
}

/// [`Letter::Actor`], as it is written.
#[derive(Serialize)]
pub enum Farewell<'a> {
    Actor(&'a ActorKey, u64, Leaver<'a>),
}

/// Whom a letter is for, if the rest of it cannot be read.
#[derive(Deserialize)]
enum Address {
    Job(ActorKey, IgnoredAny, IgnoredAny),
    Actor(ActorKey, IgnoredAny, IgnoredAny),
}

/// Who waits for the answer, if a letter is a request.
#[derive(Deserialize)]
enum Asking {
    Job(ActorKey, Asker, IgnoredAny),
}

#[derive(Deserialize)]
enum Asker {
    Request(IgnoredAny, Responder),
}

/// The lane, what admission has charged, and whether the giver of the partition passes it on. Every job has one, so it
/// goes without names.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Postage(pub Lane, pub Option<Charge>, pub bool);

/// From an actor that is not with the owner of its partition.
#[derive(Serialize, Deserialize)]
pub struct Write {
    pub actor: ActorKey,
    /// That of the partition.
    pub life: u64,
    pub key: Key,
    pub value: Option<Bytes>,
    pub awaited: Option<Token>,
    #[serde(default)]
    pub lane: Lane,
}

/// How far one shard has come. Each is the serial of a map, and follows all the mail that it speaks of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stand {
    /// It sends by this map.
    pub seen: u64,
    /// Its actors have told those that came back with this map what they need to know.
    pub repaired: u64,
    /// It has had all mail that was sent by an earlier map, and has passed it on.
    pub passed: u64,
}

/// Letters for one node, each after its length, so that one which cannot be read spoils no other.
#[derive(Default)]
pub struct Frame {
    bytes: Vec<u8>,
    shared: sharing::Table,
}

impl Frame {
    /// For a letter that names nothing of a node's own.
    pub fn of(letter: &Letter) -> Bytes {
        let mut frame = Self::default();
        frame.add(letter);
        frame.seal()
    }

    pub fn add(&mut self, letter: &Letter) {
        if let Err(error) = self.try_add(letter) {
            tracing::error!(%error, "mail for another node cannot be written");
        }
    }

    pub fn try_add(&mut self, letter: &impl Serialize) -> Result<(), rmp_serde::encode::Error> {
        let start = self.bytes.len();
        self.bytes.extend([0; 4]);
        let outcome = self.shared.lend(|| rmp_serde::encode::write_named(&mut self.bytes, letter));
        let length = (self.bytes.len() - start - 4) as u32;
        self.bytes[start..start + 4].copy_from_slice(&length.to_le_bytes());
        outcome.inspect_err(|_| {
            self.bytes.truncate(start);
            self.shared.forget();
        })
    }

    pub fn seal(self) -> Bytes {
        self.bytes.into()
    }

    /// Returns the partitions whose mail could not be read.
    pub fn read(mut bytes: &[u8], mut take: impl FnMut(Letter)) -> Partitions {
        let (mut shared, mut spoiled) = (sharing::Table::default(), Vec::new());
        while let Some((length, rest)) = bytes.split_first_chunk() {
            let (letter, rest) = rest.split_at(rest.len().min(u32::from_le_bytes(*length) as usize));
            match shared.lend(|| rmp_serde::from_slice(letter)) {
                Ok(letter) => take(letter),
                Err(error) => {
                    tracing::error!(%error, "mail from another node cannot be read; do their files differ?");
                    if let Ok(Asking::Job(to, Asker::Request(_, responder), _)) = rmp_serde::from_slice(letter) {
                        take(Letter::Unreadable(to, responder));
                    } else if let Ok(Address::Job(to, ..) | Address::Actor(to, ..)) = rmp_serde::from_slice(letter) {
                        spoiled.push(to.id().partition());
                    }
                }
            }
            bytes = rest;
        }
        spoiled.into_iter().collect()
    }
}

/// Stands for an operator or a fan-out of the node that made the token, which hears when this is dropped.
pub struct Loan(pub Token, pub Arc<dyn Carrier>);

impl Loan {
    pub fn into_operator(self) -> Operator {
        Operator(Arc::new(move |report| self.tell(&Letter::Report(self.0, report.into()))))
    }

    fn tell(&self, letter: &Letter) {
        self.1.send(self.0.node(), Frame::of(letter), Care::Plain);
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.tell(&Letter::Returned(self.0));
    }
}
