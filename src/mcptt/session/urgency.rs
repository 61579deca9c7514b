//! A group's emergency, imminent peril and alerts: their state, and who may change it (6.3.3.1.13, .14, .17).

use crate::table::HashSet;

use crate::body::info::Info;
use crate::directory::{Group, Right, Rights};
use crate::identity::Identity;
use crate::mcptt::call::{Content, Kind, Priority};
use crate::mcptt::operator::{UrgencyState, sorted};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, System};
use crate::sip::Status;
use crate::store::record;
use crate::time::Time;

/// Each set holds only members of the group.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Urgency {
    priority: Priority,
    /// The user who brought the present priority about, and all who have asked for it.
    by: Option<Identity>,
    callers: HashSet<Identity>,
    /// TNG2.
    pub expiry: Option<Time>,
    pub alerts: HashSet<Identity>,
}

/// Differs whenever what is stored of an urgency does, since no one input both adds a user to a set and removes one.
#[derive(Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Outline {
    /// Its expiry and the number of its callers.
    emergency: Option<(Time, usize)>,
    alerts: usize,
}

impl From<record::Urgency> for Urgency {
    fn from(record::Urgency { emergency, alerts }: record::Urgency) -> Self {
        let calm = Self { alerts: alerts.into_iter().collect(), ..Self::default() };
        let Some(record::Emergency { by, callers, expiry }) = emergency else { return calm };
        Self { priority: Priority::Emergency, by, callers: callers.into_iter().collect(), expiry: Some(expiry), ..calm }
    }
}

impl Urgency {
    /// A peril is left out, since it ends with its call.
    pub fn outline(&self) -> Outline {
        let expiry = self.expiry.filter(|_| self.priority == Priority::Emergency);
        Outline { emergency: expiry.map(|expiry| (expiry, self.callers.len())), alerts: self.alerts.len() }
    }

    pub fn record(&self) -> record::Urgency {
        let emergency = self.outline().emergency.map(|(expiry, _)| record::Emergency {
            by: self.by.clone(),
            callers: self.callers.iter().cloned().collect(),
            expiry,
        });
        record::Urgency { emergency, alerts: self.alerts.iter().cloned().collect() }
    }

    pub fn priority(&self) -> Priority {
        self.priority
    }

    pub fn priority_of(&self, user: &Identity) -> Priority {
        if self.callers.contains(user) { self.priority } else { Priority::Normal }
    }

    /// Returns whether this user had not asked for the present priority before.
    pub fn raise(&mut self, priority: Priority, Wish { user, kind, via, .. }: &Wish, cx: &Context<'_>) -> bool {
        if priority > self.priority {
            (self.priority, self.by, self.callers) = (priority, Some(user.clone()), HashSet::default());
        }
        // What a neighbour raises has its full time, although we may have had an emergency of our own.
        if priority == Priority::Emergency && !kind.is_private() && (self.expiry.is_none() || via.is_some()) {
            self.expiry = Some(cx.now + cx.service.policy.calls.emergency_duration);
        }
        // A neighbour has told news from repeats already.
        via.is_some() || self.callers.insert(user.clone())
    }

    /// The next request of each user is news again.
    pub fn forget_callers(&mut self) {
        self.callers.clear();
    }

    pub fn restore(&mut self, priority: Priority) {
        self.priority = priority;
    }

    pub fn lower(&mut self) {
        *self = Self { alerts: std::mem::take(&mut self.alerts), ..Self::default() };
    }

    /// For the group's dynamic data (9.3.1.2).
    pub fn status(&self) -> Option<(String, Option<Identity>)> {
        [None, Some("in-peril"), Some("emergency")][self.priority as usize]
            .map(|status| (status.into(), self.by.clone()))
    }

    pub fn state(&self) -> UrgencyState {
        let (priority, by, expires) = (self.priority, self.by.clone(), self.expiry);
        UrgencyState { priority, by, expires, alerts: sorted(self.alerts.iter()) }
    }

    pub fn is_idle(&self) -> bool {
        self.priority == Priority::Normal && self.alerts.is_empty()
    }
}

/// What a request asks of a group's urgency, and what its sender may do.
pub struct Wish {
    pub user: Identity,
    pub kind: Kind,
    pub emergency: Option<bool>,
    pub peril: Option<bool>,
    pub alert: Option<bool>,
    /// Whose alert a cancellation is about.
    pub alert_owner: Identity,
    /// The user's rights, less those that the group does not allow.
    pub rights: Rights,
    /// The group whose function has passed the request on, within a temporary group.
    pub via: Option<Identity>,
}

impl Wish {
    /// Reads an INVITE or re-INVITE, whose indicators must go together as 6.3.3.1.17 says.
    pub fn read(content: &Content, kind: Kind, group: Option<&Group>, cx: &Context<'_>) -> Result<Self, Answer> {
        let wish = Self::unchecked(content, kind, group, cx)?;
        // Clients in the field send a false <alert-ind> on any call, and both other indicators as false. Those mean nothing.
        let is_valid = match (wish.emergency, wish.peril, wish.alert) {
            (Some(true), None, alert) => alert.is_some() || kind == Kind::Adhoc,
            (Some(true), Some(_), _) | (Some(false), Some(true), _) | (_, Some(_), Some(true)) => false,
            _ => true,
        };
        if is_valid { Ok(wish) } else { Err(Warning::InvalidCombination.into()) }
    }

    pub fn unchecked(content: &Content, kind: Kind, group: Option<&Group>, cx: &Context<'_>) -> Result<Self, Answer> {
        let info = &content.info;
        let user = info.calling_user.clone().ok_or_else(|| Answer::bad("<mcptt-calling-user-id> is missing"))?;
        let rights = within(group, cx.service.rights_of(&user, content.rights));
        let emergency = if kind == Kind::Adhoc { info.adhoc_emergency.or(info.emergency) } else { info.emergency };
        let alert_owner = info.originated_by.clone().unwrap_or_else(|| user.clone());
        let peril = info.imminent_peril.filter(|_| !kind.is_private());
        Ok(Self { user, kind, emergency, peril, alert: info.alert, alert_owner, rights, via: None })
    }

    /// The function of the group `via` has checked the request and the user's rights. Only those of its system are left
    /// to us. It writes indicators as a server does, in combinations that a client may not use.
    pub fn relayed(
        content: &Content,
        kind: Kind,
        (via, system): (&Identity, System),
        rules: Option<&Group>,
        cx: &Context<'_>,
    ) -> Result<Self, Answer> {
        let wish = Self::unchecked(content, kind, rules, cx)?;
        let rights = within(rules, cx.service.partner(system).map_or(Rights::ALL, |partner| partner.rights));
        // The end of a peril has both indicators (6.3.3.1.15). It must not end an emergency that it has crossed.
        let emergency = wish.emergency.filter(|holds| *holds || wish.peril != Some(false));
        Ok(Self { rights, emergency, via: Some(via.clone()), ..wish })
    }

    /// The priority above normal that it asks for.
    pub fn raised(&self) -> Option<Priority> {
        [(self.emergency, Priority::Emergency), (self.peril, Priority::ImminentPeril)]
            .into_iter()
            .find(|(asked, _)| *asked == Some(true))
            .map(|(_, priority)| priority)
    }

    pub fn may_raise(&self, priority: Priority) -> bool {
        self.rights.has(match (priority, self.kind) {
            (Priority::Emergency, Kind::Adhoc) => Right::EmergencyAdhocGroupCall,
            (Priority::Emergency, Kind::Private | Kind::FirstToAnswer) => Right::EmergencyPrivateCall,
            (Priority::Emergency, _) => Right::EmergencyGroupCall,
            (_, Kind::Adhoc) => Right::ImminentPerilAdhocGroupCall,
            _ => Right::ImminentPerilCall,
        })
    }

    pub fn has_authorised_alert(&self) -> bool {
        self.alert == Some(true) && self.rights.has(Right::ActivateEmergencyAlert)
    }
}

/// `rights`, less those that `group` does not allow.
fn within(group: Option<&Group>, rights: Rights) -> Rights {
    let limits = group.map(|group| {
        [
            (Right::EmergencyGroupCall, group.emergency_calls),
            (Right::ImminentPerilCall, group.imminent_peril_calls),
            (Right::ActivateEmergencyAlert, group.emergency_alerts),
        ]
    });
    limits
        .into_iter()
        .flatten()
        .filter(|(_, is_allowed)| !is_allowed)
        .fold(rights, |rights, (right, _)| rights.without(right))
}

/// Says whether `priority` holds, with the element that a call of this kind uses for it.
pub fn indicate(priority: Priority, holds: bool, kind: Kind, info: Info) -> Info {
    match (priority, kind) {
        (Priority::Emergency, Kind::Adhoc) => Info { adhoc_emergency: Some(holds), ..info },
        (Priority::Emergency, _) => Info { emergency: Some(holds), ..info },
        _ => Info { imminent_peril: Some(holds), ..info },
    }
}

/// A 403 that tells the client how things stand.
pub fn refusal(info: Info) -> Answer {
    let mut refusal = Answer::new(Status::FORBIDDEN);
    refusal.details.info = Some(info.into());
    refusal
}
