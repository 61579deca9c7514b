//! What passes between a dialog, its owner and the endpoint that holds it.

use std::sync::Arc;

use bytes::Bytes;

use super::dialog::Dialog;
use super::wire::Wire;
use super::{Body, Contact, Incoming, Message, Method, Outcome, Outgoing, Reply, Status, Target, TransactionId};
use crate::time::Time;

#[derive(Debug)]
pub enum DialogEvent {
    /// The notifier took our subscription.
    Accepted,
    Refused(Box<Outcome>),
    /// A NOTIFY, for the owner to answer.
    Notified(Box<Incoming>),
    /// The subscriber is owed the whole state.
    Refreshed,
    /// The subscription is gone, by no wish of its owner.
    Ended,
    /// A provisional or final response to our INVITE.
    Answered(Box<Outcome>),
    /// A re-INVITE, or an UPDATE with an offer, for the owner to [`Command::Respond`] to.
    Offered(Box<Message>),
    /// A response to a [`Command::Change`].
    Changed(Box<Outcome>),
    /// An INFO, for the owner to answer.
    Informed(Box<Incoming>),
    /// The session is gone, by this BYE or for another cause that is no wish of its owner.
    HungUp(Option<Box<Message>>),
}

/// What the owner of a dialog asks of it. A command that comes too late is ignored.
#[derive(Debug)]
pub enum Command {
    Accept,
    Refuse(Reply),
    Notify(Notification),
    /// Ask the notifier for the whole state.
    Refresh,
    End,
    /// Answers the INVITE, or the last [`DialogEvent::Offered`].
    Respond(Response),
    Change(Change),
    /// An INFO, from its first field after CSeq on.
    Inform(Bytes),
    /// Ends a session by whatever it takes. A BYE has this after CSeq.
    HangUp(Bytes),
    /// Ends any dialog, for a cause that is ours and will pass.
    Dismiss,
}

#[derive(Debug, Default)]
pub struct Notification {
    /// Whole lines.
    pub headers: Vec<u8>,
    pub body: Body,
    /// It builds on the one before, and so cannot take its place.
    pub is_partial: bool,
    /// The state is too large for one message, and more of it follows.
    pub has_more: bool,
}

#[derive(Debug)]
pub struct Response {
    /// Without its session description, which is left out if a reliable provisional response has had it.
    pub reply: Reply,
    pub description: Option<Bytes>,
    /// Our Contact from now on.
    pub contact: Option<Contact>,
}

/// A request that carries an offer.
#[derive(Clone, Debug)]
pub struct Offer {
    /// All that follows CSeq.
    pub tail: Bytes,
    /// The session description in `tail`, which a refresh offers again.
    pub description: Bytes,
}

#[derive(Clone, Debug)]
pub struct Change {
    /// INVITE or UPDATE.
    pub method: Method,
    pub offer: Offer,
    /// Whether it waits for an offer of the peer's to be settled, and is tried again after 491. Where two requests
    /// that cross are each passed on, one side must give way.
    pub is_patient: bool,
}

/// The request that asks for a new dialog. `T` is what follows its CSeq.
#[derive(Debug)]
pub struct Invitation<T> {
    pub target: Target,
    pub from: Arc<str>,
    pub contact: Contact,
    pub content: T,
}

#[derive(Debug)]
pub struct Subscribing {
    /// Whole lines, with Event among them.
    pub headers: Vec<u8>,
    pub body: Body,
    /// It asks for the present state only (RFC 6665 4.4.3), and not for as long as the notifier allows.
    pub is_fetch: bool,
}

/// What a dialog's usage may do.
pub(super) trait Io {
    fn wire(&mut self) -> &mut Wire;
    fn now(&self) -> Time;
    fn send(&mut self, request: Outgoing) -> Option<TransactionId>;
    fn cancel(&mut self, id: TransactionId);
    fn respond(&mut self, id: TransactionId, reply: &Reply);
    fn respond_reliably(&mut self, id: TransactionId, reply: &Reply);
    /// Stops repeating a response.
    fn acknowledge(&mut self, id: TransactionId);
    fn raise(&mut self, event: DialogEvent);
}

/// The use that a dialog is put to (RFC 5057).
pub(super) trait Usage {
    fn dialog(&mut self) -> &mut Dialog;
    fn command(&mut self, io: &mut dyn Io, command: Command);
    fn request(&mut self, io: &mut dyn Io, request: Incoming);
    fn outcome(&mut self, io: &mut dyn Io, method: Method, outcome: Outcome);
    fn acknowledged(&mut self, _io: &mut dyn Io, _sequence: u32) {}
    fn cancelled(&mut self, _io: &mut dyn Io) {}
    fn is_call(&self) -> bool {
        false
    }
    fn deadline(&self) -> Option<Time>;
    fn expire(&mut self, io: &mut dyn Io);
    fn is_over(&self) -> bool;
}

impl Reply {
    /// For a request that is waiting when its dialog gets [`Command::Dismiss`].
    pub(super) fn dismissal() -> Self {
        Self::new(Status::SERVER_ERROR).header("Retry-After", "1")
    }
}
