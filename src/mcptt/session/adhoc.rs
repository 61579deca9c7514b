//! What is special to an ad hoc call: who is in its group, and how that changes (17.4.2.2, 17.4.4, 17.4.5).

use std::sync::Arc;

use crate::table::HashSet;

use super::Session;
use super::admission::Applicant;
use super::call::Call;
use super::urgency::Wish;
use crate::body::info::Info;
use crate::directory::{Criteria, Group, Right};
use crate::identity::Identity;
use crate::mcptt::call::{Content, Kind};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context};

pub struct AdHoc {
    /// Everyone who was invited counts as affiliated, and so does the caller.
    pub members: HashSet<Identity>,
    has_criteria: bool,
    /// The group whose keys protect the call.
    pub preconfigured: Option<Identity>,
}

impl Session {
    /// 17.4.2.2 steps 4 and 5. The group has no document, so the service's settings stand in for one.
    pub(super) fn adhoc_rules(&self, wish: &Wish, cx: &Context<'_>) -> Result<Arc<Group>, Answer> {
        let policy = &cx.service.policy.adhoc;
        if !wish.rights.has(Right::AdhocGroupCall) {
            Err(Warning::MayNotInitiateAdhoc.into())
        } else if !policy.is_enabled {
            Err(Warning::AdhocUnsupported.into())
        } else {
            Ok(Arc::new(Group {
                max_duration: policy.max_duration,
                hang_time: policy.hang_time,
                ..Group::new(self.id.clone())
            }))
        }
    }
}

/// 17.4.2.2 steps 6, 7, 11 and 12.
pub fn gather(Applicant { content, wish, .. }: &Applicant<'_>, cx: &Context<'_>) -> Result<AdHoc, Answer> {
    let policy = &cx.service.policy.adhoc;
    let undetermined = |cause: String| Answer::from(Warning::AdhocUndetermined).remark(cause);
    let mut members: HashSet<Identity> = match (&content.list, &content.info.criteria) {
        (Some(list), _) if list.users.len() > policy.max_participants => {
            return Err(Warning::TooManyAdhocParticipants.into());
        }
        (Some(list), None) => list.users.iter().cloned().collect(),
        (None, Some(criteria)) => cx
            .service
            .directory
            .select(&criteria.parse::<Criteria>().map_err(undetermined)?, Right::AdhocGroupCallParticipation),
        _ => HashSet::default(),
    };
    members.insert(wish.user.clone());
    if members.len() == 1 {
        return Err(Warning::AdhocUndetermined.into());
    } else if members.len() - 1 > policy.max_participants {
        return Err(Warning::TooManyAdhocParticipants.into());
    }
    let preconfigured = match content.info.end_to_end_security {
        Some(true) => Some(policy.preconfigured_group.clone().ok_or_else(|| {
            Answer::from(Warning::AdhocUnsupported)
                .remark("no preconfigured group can give the keys for end-to-end security")
        })?),
        _ => None,
    };
    Ok(AdHoc { members, has_criteria: content.info.criteria.is_some(), preconfigured })
}

impl AdHoc {
    /// The parties to a private call.
    pub fn of(members: HashSet<Identity>) -> Self {
        Self { members, has_criteria: false, preconfigured: None }
    }

    /// 17.4.4.1.1 steps 7 and 8.
    pub fn check_member(&self, user: &Identity) -> Result<(), Answer> {
        let warning = if self.has_criteria { Warning::MayNotJoinAdhoc } else { Warning::NotAffiliated };
        if self.members.contains(user) { Ok(()) } else { Err(warning.into()) }
    }
}

impl Call {
    /// What the 200 tells the caller of its group.
    pub fn adhoc_info(&self) -> Info {
        let preconfigured_group = self.invitation.info.preconfigured_group.clone();
        Info { calling_group: Some(self.rules.id.clone()), preconfigured_group, ..Info::default() }
    }

    /// 17.4.5.1.1. A request with no list changes nobody.
    pub fn change_participants(&mut self, wish: &Wish, request: &Content, cx: &mut Context<'_>) -> Result<(), Answer> {
        let Some((adhoc, list)) = self.adhoc.as_mut().zip(request.list.as_ref()).filter(|_| wish.kind == Kind::Adhoc)
        else {
            return Ok(());
        };
        let removed: Vec<_> =
            list.removed.iter().filter(|user| **user != wish.user && adhoc.members.contains(user)).collect();
        let added = list.users.iter().filter(|user| !adhoc.members.contains(user)).count();
        if !wish.rights.has(Right::ToModifyAdhocGroupCallParticipantsInfo) {
            return Err(Warning::MayNotModifyAdhoc.into());
        } else if adhoc.members.len() - 1 + added - removed.len() > cx.service.policy.adhoc.max_participants {
            return Err(Warning::TooManyAdhocParticipants.into());
        }
        adhoc.members.extend(list.users.iter().cloned());
        removed.iter().for_each(|user| drop(adhoc.members.take(user)));
        self.invite(list.users.iter().cloned(), cx);
        removed.into_iter().for_each(|user| self.expel(user, |_| true, cx));
        Ok(())
    }
}
