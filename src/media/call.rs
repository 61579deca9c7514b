//! The media of one call at its focus: who is in it, and which of their packets count.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::audience::{Audience, Member, Seat};
use super::floor::message::{self, Denial, Field, Kind, Message, Revocation, Track};
use super::floor::{Arbiter, Claim, NonControlling};
use super::output::{Count, Discard, Output};
use super::packet::{self, Allowance, Voice};
use super::path::Path;
use super::routes::{Route, Routes};
use crate::body::floor::Talker;
use crate::identity::Identity;
use crate::mcptt::call::Priority;
use crate::mcptt::call::media::{Connection, FloorReport, ImplicitRequest, MediaEvent, Party, Rules};
use crate::mcptt::call::ports::{Ports, Stream};
use crate::mcptt::call::terms::{floor_parameter, is_floor};
use crate::sip::Token;
use crate::time::{Time, earliest};

/// Our first word to a caller may overtake its 200 and be lost for that, so it is said again after this.
const SECOND_GREETING: Duration = Duration::from_millis(150);
/// How often one who has sent voice without the floor is told, after the first time.
const SCOLDINGS: u8 = 2;
/// Packets a second. Each of a talker's is copied for every listener, and each listener's report goes to the one talker.
const MAX_VOICE: u32 = 2000;
const MAX_SENDER_REPORTS: u32 = 10;
const MAX_RECEIVER_REPORTS: u32 = 50;
/// Of a client, and of another function. Each may cause an announcement to all.
const MAX_FLOOR_MESSAGES: [u32; 2] = [50, 5000];

enum Control {
    /// A private call without floor control (TS 24.379 11.1.2).
    Duplex,
    Server(Arbiter),
    NonControlling(NonControlling),
}

pub struct Call {
    pub owner: Identity,
    pub audience: Audience,
    control: Control,
    seats: HashMap<Token, Seat>,
    /// The users who have raised the call's present priority.
    endangered: foldhash::HashSet<Identity>,
    /// Whose voice was relayed last.
    source: Option<Seat>,
    /// Of voice, sender reports and receiver reports.
    allowances: [Allowance; 3],
    greetings: VecDeque<(Time, Token)>,
    scoldings: VecDeque<(Time, Token)>,
    /// The talker that the session knows of.
    reported: Option<Talker>,
}

impl Call {
    pub fn new(owner: Identity, rules: Rules, out: &Output) -> Self {
        let control = if rules.is_duplex { Control::Duplex } else { Control::Server(Arbiter::new()) };
        let (seats, endangered, source, allowances, greetings, scoldings, reported) = Default::default();
        let audience = Audience::new(rules, out);
        Self { owner, audience, control, seats, endangered, source, allowances, greetings, scoldings, reported }
    }

    pub fn handle(&mut self, event: MediaEvent, unit: u32, routes: &mut Routes, ports: &Ports, out: &mut Output) {
        let seat = event.leg().and_then(|leg| self.seats.get(&leg).copied());
        let audience = &mut self.audience;
        match (event, seat, &mut self.control) {
            (MediaEvent::Joined { leg, user, party, connection, request, is_invited }, None, _) => {
                let member = self.member(leg, user, party, &connection, ports);
                let seat = self.audience.insert(Member { is_invited, ..member });
                self.seats.insert(leg, seat);
                routes.add(&self.audience[seat].path, Route { unit, seat });
                out.add(Count::NoPorts, connection.access.is_short.into());
                self.welcome(seat, request, out);
            }
            (MediaEvent::Changed { leg, connection, request }, Some(seat), _) => {
                let Member { user, party, .. } = &audience[seat];
                let (user, party) = (user.clone(), party.clone());
                let new = self.member(leg, user, party, &connection, ports);
                let member = &mut self.audience[seat];
                routes.remove(&member.path, Route { unit, seat });
                member.path.revise(new.path);
                (member.payload_type, member.may_queue, member.max_priority) =
                    (new.payload_type, new.may_queue, new.max_priority);
                routes.add(&member.path, Route { unit, seat });
                request.into_iter().for_each(|request| self.request_implicitly(seat, request, out));
            }
            (MediaEvent::Left { leg }, Some(seat), _) => {
                self.seats.remove(&leg);
                routes.remove(&audience[seat].path, Route { unit, seat });
                self.leave(seat, out);
            }
            (MediaEvent::Started { awaits_others }, _, Control::Server(arbiter)) => {
                arbiter.start(awaits_others, audience, out)
            }
            (MediaEvent::AllAnswered, _, Control::Server(arbiter)) => arbiter.all_answered(audience, out),
            (MediaEvent::Merged { .. }, Some(uplink), Control::Server(arbiter)) => {
                let (holder, waiting) = arbiter.hand_over();
                if holder.is_none() && arbiter.holder().is_some() {
                    audience.announce(Message::new(Kind::Idle), None, out);
                }
                audience.is_merged = true;
                self.control = Control::NonControlling(NonControlling::new(uplink, holder, waiting, audience, out));
            }
            (MediaEvent::FloorRequested { talker, .. }, Some(seat), _) => {
                let claim = self.claim(seat, Claim::request_of(&talker), out.now);
                self.request(Claim { is_talking: true, is_unattended: true, ..claim }, out);
            }
            (MediaEvent::Prioritised(priority), _, control) => {
                audience.priority = priority;
                self.endangered.clear();
                match control {
                    Control::Server(arbiter) => arbiter.prioritised(audience, out),
                    Control::NonControlling(function) => function.lower_to(priority),
                    Control::Duplex => {}
                }
            }
            (MediaEvent::Endangered(user), ..) => self.endanger(user, out),
            _ => {}
        }
        self.report_talker(out);
    }

    fn member(&self, leg: Token, user: Identity, party: Party, connection: &Connection, ports: &Ports) -> Member {
        let description = connection.description.as_ref().filter(|_| !connection.access.is_short);
        let speech = description.and_then(|description| self.audience.rules.codec.taken_in(description));
        let floor = description.and_then(|description| description.media().find(is_floor));
        let parameter = |name| floor_parameter(floor.as_ref()?, name);
        let ceiling = if let Party::Client { ceiling: Some(ceiling), .. } = party { ceiling } else { u8::MAX };
        Member {
            path: Path::new(speech.map(|(media, _)| media), floor, &connection.access, ports, party.is_server()),
            payload_type: speech.map_or(self.audience.rules.payload_type, |(_, payload_type)| payload_type),
            may_queue: parameter("mc_queueing").is_some(),
            max_priority: parameter("mc_priority").and_then(|text| text.parse().ok()).unwrap_or(0).min(ceiling),
            leg,
            user,
            party,
            is_invited: false,
            is_paused: false,
            is_lagging: false,
            scolding: None,
            allowance: Allowance::default(),
        }
    }

    /// 6.3.5.2.2.
    fn welcome(&mut self, seat: Seat, request: Option<ImplicitRequest>, out: &mut Output) {
        let Member { leg, is_invited, ref party, .. } = self.audience[seat];
        if matches!(party, Party::Controller) {
            return;
        }
        self.audience.begin_prelude(seat, out);
        match request {
            Some(request) => self.request_implicitly(seat, request, out),
            None => self.restate(seat, out),
        }
        if !is_invited {
            self.greetings.push_back((out.now + SECOND_GREETING, leg));
        }
    }

    /// A stream of `seat` has been found behind a NAT. What was sent before did not reach it.
    pub fn reached(&mut self, seat: Seat, stream: Stream, out: &mut Output) {
        if stream == Stream::Voice {
            self.audience.begin_prelude(seat, out);
        }
        if stream == Stream::Floor || stream == Stream::Voice && self.audience[seat].is_lagging {
            self.restate(seat, out);
        }
    }

    fn restate(&mut self, seat: Seat, out: &mut Output) {
        match &mut self.control {
            Control::Server(arbiter) => arbiter.restate(seat, &mut self.audience, out),
            Control::NonControlling(function) => function.restate(seat, &mut self.audience, out),
            Control::Duplex => {}
        }
    }

    fn leave(&mut self, seat: Seat, out: &mut Output) {
        self.source.take_if(|source| *source == seat);
        let audience = &mut self.audience;
        match &mut self.control {
            // 6.5.4.16.
            Control::NonControlling(function) if function.uplink == seat => {
                let (holder, waiting) = function.hand_over();
                audience.remove(seat);
                audience.is_merged = false;
                self.control = Control::Server(Arbiter::resume(holder, waiting, audience, out));
            }
            Control::NonControlling(function) => {
                function.leaving(seat, audience, out);
                audience.remove(seat);
            }
            Control::Server(arbiter) => {
                audience.remove(seat);
                arbiter.left(seat, audience, out);
            }
            Control::Duplex => drop(audience.remove(seat)),
        }
    }

    /// What a user already has or waits for becomes as urgent as the user.
    fn endanger(&mut self, user: Identity, out: &mut Output) {
        let urgency = self.audience.priority;
        let is_due = |claim: &&Claim| !claim.is_delegated && claim.user == user && claim.urgency < urgency;
        let claim = match &self.control {
            Control::Server(arbiter) => arbiter.claims().find(is_due).cloned(),
            Control::NonControlling(function) => function.claims().find(is_due).cloned(),
            Control::Duplex => None,
        };
        self.endangered.insert(user);
        claim.into_iter().for_each(|claim| self.request(Claim { urgency, ..claim }, out));
    }

    /// A client's own word counts for nothing but a priority up to its limit (6.3.5.4.4 step 1).
    fn claim(&self, seat: Seat, request: Message, now: Time) -> Claim {
        let (member, call) = (&self.audience[seat], self.audience.priority);
        let asked = request.pair(Field::Priority).map_or(0, |[priority, _]| priority);
        // A client before release 18 sends voice under the SSRC of its floor messages. A later one is told which to use.
        let ssrc = if request.ssrc == self.audience.rules.ssrc { member.leg.bits() as u32 } else { request.ssrc };
        let claim = Claim { ssrc, ..Claim::new(seat, member.user.clone(), request, now) };
        let urgency_of = |user: &Identity| if self.endangered.contains(user) { call } else { Priority::Normal };
        let Party::Constituent { vouches, .. } = member.party else {
            let urgency = urgency_of(&member.user);
            return Claim { urgency, priority: asked.min(member.max_priority), may_queue: member.may_queue, ..claim };
        };
        let named = claim.request.text(Field::User).and_then(|user| Identity::parse(user).ok());
        let user = named.unwrap_or(member.user.clone());
        let (urgency, priority) = match vouches {
            // The request of a member in danger may overtake the re-INVITE that tells of its emergency.
            true => (Claim::urgency_of(claim.request.number(Field::Indicator).unwrap_or(0)), asked),
            false => (urgency_of(&user), asked.min(member.max_priority)),
        };
        Claim {
            user,
            is_delegated: true,
            urgency,
            priority,
            may_queue: claim.track.as_ref().is_some_and(|track| track.may_queue),
            ssrc: claim.request.audio_ssrc().unwrap_or(ssrc),
            ..claim
        }
    }

    /// Only an emergency or a peril pre-empts by an implicit request, since a caller finds the floor free.
    fn request_implicitly(
        &mut self,
        seat: Seat,
        ImplicitRequest { ssrc, is_granted }: ImplicitRequest,
        out: &mut Output,
    ) {
        let claim = self.claim(seat, Message::new(Kind::Request).with(Field::Priority, &[u8::MAX, 0]), out.now);
        self.request(Claim { ssrc, is_talking: is_granted, is_unattended: true, ..claim }, out);
    }

    fn request(&mut self, claim: Claim, out: &mut Output) {
        let audience = &mut self.audience;
        match &mut self.control {
            Control::Duplex => {}
            _ if !audience[claim.seat].may_talk() => audience.refuse(&claim, Denial::ReceiveOnly, out),
            Control::Server(arbiter) => arbiter.request(claim, audience, out),
            Control::NonControlling(function) => function.request(claim, audience, out),
        }
    }

    fn holder(&self) -> Option<&Claim> {
        match &self.control {
            Control::Server(arbiter) => arbiter.holder(),
            Control::NonControlling(function) => function.holder(),
            Control::Duplex => None,
        }
    }

    /// Whether `packet` can be meant for this call, where a client has several on one pair of ports.
    pub fn expects(&self, seat: Seat, stream: Stream, packet: &[u8]) -> bool {
        match stream {
            Stream::Floor => message::header_ssrc(packet) == Some(self.audience.rules.ssrc),
            Stream::Voice | Stream::Control => self.holder().is_some_and(|holder| holder.seat == seat),
        }
    }

    pub fn receive_floor(&mut self, seat: Seat, packet: &[u8], out: &mut Output) {
        let Ok(message) = Message::parse(packet) else { return out.discard(Discard::Malformed) };
        let ends_burst = message.kind == Kind::Release && self.holder().is_some_and(|holder| holder.seat == seat);
        let audience = &mut self.audience;
        let limit = MAX_FLOOR_MESSAGES[usize::from(audience[seat].party.is_server())];
        if !audience[seat].allowance.admits(out.now, limit) && !ends_burst {
            return out.discard(Discard::Excess);
        }
        if matches!(message.kind, Kind::Request | Kind::Release) {
            audience[seat].scolding = None;
            audience.bring_level(seat, out);
        }
        if let Some([flow, _]) = message.pair(Field::MediaFlow).filter(|_| message.kind == Kind::FlowControl) {
            audience[seat].is_paused = flow & 0x80 == 0 && !audience[seat].party.is_server();
        }
        match &mut self.control {
            Control::NonControlling(function) if function.uplink == seat => function.hear(message, audience, out),
            _ if message.kind == Kind::Request => self.request(self.claim(seat, message, out.now), out),
            Control::NonControlling(function) => function.receive(seat, message, audience, out),
            Control::Server(arbiter) => arbiter.receive(seat, &message, audience, out),
            Control::Duplex => {}
        }
        self.report_talker(out);
    }

    pub fn receive_voice(&mut self, seat: Seat, voice: &[u8], out: &mut Output) {
        let (audience, member) = (&self.audience, &self.audience[seat]);
        match packet::read_voice(voice) {
            Voice::KeepAlive => return,
            Voice::Malformed => return out.discard(Discard::Malformed),
            // RFC 3264 has an answerer send under the offer's number. Some use their own.
            Voice::Payload { payload_type }
                if [member.payload_type, audience.rules.payload_type].contains(&payload_type) => {}
            Voice::Payload { .. } => return out.discard(Discard::PayloadType),
        }
        // A constituent gets its own talker back, and leaves it out by its SSRC (6.5.4.12).
        let talker = (!member.party.is_server()).then_some(seat);
        if self.source == Some(seat) && !self.allowances[0].admits(out.now, MAX_VOICE) {
            return out.discard(Discard::Excess);
        }
        let is_permitted = match &mut self.control {
            Control::NonControlling(function) => function.relay(seat, voice, &mut self.audience, out),
            Control::Server(arbiter) => {
                let is_heard = arbiter.hears(seat, packet::voice_ssrc(voice), out);
                is_heard.then(|| self.audience.distribute(voice, talker, out)).is_some()
            }
            Control::Duplex => {
                self.audience.distribute(voice, talker, out);
                true
            }
        };
        if !is_permitted {
            out.discard(Discard::NoFloor);
            if self.audience[seat].scolding.is_none() {
                out.add(Count::Revoked(Revocation::NoPermission), talker.is_some().into());
                self.scold(seat, SCOLDINGS, out);
            }
        } else if self.source.replace(seat) != Some(seat) && !self.audience.rules.is_duplex {
            self.allowances[0] = Allowance::default();
        }
    }

    /// 6.3.5.7. A constituent that sends voice out of turn has missed the end of its burst, and is told that.
    fn scold(&mut self, seat: Seat, left: u8, out: &mut Output) {
        let due = out.now + out.policy.revoke_interval;
        match self.audience[seat].party.is_server() {
            true => self.restate(seat, out),
            false => self.audience.send(seat, Message::revoke(Revocation::NoPermission), out),
        }
        self.audience[seat].scolding = Some((due, left));
        self.scoldings.push_back((due, self.audience[seat].leg));
    }

    /// RTCP follows the voice: the talker's reports go to its listeners, and theirs to it.
    pub fn receive_control(&mut self, seat: Seat, control: &[u8], out: &mut Output) {
        if !packet::is_control(control) {
            return out.add(Count::Dropped(Discard::Malformed), (!control.is_empty()).into());
        }
        let (source, uplink) = match &self.control {
            Control::Duplex => (Some(seat), None),
            Control::Server(_) => (self.source, None),
            Control::NonControlling(function) => (function.source().or(Some(function.uplink)), Some(function.uplink)),
        };
        let Some(source) = source else { return };
        let is_talkers = seat == source || Some(seat) == uplink && packet::is_sender_report(control);
        let (allowance, limit) = if is_talkers { (1, MAX_SENDER_REPORTS) } else { (2, MAX_RECEIVER_REPORTS) };
        if !self.allowances[allowance].admits(out.now, limit) {
            return out.discard(Discard::Excess);
        }
        let returns = matches!(self.audience[seat].party, Party::Constituent { .. });
        let is_for = |other: Seat| match uplink {
            _ if !is_talkers => other == source,
            Some(uplink) if seat != uplink => other == uplink,
            _ => returns || other != seat && other != source,
        };
        self.audience.report(control, is_for, out);
    }

    fn report_talker(&mut self, out: &mut Output) {
        let track = |holder: &Claim| -> Track { self.audience.track_of(holder.seat, holder.track.clone()) };
        let talker = self.holder().map(|holder| holder.to_talker(track(holder)));
        if self.reported != talker {
            self.reported.clone_from(&talker);
            out.reports.push((self.owner.clone(), FloorReport::Talker { call: self.audience.rules.ssrc, talker }));
        }
    }

    pub fn deadline(&self, out: &Output) -> Option<Time> {
        let control = match &self.control {
            Control::Server(arbiter) => arbiter.deadline(),
            Control::NonControlling(function) => function.deadline(),
            Control::Duplex => None,
        };
        let [greeting, scolding] = [&self.greetings, &self.scoldings].map(|timers| timers.front().map(|(due, _)| *due));
        earliest([control, greeting, scolding, self.audience.deadline(out)])
    }

    pub fn expire(&mut self, out: &mut Output) {
        let now = out.now;
        self.audience.expire(out);
        match &mut self.control {
            Control::Server(arbiter) => {
                let (call, priority) = (self.audience.rules.ssrc, self.audience.priority);
                let is_inactive = arbiter.expire(&mut self.audience, out);
                out.reports.extend(is_inactive.then(|| (self.owner.clone(), FloorReport::Inactive { call, priority })));
            }
            Control::NonControlling(function) => function.expire(&mut self.audience, out),
            Control::Duplex => {}
        }
        while let Some((_, leg)) = self.greetings.pop_front_if(|(due, _)| *due <= now) {
            // One who is heard talking needs no telling.
            let seat = self
                .seats
                .get(&leg)
                .copied()
                .filter(|&seat| self.source != Some(seat) || self.audience[seat].party.is_server());
            seat.into_iter().for_each(|seat| self.restate(seat, out));
        }
        while let Some((due, leg)) = self.scoldings.pop_front_if(|(due, _)| *due <= now) {
            let Some(&seat) = self.seats.get(&leg) else { continue };
            if let Some((_, left @ 1..)) = self.audience[seat].scolding.take_if(|(own, _)| *own == due) {
                self.scold(seat, left - 1, out);
            }
        }
        self.report_talker(out);
    }
}
