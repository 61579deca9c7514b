//! What admission must know of a request: whether it may go first, and how much work it will cause.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::Admitted;
use crate::body::info::Info;
use crate::directory::{Right, Rights};
use crate::identity::Identity;
use crate::mcptt::call::{Kind, Payload};
use crate::mcptt::request::{ClientRequest, Purpose, UserRequest};
use crate::mcptt::{Function, Request, Service, System};
use crate::sip::{Message, Method, Name};

/// From its invitation to its release, a leg wakes its user and its session three times each.
const INPUTS_PER_LEG: usize = 6;

pub struct Weight {
    /// It raises or cancels an emergency, a peril or an alert, and its sender has the right to.
    pub is_urgent: bool,
    /// The users whom it will reach, as far as the directory tells, and the inputs that each will cause.
    pub users: usize,
    pub inputs_each: usize,
    /// The hash of the group that it calls. Of several who call one group at once, all but the first only join.
    pub group: Option<u64>,
}

/// Whether a request may turn out to be urgent. Any other can be refused unread.
pub fn claims_urgency(message: &Message) -> bool {
    static INDICATORS: LazyLock<[Finder; 3]> =
        LazyLock::new(|| ["emergency-ind", "peril-ind", "alert-ind"].map(Finder::new));
    matches!(message.method(), Some(Method::Invite | Method::Message))
        && (message.header(Name::ContentEncoding).is_some()
            || INDICATORS.iter().any(|indicator| indicator.find(message.body()).is_some()))
}

pub fn weigh(service: &Service, admitted: &Admitted) -> Weight {
    let own = |user: &Identity| service.directory.user(user).map_or_else(Rights::default, |user| user.rights);
    let partners = |system: System| service.partner(system).map_or_else(Rights::default, |partner| partner.rights);
    let audience = |payload: &Payload| {
        let listed = payload.list.as_ref().map_or(0, |list| list.users.len());
        listed + payload.info.request_uri.as_ref().map_or(0, |group| members(service, group))
    };
    let (is_urgent, users) = match admitted {
        Admitted::Invite(invite) => {
            let rights =
                if invite.to == Function::Participating { own(&invite.subject) } else { partners(invite.from.0) };
            let info = &invite.payload.info;
            let invites = invite.session.is_none() && Kind::of(info) != Some(Kind::Chat);
            return Weight {
                is_urgent: is_urgent(info, rights, false),
                users: 1 + if invites { audience(&invite.payload) } else { 0 },
                inputs_each: INPUTS_PER_LEG,
                group: info.request_uri.as_ref().map(Identity::hash_code),
            };
        }
        Admitted::Request(Request::Client(user, ClientRequest::Alert(payload, _))) => {
            (is_urgent(&payload.info, own(user), true), audience(payload))
        }
        Admitted::Request(
            Request::Session { from, purpose: Purpose::Alert | Purpose::News, payload, .. }
            | Request::Terminating { from, request: UserRequest::Tell(payload), .. },
        ) => (is_urgent(&payload.info, partners(*from), true), audience(payload)),
        Admitted::Request(Request::Originate(_, regrouping) | Request::Regroup { regrouping, .. }) => {
            let groups = regrouping.body.groups.iter().map(|group| members(service, group));
            (false, regrouping.body.users.len() + groups.sum::<usize>())
        }
        Admitted::Request(_) | Admitted::Watch(_) => (false, 0),
    };
    Weight { is_urgent, users: users.max(1), inputs_each: 1, group: None }
}

fn members(service: &Service, group: &Identity) -> usize {
    let size = |group: &Identity| service.directory.group(group).map_or(0, |group| group.members.len());
    service.directory.group(group).map_or(0, |it| it.members.len() + it.constituents.iter().map(size).sum::<usize>())
}

/// Many clients state each indicator in every INVITE, so only a MESSAGE `may_cancel`.
fn is_urgent(info: &Info, rights: Rights, may_cancel: bool) -> bool {
    use Right::*;
    let claims: [(_, &[Right], _); 4] = [
        (info.emergency, &[EmergencyGroupCall, EmergencyPrivateCall], CancelGroupEmergency),
        (info.adhoc_emergency, &[EmergencyAdhocGroupCall], CancelGroupEmergency),
        (info.imminent_peril, &[ImminentPerilCall, ImminentPerilAdhocGroupCall], CancelImminentPeril),
        (info.alert, &[ActivateEmergencyAlert], CancelEmergencyAlert),
    ];
    claims.into_iter().any(|(claim, to_raise, to_cancel)| match claim {
        Some(true) => to_raise.iter().any(|&right| rights.has(right)),
        Some(false) => may_cancel && rights.has(to_cancel),
        None => false,
    })
}
