//! The members of groups as the far end of calls: they answer every INVITE at once, and account for what reaches them.
//!
//! Call `n` makes three fan-outs, numbered from `3n` in the order of [`Step`].

use std::ops::Range;

use mcpttd::unstable::sip::{Message, Method, Name, Reply, Status};
use memchr::memmem;

use super::Received;
use crate::ledger::{Arrival, Ledger};
use crate::population::user_number;
use crate::request::{RESOURCE_PRIORITIES, SILENT, acceptance};

/// In a member's Contact, so that the Request-URI of its ACK and BYE names their call.
const CALL_PARAMETER: &str = ";call=";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Invite,
    Ack,
    Bye,
}

impl Step {
    pub const COUNT: u32 = 3;

    pub fn of(self, call: u32) -> u32 {
        call.saturating_mul(Self::COUNT).saturating_add(self as u32)
    }
}

pub struct Members {
    pub ledger: Ledger,
    /// What follows the user in a Contact.
    address: String,
    is_emergency: bool,
    invitations: u64,
    invitation_bytes: u64,
}

impl Members {
    /// `contact` is the URI at which any of them takes requests.
    pub fn new(calls: u32, contact: &str, is_emergency: bool) -> Self {
        let address = contact.rsplit('@').next().unwrap_or(contact).into();
        Self { ledger: Ledger::new(Step::COUNT * calls), address, is_emergency, invitations: 0, invitation_bytes: 0 }
    }

    pub fn expect(&mut self, call: u32, steps: &[Step], devices: Range<u32>) {
        steps.iter().for_each(|step| self.ledger.open(step.of(call), devices.clone()));
    }

    pub fn mean_invitation_size(&self) -> u64 {
        self.invitation_bytes / self.invitations.max(1)
    }

    /// Answers a request, and says what it was if it was owed. `call_of` gives the call that a device is due in.
    pub fn take(
        &mut self,
        Received { message: request, bytes }: &Received,
        call_of: impl FnOnce(u32) -> Option<u32>,
    ) -> (Reply, Option<(u32, Step, Arrival)>) {
        let Some((call, step, device)) = self.read(request, call_of) else {
            self.ledger.record_stray();
            let is_invite = request.method() == Some(Method::Invite);
            return (Reply::new(if is_invite { Status::TEMPORARILY_UNAVAILABLE } else { Status::OK }), None);
        };
        // Each copy of a 2xx gets an ACK of its own, which need not repeat the branch.
        let transaction = if step == Step::Ack { request.call_id() } else { request.branch() };
        let arrival = self.ledger.record(step.of(call), device, transaction);
        let reply = if step == Step::Invite {
            self.invitations += 1;
            self.invitation_bytes += bytes.len() as u64;
            acceptance(&format!("sip:u{device}@{}{CALL_PARAMETER}{call}", self.address), SILENT.clone())
        } else {
            Reply::new(Status::OK)
        };
        (reply, (arrival != Arrival::Other).then_some((call, step, arrival)))
    }

    fn read(&self, request: &Message, call_of: impl FnOnce(u32) -> Option<u32>) -> Option<(u32, Step, u32)> {
        let device = user_number(request.request_uri())?;
        let step = match request.method()? {
            Method::Invite if request.tag(Name::To).is_none() && is_emergency(request) == self.is_emergency => {
                return Some((call_of(device)?, Step::Invite, device));
            }
            Method::Ack => Step::Ack,
            Method::Bye => Step::Bye,
            _ => return None,
        };
        Some((request.request_uri().rsplit_once(CALL_PARAMETER)?.1.parse().ok()?, step, device))
    }
}

/// An emergency call must say so both to the network and to the client.
fn is_emergency(invite: &Message) -> bool {
    let indicator = || {
        let element = &invite.body()[memmem::find(invite.body(), b"<emergency-ind")?..];
        Some(element[..memmem::find(element, b"</")?].ends_with(b">true"))
    };
    invite.has_item(Name::ResourcePriority, RESOURCE_PRIORITIES[1]) && indicator() == Some(true)
}
