//! What a shard holds because it is part of a cluster.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::HashSet;

use super::letter::{Frame, Letter, Stand, Write};
use super::view::{Care, Cluster, View};
use crate::engine::Shard;
use crate::engine::work::{Job, Place, Progress};
use crate::mcptt::operator::{Operator, Report};
use crate::mcptt::transit::Setting;
use crate::mcptt::{ActorKey, Loss, Stored};
use crate::partition::{NodeId, PARTITIONS, Partition, Partitions};
use crate::sip::{Token, TransactionId};
use crate::table::HashMap;

/// Whether a partition that this node owns takes mail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    #[default]
    Open,
    /// Its records are being read.
    Loading,
    /// Its actors are being told what only others know.
    Gathering,
    /// Mail that was sent before this serial comes by way of the giver, and later mail must not overtake it.
    Awaiting(u64),
}

#[derive(Default)]
pub struct Ward {
    pub gate: Gate,
    /// Admission refuses new work while all wards together hold `limits.backlog` jobs.
    pub held: Vec<(Job, Place)>,
    /// An alert counts only while its user is affiliated, so these come back last.
    pub urgencies: Vec<(ActorKey, Stored)>,
}

/// What another node holds a [`Loan`](super::letter::Loan) for.
pub enum Lent {
    Operator(Operator),
    Progress(Progress),
}

pub struct Branch {
    pub cluster: Arc<Cluster>,
    pub view: Arc<View>,
    pub edition: u64,
    pub setting: Setting,
    pub wards: Box<[Ward]>,
    pub held: usize,
    /// The partitions that are about to be given away, and the writes of their actors.
    pub paused: Partitions,
    pub unwritten: Vec<Write>,
    /// Each ends when the node that has it is done, or has gone.
    pub lent: HashMap<Token, (NodeId, Lent)>,
    /// The server transactions that an actor has yet to answer, with its partition.
    pub asked: HashMap<TransactionId, Partition>,
    pub stands: HashMap<(NodeId, u8), Stand>,
    /// Not every shard of the cluster is known to have come as far as the map.
    pub is_unsettled: bool,
    /// The inputs about a loss that our actors have yet to take.
    pub repairs: usize,
    /// The partitions whose loss the actor that is running has yet to hear of.
    pub unheard: Partitions,
    /// The last few, each with its serial, and the latest first.
    pub losses: VecDeque<(u64, Arc<Loss>)>,
    /// For each node, and apart from them what is expendable.
    frames: BTreeMap<(NodeId, bool), Frame>,
    pub carries_actors: HashSet<NodeId>,
}

impl Branch {
    pub fn new(cluster: Arc<Cluster>, setting: Setting) -> Self {
        let (view, paused, unwritten, lent, asked, stands, unheard, losses, frames, carries_actors) =
            Default::default();
        Self {
            cluster,
            view,
            edition: 0,
            setting,
            wards: (0..PARTITIONS).map(|_| Ward::default()).collect(),
            held: 0,
            paused,
            unwritten,
            lent,
            asked,
            stands,
            is_unsettled: false,
            repairs: 0,
            unheard,
            losses,
            frames,
            carries_actors,
        }
    }

    pub fn ward(&mut self, partition: Partition) -> &mut Ward {
        &mut self.wards[usize::from(partition)]
    }

    pub fn gated(&self, test: impl Fn(Gate) -> bool) -> Partitions {
        Partitions::such_that(|partition| test(self.wards[usize::from(partition)].gate))
    }

    pub fn send(&mut self, to: NodeId, letter: &Letter) {
        let frame = self.frames.entry((to, matches!(letter, Letter::Received(..)))).or_default();
        self.setting.apply(|| frame.add(letter));
    }

    /// Returns whether it could be written.
    pub fn try_send(&mut self, to: NodeId, letter: &impl serde::Serialize) -> bool {
        let frame = self.frames.entry((to, false)).or_default();
        self.setting.apply(|| frame.try_add(letter)).is_ok()
    }

    pub fn broadcast(&mut self, letter: &Letter) {
        self.view.clone().others().for_each(|node| self.send(node.id, letter));
    }

    pub fn has_frames(&self) -> bool {
        !self.frames.is_empty()
    }

    /// Those with actors go last, since they wait for all that is sent before them.
    pub fn send_frames(&mut self) {
        let care = |&(to, is_expendable): &(NodeId, bool)| match (is_expendable, self.carries_actors.contains(&to)) {
            (true, _) => Care::Expendable,
            (false, true) => Care::Last,
            (false, false) => Care::Plain,
        };
        let mut frames: Vec<_> = std::mem::take(&mut self.frames).into_iter().collect();
        frames.sort_by_key(|(key, _)| care(key) == Care::Last);
        frames.into_iter().for_each(|(key, frame)| self.cluster.carrier.send(key.0, frame.seal(), care(&key)));
        self.carries_actors.clear();
    }

    /// All that it holds of work under way.
    pub fn len(&self) -> usize {
        self.held + self.unwritten.len() + self.lent.len() + self.asked.len() + self.repairs
    }
}

impl Shard {
    pub(super) fn branch(&mut self) -> &mut Branch {
        self.branch.as_mut().expect("only a shard of a cluster has business with other nodes")
    }

    pub(super) fn lend(&mut self, to: NodeId, lent: Lent) -> Token {
        let token = self.endpoint.token();
        self.branch().lent.insert(token, (to, lent));
        token
    }

    pub(super) fn pass_report(&mut self, token: Token, report: Report) {
        if let Some((_, Lent::Operator(operator))) = self.branch().lent.get(&token) {
            operator.0(report);
        }
    }

    pub(super) fn take_back(&mut self, token: Token) {
        if let Some((_, Lent::Progress(progress))) = self.branch().lent.remove(&token) {
            self.release(Some(progress));
        }
    }
}
