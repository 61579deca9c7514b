//! The dialog of an INVITE, in both roles (RFC 3261 13 to 15, RFC 5407).
//!
//! It sees to all that concerns one hop: ACK, PRACK, CANCEL, glare and session timers. Its owner deals only in offers,
//! answers and the end.

mod asking;
mod serving;
mod timer;

use std::collections::VecDeque;

use asking::{Asked, Errand};
use bytes::Bytes;
use serving::Served;
pub use timer::Refresher;
use timer::SessionTimer;

use super::compose::NO_BODY;
use super::dialog::Dialog;
use super::usage::{Command, DialogEvent, Io, Offer, Response, Usage};
use super::{Incoming, Message, Method, Name, Outcome, Reply, Status, TransactionId};
use crate::time::{Time, earliest};

pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, INFO";

enum Phase {
    /// Our INVITE has no final response. It is kept in case that is 422.
    Calling(Option<TransactionId>, Offer),
    /// The owner has left. A 2xx that crosses our CANCEL gets this BYE.
    Cancelling(Bytes),
    /// The peer's INVITE has no final response.
    Offered,
    Established,
    /// The owner has left, but this BYE must wait for the ACK of our 2xx (RFC 3261 15).
    Parting(Bytes),
    /// Our BYE is under way, and one that crosses it still gets 200.
    Closing,
    Over,
}

pub struct Session {
    dialog: Dialog,
    phase: Phase,
    /// The peer's offer, until it is answered and the answer acknowledged.
    served: Option<Box<Served>>,
    /// Our requests go one at a time, so that loss cannot put their CSeqs out of order.
    asked: Option<Box<Asked>>,
    errands: VecDeque<Errand>,
    timer: SessionTimer,
    /// The last that we sent.
    description: Bytes,
    peer_allows_update: bool,
    /// The To tag and RSeq of the last provisional response that we sent a PRACK for.
    last_reliable: Option<(Box<str>, u32)>,
    /// The From tag of a BYE that came before any 2xx to our INVITE.
    early_bye: Option<Box<str>>,
    /// We chose the Call-ID, and so wait longer after glare (RFC 3261 14.1).
    is_caller: bool,
}

impl Session {
    fn new(dialog: Dialog, phase: Phase, timer: SessionTimer) -> Self {
        let is_caller = !matches!(phase, Phase::Offered);
        let (served, asked, errands, description, last_reliable) = Default::default();
        Self {
            dialog,
            phase,
            served,
            asked,
            errands,
            timer,
            description,
            peer_allows_update: false,
            last_reliable,
            early_bye: None,
            is_caller,
        }
    }

    fn note_peer(&mut self, message: &Message) {
        self.peer_allows_update |= message.has_item(Name::Allow, "UPDATE");
    }

    fn hang_up(&mut self, io: &mut dyn Io, tail: Bytes) {
        self.phase = match std::mem::replace(&mut self.phase, Phase::Over) {
            Phase::Calling(id, _) => {
                id.into_iter().for_each(|id| io.cancel(id));
                Phase::Cancelling(tail)
            }
            Phase::Offered => {
                self.abandon(io, Status::TEMPORARILY_UNAVAILABLE);
                Phase::Over
            }
            Phase::Established if self.served.as_ref().is_some_and(|served| served.awaits_ack()) => {
                Phase::Parting(tail)
            }
            Phase::Established => self.say_bye(io, tail),
            ending => ending,
        };
    }

    fn say_bye(&mut self, io: &mut dyn Io, tail: Bytes) -> Phase {
        self.abandon(io, Status::REQUEST_TERMINATED);
        io.send(self.dialog.request(Method::Bye, tail));
        Phase::Closing
    }

    /// The peer is gone, or has forgotten the session.
    fn fail(&mut self, io: &mut dyn Io) {
        if matches!(self.phase, Phase::Established) {
            io.raise(DialogEvent::HungUp(None));
            self.phase = self.say_bye(io, NO_BODY);
        }
    }

    fn end_by_peer(&mut self, io: &mut dyn Io, bye: Option<Message>) {
        self.abandon(io, Status::REQUEST_TERMINATED);
        if matches!(std::mem::replace(&mut self.phase, Phase::Over), Phase::Offered | Phase::Established) {
            io.raise(DialogEvent::HungUp(bye.filter(|bye| !bye.body().is_empty()).map(Box::new)));
        }
    }

    /// Ends whatever is under way in either direction.
    fn abandon(&mut self, io: &mut dyn Io, status: Status) {
        self.served.take().into_iter().for_each(|served| served.abandon(io, status));
        self.asked.take().into_iter().for_each(|asked| asked.abandon(io));
        self.errands.clear();
    }
}

impl Usage for Session {
    fn dialog(&mut self) -> &mut Dialog {
        &mut self.dialog
    }

    fn command(&mut self, io: &mut dyn Io, command: Command) {
        match command {
            Command::HangUp(tail) => self.hang_up(io, tail),
            Command::Dismiss => {
                self.respond(io, Response { reply: Reply::dismissal(), description: None, contact: None });
                self.hang_up(io, NO_BODY);
            }
            Command::Respond(response) => self.respond(io, response),
            Command::Change(change) => self.enqueue(io, Errand::Change(change, 0)),
            Command::Inform(tail) => self.enqueue(io, Errand::Inform(tail)),
            _ => {}
        }
        self.run_errands(io);
    }

    fn request(&mut self, io: &mut dyn Io, request: Incoming) {
        let is_ending = matches!(self.phase, Phase::Cancelling(_) | Phase::Parting(_) | Phase::Closing);
        match (request.message.method(), &self.phase) {
            // Only the 2xx that this BYE has overtaken can show whether it ends our session or that of another fork.
            (Some(Method::Bye), Phase::Calling(..) | Phase::Cancelling(_)) => {
                io.respond(request.id, &Reply::new(Status::OK));
                self.early_bye = request.message.tag(Name::From).map(Into::into);
            }
            (Some(Method::Bye), _) => {
                io.respond(request.id, &Reply::new(Status::OK));
                self.end_by_peer(io, Some(request.message));
            }
            _ if is_ending => io.respond(request.id, &Reply::new(Status::DOES_NOT_EXIST)),
            (Some(Method::Invite | Method::Update), _) => self.serve(io, request),
            (Some(Method::PRack), _) => self.take_prack(io, &request),
            (Some(Method::Info), _) => io.raise(DialogEvent::Informed(Box::new(request))),
            _ => io.respond(request.id, &Reply::new(Status::METHOD_NOT_ALLOWED).header("Allow", ALLOW)),
        }
        self.run_errands(io);
    }

    fn outcome(&mut self, io: &mut dyn Io, method: Method, outcome: Outcome) {
        match (method, &self.phase) {
            (Method::Bye, _) => self.phase = Phase::Over,
            (Method::Invite, Phase::Calling(..) | Phase::Cancelling(_)) => self.take_answer(io, outcome),
            (Method::Invite | Method::Update | Method::Info, _) => self.take_result(io, outcome),
            _ => {}
        }
        self.run_errands(io);
    }

    fn acknowledged(&mut self, io: &mut dyn Io, sequence: u32) {
        if let Some(served) = self.served.take_if(|served| served.awaits_ack() && served.sequence == sequence) {
            served.abandon(io, Status::OK);
            if let Phase::Parting(tail) = &self.phase {
                self.phase = self.say_bye(io, tail.clone());
            }
            self.run_errands(io);
        }
    }

    fn cancelled(&mut self, io: &mut dyn Io) {
        if matches!(self.phase, Phase::Offered) {
            self.end_by_peer(io, None);
        }
    }

    fn is_call(&self) -> bool {
        true
    }

    fn deadline(&self) -> Option<Time> {
        let own = self.timer.deadline().filter(|_| matches!(self.phase, Phase::Established));
        earliest([
            own,
            self.served.as_ref().map(|served| served.deadline),
            self.asked.as_ref().and_then(|asked| asked.retry),
        ])
    }

    fn expire(&mut self, io: &mut dyn Io) {
        let now = io.now();
        if self.served.as_ref().is_some_and(|served| served.deadline <= now) {
            // RFC 3261 13.3.1.4: a 2xx that gets no ACK ends the session. So does an offer that never gets its answer.
            match &self.phase {
                Phase::Parting(tail) => self.phase = self.say_bye(io, tail.clone()),
                Phase::Offered => {
                    self.abandon(io, Status::REQUEST_TIMEOUT);
                    self.end_by_peer(io, None);
                }
                _ => self.fail(io),
            }
        } else if self.timer.has_lapsed(now) {
            self.fail(io);
        } else if self.timer.take_refresh(now) {
            self.errands.push_back(Errand::Refresh(0));
        }
        self.run_errands(io);
    }

    fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }
}
