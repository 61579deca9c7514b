//! Transactions (RFC 3261 17).

mod answered;
mod client;
mod completed;
mod server;
mod window;

use std::time::Duration;

pub(super) use client::{Clients, Sender};
pub use client::{Failure, Outcome};
pub use server::Incoming;
pub(super) use server::{Servers, respond_statelessly};

/// The estimate of a round trip (RFC 3261 17.1.1.1).
pub const T1: Duration = Duration::from_millis(500);
/// The longest interval between retransmissions.
const T2: Duration = Duration::from_secs(4);
/// 64·T1: timers B, F, H and J.
pub const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);
/// How long an INVITE may go without a final response, as for timer C of a proxy.
pub(super) const LONGEST_RINGING: Duration = Duration::from_secs(185);
