//! The pieces of work in a mix. Each has a beginning and an end: a request, and what that makes the server owe members.

use std::sync::Arc;
use std::time::Instant;

use mcpttd::unstable::Identity;
use mcpttd::unstable::body::regroup::{Action, RegroupBody};
use mcpttd::unstable::sip::{Message, Method};

use super::crowd::Crowd;
use super::outcome::Kind;
use crate::agent::Agent;
use crate::population::{PRECONFIGURED, group, identity, user};
use crate::request::{Request, SILENT};
use crate::work::registration::registration;
use crate::work::regroup::from_dispatcher;

/// Longer than any run.
pub const LIFETIME: u64 = 48 * 3600;

pub struct Job {
    pub kind: Kind,
    /// Rises from job to job, so that a device can tell a late copy from a new request.
    pub serial: u32,
    pub groups: Vec<u32>,
    /// Who asks, unless that is the dispatcher.
    pub user: u32,
    pub is_ending: bool,
    /// When the present request was due.
    pub due: Instant,
    pub is_accepted: bool,
    /// The members who have yet to be reached.
    pub owed: u32,
    /// The 200 to its INVITE.
    pub dialog: Option<Message>,
    pub timer: Option<Instant>,
}

impl Kind {
    pub fn is_call(self) -> bool {
        matches!(self, Self::Call | Self::Emergency | Self::IncidentCall)
    }

    pub fn is_regroup(self) -> bool {
        matches!(self, Self::Regroup | Self::IncidentRegroup)
    }

    /// The incident goes on until the run is over.
    pub fn has_end(self) -> bool {
        !matches!(self, Self::Registration | Self::IncidentRegroup | Self::IncidentCall)
    }
}

impl Job {
    pub fn audience(&self, crowd: &Crowd) -> u32 {
        let members: u32 = self.groups.iter().map(|&group| crowd.members(group).len() as u32).sum();
        if self.kind.is_call() { members - 1 } else { members * u32::from(self.kind.is_regroup()) }
    }

    /// `run` starts the name of each regroup.
    pub fn request(&self, run: &str, agent: &Agent) -> Option<Request> {
        let (caller, is_incident) = (user(self.user), matches!(self.kind, Kind::IncidentRegroup | Kind::IncidentCall));
        let regroup = || identity(&format!("{run}-{}", if is_incident { 0 } else { self.serial }));
        Some(match self.kind {
            kind if kind.is_call() && self.is_ending => Request::within(self.dialog.as_ref()?, Method::Bye, 2)?,
            kind if kind.is_call() => {
                let target = if is_incident { regroup() } else { group(self.groups[0]) };
                let (emergency, contact) = ((kind != Kind::Call).then_some(true), agent.contact(caller.uri().user));
                Request::new(Method::Invite, &caller).calling(&target, emergency, &contact, SILENT.clone()).asserted()
            }
            Kind::Registration => registration(agent, caller, LIFETIME),
            // It leaves its group, and comes back.
            Kind::Affiliation => {
                Request::affiliation(&caller, self.is_ending.then(|| group(self.groups[0])).as_slice()).asserted()
            }
            _ => {
                let groups: Arc<[Identity]> =
                    self.groups.iter().filter(|_| !self.is_ending).copied().map(group).collect();
                let action = if self.is_ending { Action::Remove } else { Action::Create };
                let (preconfigured, (users, extensions)) = (Some(identity(PRECONFIGURED)), Default::default());
                from_dispatcher(&RegroupBody { action, id: regroup(), preconfigured, groups, users, extensions })
            }
        })
    }
}
