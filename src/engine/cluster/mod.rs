//! Several servers as one system. docs/cluster.md tells it from the operator's side.
//!
//! etcd holds the [`map`] of who owns each partition, which the [`keeper`] of each node reads and changes. Shards go by
//! that map with no socket or clock: [`routing`] sends mail as [`letter`]s, [`takeover`] follows the loss of a node, and
//! [`handover`] the gift of a partition. [`links`] carry the letters.

mod branch;
mod handover;
mod inquiry;
mod keeper;
mod letter;
mod links;
mod map;
mod node;
mod outgoing;
mod register;
mod routing;
mod simulated;
mod sorting;
mod takeover;
mod trust;
mod view;

pub use branch::Branch;
pub use inquiry::Inquiry;
pub use letter::{Letter, Loan};
pub use node::{Applicant, Member};
pub use simulated::SimulatedCluster;
pub use sorting::News;
pub use view::Cluster;
