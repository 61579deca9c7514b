//! The participants of one call: the floor messages and the voice that go to each.

use std::ops::{Index, IndexMut, Range};

use slab::Slab;
use smallvec::SmallVec;

use super::floor::Claim;
use super::floor::message::{Denial, Field, Indicator, Kind, MAX_REFERENCES, Message, Revocation, Track, or_unknown};
use super::output::{Count, Discard, Output};
use super::packet::{self, Allowance};
use super::path::Path;
use super::prelude::Prelude;
use crate::identity::Identity;
use crate::mcptt::call::Priority;
use crate::mcptt::call::media::{Party, Rules};
use crate::mcptt::call::ports::Stream;
use crate::sip::Token;
use crate::time::Time;

/// A reference has the seat in this many bits. The rest are random, so that it does not fit the seat's next user.
const SEAT_BITS: u32 = 20;
/// The participant types that 6.3.5.4.12 lets cancel the requests of others.
const SUPERVISORS: [&str; 3] = ["dispatcher", "dispatch supervisor", "MC service administrator"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(pub u32);

pub struct Member {
    pub leg: Token,
    pub user: Identity,
    pub party: Party,
    pub path: Path,
    /// That of its own description.
    pub payload_type: u8,
    /// As it has negotiated them.
    pub may_queue: bool,
    pub max_priority: u8,
    pub is_invited: bool,
    /// It has asked for no voice (6.3.4.4.14).
    pub is_paused: bool,
    /// It is hearing the prelude.
    pub is_lagging: bool,
    /// 'U: not permitted but sends media': when T8 ends, and how many more times it is told.
    pub scolding: Option<(Time, u8)>,
    /// Of floor messages.
    pub allowance: Allowance,
}

impl Member {
    pub fn may_talk(&self) -> bool {
        matches!(self.party, Party::Client { may_talk: true, .. } | Party::Constituent { may_talk: true, .. })
    }

    fn participant_type(&self) -> Option<&str> {
        if let Party::Client { participant_type, .. } = &self.party { participant_type.as_deref() } else { None }
    }

    pub fn may_cancel(&self, track: Option<&Track>) -> bool {
        let stated = track.filter(|_| self.party.is_server()).map(|track| &*track.participant_type);
        let own = self.participant_type().or(stated);
        own.is_some_and(|own| SUPERVISORS.iter().any(|name| name.eq_ignore_ascii_case(own)))
    }

    fn listens(&self) -> bool {
        self.path.listens && !self.is_paused && !matches!(self.party, Party::Controller)
    }
}

pub struct Audience {
    pub rules: Rules,
    pub priority: Priority,
    pub is_merged: bool,
    members: Slab<Member>,
    sequence: u16,
    /// The last Floor Taken or Floor Idle.
    state: Option<Message>,
    prelude: Option<Box<Prelude>>,
}

impl Index<Seat> for Audience {
    type Output = Member;

    fn index(&self, seat: Seat) -> &Member {
        &self.members[seat.0 as usize]
    }
}

impl IndexMut<Seat> for Audience {
    fn index_mut(&mut self, seat: Seat) -> &mut Member {
        &mut self.members[seat.0 as usize]
    }
}

impl Audience {
    pub fn new(rules: Rules, out: &Output) -> Self {
        let prelude = (rules.invites && !out.policy.buffer.is_zero()).then(Box::default);
        let (priority, is_merged, members, sequence, state) = Default::default();
        Self { rules, priority, is_merged, members, sequence, state, prelude }
    }

    pub fn insert(&mut self, member: Member) -> Seat {
        Seat(self.members.insert(member) as u32)
    }

    pub fn remove(&mut self, seat: Seat) -> Member {
        self.prelude.iter_mut().for_each(|prelude| prelude.forget(seat, self.members[seat.0 as usize].is_lagging));
        self.members.remove(seat.0 as usize)
    }

    pub fn members(&self) -> impl Iterator<Item = (Seat, &Member)> {
        self.members.iter().map(|(seat, member)| (Seat(seat as u32), member))
    }

    /// Whether a talker would be heard by nobody, now or later.
    pub fn is_deserted(&self) -> bool {
        let is_awaited = self.prelude.as_ref().is_some_and(|prelude| prelude.is_blank());
        self.members.len() < 2 && !is_awaited && !self.members().any(|(_, member)| member.party.is_server())
    }

    /// The track of a message that goes from `seat` to the controlling function (6.5.4.2). What a member says of itself
    /// in an `earlier` one is not believed.
    pub fn track_of(&self, seat: Seat, earlier: Option<Track>) -> Track {
        let (member, mut references) = (&self[seat], earlier.map(|track| track.references).unwrap_or_default());
        references.truncate(MAX_REFERENCES - 1);
        references.push((member.leg.bits() as u32) << SEAT_BITS | seat.0);
        let participant_type = or_unknown(member.participant_type().unwrap_or_default()).into();
        Track { may_queue: member.may_queue, participant_type, references }
    }

    pub fn referred_to(&self, reference: u32) -> Option<Seat> {
        let seat = reference & ((1 << SEAT_BITS) - 1);
        let member = self.members.get(seat as usize).filter(|member| !member.party.is_server())?;
        ((member.leg.bits() as u32) << SEAT_BITS | seat == reference).then_some(Seat(seat))
    }

    pub fn indicator(&self) -> u16 {
        let Rules { is_broadcast, is_temporary, cuts_in, .. } = self.rules;
        let marks = [
            (is_broadcast, Indicator::BROADCAST),
            (is_temporary || self.is_merged, Indicator::TEMPORARY),
            (!cuts_in, Indicator::QUEUEING),
        ];
        let own = Claim::indicator_of(self.priority) & if is_broadcast { !Indicator::NORMAL } else { u16::MAX };
        marks.into_iter().filter(|(applies, _)| *applies).fold(own, |bits, (_, bit)| bits | bit)
    }

    /// Sends a message as it is, under the SSRC that its receiver has asked for (4.3.3.1).
    pub fn pass(&self, seat: Seat, message: Message, out: &mut Output) {
        let (path, start) = (&self[seat].path, out.bytes.len());
        Message { ssrc: path.floor_ssrc.unwrap_or(self.rules.ssrc), ..message }.write(&mut out.bytes);
        path.send(Stream::Floor, start..out.bytes.len(), out);
    }

    /// Sends a message of our own.
    pub fn send(&self, seat: Seat, message: Message, out: &mut Output) {
        let is_plain = matches!(message.kind, Kind::Ack | Kind::QueuedRequests);
        self.pass(seat, if is_plain { message } else { message.with_number(Field::Indicator, self.indicator()) }, out);
    }

    pub fn refuse(&self, claim: &Claim, cause: Denial, out: &mut Output) {
        let (message, count) = match claim.is_talking {
            true => (Message::revoke(Revocation::Preempted), Count::Revoked(Revocation::Preempted)),
            false => (Message::deny(cause), Count::Denied(cause)),
        };
        out.count(count);
        self.send(claim.seat, message.along(claim.track.as_ref()), out);
    }

    /// Gives a Floor Taken or a Floor Idle the next sequence number, and the indicator unless another function has.
    pub fn numbered(&mut self, state: Message) -> Message {
        self.sequence = self.sequence.wrapping_add(1);
        let indicator = state.number(Field::Indicator).unwrap_or(self.indicator());
        state.with_number(Field::Sequence, self.sequence).with_number(Field::Indicator, indicator)
    }

    /// 6.3.4.4.2 step 3 d and e.
    fn addressed(&self, state: Message, may_talk: bool) -> Message {
        let may_request = may_talk && !self.rules.is_broadcast && state.number(Field::MayRequest) != Some(0);
        if state.kind == Kind::Taken { state.with_number(Field::MayRequest, may_request.into()) } else { state }
    }

    /// Sends a Floor Taken or a Floor Idle to all but the `talker`. One who lags hears of an idle floor when it is level.
    pub fn announce(&mut self, state: Message, talker: Option<Seat>, out: &mut Output) {
        match &mut self.prelude {
            Some(prelude) if state.kind == Kind::Idle => prelude.is_complete = !prelude.is_blank(),
            Some(prelude) if prelude.is_announced_by(&state) => prelude.announcement = Some(state.clone()),
            _ => self.end_prelude(out),
        }
        talker.into_iter().for_each(|seat| self[seat].scolding = None);
        let numbered = self.numbered(state.clone());
        let forms = [false, true].map(|may_talk| {
            let form = Message { ssrc: self.rules.ssrc, ..self.addressed(numbered.clone(), may_talk) };
            out.store(&form.to_bytes())
        });
        let is_told = |(seat, member): &(Seat, &Member)| {
            Some(*seat) != talker && !member.is_lagging && !matches!(member.party, Party::Controller)
        };
        for (_, member) in self.members().filter(is_told) {
            let form = forms[usize::from(member.may_talk())].clone();
            let own = |ssrc| copy(&form, out, |packet| super::floor::message::set_header_ssrc(packet, ssrc));
            let range = member.path.floor_ssrc.map(own).unwrap_or(form);
            member.path.send(Stream::Floor, range, out);
        }
        self.state = Some(state);
    }

    /// Tells one participant how the floor stands, or stood at what it is hearing.
    pub fn restate(&mut self, seat: Seat, track: Option<&Track>, out: &mut Output) {
        let earlier = self.prelude.as_ref().filter(|_| self[seat].is_lagging).and_then(|it| it.announcement.as_ref());
        if let Some(state) = earlier.or(self.state.as_ref()).cloned() {
            let state = self.numbered(state);
            self.pass(seat, self.addressed(state, self[seat].may_talk()).along(track), out);
        }
    }

    /// Sends voice to one participant.
    pub fn play(&self, seat: Seat, voice: &[u8], out: &mut Output) {
        play(&self[seat], voice, out);
    }

    /// Sends voice to all who listen, but for the `talker`. Those of one payload type share one copy.
    pub fn distribute(&mut self, voice: &[u8], talker: Option<Seat>, out: &mut Output) {
        match &self.prelude {
            Some(prelude) if prelude.is_full() && !prelude.is_heard => return out.discard(Discard::Excess),
            Some(prelude) if prelude.is_full() => self.end_prelude(out),
            _ => {}
        }
        let is_kept = self.prelude.as_mut().is_some_and(|prelude| prelude.record(voice, talker, out.now));
        let (mut copies, before) = (SmallVec::<[(u8, Range<usize>); 4]>::new(), out.datagrams.len());
        for (seat, member) in self.members() {
            if Some(seat) == talker || !member.listens() || is_kept && member.is_lagging {
                continue;
            }
            let position = copies.iter().position(|(known, _)| *known == member.payload_type).unwrap_or_else(|| {
                copies.push((member.payload_type, retyped(voice, member.payload_type, out)));
                copies.len() - 1
            });
            member.path.send(Stream::Voice, copies[position].1.clone(), out);
        }
        let sent = out.datagrams.len() - before;
        out.add(Count::Relayed(Stream::Voice), sent);
        self.prelude.iter_mut().for_each(|prelude| prelude.is_heard |= sent > 0);
    }

    /// Sends RTCP to each participant that `is_for`.
    pub fn report(&self, control: &[u8], is_for: impl Fn(Seat) -> bool, out: &mut Output) {
        let range = out.store(control);
        let receivers = self.members().filter(|(seat, _)| is_for(*seat));
        let sent = receivers.filter(|(_, member)| member.path.send(Stream::Control, range.clone(), out)).count();
        out.add(Count::Relayed(Stream::Control), sent);
    }

    /// An invited member has come within reach. It hears the first words from their start.
    pub fn begin_prelude(&mut self, seat: Seat, out: &Output) {
        let member = &mut self.members[seat.0 as usize];
        let is_ready = member.is_invited && member.listens() && member.path.destination(Stream::Voice).is_some();
        if let Some(prelude) = self.prelude.as_mut().filter(|_| is_ready) {
            if member.is_lagging {
                let _ = prelude.end_for(seat);
            }
            member.is_lagging = prelude.begin_for(seat, out.now, out.policy.buffer);
        }
    }

    /// A participant who acts on the floor must be in the present. It gets the rest at once.
    pub fn bring_level(&mut self, seat: Seat, out: &mut Output) {
        let member = &mut self.members[seat.0 as usize];
        if let Some(prelude) = self.prelude.as_mut().filter(|_| std::mem::take(&mut member.is_lagging)) {
            prelude.end_for(seat).for_each(|voice| play(member, voice, out));
        }
    }

    fn end_prelude(&mut self, out: &mut Output) {
        self.play_prelude(None, out);
        self.prelude = None;
    }

    fn play_prelude(&mut self, now: Option<Time>, out: &mut Output) -> Vec<Seat> {
        let Some(prelude) = &mut self.prelude else { return Vec::new() };
        let level = prelude.play(now, |seat, voice| play(&self.members[seat.0 as usize], voice, out));
        level.iter().for_each(|&seat| self[seat].is_lagging = false);
        level
    }

    pub fn deadline(&self, out: &Output) -> Option<Time> {
        self.prelude.as_ref()?.deadline(out.policy.buffer)
    }

    pub fn expire(&mut self, out: &mut Output) {
        let level = self.play_prelude(Some(out.now), out);
        if self.prelude.as_ref().is_some_and(|prelude| prelude.is_complete) {
            level.into_iter().for_each(|seat| self.restate(seat, None, out));
        }
        self.prelude.take_if(|prelude| prelude.is_spent(out.now, out.policy.buffer));
    }
}

fn play(member: &Member, voice: &[u8], out: &mut Output) {
    let range = retyped(voice, member.payload_type, out);
    let is_sent = member.path.send(Stream::Voice, range, out);
    out.add(Count::Relayed(Stream::Voice), is_sent.into());
}

fn retyped(voice: &[u8], payload_type: u8, out: &mut Output) -> Range<usize> {
    let range = out.store(voice);
    packet::set_payload_type(&mut out.bytes[range.clone()], payload_type);
    range
}

fn copy(original: &Range<usize>, out: &mut Output, change: impl FnOnce(&mut [u8])) -> Range<usize> {
    let start = out.bytes.len();
    out.bytes.extend_from_within(original.clone());
    change(&mut out.bytes[start..]);
    start..out.bytes.len()
}
