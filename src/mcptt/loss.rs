//! What a machine must know when another node of its cluster has gone.
//!
//! The actors of the lost partitions come back from their records, as at a start. Each machine that lives on ends what
//! it had under way with them, and tells them again what they knew only from it.

use super::regroup::Constituent;
use super::session::Regrouped;
use super::{Input, Link, Peer, Request, System};
use crate::identity::Identity;
use crate::partition::{NodeId, Partitions};
use crate::sip::Token;

#[derive(Debug, Default)]
pub struct Loss {
    pub partitions: Partitions,
    /// With their dialogs and transactions.
    pub nodes: Vec<NodeId>,
}

impl Loss {
    pub fn has(&self, actor: &Identity) -> bool {
        self.partitions.has(actor.partition())
    }

    pub fn made(&self, token: Token) -> bool {
        self.nodes.contains(&token.node())
    }

    pub fn cuts(&self, link: &Link) -> bool {
        match &link.peer {
            Peer::Sip => self.made(link.id),
            Peer::Actor(actor) => self.has(actor.id()),
        }
    }
}

impl Input {
    /// Whether it must wait until an actor that comes back has been told all that it had lost. The others do the telling.
    pub fn needs_whole_state(&self) -> bool {
        match self {
            Self::Request(request, _) => !matches!(
                **request,
                Request::Membership(_) | Request::Activation(_) | Request::Regroup { from: System::Home, .. }
            ),
            Self::Regrouped(change) => matches!(change, Regrouped::Claim(_) | Regrouped::Release(_)),
            Self::Constituent(_, news) => matches!(news, Constituent::Doubt),
            Self::Invite(..) | Self::Step(..) | Self::Operate(..) => true,
            _ => false,
        }
    }
}
