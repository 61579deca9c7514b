//! The media plane of TS 24.380: floor control, and the relay of voice. It has no socket or clock.
//!
//! A [`Plane`] takes the [`MediaEvent`](crate::mcptt::call::media::MediaEvent)s of the call procedures, packets and the
//! time. What it wants sent, reported and counted is left in its [`Output`].

mod audience;
mod call;
mod floor;
mod output;
mod packet;
mod participating;
mod path;
mod plane;
mod prelude;
mod routes;

pub use floor::message::{Denial, Field, Indicator, Kind, Malformed, Message, Revocation, Track};
pub use output::{Count, Datagram, Discard, Output, Wait};
pub use plane::Plane;
