//! What waits on a shard, and what shards send each other.

use std::sync::Arc;

use bytes::Bytes;

use super::cluster::{Loan, News};
use super::load::Charge;
use crate::identity::Identity;
use crate::lanes::Lane;
use crate::mcptt::{ActorKey, Cookie, Input, Notice};
use crate::partition::NodeId;
use crate::sip::{Command, Flow, Message, Reply, Token, TransactionId};
use crate::time::Time;

pub enum Job {
    One(ActorKey, Input),
    /// The failure of one copy of a fan-out, which is not over until the user has taken note of it.
    Part(ActorKey, Input, Progress),
    /// This shard's share of a fan-out.
    Many(Vec<Identity>, Arc<Notice>, Progress),
}

/// Where a job stands in the queue.
#[derive(Clone, Copy)]
pub struct Place {
    pub lane: Lane,
    pub since: Time,
    /// What admission has charged for it.
    pub charge: Charge,
}

impl Place {
    pub fn new(lane: Lane, since: Time) -> Self {
        Self { lane, since, charge: Charge::default() }
    }
}

pub struct FanOut {
    pub began: Time,
    /// Who is to hear that it is over, and by which token.
    pub sender: Option<(ActorKey, Token)>,
    /// The whole, if this is one shard's share of it.
    pub whole: Option<Progress>,
    /// The whole, if that is on another node.
    pub loan: Option<Loan>,
}

/// Each part of a fan-out holds a copy, and whoever lets go of the last one knows that it is over.
pub type Progress = Arc<FanOut>;

/// One input on its way into an actor.
pub struct Delivery {
    pub slot: u32,
    pub input: Input,
    pub lane: Lane,
    pub progress: Option<Progress>,
}

/// Who waits for the outcome of a client transaction.
pub struct Pending {
    pub actor: ActorKey,
    pub cookie: Cookie,
    pub progress: Option<Progress>,
}

pub enum Mail {
    /// Received on another shard's socket.
    Message(Box<(Message, Flow)>),
    Unread(Bytes, Flow),
    /// The answers of a [`FarEnd`](super::far_end::FarEnd), and the end of each.
    Simulated(Bytes, Vec<usize>, Flow),
    Job(Job, Place),
    Respond(TransactionId, Box<Reply>),
    Command(Token, Box<Command>),
    Undeliverable(TransactionId),
    /// From this node of the cluster, or with 0 from a thread of our own.
    Cluster(NodeId, Vec<News>),
}
