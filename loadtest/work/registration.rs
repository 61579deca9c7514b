//! Registers the whole population as an IMS core does, by third-party REGISTER (TS 24.229 5.4.1.7).

use std::time::Instant;

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use mcpttd::unstable::Identity;
use mcpttd::unstable::sip::{Method, Reply, Status, TRANSACTION_TIMEOUT};

use super::{Listener, Received, Work, failure, progress_bar};
use crate::agent::Agent;
use crate::population::{DISPATCHER, identity, user};
use crate::request::Request;

/// Requests in flight. A socket buffer of the usual default size holds this many.
const WINDOW: u32 = 64;

struct Registration {
    users: u32,
    expires: u64,
    sent: u32,
    answered: u32,
    refusal: Option<(Identity, String)>,
    progress: ProgressBar,
}

/// Registers every user and the dispatcher for `expires` seconds. Zero logs them off.
pub fn register(agent: &mut Agent, users: u32, expires: u64) -> Result<()> {
    let progress = progress_bar(if expires == 0 { "logging off" } else { "registering" }, u64::from(users) + 1);
    let mut registration = Registration { users, expires, sent: 0, answered: 0, refusal: None, progress };
    agent.drive(&mut registration)?;
    match registration.refusal {
        Some((user, cause)) => bail!(
            "the REGISTER for {} got {cause}; the server needs the settings and directory that `mcptt-load prepare` \
             writes for this scenario",
            user.as_str()
        ),
        None => Ok(()),
    }
}

pub fn registration(agent: &Agent, user: Identity, expires: u64) -> Request {
    let headers = format!("Contact: <{}>\r\nExpires: {expires}\r\n", agent.contact("core"));
    Request { to: user, headers, ..Request::new(Method::Register, &identity("core")) }
}

impl Registration {
    fn identity(&self, number: u32) -> Identity {
        if number < self.users { user(number) } else { identity(DISPATCHER) }
    }
}

impl Listener for Registration {
    fn on_request(&mut self, _: &Received, _: Instant) -> Reply {
        Reply::new(Status::OK)
    }

    fn on_outcome(&mut self, number: u32, response: Option<Received>, _: Instant) {
        self.answered += 1;
        self.progress.inc(1);
        if let Some(cause) = failure(response.as_ref()).filter(|_| self.refusal.is_none()) {
            self.refusal = Some((self.identity(number), cause));
        }
    }
}

impl Work for Registration {
    fn advance(&mut self, agent: &mut Agent, now: Instant) -> Option<Instant> {
        while self.refusal.is_none() && self.sent <= self.users && self.sent - self.answered < WINDOW {
            agent.send(&registration(agent, self.identity(self.sent), self.expires), self.sent, now);
            self.sent += 1;
        }
        (self.answered < self.sent).then(|| now + TRANSACTION_TIMEOUT)
    }
}
