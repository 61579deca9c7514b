//! Shards: each owns the actors whose keys hash to it, with its own transactions, timers and sockets.
//!
//! [`Shard`] has no socket or clock. [`pump`] drives it on an actix arbiter, and [`Simulation`] on virtual time.

mod actor;
mod actors;
mod admission;
mod clock;
mod cluster;
mod control;
mod current;
mod door;
mod drain;
mod edits;
mod far_end;
mod load;
mod media_meters;
mod meters;
mod provisioning;
mod pump;
mod queue;
mod ration;
mod records;
mod recovery;
mod relay;
mod restoring;
mod roster;
mod router;
mod saves;
mod server;
mod shard;
mod simulated_media;
mod simulated_node;
mod simulated_store;
mod simulation;
pub mod tap;
mod work;

pub use far_end::FarEnd;
pub use provisioning::Setback;
pub use roster::Roll;
pub use server::{Health, Server, StartError};
use shard::{Shard, Shared};
pub use simulated_store::{Fault, SimulatedStore};
pub use simulation::{Leftovers, Simulation};
