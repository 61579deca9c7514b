//! SIP (RFC 3261) with no socket and no clock: messages, transactions, dialogs and subscriptions.
//!
//! Nothing here knows of MCPTT. [`Endpoint`] ties the layers together for one shard.

mod compose;
mod dialog;
pub mod digest;
mod endpoint;
mod flow;
mod framer;
mod header;
mod invite;
mod locator;
mod message;
pub mod multipart;
mod scan;
pub mod sdp;
mod site;
mod status;
mod subscription;
pub mod syntax;
mod tally;
mod token;
mod transaction;
mod uri;
mod usage;
mod wire;

pub(crate) use compose::put;
pub use compose::{Body, Contact, Outgoing, Piece, Quoted, Reply, Target, method_name};
pub use dialog::{loose_route, route_lines};
pub use endpoint::{Endpoint, Event, Tables};
pub use flow::{ConnectionId, Flow, Hop, Host, KnownName, Listener, Transport};
pub use framer::{Frame, Framer};
pub use header::{Name, NameAddr, Via};
pub use invite::Refresher;
pub use message::{MAX_DATAGRAM, Message, ParseError};
pub use rsip::Method;
pub use site::Site;
pub use status::Status;
pub use tally::{Count, Direction, Discard, Tally};
pub use token::{MAX_SHARDS, Token, TransactionId};
pub use transaction::{Failure, Incoming, Outcome, T1, TRANSACTION_TIMEOUT};
pub use uri::Uri;
pub use usage::{Change, Command, DialogEvent, Invitation, Notification, Offer, Response, Subscribing};
pub use wire::{Outbox, Packet, Tuning};
