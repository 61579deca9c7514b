//! One call of any kind at its controlling function: inviting, accepting, removing and releasing
//! (6.3.3.1.2, 6.3.3.1.5, 6.3.3.2, 6.3.3.5, 6.3.8.1, 10.1.1.4.1.1).

use std::sync::Arc;

use super::adhoc::AdHoc;
use super::conference::Conference;
use super::legs::{Acceptance, Leg, Legs, Role, Standing};
use super::non_controlling::Parent;
use super::setup::Setup;
use super::temporary::function_of;
use crate::body::floor::Talker;
use crate::body::info::Info;
use crate::body::settings::AnswerMode;
use crate::directory::Group;
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::call::ports::{Access, PortSet};
use crate::mcptt::call::terms::{self, Terms};
use crate::mcptt::call::{Commencement, Content, FOCUS_PREFIX, Headcount, Invite, Kind, Payload, Priority, Step};
use crate::mcptt::history::CallHistory;
use crate::mcptt::{Answer, Context, Function, Note, System};
use crate::sip::{Status, Token};
use crate::table::HashSet;
use crate::time::{Time, earliest};

pub struct Call {
    pub rules: Arc<Group>,
    pub kind: Kind,
    /// The session identity.
    pub name: Arc<str>,
    pub terms: Terms,
    pub legs: Legs,
    pub initiator: Token,
    pub setup: Option<Box<Setup>>,
    /// Members for whom there was no room, the first to be invited last.
    pub reserve: Vec<Identity>,
    pub adhoc: Option<AdHoc>,
    pub conference: Conference,
    pub priority: Priority,
    /// The priority that a private call goes back to if the other party refuses the change.
    pub former: Option<Priority>,
    /// Counts the changes of priority. `news` is the last of them, as a re-INVITE tells it.
    pub epoch: u32,
    pub news: Content,
    /// What an invitation says, less its offer.
    pub invitation: Content,
    /// `invitation` with the offer for each floor priority and set of ports.
    pub invitations: Vec<(Option<u8>, PortSet, Arc<Payload>)>,
    pub offers_to_servers: usize,
    pub began: Time,
    pub history: Option<Box<CallHistory>>,
    /// TNG3.
    pub expiry: Option<Time>,
    /// The participants at the last review.
    pub present: usize,
    pub is_over: bool,
    /// As the media plane last said.
    pub talker: Option<Talker>,
    /// The media plane has been told that the caller is answered.
    pub has_started: bool,
    /// The temporary group that this call is a part of, and the session identity of its controlling function.
    pub parent: Option<Parent>,
    pub superior: Option<Arc<str>>,
    /// The request that is being admitted asks for the temporary group.
    pub seeks_uplink: bool,
    /// In the call of a temporary group: the constituents that have listed their members for us, and those members.
    pub served_here: HashSet<Identity>,
    pub listed: HashSet<Identity>,
    /// The media plane has yet to hear that all constituents have answered. These have yet to name their talkers.
    pub owes_tally: bool,
    pub awaited_talkers: Vec<Token>,
}

impl Call {
    /// `request` is the INVITE that begins the call.
    pub fn new(
        rules: Arc<Group>,
        kind: Kind,
        terms: Terms,
        request: &Content,
        initiator: Token,
        cx: &mut Context<'_>,
    ) -> Self {
        let (calling_group, session_type) =
            (Some(rules.id.clone()).filter(|_| !kind.is_private()), Some(kind.name().into()));
        let info = Info {
            calling_group,
            session_type,
            client: None,
            associated_group: None,
            required: None,
            ..request.info.without_urgency()
        };
        let location = request.location.clone().filter(|_| kind.is_transient());
        // 11.1.1.4.1 step 3.
        let ringing =
            (kind == Kind::FirstToAnswer).then_some(Commencement { mode: AnswerMode::Manual, is_privileged: true });
        let invitation = Content {
            info,
            location,
            commencement: ringing.or(request.commencement),
            referred_by: request.referred_by.clone(),
            supports_reliable: true,
            ..Content::default()
        }
        .for_mcptt();
        cx.media(MediaEvent::Opened(super::media::rules(
            &rules,
            kind,
            &terms,
            invitation.info.broadcast == Some(true),
            cx,
        )));
        Self {
            began: cx.now,
            history: CallHistory::begin(kind, request, cx),
            expiry: Some(cx.now + rules.max_duration),
            conference: Conference::new(rules.id.clone()),
            name: cx.token().after(FOCUS_PREFIX),
            rules,
            kind,
            terms,
            legs: Legs::default(),
            initiator,
            setup: None,
            reserve: Vec::new(),
            adhoc: None,
            priority: Priority::Normal,
            former: None,
            epoch: 0,
            news: Content::default(),
            invitation,
            invitations: Vec::new(),
            present: 0,
            is_over: false,
            talker: None,
            has_started: false,
            offers_to_servers: 0,
            parent: None,
            superior: None,
            seeks_uplink: false,
            served_here: HashSet::default(),
            listed: HashSet::default(),
            owes_tally: false,
            awaited_talkers: Vec::new(),
        }
    }

    pub fn is_broadcast(&self) -> bool {
        self.invitation.info.broadcast == Some(true)
    }

    pub fn function(&self) -> Function {
        if self.parent.is_some() { Function::NonControlling } else { Function::Controlling }
    }

    /// Whether it ends when its initiator leaves.
    pub fn is_initiators(&self) -> bool {
        self.rules.ends_with_initiator && self.kind != Kind::Chat || self.is_broadcast()
    }

    pub fn add_leg(&mut self, leg: Leg) {
        self.legs.insert(Leg { by: self.function(), ..leg });
    }

    pub fn room(&self) -> usize {
        self.rules.max_participants.map_or(usize::MAX, |limit| (limit.get() as usize).saturating_sub(self.legs.seats()))
    }

    /// Invites those of `users` who have no leg. Where there is no room for all, 6.3.5.5 puts required members first.
    pub fn invite(&mut self, users: impl IntoIterator<Item = Identity>, cx: &mut Context<'_>) {
        let mut users: Vec<_> = users.into_iter().filter(|user| !self.legs.has(user)).collect();
        if users.len() > self.room() {
            users.sort_by_cached_key(|user| {
                (self.rules.required.contains(user), self.rules.priority(user), std::cmp::Reverse(user.clone()))
            });
            let left_out: Vec<_> = users.drain(..users.len() - self.room()).collect();
            match &left_out[..] {
                [latecomer] if self.reserve.contains(latecomer) => {}
                [latecomer] => self.reserve.insert(0, latecomer.clone()),
                _ if self.is_temporary() => drop(self.reserve.splice(..0, left_out)),
                _ => self.reserve = left_out,
            }
        }
        if users.len() > 1 {
            cx.note(Note::FanOut(users.len()));
        }
        self.legs.reserve(users.len());
        for user in users {
            let ports = self.ports_to_offer(cx.service.system_of(&user) != System::Home, cx);
            let payload = self.invitation_for(self.rules.priority(&user), ports);
            self.dial(user, Role::Participant, Function::Terminating, (payload, ports), cx);
        }
    }

    pub fn dial(
        &mut self,
        subject: Identity,
        role: Role,
        to: Function,
        (payload, ports): (Arc<Payload>, PortSet),
        cx: &mut Context<'_>,
    ) {
        let Some(offer) = payload.sdp.clone() else { return };
        self.note_called(&subject);
        let system = function_of(role).map_or_else(|| cx.service.system_of(&subject), |(system, _)| system);
        let (from, focus) = ((System::Home, self.function()), Some(self.name.clone()));
        let link =
            cx.invite(system, Invite { from, to, subject: subject.clone(), focus, session: None, flow: None, payload });
        self.add_leg(Leg::new(subject, role, link, Standing::Invited, (offer, Access::shared(ports)), self.epoch));
    }

    pub fn invitation_for(&mut self, priority: Option<u8>, ports: PortSet) -> Arc<Payload> {
        let known = self.invitations.iter().rfind(|(known, set, _)| (*known, *set) == (priority, ports));
        known.map(|(.., payload)| payload.clone()).unwrap_or_else(|| {
            let payload = Content { sdp: Some(self.terms.offer(priority, ports)), ..self.invitation.clone() }.seal();
            self.invitations.push((priority, ports, payload.clone()));
            payload
        })
    }

    /// A response to one of our invitations.
    pub fn answered(&mut self, id: Token, mut answer: Answer, cx: &mut Context<'_>) {
        let Some(leg) = self.legs.get(id).filter(|leg| leg.standing == Standing::Invited) else { return };
        if answer.is_success() && answer.details.sdp.as_ref().is_some_and(|sdp| self.terms.is_refused_by(sdp)) {
            leg.send(Step::End(None), cx);
            answer = Answer::new(Status::NOT_ACCEPTABLE_HERE);
        }
        if let Some(access) = answer.details.access.take() {
            if access.ports != leg.access.ports {
                leg.description =
                    terms::relocate(&leg.description, cx.service.policy.media.ports.advertised, access.ports, None);
            }
            leg.access = access;
        }
        let (user, role) = (leg.user.clone(), leg.role);
        leg.headcount = answer.details.headcount.filter(|_| answer.is_success()).and_then(|count| match role {
            Role::Participant => None,
            Role::Constituent(_) => Some(count),
            Role::Controller(_) => Some(Headcount::UNKNOWN),
        });
        self.note_progress(&user, role, &answer, cx);
        if answer.is_success() {
            self.legs.find(id).into_iter().for_each(|leg| self.connect(leg, answer.details.sdp.take(), None, cx));
            self.superior =
                if let Role::Controller(_) = role { answer.details.focus.take() } else { self.superior.take() };
            self.join(id, cx);
            (self.kind == Kind::FirstToAnswer).then(|| self.select(id, cx));
        } else if answer.status.is_final() {
            self.legs.remove(id);
            self.fill(cx);
        }
        if matches!(role, Role::Constituent(_)) && answer.status.is_final() {
            self.constituent_answered(id, &user, &answer, cx);
        }
    }

    /// Sends the 200 to a participant's INVITE or re-INVITE.
    pub fn accept(
        &mut self,
        id: Token,
        Acceptance { mut answer, offer, request, info }: Acceptance,
        cx: &mut Context<'_>,
    ) {
        let own = self.headcount();
        let Some(leg) = self.legs.get(id) else { return };
        let is_new = leg.standing != Standing::Joined;
        if is_new && let Some(count) = &mut leg.headcount {
            let is_uplink = matches!(leg.role, Role::Controller(_));
            *count = if is_uplink { own } else { *count };
            answer.details.headcount = Some(if is_uplink { own } else { Headcount::default() });
        }
        let Some(leg) = self.legs.find(id) else { return };
        if is_new {
            self.connect(leg, Some(offer), request, cx)
        } else {
            leg.reconnect(offer, request, cx)
        }
        leg.answer(leg.labelled(answer, &self.name), cx);
        info.into_iter().for_each(|info| leg.send(Step::Info(info), cx));
        if is_new { self.join(id, cx) } else { self.catch_up(id, cx) }
    }

    fn join(&mut self, id: Token, cx: &mut Context<'_>) {
        let Some(leg) = self.legs.join(id) else { return };
        match leg.role {
            Role::Participant => self.conference.note(&leg.user, None, cx),
            Role::Controller(_) => self.merged(cx),
            Role::Constituent(_) => {}
        }
        self.note_joined(id);
        self.catch_up(id, cx);
    }

    /// Takes a leg out. `by_us` sends it BYE, CANCEL or a refusal, as it needs.
    pub fn remove(&mut self, id: Token, by_us: bool, cx: &mut Context<'_>) -> Option<Leg> {
        let leg = self.legs.remove(id)?;
        if by_us {
            dismiss(&leg, None, cx);
        }
        if leg.standing == Standing::Joined {
            cx.media(MediaEvent::Left { leg: id });
        }
        if !self.legs.has(&leg.user) {
            self.conference.forget(&leg.user, leg.standing == Standing::Joined && leg.role == Role::Participant, cx);
        }
        Some(leg)
    }

    /// A leg goes for good, and the call may go with it (6.3.8.1).
    pub fn leave(&mut self, id: Token, by_us: bool, cx: &mut Context<'_>) {
        let Some(leg) = self.remove(id, by_us, cx) else { return };
        if let Some(setup) = self.setup.as_mut().filter(|_| leg.standing == Standing::Invited) {
            setup.note(&leg.user, &Answer::new(Status::TEMPORARILY_UNAVAILABLE));
        }
        if leg.standing == Standing::Invited {
            self.fill(cx);
        }
        // The leg to a controlling function is no reason to go on ringing for a caller who has gone.
        let is_abandoned =
            id == self.initiator && self.uplink().is_some() && !self.is_counted() && self.legs.participants() == 0;
        // A split leaves the call to its members, although the controlling function began it.
        let is_split = matches!(leg.role, Role::Controller(_)) && !self.is_broadcast();
        self.is_over |= is_abandoned && leg.standing == Standing::Joined
            || id == self.initiator && self.is_initiators() && !is_split;
    }

    /// Sends away those legs of a user that `is_unwelcome`.
    pub fn expel(&mut self, user: &Identity, is_unwelcome: impl Fn(&Leg) -> bool, cx: &mut Context<'_>) {
        let legs: Vec<_> = self.legs.of(user).filter(|leg| is_unwelcome(leg)).map(|leg| leg.link.id).collect();
        legs.into_iter().for_each(|id| self.leave(id, true, cx));
    }

    /// Invites another member in the place of one who will not come (10.1.1.4.2).
    fn fill(&mut self, cx: &mut Context<'_>) {
        while self.room() > 0 {
            let Some(next) = self.reserve.pop() else { return };
            self.invite([next], cx);
        }
    }

    /// 6.3.3.1.5. `farewell` is the mcptt-info body of the BYE that led to this.
    pub fn release(mut self, farewell: Option<Arc<Payload>>, is_split: bool, cx: &mut Context<'_>) {
        self.record(cx);
        let last_word = (self.is_temporary() && !is_split).then(|| {
            let info = Info { calling_group: Some(self.rules.id.clone()), ..Info::default() };
            Content { info, headcount: Some(Headcount::default()), ..Content::default() }.seal()
        });
        for leg in self.legs.iter() {
            dismiss(leg, last_word.as_ref().filter(|_| leg.headcount.is_some()).or(farewell.as_ref()).cloned(), cx);
        }
        self.conference.end(cx);
        cx.media(MediaEvent::Closed);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.expiry, self.setup.as_ref().and_then(|setup| setup.deadline()), self.conference.deadline()])
    }
}

fn dismiss(leg: &Leg, farewell: Option<Arc<Payload>>, cx: &mut Context<'_>) {
    match leg.standing {
        Standing::Waiting => leg.answer(Answer::new(Status::TEMPORARILY_UNAVAILABLE), cx),
        Standing::Invited | Standing::Joined => leg.send(Step::End(farewell), cx),
    }
}
