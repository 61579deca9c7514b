//! An INVITE at the owner of a group or a private call: every check, then a new call or a place in the one that is going
//! on (6.3.5.2 to 6.3.6, 10.1.1.4.2, 10.1.1.4.5.1, 10.1.1.5.5, 10.1.2.4.1.1, 10.1.2.5.1.8, 11.1.1.4.2, 17.4.2.2, 17.4.4.1.1).

use std::net::IpAddr;
use std::sync::Arc;

use super::Session;
use super::call::Call;
use super::legs::{Acceptance, Leg, Role, Standing};
use super::non_controlling::Parent;
use super::private::Waiting;
use super::setup::Setup;
use super::urgency::Wish;
use crate::directory::{Group, Right};
use crate::identity::Identity;
use crate::mcptt::call::terms::{self, Terms};
use crate::mcptt::call::{Content, Fate, Invite, Kind, Priority, Step};
use crate::mcptt::regroup::Constituent;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context, Function, Link, Note, Peer, System};
use crate::sip::sdp::Sdp;
use crate::sip::{Status, Token};
use crate::table::HashSet;

/// The legs that one user may have in a call, each from a client of its own.
const MAX_LEGS_PER_USER: usize = 8;

/// A request that has passed the checks which do not depend on whether a call is going on.
pub struct Applicant<'a> {
    pub content: &'a Content,
    pub offer: &'a Sdp,
    pub wish: Wish,
    pub role: Role,
    pub link: &'a Link,
    /// That of a device which has reached us with no core or proxy between.
    pub source: Option<IpAddr>,
    pub is_rejoin: bool,
    /// The temporary group that it calls through this one.
    pub parent: Option<Parent>,
}

impl Applicant<'_> {
    /// Whose leg it asks for: the user's, or that of the constituent which speaks for it.
    fn party(&self) -> &Identity {
        self.wish.via.as_ref().unwrap_or(&self.wish.user)
    }
}

impl Session {
    /// `is_resolved` if a functional alias in it has been replaced by its holders.
    pub(super) fn invite(&mut self, invite: Box<Invite>, link: &Link, is_resolved: bool, cx: &mut Context<'_>) {
        let (info, is_focus) = (&invite.payload.info, invite.focus.is_some());
        let is_constituents = invite.to == Function::NonControlling;
        let document = if is_constituents {
            self.parent.as_ref().and_then(|parent| parent.rules.as_ref())
        } else {
            self.group.as_ref()
        };
        let asked = Kind::of(info).filter(|kind| !is_constituents || !kind.is_transient());
        let known = self.call.as_ref().map(|call| call.kind).or(document.map(|group| group.kind.into()));
        let kind = known.or(asked).or(self.group.as_ref().map(|group| group.kind.into())).unwrap_or(Kind::Prearranged);
        let outcome = match invite.payload.called(Kind::Private).ok().map(|called| called[0].clone()) {
            _ if is_constituents && is_focus => self.admit_controller(&invite, kind, link, cx),
            Some(alias) if kind.is_private() && info.is_to_alias == Some(true) && !is_resolved => {
                return self.resolve(&alias, Waiting::Call(invite, link.clone()), cx);
            }
            _ => self.admit(&invite, kind, link, cx),
        };
        if let Err(refusal) = outcome {
            cx.step(link, invite.to, Step::Answer(refusal));
            (!is_focus).then(|| cx.note(Note::Call(kind, Fate::Refused)));
        }
    }

    /// The offer and the feature tags. Returns the terms that a new call would have.
    pub(super) fn check_form<'a>(
        &self,
        content: &'a Content,
        cx: &mut Context<'_>,
    ) -> Result<(&'a Sdp, Terms), Answer> {
        let offer = content.sdp.as_ref().ok_or_else(terms::not_acceptable)?;
        let codec = self.policy().and_then(|group| group.codec.as_deref());
        let (ports, random) = (&cx.service.policy.media.ports, cx.token());
        let terms = Terms::new(offer, codec, ports.advertised, ports.any(&self.id, random), random);
        let terms = terms
            .filter(|_| self.call.as_ref().is_none_or(|call| call.terms.accepts(offer)))
            .ok_or_else(terms::not_acceptable)?;
        // Neither 11.1.1.4.2 nor 6.3.4.1.4 asks for the tags.
        let is_exempt = Kind::of(&content.info).is_some_and(Kind::is_private) && self.group.is_none()
            || !self.constituents().is_empty();
        if !is_exempt && (!content.asks_for_mcptt_tag() || !content.asks_for_icsi()) {
            return Err(Answer::forbidden("Accept-Contact must have the MCPTT feature tag and ICSI"));
        }
        Ok((offer, terms))
    }

    fn admit(&mut self, invite: &Invite, kind: Kind, link: &Link, cx: &mut Context<'_>) -> Result<(), Answer> {
        let (content, is_rejoin): (&Content, _) = (&invite.payload, invite.session.is_some());
        let is_known = |call: &Call| {
            invite
                .session
                .as_ref()
                .map_or(!call.kind.is_transient(), |name| call.name == *name && !call.kind.is_private())
        };
        if self.call.as_deref().map_or(is_rejoin, |call| !is_known(call)) {
            return Err(if is_rejoin { Warning::NoSuchCall } else { Warning::NoGroupDocument }.into());
        }
        let (offer, terms) = self.check_form(content, cx)?;
        let (wish, role) = if invite.focus.is_some() {
            let (constituent, system) = (self.calling_constituent(invite, cx)?, invite.from.0);
            (Wish::relayed(content, kind, (&constituent, system), self.policy(), cx)?, Role::Constituent(system))
        } else {
            (Wish::read(content, kind, self.policy(), cx)?, Role::Participant)
        };
        let is_through = invite.to == Function::NonControlling;
        let parent = (is_through && self.group.is_some()).then(|| self.wanted_parent(invite)).transpose()?;
        let source = invite.flow.filter(|_| invite.from.0 == System::Home).map(|flow| flow.remote.ip());
        let applicant = Applicant { content, offer, wish, role, link, source, is_rejoin, parent };
        let rules = match (&self.call, kind) {
            (Some(call), _) if kind.is_transient() => call.rules.clone(),
            (None, Kind::Adhoc) => self.adhoc_rules(&applicant.wish, cx)?,
            (None, _) if kind.is_private() => self.private_rules(&applicant.wish, cx)?,
            _ => self.check_group(&applicant, cx)?,
        };
        if role == Role::Participant && !rules.constituents.is_empty() && !self.is_listed(&applicant.wish.user) {
            return self.inquire(invite, kind, link, cx);
        }
        self.check_urgency(&applicant.wish, content, cx)?;
        let is_affiliated = self.check_place(&applicant, &rules, cx)?;
        let is_first = self.call.is_none();
        let members = match kind {
            Kind::Adhoc if is_first => Some(super::adhoc::gather(&applicant, cx)?),
            _ if is_first && kind.is_private() => Some(super::private::gather(&applicant)?),
            _ => None,
        };
        if !is_affiliated {
            self.affiliate_implicitly(&applicant.wish.user, content.info.client.as_ref(), cx);
        }
        if is_first {
            let rules = rules.under(applicant.parent.as_ref().and_then(|parent| parent.rules.as_deref()));
            let mut call = Box::new(Call::new(rules, kind, terms, content, link.id, cx));
            call.adopt(self.urgency.priority(), members, cx);
            self.call = Some(call);
        }
        self.enter(&applicant, is_first, cx);
        Ok(())
    }

    /// 6.3.5.2. Group documents come from the directory, so only that of another system's group is out of reach.
    fn check_group(
        &self,
        Applicant { wish, content, role, is_rejoin, parent, .. }: &Applicant<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Arc<Group>, Answer> {
        let has_constituent = content.info.associated_group.as_ref().is_some_and(|group| *group != self.id);
        let document = parent.as_ref().map_or(self.group.as_ref(), |parent| parent.rules.as_ref());
        let own = document.map(|group| Kind::from(group.kind)).filter(|_| !is_rejoin && *role == Role::Participant);
        let warning = match &self.group {
            Some(group) if group.preconfigured_only => Warning::CallOnPreconfiguredGroup,
            _ if !self.is_ours(cx) => Warning::NoAccessToGroupDocument,
            None if has_constituent => return Err(Answer::no_such_regroup()),
            None => Warning::NoGroupDocument,
            Some(group) if group.disabled || document.is_some_and(|document| document.disabled) => {
                Warning::GroupDisabled
            }
            Some(group) if group.constituents.is_empty() && !group.members.contains(&wish.user) => Warning::NotAMember,
            Some(_) if self.parent.is_some() && parent.is_none() && !is_rejoin => {
                self.report(Constituent::Joined(wish.user.clone()), cx);
                Warning::Regrouped
            }
            Some(group) if own.zip(Kind::of(&content.info)).is_none_or(|(own, asked)| own == asked) => {
                return Ok(group.clone());
            }
            Some(_) if own == Some(Kind::Chat) => Warning::IsChatGroup,
            Some(_) => Warning::IsPrearrangedGroup,
        };
        Err(warning.into())
    }

    fn is_listed(&self, user: &Identity) -> bool {
        self.call.as_ref().is_some_and(|call| call.listed.contains(user))
    }

    /// The right to start or join the call, and room in it. Returns whether the user is affiliated already.
    fn check_place(&mut self, applicant: &Applicant<'_>, rules: &Group, cx: &mut Context<'_>) -> Result<bool, Answer> {
        let Applicant { wish, role, is_rejoin, .. } = applicant;
        let may_join = self.call.is_none() || !rules.constituents.is_empty() || Group::lets(&rules.joiners, &wish.user);
        let is_affiliated = *role != Role::Participant
            || self.is_listed(&wish.user)
            || *is_rejoin && !may_join
            || self.check_affiliation(applicant, wish.kind)?;
        match &self.call {
            None if *role == Role::Participant => self.check_start(applicant, rules, wish.kind)?,
            Some(_) if !may_join => {
                return Err(if wish.kind == Kind::Chat { Warning::MayNotJoinChat } else { Warning::MayNotJoin }.into());
            }
            _ => self.make_room(applicant, cx)?,
        }
        Ok(is_affiliated)
    }

    /// 6.3.6. Returns whether the user is affiliated. If not, it may be affiliated implicitly.
    fn check_affiliation(
        &self,
        Applicant { wish, content, is_rejoin, .. }: &Applicant<'_>,
        kind: Kind,
    ) -> Result<bool, Answer> {
        match (kind, self.call.as_ref().and_then(|call| call.adhoc.as_ref())) {
            (_, adhoc) if kind.is_transient() => {
                adhoc.map_or(Ok(()), |adhoc| adhoc.check_member(&wish.user)).map(|()| true)
            }
            _ if self.members.is_affiliated(&wish.user, content.info.client.as_ref()) => Ok(true),
            // A prearranged group may be left with the chat of a regroup. Who does not ask for that is not affiliated by it.
            _ if kind == Kind::Chat && Kind::of(&content.info) != Some(Kind::Prearranged) => Ok(false),
            _ if wish.raised().is_some() && !is_rejoin => Ok(false),
            _ => Err(Warning::NotAffiliated.into()),
        }
    }

    /// 6.3.5.4, and 10.1.1.4.2 step 14 g.
    fn check_start(&self, Applicant { wish, .. }: &Applicant<'_>, rules: &Group, kind: Kind) -> Result<(), Answer> {
        let is_there = |user: &Identity| *user == wish.user || self.members.is_affiliated(user, None);
        let affiliated = self.members.len() + usize::from(!self.members.is_affiliated(&wish.user, None));
        match kind {
            Kind::Chat if !Group::lets(&rules.joiners, &wish.user) => Err(Warning::MayNotJoinChat.into()),
            Kind::Prearranged if !Group::lets(&rules.initiators, &wish.user) => Err(Warning::MayNotInitiate.into()),
            Kind::Prearranged
                if affiliated < rules.minimum_affiliated as usize
                    || !rules.affiliation_required.iter().all(is_there) =>
            {
                Err(Warning::Abandoned.into())
            }
            _ => Ok(()),
        }
    }

    /// The limit on participants. A new leg takes the place of an old one from the same client or constituent.
    fn make_room(&mut self, applicant: &Applicant<'_>, cx: &mut Context<'_>) -> Result<(), Answer> {
        let Applicant { wish, content, link, role, .. } = applicant;
        let Some(call) = self.call.as_deref_mut() else { return Ok(()) };
        let is_crowded = *role != Role::Participant || call.legs.of(&wish.user).count() >= MAX_LEGS_PER_USER;
        let old = call
            .legs
            .of(applicant.party())
            .find(|leg| is_crowded || leg.client.is_none() || leg.client == content.info.client);
        let old = old.map(|leg| leg.link.id);
        let rank = |user: &Identity, urgency| (urgency, call.rules.priority(user));
        let own = rank(&wish.user, wish.raised().unwrap_or_default());
        // One who only rings gives way to its equal too.
        let standing =
            |leg: &Leg| (rank(&leg.user, self.urgency.priority_of(&leg.user)), leg.standing == Standing::Joined);
        let may_go = |leg: &&Leg| match leg.standing {
            _ if leg.role != Role::Participant || leg.link.id == call.initiator && call.is_initiators() => false,
            Standing::Invited => !call.rules.required.contains(&leg.user),
            standing => standing == Standing::Joined,
        };
        let displaced = || {
            call.legs
                .iter()
                .filter(may_go)
                .map(|leg| (standing(leg), leg.link.id))
                .min()
                .filter(|(lowest, _)| *lowest < (own, true))
        };
        let gone: Option<Token> = match old {
            None if call.room() == 0 && *role == Role::Participant => {
                Some(displaced().ok_or(Warning::TooManyParticipants)?.1)
            }
            old => old,
        };
        if old == Some(call.initiator) {
            call.initiator = link.id;
        }
        let gone = gone.and_then(|id| call.remove(id, true, cx));
        call.reserve.extend(gone.filter(|leg| old.is_none() && leg.standing == Standing::Invited).map(|leg| leg.user));
        Ok(())
    }

    /// Gives an admitted caller its leg, and sets off whatever its request brings about.
    fn enter(&mut self, applicant: &Applicant<'_>, is_first: bool, cx: &mut Context<'_>) {
        let Applicant { content, offer, wish, role, link, source, is_rejoin, parent } = applicant;
        let Some(call) = self.call.as_deref_mut() else { return };
        let (kind, is_user) = (call.kind, *role == Role::Participant);
        // As with warning 166, an emergency that is going on is not merged into a call without one.
        let is_apart = !is_first && call.priority == Priority::Emergency && wish.raised() != Some(Priority::Emergency);
        if parent.is_some() && (!is_apart || call.parent.is_some()) {
            call.subordinate(parent.clone());
            call.seeks_uplink = true;
        }
        // TS 24.380 14.3.5: to join is not to ask for the floor. To raise the call's priority is (6.4).
        let requests_floor =
            terms::requests_floor(offer) && (is_first && kind != Kind::Chat || wish.raised().is_some());
        let floor = call.floor_terms(link.id, &wish.user, offer, requests_floor, is_first, cx);
        let access = call.access_to_answer(offer, !is_user || matches!(link.peer, Peer::Sip), *source, cx);
        let description = call.terms.answer(offer, access.ports, floor, None);
        // A constituent has members of its own to tell of a priority that it finds in the call.
        let epoch = if is_user || call.priority == Priority::Normal { call.epoch } else { 0 };
        let leg = Leg::new(
            applicant.party().clone(),
            *role,
            (*link).clone(),
            Standing::Waiting,
            (description.clone(), access),
            epoch,
        );
        call.add_leg(Leg {
            headcount: content.headcount.filter(|_| !is_user),
            client: Some(content.info.client.clone().unwrap_or_default()),
            ..leg
        });
        let mut answer = Answer::ok().describing(description);
        answer.details.info = (kind == Kind::Adhoc).then(|| call.adhoc_info().into());
        let is_repeat = call.setup.is_some() && call.initiator == link.id;
        let exists = kind == Kind::Prearranged && !is_first && !is_rejoin && !is_repeat && is_user;
        let warnings = [(parent.is_some(), Warning::Regrouped), (exists, Warning::SessionExists)];
        let answer = warnings
            .into_iter()
            .filter(|(applies, _)| *applies)
            .fold(answer, |answer, (_, warning)| answer.remark(warning.text()));
        let invites = is_first && (kind != Kind::Chat || call.is_temporary());
        let denial = self.raise(wish, content, Some(link.id), invites, cx);
        self.link_up(wish, content, cx);
        let acceptance =
            Acceptance { answer, offer: (*offer).clone(), request: floor.request, info: None }.denying(denial);
        let awaited = if invites { self.required_beside(&wish.user) } else { HashSet::default() };
        let Some(call) = self.call.as_deref_mut() else { return };
        match &mut call.setup {
            Some(setup) if is_repeat => return setup.acceptance = acceptance,
            Some(setup) => setup.note(applicant.party(), &Answer::new(Status::OK)),
            None if invites => {
                let names_absentees = is_user && wish.rights.has(Right::ToReceiveNonAcknowledgedUsersInformation);
                return call.setup = Some(Setup::new(acceptance, call, awaited, names_absentees, cx.now));
            }
            None => {}
        }
        is_user.then(|| cx.note(Note::Call(kind, if is_first { Fate::Established } else { Fate::Joined })));
        let is_checked = is_user && call.priority != Priority::Normal;
        call.accept_at_its_priority(link.id, acceptance, content, is_checked, cx);
    }

    /// The required members who are affiliated.
    pub(super) fn required_beside(&self, caller: &Identity) -> HashSet<Identity> {
        let required = self.group.iter().flat_map(|group| &group.required);
        required.filter(|user| *user != caller && self.members.is_affiliated(user, None)).cloned().collect()
    }
}
