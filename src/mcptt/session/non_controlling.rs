//! The non-controlling function of a constituent group (6.3.4, 10.1.1.5, 10.1.2.5).
//!
//! Towards its members it is the controlling function that it always was. Its call only gains one more leg, to the
//! controlling function of the temporary group. To merge is to add that leg, and to split is to lose it.

use std::sync::Arc;

use super::Session;
use super::call::Call;
use super::legs::{Acceptance, Leg, Role, Standing};
use super::setup::Setup;
use super::temporary::FLOOR_TAKEN;
use super::urgency::Wish;
use crate::body::info::Info;
use crate::body::list::ResourceList;
use crate::directory::Group;
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::call::terms::FloorTerms;
use crate::mcptt::call::{Content, Invite, Kind, Priority, Step};
use crate::mcptt::service::MutualAid;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Function, Link, System};
use crate::sip::Status;

/// What the members in one refusal may take of a datagram. A larger group is served here, whatever the trust.
const MAX_LISTED_BYTES: usize = 48_000;

/// The regroup or temporary group that a group is a constituent of.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Parent {
    pub id: Identity,
    pub controller: System,
    /// The document of the temporary or the preconfigured group, if this system has it.
    #[serde(with = "crate::mcptt::transit::document")]
    pub rules: Option<Arc<Group>>,
    /// It is not in the directory.
    pub is_regroup: bool,
    /// How many there are, as far as this system knows.
    pub constituents: usize,
}

impl Session {
    /// The temporary group that a member's INVITE asks for (6.3.5.4).
    pub(super) fn wanted_parent(&self, invite: &Invite) -> Result<Parent, Answer> {
        let joined = self.call.as_ref().and_then(|call| call.parent.as_ref());
        let parent = self.parent.as_ref().or(joined);
        parent
            .filter(|parent| [&parent.id, &self.id].contains(&&invite.subject))
            .cloned()
            .ok_or_else(Answer::no_such_regroup)
    }

    /// An INVITE from a controlling function (10.1.1.5.2, 10.1.2.5.1.2, 10.1.2.5.1.3).
    pub(super) fn admit_controller(
        &mut self,
        invite: &Invite,
        kind: Kind,
        link: &Link,
        cx: &mut Context<'_>,
    ) -> Result<(), Answer> {
        let (content, controller): (&Content, _) = (&invite.payload, invite.from.0);
        let (offer, terms) = self.check_form(content, cx)?;
        let id =
            content.info.calling_group.clone().ok_or_else(|| Answer::bad("<mcptt-calling-group-id> is missing"))?;
        let wish = Wish::relayed(content, kind, (&id, controller), self.policy(), cx)?;
        let parent = self.check_controller(id, invite, &wish, cx)?;
        let group = self.own_document(cx).cloned().ok_or(Warning::NoGroupDocument)?;
        if let Some(list) = self.members_for(controller, kind, cx) {
            let mut refusal = Answer::from(Warning::FocusAssigned);
            refusal.details.refused = Some(list);
            let reference = format!("members@{}", cx.service.domain);
            let refused = format!("<{}>;members=<cid:{reference}>", self.id);
            return Err(refusal
                .header("P-Refused-URI-List", &*refused)
                .header("Content-ID", &*format!("<{reference}>")));
        }
        self.check_rights(&wish, content, cx)?;
        let is_first = self.call.is_none();
        let call = self.call.get_or_insert_with(|| {
            let mut call = Box::new(Call::new(group.under(parent.rules.as_deref()), kind, terms, content, link.id, cx));
            call.adopt(self.urgency.priority(), None, cx);
            call
        });
        if let Some(old) = call.uplink().map(|leg| leg.link.id) {
            call.remove(old, true, cx);
        }
        call.subordinate(Some(parent.clone()));
        call.superior = invite.focus.clone();
        let access = call.access_to_answer(offer, true, None, cx);
        let description = call.terms.answer(offer, access.ports, FloorTerms::default(), None);
        let leg = Leg::new(
            parent.id,
            Role::Controller(controller),
            link.clone(),
            Standing::Waiting,
            (description.clone(), access),
            call.epoch,
        );
        call.add_leg(Leg { headcount: content.headcount, ..leg });
        let floor_state = if call.talker.is_none() { "floor-idle" } else { FLOOR_TAKEN };
        let mut acceptance = Acceptance {
            answer: Answer::ok().describing(description),
            offer: offer.clone(),
            request: None,
            info: None,
        };
        let info =
            Info { called_party: Some(self.id.clone()), floor_state: Some(floor_state.into()), ..Info::default() };
        acceptance.answer.details.info = Some(info.into());
        let invites = is_first && kind != Kind::Chat;
        self.raise(&wish, content, Some(link.id), invites, cx);
        let awaited = self.required_beside(&wish.user);
        let Some(call) = self.call.as_deref_mut() else { return Ok(()) };
        if invites {
            call.progress(!awaited.is_empty(), cx);
            call.setup = Some(Setup::new(acceptance, call, awaited, false, cx.now));
        } else {
            call.accept(link.id, acceptance, cx);
        }
        Ok(())
    }

    fn check_controller(&self, id: Identity, invite: &Invite, wish: &Wish, cx: &Context<'_>) -> Result<Parent, Answer> {
        let (controller, call) = (invite.from.0, self.call.as_deref());
        let is_urgent = wish.raised() == Some(Priority::Emergency)
            || cx.service.policy.calls.priorities.names(invite.payload.priority.as_deref(), Priority::Emergency);
        let known = self.parent.as_ref().or(call.and_then(|call| call.parent.as_ref()));
        // Where two INVITEs cross, ours wins. The controlling function gives up its own when ours arrives.
        let is_linked = |call: &Call| {
            call.uplink().is_some_and(|leg| leg.standing != Standing::Joined || call.superior == invite.focus)
        };
        let warning = match known {
            _ if call.is_some_and(|call| call.priority == Priority::Emergency) && !is_urgent => {
                Warning::ConstituentInEmergency
            }
            _ if !cx.service.aids(controller) => Warning::FocusAssigned,
            _ if self.group.as_ref().is_some_and(|group| group.disabled) => Warning::GroupDisabled,
            _ if self.group.as_ref().is_some_and(|group| group.preconfigured_only) => Warning::CallOnPreconfiguredGroup,
            _ if self.is_regroup || !self.constituents().is_empty() => Warning::FocusAssigned,
            Some(parent) if (&parent.id, parent.controller) != (&id, controller) => Warning::Regrouped,
            _ if call.is_some_and(is_linked) => return Err(Answer::new(Status::LOOP_DETECTED)),
            Some(parent) => return Ok(parent.clone()),
            None if cx.service.system_of(&id) != controller => Warning::FocusAssigned,
            None => return Ok(Parent { id, controller, rules: None, is_regroup: false, constituents: 1 }),
        };
        Err(warning.into())
    }

    /// 10.1.1.5.2.2 step 5.
    fn members_for(&self, controller: System, kind: Kind, cx: &Context<'_>) -> Option<ResourceList> {
        cx.service
            .partner(controller)
            .filter(|partner| partner.mutual_aid == MutualAid::Trusted && kind == Kind::Prearranged)?;
        let size: usize = self.members.users().map(|user| user.as_str().len() + 16).sum();
        (self.call.is_none() && size <= MAX_LISTED_BYTES)
            .then(|| ResourceList { users: self.members.users().cloned().collect(), ..ResourceList::default() })
    }

    /// 6.3.4.1.4. The members are invited meanwhile, as they would be whatever the answer, so that a controlling
    /// function that is slow costs them nothing.
    pub(super) fn link_up(&mut self, wish: &Wish, request: &Content, cx: &mut Context<'_>) {
        if !self.call.as_mut().is_some_and(|call| std::mem::take(&mut call.seeks_uplink) && call.uplink().is_none()) {
            return;
        }
        let has_required = !self.required_beside(&wish.user).is_empty();
        let Some(call) = self.call.as_deref_mut() else { return };
        let Some(parent) = call.parent.clone() else { return };
        let info = Info {
            calling_group: Some(self.id.clone()),
            calling_user: Some(wish.user.clone()),
            associated_group: None,
            required: has_required.then_some(true),
            session_type: Some(parent.rules.as_ref().map_or(call.kind, |rules| rules.kind.into()).name().into()),
            ..call.invitation.info.clone()
        };
        let ports = call.ports_to_offer(true, cx);
        let (sdp, referred_by) = (Some(call.terms.offer(None, ports)), request.referred_by.clone());
        let content = Content {
            info,
            sdp,
            referred_by,
            headcount: Some(call.headcount()),
            is_regrouped: false,
            ..call.invitation.clone()
        };
        call.dial(parent.id, Role::Controller(parent.controller), Function::Controlling, (content.seal(), ports), cx);
    }
}

impl Call {
    pub fn uplink(&self) -> Option<&Leg> {
        self.legs.foci().find(|leg| matches!(leg.role, Role::Controller(_)))
    }

    /// Changes what later invitations say the call is (6.3.4.1.2).
    pub fn subordinate(&mut self, parent: Option<Parent>) {
        let info = &mut self.invitation.info;
        info.calling_group = Some(parent.as_ref().map_or(&self.rules.id, |parent| &parent.id).clone());
        info.associated_group = parent.as_ref().map(|_| self.rules.id.clone());
        (self.invitation.is_regrouped, self.parent) = (parent.is_some(), parent);
        self.invitations.clear();
    }

    /// A 183 to the function that began the call, which says whether it is worth waiting (6.3.4.2.2.1).
    pub fn progress(&mut self, has_required: bool, cx: &mut Context<'_>) {
        let mut progress = Answer::new(Status::SESSION_PROGRESS);
        progress.details.info = has_required.then(|| Info { required: Some(true), ..Info::default() }.into());
        if let Some(leg) = self.legs.get(self.initiator).filter(|leg| leg.role != Role::Participant) {
            leg.answer(leg.labelled(progress, &self.name), cx);
        }
    }

    /// The leg to the controlling function is up. It is told who holds the floor here (6.3.4.1.3).
    pub fn merged(&self, cx: &mut Context<'_>) {
        let Some(leg) = self.uplink() else { return };
        if let Some(talker) = &self.talker {
            let info = Info {
                request_uri: Some(leg.user.clone()),
                calling_group: Some(self.rules.id.clone()),
                ..Info::default()
            };
            leg.send(Step::Info(Content { info, talkers: vec![talker.clone()], ..Content::default() }.seal()), cx);
        }
        cx.media(MediaEvent::Merged { leg: leg.link.id });
    }
}
