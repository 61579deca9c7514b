//! What the operator of one node asks of all, and is shown of the cluster.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use serde::{Deserialize, Serialize};

use super::branch::Lent;
use super::letter::Letter;
use super::sorting::News;
use crate::engine::pump::Parcel;
use crate::engine::work::Mail;
use crate::engine::{Health, Roll, Setback, Shard};
use crate::identity::Identity;
use crate::mcptt::ActorKey;
use crate::mcptt::operator::{Operator, Report};
use crate::partition::PARTITIONS;

/// A list does without a node that takes longer.
const LIST_PATIENCE: Duration = Duration::from_secs(2);
const RELOAD_PATIENCE: Duration = Duration::from_secs(120);
const EDIT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, Deserialize)]
pub enum Inquiry {
    /// With the ID that the page begins after, and its length.
    Roll(Roll, Option<Identity>, usize),
    ReadEdits,
    Reload,
}

#[derive(Serialize)]
pub struct ClusterState {
    node: Option<String>,
    /// Whether this node is in the map, as far as it knows.
    is_member: bool,
    partitions: usize,
    nodes: Vec<NodeState>,
}

#[derive(Serialize)]
struct NodeState {
    name: String,
    version: String,
    address: String,
    sip: Vec<String>,
    draining: bool,
    partitions: usize,
    /// Those that it has given away, and still has actors or mail of.
    leaving: usize,
}

impl Shard {
    pub(super) fn inquire(&mut self, inquiry: &Inquiry, operator: &Operator) {
        for node in self.branch().view.clone().others() {
            let loan = self.lend(node.id, Lent::Operator(operator.clone()));
            self.branch().send(node.id, &Letter::Inquiry(inquiry.clone(), loan));
        }
    }
}

impl Health {
    /// The reports of the other nodes, and whether all have answered.
    pub(in crate::engine) async fn inquire(&self, inquiry: Inquiry) -> (Vec<Report>, bool) {
        let patience = match inquiry {
            _ if self.shared.cluster.is_none() => return (Vec::new(), true),
            Inquiry::Roll(..) => LIST_PATIENCE,
            Inquiry::ReadEdits => EDIT_PATIENCE,
            Inquiry::Reload => RELOAD_PATIENCE,
        };
        let ask = |operator| self.inboxes[0].post(vec![Mail::Cluster(0, vec![News::Inquiry(inquiry, operator)])]);
        Self::collect(Some(patience), |operator| _ = ask(operator)).await
    }

    pub(super) async fn answer(self, inquiry: Inquiry, operator: Operator) {
        let outcome = match inquiry {
            Inquiry::Roll(roll, after, limit) => {
                return operator.0(Report::Roll(
                    self.roster().count(roll),
                    self.roster().page(roll, after.as_ref(), limit),
                ));
            }
            Inquiry::ReadEdits => self.read_edits().await,
            Inquiry::Reload => self.reload(None).await.map(drop),
        };
        let cause = match outcome {
            Ok(()) => return,
            Err(Setback::Objection(crate::directory::Objection::Conflict(causes))) => causes,
            Err(_) => "it was interrupted".into(),
        };
        operator.0(Report::Trouble(format!("{} has not followed: {cause}", self.node_name().unwrap_or_default())));
    }

    /// How many actors of all nodes are on a roll, and the first `limit` that come after `after`.
    pub async fn roll(&self, roll: Roll, after: Option<&Identity>, limit: usize) -> (usize, Vec<Identity>) {
        let (mut count, mut ids) = (self.roster().count(roll), self.roster().page(roll, after, limit));
        for report in self.inquire(Inquiry::Roll(roll, after.cloned(), limit)).await.0 {
            if let Report::Roll(more, page) = report {
                count += more;
                ids.extend(page);
            }
        }
        ids.sort_unstable();
        ids.dedup();
        ids.truncate(limit);
        (count, ids)
    }

    /// Of `actors`, those that may be on this node.
    pub(in crate::engine) fn own(&self, mut actors: Vec<ActorKey>) -> Vec<ActorKey> {
        if let Some(view) = self.shared.cluster.as_ref().map(|cluster| cluster.view()) {
            actors.retain(|it| {
                matches!(it, ActorKey::Partner(_)) || view.map.tenure(it.id().partition()).involves(view.me)
            });
        }
        actors
    }

    fn node_name(&self) -> Option<String> {
        let view = self.shared.cluster.as_ref()?.view();
        view.map.node(view.me).map(|node| node.name.clone())
    }

    /// The node is part of no cluster, although its settings say that it should be.
    pub fn is_adrift(&self) -> bool {
        self.shared.is_adrift()
    }

    pub fn cluster_state(&self) -> Option<ClusterState> {
        let view = self.shared.cluster.as_ref()?.view();
        let nodes = view.map.nodes.iter().map(|node| NodeState {
            name: node.name.clone(),
            version: node.version.clone(),
            address: node.address.to_string(),
            sip: node.sip.iter().map(ToString::to_string).collect(),
            draining: node.is_draining,
            partitions: view.map.count_owned(node.id),
            leaving: view.map.such_that(|tenure| tenure.giver() == Some(node.id)).len(),
        });
        Some(ClusterState {
            node: self.node_name(),
            is_member: view.is_member(),
            partitions: PARTITIONS,
            nodes: nodes.collect(),
        })
    }

    /// The partitions that this node has yet to be rid of, if any other could take them.
    pub fn partitions_left(&self) -> usize {
        let Some(view) = self.shared.cluster.as_ref().map(|cluster| cluster.view()) else { return 0 };
        let has_heir = view.map.has_heir_for(view.me) && !self.is_store_down();
        view.map.such_that(|tenure| has_heir && tenure.involves(view.me)).len()
    }

    /// The legs of calls that have their dialogs here, in a cluster. Their sessions may be anywhere.
    pub async fn legs_left(&self) -> usize {
        match self.shared.cluster {
            Some(_) => self.visit(|shard| shard.endpoint.count_calls()).await.iter().sum(),
            None => 0,
        }
    }

    pub(super) fn wake_shards(&self) {
        self.inboxes.iter().for_each(|inbox| _ = inbox.parcels.send(Parcel::Mail(Vec::new())));
    }

    pub(super) fn count_takeover(&self, partitions: usize) {
        with_local_recorder(&self.shared.recorder, || counter!("mcptt_cluster_takeovers_total"))
            .increment(partitions as u64);
    }

    /// Its metrics are those of the present recorder.
    pub(in crate::engine) fn measure_cluster(&self) {
        let Some(cluster) = &self.shared.cluster else { return };
        describe_gauge!("mcptt_cluster_member", "1 while this node is in the map of its cluster.");
        describe_gauge!("mcptt_cluster_nodes", "Nodes in the map that this node goes by.");
        describe_gauge!(
            "mcptt_cluster_partitions",
            "Partitions that this node owns, or has given away and not yet left."
        );
        describe_gauge!("mcptt_cluster_link_backlog_bytes", "Mail that other nodes have yet to acknowledge.");
        describe_counter!("mcptt_cluster_link_bytes_total", "Mail sent to other nodes.");
        describe_counter!("mcptt_cluster_takeovers_total", "Partitions that this node has read back from etcd.");
        let view = cluster.view();
        let (owned, leaving) =
            (view.map.count_owned(view.me), view.map.such_that(|it| it.giver() == Some(view.me)).len());
        gauge!("mcptt_cluster_member").set(u8::from(view.is_member()));
        gauge!("mcptt_cluster_nodes").set(view.map.nodes.len() as f64);
        gauge!("mcptt_cluster_partitions", "state" => "owned").set(if view.me == 0 { 0.0 } else { owned as f64 });
        gauge!("mcptt_cluster_partitions", "state" => "leaving").set(leaving as f64);
        gauge!("mcptt_cluster_link_backlog_bytes").set(cluster.carrier.backlog() as f64);
        counter!("mcptt_cluster_link_bytes_total").absolute(cluster.carrier.bytes_sent());
        counter!("mcptt_cluster_takeovers_total").increment(0);
    }
}
