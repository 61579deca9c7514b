//! Subscriptions (RFC 6665), as notifier and as subscriber.

use std::collections::VecDeque;
use std::time::Duration;

use super::dialog::Dialog;
use super::usage::{Command, DialogEvent, Io, Notification, Subscribing, Usage};
use super::{
    Body, Flow, Incoming, Message, Method, Name, Outcome, Reply, Status, TRANSACTION_TIMEOUT, TransactionId, syntax,
};
use crate::sip::put;
use crate::time::Time;

/// The lifetime of a subscription whose request names none (RFC 3856 6.4, RFC 4354 5.4).
const DEFAULT_SECONDS: u32 = 3600;
/// Partial states that may wait for a slow subscriber. Beyond that it is sent the whole state anew.
const MAX_WAITING: usize = 1024;

enum Phase {
    /// The owner has yet to accept or refuse the SUBSCRIBE.
    Offered(TransactionId, Flow),
    Active,
    /// The subscriber asked for no more, or for one state only. The next NOTIFY is the last.
    Closing,
    /// The last NOTIFY, with this reason, waits its turn.
    Terminating(&'static str),
    Terminated,
}

/// The notifier's side. One NOTIFY is under way at a time, and a whole state replaces all that wait.
pub struct Notifier {
    dialog: Dialog,
    event: Box<str>,
    seconds: u32,
    expiry: Time,
    phase: Phase,
    is_notifying: bool,
    waiting: VecDeque<Notification>,
}

impl Notifier {
    pub fn new(dialog: Dialog, request: &Incoming, now: Time) -> Self {
        let event = request.message.header(Name::Event).unwrap_or("").into();
        let seconds = request.message.number(Name::Expires).unwrap_or(DEFAULT_SECONDS);
        let phase = Phase::Offered(request.id, request.flow);
        Self {
            dialog,
            event,
            seconds,
            expiry: now + TRANSACTION_TIMEOUT,
            phase,
            is_notifying: false,
            waiting: VecDeque::new(),
        }
    }

    fn grant(&mut self, io: &mut dyn Io, id: TransactionId, flow: &Flow) {
        let reply = Reply::new(Status::OK).header("Expires", &self.seconds);
        let reply = self.dialog.complete(io.wire(), flow, matches!(self.phase, Phase::Offered(..)), reply);
        io.respond(id, &reply);
        (self.phase, self.expiry) = match self.seconds {
            0 => (Phase::Closing, io.now() + TRANSACTION_TIMEOUT),
            seconds => (Phase::Active, io.now().plus_seconds(seconds)),
        };
    }

    fn terminate(&mut self, io: &mut dyn Io, reason: &'static str) {
        self.phase = Phase::Terminating(reason);
        if self.waiting.is_empty() {
            self.waiting.push_back(Notification::default());
        }
        self.flush(io);
    }

    fn flush(&mut self, io: &mut dyn Io) {
        let Some(Notification { mut headers, body, .. }) = self.waiting.pop_front_if(|_| !self.is_notifying) else {
            return;
        };
        put!(&mut headers, "Event: ", self.event, "\r\nSubscription-State: ");
        if let (&Phase::Terminating(reason), true) = (&self.phase, self.waiting.is_empty()) {
            put!(&mut headers, "terminated;reason=", reason, "\r\n");
            self.phase = Phase::Terminated;
        } else {
            put!(&mut headers, "active;expires=", io.now().seconds_until(self.expiry), "\r\n");
        }
        self.is_notifying = true;
        io.send(self.dialog.request(Method::Notify, body.after(headers)));
    }
}

impl Usage for Notifier {
    fn dialog(&mut self) -> &mut Dialog {
        &mut self.dialog
    }

    fn command(&mut self, io: &mut dyn Io, command: Command) {
        match (command, &self.phase) {
            (Command::Accept, &Phase::Offered(id, flow)) => self.grant(io, id, &flow),
            (Command::Refuse(reply), &Phase::Offered(id, _)) => {
                io.respond(id, &reply);
                self.phase = Phase::Terminated;
            }
            (Command::End, Phase::Offered(..)) => {
                self.command(io, Command::Refuse(Reply::new(Status::TEMPORARILY_UNAVAILABLE)));
            }
            (Command::Notify(next), Phase::Active) if next.is_partial && self.waiting.len() >= MAX_WAITING => {
                self.waiting.clear();
                io.raise(DialogEvent::Refreshed);
            }
            (Command::Notify(next), Phase::Active) => {
                self.waiting.retain(|_| next.is_partial);
                self.waiting.push_back(next);
                self.flush(io);
            }
            (Command::Notify(next), Phase::Closing) if self.waiting.len() < MAX_WAITING => {
                let is_last = !next.has_more;
                self.waiting.retain(|_| next.is_partial);
                self.waiting.push_back(next);
                if is_last {
                    self.terminate(io, "timeout");
                    io.raise(DialogEvent::Ended);
                }
            }
            (Command::Dismiss, Phase::Offered(..)) => self.command(io, Command::Refuse(Reply::dismissal())),
            // RFC 6665 4.1.3: the subscriber comes back at once.
            (Command::Dismiss, Phase::Active | Phase::Closing) => self.terminate(io, "deactivated"),
            (Command::End, Phase::Active | Phase::Closing) => self.terminate(io, "noresource"),
            _ => {}
        }
    }

    fn request(&mut self, io: &mut dyn Io, request: Incoming) {
        if request.message.method() != Some(Method::Subscribe) || !matches!(self.phase, Phase::Active) {
            return io.respond(request.id, &Reply::new(Status::DOES_NOT_EXIST));
        }
        self.seconds = request.message.number(Name::Expires).unwrap_or(DEFAULT_SECONDS);
        self.dialog.refresh_target(&request.message);
        self.grant(io, request.id, &request.flow);
        io.raise(DialogEvent::Refreshed);
    }

    fn outcome(&mut self, io: &mut dyn Io, _: Method, outcome: Outcome) {
        self.is_notifying = false;
        if !ends_subscription(&outcome) {
            return self.flush(io);
        }
        if matches!(std::mem::replace(&mut self.phase, Phase::Terminated), Phase::Active | Phase::Closing) {
            io.raise(DialogEvent::Ended);
        }
    }

    fn deadline(&self) -> Option<Time> {
        matches!(self.phase, Phase::Offered(..) | Phase::Active | Phase::Closing).then_some(self.expiry)
    }

    fn expire(&mut self, io: &mut dyn Io) {
        match self.phase {
            Phase::Offered(..) => self.command(io, Command::Refuse(Reply::new(Status::SERVER_TIMEOUT))),
            _ => self.terminate(io, "timeout"),
        }
        io.raise(DialogEvent::Ended);
    }

    fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Terminated)
    }
}

/// The failures of a NOTIFY, or of a refresh, that RFC 6665 4.1.2.2 and 4.2.2 take as the end of the subscription.
fn ends_subscription(outcome: &Outcome) -> bool {
    let status = outcome.as_ref().ok().and_then(Message::status);
    status.is_none_or(|status| matches!(status.0, 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604))
}

#[derive(PartialEq, Eq)]
enum Interest {
    Asking,
    /// The owner left before the notifier answered.
    Abandoned,
    Active,
    /// We have unsubscribed, and stay to answer the last NOTIFY.
    Leaving,
    Over,
}

/// The subscriber's side, which keeps the subscription alive until its owner ends it.
pub struct Subscriber {
    dialog: Dialog,
    /// The fields that every SUBSCRIBE of the dialog has, such as Event and Accept.
    headers: Vec<u8>,
    is_fetch: bool,
    interest: Interest,
    deadline: Option<Time>,
}

impl Subscriber {
    pub fn start(io: &mut dyn Io, dialog: Dialog, Subscribing { headers, body, is_fetch }: Subscribing) -> Self {
        let mut subscriber = Self { dialog, headers, is_fetch, interest: Interest::Asking, deadline: None };
        subscriber.subscribe(io, if is_fetch { 0 } else { u32::MAX }, &body);
        subscriber
    }

    fn subscribe(&mut self, io: &mut dyn Io, seconds: u32, body: &Body) {
        let mut headers = self.headers.clone();
        put!(&mut headers, "Expires: ", seconds, "\r\n");
        self.deadline = None;
        io.send(self.dialog.request(Method::Subscribe, body.after(headers)));
    }

    fn leave(&mut self, io: &mut dyn Io) {
        if !self.is_fetch {
            self.subscribe(io, 0, &Body::default());
        }
        (self.interest, self.deadline) = (Interest::Leaving, Some(io.now() + TRANSACTION_TIMEOUT));
    }

    /// The notifier has shown, by a 2xx or a NOTIFY, that the subscription exists for `seconds` more.
    fn confirm(&mut self, io: &mut dyn Io, message: &Message, seconds: Option<u32>) {
        if self.dialog.is_established() {
            self.dialog.refresh_target(message);
        } else {
            self.dialog.establish(message);
        }
        match self.interest {
            Interest::Asking => io.raise(DialogEvent::Accepted),
            Interest::Active => {}
            Interest::Abandoned => return self.leave(io),
            Interest::Leaving | Interest::Over => return,
        }
        self.interest = Interest::Active;
        if self.is_fetch {
            self.deadline = Some(io.now() + TRANSACTION_TIMEOUT);
        } else if let Some(seconds) = seconds {
            self.deadline = Some(io.now().plus_seconds((seconds / 2).max(1)));
        }
    }

    fn end(&mut self, io: &mut dyn Io) {
        if std::mem::replace(&mut self.interest, Interest::Over) == Interest::Active {
            io.raise(DialogEvent::Ended);
        }
    }
}

impl Usage for Subscriber {
    fn dialog(&mut self) -> &mut Dialog {
        &mut self.dialog
    }

    fn command(&mut self, io: &mut dyn Io, command: Command) {
        match (command, &self.interest) {
            (Command::Refresh, Interest::Active) => self.subscribe(io, u32::MAX, &Body::default()),
            (Command::End | Command::Dismiss, Interest::Active) => self.leave(io),
            (Command::End | Command::Dismiss, Interest::Asking) => self.interest = Interest::Abandoned,
            _ => {}
        }
    }

    fn request(&mut self, io: &mut dyn Io, request: Incoming) {
        if request.message.method() != Some(Method::Notify) {
            return io.respond(request.id, &Reply::new(Status::METHOD_NOT_ALLOWED).header("Allow", "NOTIFY"));
        }
        let (state, parameters) =
            syntax::before_parameters(request.message.header(Name::SubscriptionState).unwrap_or(""));
        let is_last = state.eq_ignore_ascii_case("terminated");
        let seconds = syntax::parameter(parameters, "expires").and_then(syntax::number);
        self.confirm(io, &request.message, seconds);
        if self.interest == Interest::Active {
            io.raise(DialogEvent::Notified(Box::new(request)));
        } else {
            io.respond(request.id, &Reply::new(Status::OK));
        }
        if is_last {
            self.end(io);
        }
    }

    fn outcome(&mut self, io: &mut dyn Io, _: Method, outcome: Outcome) {
        match outcome {
            Ok(response) if response.status().is_some_and(Status::is_success) => {
                self.confirm(io, &response, Some(response.number(Name::Expires).unwrap_or(DEFAULT_SECONDS)));
            }
            refusal if self.interest == Interest::Asking => {
                self.interest = Interest::Over;
                io.raise(DialogEvent::Refused(Box::new(refusal)));
            }
            refusal if self.interest == Interest::Active && !ends_subscription(&refusal) => {
                self.deadline = Some(io.now() + Duration::from_secs(30));
            }
            _ => self.end(io),
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    fn expire(&mut self, io: &mut dyn Io) {
        match self.interest {
            Interest::Active if !self.is_fetch => self.command(io, Command::Refresh),
            _ => self.end(io),
        }
    }

    fn is_over(&self) -> bool {
        self.interest == Interest::Over
    }
}
