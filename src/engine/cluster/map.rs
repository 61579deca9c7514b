//! Which nodes there are, and which has each partition. It is one key in etcd, which nodes change by compare-and-swap.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::partition::{NodeId, PARTITIONS, Partition, Partitions};
use crate::sip::{Flow, Listener};

pub const MAX_NODES: usize = 64;
/// The partitions that a node gives away at once. Their actors then leave as one burst of work.
const MAX_GIFTS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    /// Counts its changes.
    pub serial: u64,
    /// In the order in which they have joined.
    pub nodes: Vec<Node>,
    partitions: Vec<Tenure>,
    /// IDs are given out in turn, so that the tokens of a node that has gone lead to no other for a long time.
    last_id: NodeId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    pub version: String,
    /// Of what it sends to other nodes.
    pub format: u32,
    pub address: SocketAddr,
    /// The public key that it proves on each link, in base64.
    pub key: String,
    pub shards: usize,
    pub sip: Vec<Listener>,
    pub is_draining: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// The one node that may write its records, or 0.
    pub owner: NodeId,
    /// The serial at which its actors last came back from their records.
    pub life: u64,
    pub stage: Stage,
}

/// How far a handover has come, with the node that gives the partition away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    #[default]
    Settled,
    /// Some actors are still with the giver, such as those in a call. All mail goes there, and on if its actor has left.
    Lodging(NodeId),
    /// All have left, and mail goes to the owner. What was sent by way of the giver may still be under way.
    Passing(NodeId),
}

impl Tenure {
    /// Where mail is sent.
    pub fn entry(self) -> NodeId {
        if let Stage::Lodging(giver) = self.stage { giver } else { self.owner }
    }

    pub fn giver(self) -> Option<NodeId> {
        if let Stage::Lodging(giver) | Stage::Passing(giver) = self.stage { Some(giver) } else { None }
    }

    pub fn involves(self, node: NodeId) -> bool {
        self.owner == node || self.giver() == Some(node)
    }
}

impl Default for Map {
    fn default() -> Self {
        Self { serial: 0, nodes: Vec::new(), partitions: vec![Tenure::default(); PARTITIONS], last_id: 0 }
    }
}

impl Map {
    pub fn is_whole(&self) -> bool {
        self.partitions.len() == PARTITIONS
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The node that has the listener of `flow`.
    pub fn holder(&self, flow: &Flow) -> Option<NodeId> {
        let local = (flow.local, flow.elsewhere?.get()).into();
        self.nodes.iter().find(|node| Listener::find(&node.sip, flow.transport, local).is_some()).map(|node| node.id)
    }

    pub fn tenure(&self, partition: Partition) -> Tenure {
        self.partitions[usize::from(partition)]
    }

    pub fn such_that(&self, test: impl Fn(Tenure) -> bool) -> Partitions {
        Partitions::such_that(|partition| test(self.tenure(partition)))
    }

    pub fn count_owned(&self, id: NodeId) -> usize {
        self.partitions.iter().filter(|tenure| tenure.owner == id).count()
    }

    /// A copy to change.
    pub fn next(&self) -> Self {
        Self { serial: self.serial + 1, ..self.clone() }
    }

    /// Returns the ID that it gets. The others then give it its share.
    pub fn admit(&mut self, node: Node) -> NodeId {
        let mut ids = (1..=NodeId::MAX).map(|step| self.last_id.wrapping_add(step));
        self.last_id = ids.find(|&id| id != 0 && self.node(id).is_none()).expect("there are more IDs than nodes");
        self.nodes.push(Node { id: self.last_id, ..node });
        self.expel(|_| false);
        self.last_id
    }

    /// A partition comes back from its records if any node has gone that may have had its actors or their mail.
    pub fn expel(&mut self, is_gone: impl Fn(NodeId) -> bool) {
        self.nodes.retain(|node| !is_gone(node.id));
        for partition in 0..=Partition::MAX {
            let tenure = self.tenure(partition);
            let owner = self.node(tenure.owner).map(|node| node.id);
            if owner.is_none() || tenure.giver().is_some_and(&is_gone) {
                let owner = owner.or(self.neediest().map(|node| node.id)).unwrap_or(0);
                self.partitions[usize::from(partition)] = Tenure { owner, life: self.serial, stage: Stage::Settled };
            }
        }
    }

    pub fn revive(&mut self, partitions: Partitions) {
        for partition in partitions.iter() {
            let tenure = &mut self.partitions[usize::from(partition)];
            (tenure.life, tenure.stage) = (self.serial, Stage::Settled);
        }
    }

    /// What `me` has to go by when the others have expelled it and etcd is out of reach.
    pub fn island(&self, me: NodeId) -> Self {
        let keep =
            |&tenure: &Tenure| Some(tenure).filter(|it| it.owner == me && it.giver().is_none()).unwrap_or_default();
        let nodes = self.node(me).cloned().into_iter().collect();
        Self { nodes, partitions: self.partitions.iter().map(keep).collect(), ..*self }
    }

    fn neediest(&self) -> Option<&Node> {
        self.nodes.iter().min_by_key(|node| (node.is_draining, self.count_owned(node.id)))
    }

    pub fn set_draining(&mut self, id: NodeId, is_draining: bool) {
        self.nodes.iter_mut().filter(|node| node.id == id).for_each(|node| node.is_draining = is_draining);
    }

    pub fn has_heir_for(&self, me: NodeId) -> bool {
        self.nodes.iter().any(|node| node.id != me && !node.is_draining)
    }

    /// Gives away some of what `me` has beyond its share, out of those that are `ready`. Returns which.
    pub fn share_out(&mut self, me: NodeId, ready: Partitions) -> Partitions {
        let is_draining = self.node(me).is_some_and(|node| node.is_draining);
        let spare = self.such_that(|tenure| tenure.owner == me && tenure.giver().is_none());
        let give = |partition: Partition| {
            let heir = self.neediest().filter(|heir| !heir.is_draining)?.id;
            (is_draining || self.count_owned(me) > self.count_owned(heir) + 1).then(|| {
                let tenure = &mut self.partitions[usize::from(partition)];
                (tenure.owner, tenure.stage) = (heir, Stage::Lodging(me));
                partition
            })
        };
        spare.iter().filter(|&partition| ready.has(partition)).map_while(give).take(MAX_GIFTS).collect()
    }

    /// Takes each handover of `me` a stage further: if it `is_empty` of actors, or if all its mail `has_passed`.
    pub fn go_on(&mut self, me: NodeId, empty: Partitions, has_passed: bool) {
        for (partition, Tenure { stage, .. }) in (0..=Partition::MAX).zip(&mut self.partitions) {
            if *stage == Stage::Lodging(me) && empty.has(partition) {
                *stage = Stage::Passing(me);
            } else if *stage == Stage::Passing(me) && has_passed {
                *stage = Stage::Settled;
            }
        }
    }
}
