//! What the creation and removal of a regroup do to its own session, and to those of its constituents (clause 16).

use std::sync::Arc;

use super::urgency::Urgency;
use super::{Parent, Session};
use crate::body::regroup::RegroupBody;
use crate::directory::Group;
use crate::identity::Identity;
use crate::mcptt::regroup::Constituent;
use crate::mcptt::warning::Warning;
use crate::mcptt::{ActorKey, Context, Input};

/// What a regroup asks of a constituent group, or of its own session.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum Regrouped {
    Claim(Box<Parent>),
    /// By a regroup that has had the group, and so goes before any claim after a loss.
    Reclaim(Box<Parent>),
    Release(Identity),
    Define(Box<RegroupBody>),
    Dissolve,
}

impl Session {
    pub(super) fn regroup(&mut self, change: Regrouped, cx: &mut Context<'_>) {
        match change {
            Regrouped::Claim(parent) | Regrouped::Reclaim(parent) => {
                let news = match &self.group {
                    _ if !cx.service.aids(parent.controller) => Constituent::Refused(Warning::FocusAssigned),
                    Some(group) if group.constituents.is_empty() && !self.is_regroup => match &self.parent {
                        // A regroup that has panicked asks again for the groups that it has.
                        Some(other) if other.id != parent.id => Constituent::Refused(Warning::Regrouped),
                        _ => Constituent::Claimed(self.members.users().cloned().collect()),
                    },
                    _ => Constituent::Refused(Warning::NoSuchGroup),
                };
                if let Constituent::Claimed(_) = news {
                    self.parent = Some(Parent::clone(&parent));
                    self.urgency.forget_callers();
                }
                cx.post(ActorKey::Regroup(parent.id), Input::Constituent(self.id.clone(), news));
            }
            Regrouped::Release(id) => self.release_from(&id, cx),
            Regrouped::Define(_) if self.is_regroup => {}
            Regrouped::Define(regroup) => self.define(&regroup, cx),
            Regrouped::Dissolve => self.dissolve(),
        }
    }

    pub(super) fn report(&self, news: Constituent, cx: &mut Context<'_>) {
        if let Some(regroup) = self.parent.as_ref().filter(|parent| parent.is_regroup) {
            cx.post(ActorKey::Regroup(regroup.id.clone()), Input::Constituent(self.id.clone(), news));
        }
    }

    /// A regroup takes the document of its preconfigured group. Its listed users count as affiliated (6.3.5.5).
    fn define(&mut self, regroup: &RegroupBody, cx: &mut Context<'_>) {
        let Some(rules) = regroup.preconfigured.as_ref().and_then(|id| cx.service.directory.group(id)) else { return };
        let users = if regroup.is_group_regroup() { &[][..] } else { &regroup.users };
        users.iter().for_each(|user| self.members.add(user, None, cx));
        self.group = Some(Arc::new(Group {
            id: self.id.clone(),
            preconfigured_only: false,
            members: users.iter().cloned().collect(),
            constituents: regroup.groups.to_vec(),
            ..Group::clone(&rules)
        }));
        self.is_regroup = true;
    }

    /// The regroup is removed. Its call ends, which splits it into those of its constituents.
    fn dissolve(&mut self) {
        if std::mem::take(&mut self.is_regroup) {
            (self.group, self.urgency) = (None, Urgency::default());
            self.members.clear();
            self.call.iter_mut().for_each(|call| call.is_over = true);
        }
    }

    /// The regroup is removed. We do not wait for the BYE of its controlling function, which may be out of reach.
    pub(super) fn release_from(&mut self, regroup: &Identity, cx: &mut Context<'_>) {
        if self.parent.take_if(|parent| parent.id == *regroup).is_some()
            && let Some(call) = self.call.as_deref_mut()
            && let Some(uplink) = call.uplink().map(|leg| leg.link.id)
        {
            call.leave(uplink, true, cx);
        }
    }
}
