//! Floor control in a constituent of a temporary group (6.5.4, 6.5.5). The controlling function decides, and all voice
//! goes by way of it, so that there is one talker whatever is lost between us.

use std::time::Duration;

use super::message::{Denial, Field, Indicator, Kind, Message, Revocation, Source, Track};
use super::queue::{Cancellation, NOT_QUEUED};
use super::{Claim, Repeat};
use crate::mcptt::call::Priority;
use crate::media::audience::{Audience, Seat};
use crate::media::output::{Count, Discard, Output};
use crate::media::packet;
use crate::time::{Time, earliest};

/// No client repeats a request that we make for it, and its first copy may overtake the 200 of the merge. The last
/// copy goes after the longest wait that a pre-emption has by default.
const REQUEST_INTERVAL: Duration = Duration::from_millis(200);
const REQUEST_COUNT: u8 = 25;
/// As many places again are kept for emergencies.
const MAX_PENDING: usize = 256;
/// How long after a member's last packet the voice that comes down may still be its own.
const ECHO: Duration = Duration::from_secs(1);
/// A sequence number that is this little behind the last one has been overtaken. One further behind is a new count.
const REORDERING: u16 = 64;

/// An entry of the passive floor request queue.
struct Pending {
    claim: Claim,
    /// Until it is answered.
    repeat: Option<Repeat>,
}

pub struct NonControlling {
    pub uplink: Seat,
    /// The member in 'P: has permission'. While it `is_talking`, that is from before the merge, and only ours hear it.
    holder: Option<Claim>,
    /// Such a member waits for its answer while another talks, and so is not heard.
    is_muted: bool,
    pending: Vec<Pending>,
    /// The member whose voice last went up, its SSRC, and when.
    echo: Option<(Seat, u32, Time)>,
    sequence: Option<u16>,
}

impl NonControlling {
    /// 6.5.2.3.3. The talker is asked for like the rest, since the INFO that names it may be late, or out of date.
    pub fn new(
        uplink: Seat,
        holder: Option<Claim>,
        waiting: Vec<Claim>,
        audience: &Audience,
        out: &mut Output,
    ) -> Self {
        let holder = holder.map(|claim| Claim { is_talking: true, ..claim });
        let mut function =
            Self { uplink, holder: holder.clone(), is_muted: false, pending: Vec::new(), echo: None, sequence: None };
        holder.into_iter().chain(waiting).for_each(|claim| function.request(claim, audience, out));
        function
    }

    /// Before a split: who has the floor, and who waits.
    pub fn hand_over(&mut self) -> (Option<Claim>, Vec<Claim>) {
        let holder = self.holder.take();
        let waiting = self.pending.drain(..).map(|pending| pending.claim);
        let waiting = waiting.filter(|claim| holder.as_ref().is_none_or(|holder| holder.seat != claim.seat)).collect();
        (holder, waiting)
    }

    pub fn holder(&self) -> Option<&Claim> {
        self.holder.as_ref()
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.holder.iter().chain(self.pending.iter().map(|pending| &pending.claim))
    }

    fn holds(&self, seat: Seat) -> bool {
        self.holder.as_ref().is_some_and(|holder| holder.seat == seat)
    }

    fn withdraw(&mut self, seat: Seat) -> Option<Claim> {
        let position = self.pending.iter().position(|pending| pending.claim.seat == seat)?;
        Some(self.pending.remove(position).claim)
    }

    /// 6.5.4.2.
    pub fn request(&mut self, mut claim: Claim, audience: &Audience, out: &mut Output) {
        claim.is_talking |= self.withdraw(claim.seat).is_some_and(|earlier| earlier.is_talking);
        if self.pending.len() >= MAX_PENDING << usize::from(claim.urgency > Priority::Normal) {
            return audience.refuse(&claim, Denial::NoResources, out);
        }
        self.ask(&claim, audience, out);
        self.pending.push(Pending { claim, repeat: Repeat::start(out.now, REQUEST_INTERVAL, REQUEST_COUNT) });
    }

    /// The priority and the urgency are those that the member has a right to, which only we know.
    fn ask(&self, claim: &Claim, audience: &Audience, out: &mut Output) {
        let others = claim.request.number(Field::Indicator).unwrap_or(0)
            & !(Indicator::NORMAL | Indicator::EMERGENCY | Indicator::IMMINENT_PERIL);
        let request = (claim.request.clone())
            .with(Field::Priority, &[claim.priority, 0])
            .with(Field::User, claim.user.as_str().as_bytes())
            .with_number(Field::Indicator, others | Claim::indicator_of(claim.urgency))
            .with_audio_ssrc(claim.ssrc);
        // One who is talking either pre-empts or is denied, and so the answer says who has won the merge.
        let track = audience.track_of(claim.seat, request.track());
        let may_queue = track.may_queue && !claim.is_talking;
        audience.pass(self.uplink, request.along(Some(&Track { may_queue, ..track })), out);
    }

    fn pass_up(&self, seat: Seat, message: Message, audience: &Audience, out: &mut Output) {
        let track = audience.track_of(seat, message.track());
        audience.pass(self.uplink, message.along(Some(&track)), out);
    }

    /// Any message of a member but a request (6.5.4.3 to 6.5.4.5).
    pub fn receive(&mut self, seat: Seat, message: Message, audience: &Audience, out: &mut Output) {
        message.ack(Source::NonControlling).into_iter().for_each(|ack| audience.pass(seat, ack, out));
        if message.kind == Kind::Release {
            self.withdraw(seat);
        }
        if matches!(message.kind, Kind::Release | Kind::QueuePositionRequest | Kind::QueuedRequests | Kind::Ack) {
            self.pass_up(seat, Message { wants_ack: false, ..message }, audience, out);
        }
    }

    /// A message of the controlling function (6.5.4.6 to 6.5.4.11).
    pub fn hear(&mut self, message: Message, audience: &mut Audience, out: &mut Output) {
        let Some(mut track) = message.track() else { return self.hear_state(message, audience, out) };
        let Some(seat) = track.references.pop().and_then(|reference| audience.referred_to(reference)) else {
            return self.decline(&message, audience, out);
        };
        let is_cancelled = message.number(Field::Purpose) == Some(Cancellation::Notification as u16);
        match message.kind {
            Kind::Granted => match self.withdraw(seat) {
                Some(claim) => self.granted(claim, &message, audience, out),
                None if self.holds(seat) => {}
                None => return self.decline(&message, audience, out),
            },
            Kind::Deny | Kind::Revoke if self.is_unconfirmed(seat) => return self.end_talk(audience, out),
            // One that answers a repeat of ours is no news.
            Kind::Deny if self.withdraw(seat).is_none() => return,
            Kind::QueuePosition => {
                let pending = self.pending.iter_mut().find(|each| each.claim.seat == seat);
                let is_waiting = pending.is_some_and(|pending| {
                    pending.repeat = None;
                    !pending.claim.is_talking
                });
                // A place that was asked for in the name of a talker means nothing to it.
                if !is_waiting && message.pair(Field::QueueInfo).is_some_and(|[position, _]| position != NOT_QUEUED) {
                    return;
                }
            }
            Kind::QueuedRequests if is_cancelled => drop(self.withdraw(seat)),
            Kind::Idle | Kind::Taken => {
                // The talker hears of the end of its burst in answer to its release, if the word to all was lost.
                if self.holder.take_if(|holder| holder.seat == seat).is_some() {
                    audience.announce(Message { wants_ack: false, ..message.clone() }.along(None), Some(seat), out);
                }
                let numbered = audience.numbered(message.along(Some(&track)));
                return audience.pass(seat, numbered, out);
            }
            Kind::Deny | Kind::Revoke | Kind::QueuedRequests | Kind::Ack => {}
            _ => return,
        }
        audience.pass(seat, message.along(Some(&track)), out);
    }

    /// The floor is not left with a member who has gone, or has changed its mind.
    fn decline(&self, message: &Message, audience: &Audience, out: &mut Output) {
        if message.kind == Kind::Granted {
            audience.pass(self.uplink, Message::new(Kind::Release).along(message.track().as_ref()), out);
        }
    }

    fn granted(&mut self, mut claim: Claim, grant: &Message, audience: &mut Audience, out: &mut Output) {
        let is_news = !self.holds(claim.seat) || std::mem::take(&mut self.is_muted);
        if !self.holds(claim.seat) {
            self.end_talk(audience, out);
        }
        (claim.ssrc, claim.is_talking) = (grant.audio_ssrc().unwrap_or(claim.ssrc), false);
        if is_news {
            let indicator = grant.number(Field::Indicator).unwrap_or(audience.indicator());
            audience.announce(claim.taken().with_number(Field::Indicator, indicator), Some(claim.seat), out);
            self.echo = None;
        }
        self.holder = Some(claim);
    }

    /// 6.5.4.8 and 6.5.4.9, for all members.
    fn hear_state(&mut self, message: Message, audience: &mut Audience, out: &mut Output) {
        message.ack(Source::NonControlling).into_iter().for_each(|ack| audience.pass(self.uplink, ack, out));
        let sequence = message.number(Field::Sequence);
        let is_stale =
            self.sequence.zip(sequence).is_some_and(|(last, new)| (1..REORDERING).contains(&last.wrapping_sub(new)));
        let unconfirmed = self.holder.as_ref().map(|holder| holder.seat).filter(|&seat| self.is_unconfirmed(seat));
        match (message.kind, unconfirmed) {
            _ if is_stale => return,
            // It has yet to hear of our talker.
            (Kind::Idle, Some(_)) => return,
            // 6.5.4.8 step 3. Only a request that is still being repeated can have crossed this.
            (Kind::Idle, None) => {
                self.holder = None;
                self.pending.retain(|pending| pending.repeat.is_some());
            }
            (Kind::Taken, Some(_)) => self.is_muted = true,
            (Kind::Taken, None) => (self.holder, self.echo) = (None, None),
            _ => return,
        }
        self.sequence = sequence;
        audience.announce(Message { wants_ack: false, ..message }, unconfirmed, out);
    }

    /// Whether `seat` talks from before the merge, and still wants to.
    fn is_unconfirmed(&self, seat: Seat) -> bool {
        let is_its = |claim: &Claim| claim.seat == seat && claim.is_talking;
        self.holder.as_ref().is_some_and(is_its) && self.pending.iter().any(|pending| is_its(&pending.claim))
    }

    /// The merge has gone against our talker. Its request is withdrawn, so that it is not granted long after.
    fn end_talk(&mut self, audience: &Audience, out: &mut Output) {
        let Some(Claim { seat, track, .. }) = self.holder.take_if(|holder| holder.is_talking) else { return };
        self.is_muted = false;
        if self.withdraw(seat).is_some() {
            out.count(Count::Revoked(Revocation::Preempted));
            audience.send(seat, Message::revoke(Revocation::Preempted).along(track.as_ref()), out);
            self.pass_up(seat, Message::new(Kind::Release).along(track.as_ref()), audience, out);
        }
    }

    pub fn restate(&self, seat: Seat, audience: &mut Audience, out: &mut Output) {
        if !self.holds(seat) {
            audience.restate(seat, None, out);
        }
        // Only the controlling function can repeat its answer.
        self.claims().find(|claim| claim.seat == seat).into_iter().for_each(|claim| self.ask(claim, audience, out));
    }

    /// 6.5.4.12 and 6.5.4.13. Returns whether `seat` may send voice.
    pub fn relay(&mut self, seat: Seat, voice: &[u8], audience: &mut Audience, out: &mut Output) -> bool {
        let ssrc = packet::voice_ssrc(voice);
        match &self.holder {
            _ if seat == self.uplink => {
                let is_echo = |&(_, own, last): &(Seat, u32, Time)| own == ssrc && out.now - last < ECHO;
                let waiting = self.holder.as_ref().filter(|holder| holder.is_talking).map(|holder| holder.seat);
                self.is_muted = waiting.is_some();
                audience.distribute(voice, self.echo.filter(is_echo).map(|(talker, ..)| talker).or(waiting), out);
            }
            Some(holder) if holder.seat == seat && holder.is_talking && self.is_muted => out.discard(Discard::NoFloor),
            Some(holder) if holder.seat == seat && holder.is_talking => audience.distribute(voice, Some(seat), out),
            Some(holder) if holder.seat == seat => {
                self.echo = Some((seat, ssrc, out.now));
                audience.play(self.uplink, voice, out);
            }
            _ => return false,
        }
        true
    }

    /// The member whose voice is, or last was, that of the call.
    pub fn source(&self) -> Option<Seat> {
        self.echo.map(|(seat, ..)| seat)
    }

    /// Call this while `seat` is still in the audience.
    pub fn leaving(&mut self, seat: Seat, audience: &Audience, out: &mut Output) {
        self.echo.take_if(|(talker, ..)| *talker == seat);
        let (pending, held) = (self.withdraw(seat), self.holder.take_if(|holder| holder.seat == seat));
        if let Some(claim) = held.or(pending) {
            self.pass_up(seat, Message::new(Kind::Release).along(claim.track.as_ref()), audience, out);
        }
    }

    pub fn lower_to(&mut self, urgency: Priority) {
        let claims = self.holder.iter_mut().chain(self.pending.iter_mut().map(|pending| &mut pending.claim));
        claims.for_each(|claim| claim.urgency = claim.urgency.min(urgency));
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.pending.iter().map(|pending| pending.repeat.map(|repeat| repeat.due)))
    }

    /// A request that the controlling function never answers is refused here, in place of its last copy.
    pub fn expire(&mut self, audience: &mut Audience, out: &mut Output) {
        for mut pending in std::mem::take(&mut self.pending) {
            if !Repeat::fires(&mut pending.repeat, out.now, REQUEST_INTERVAL) {
                self.pending.push(pending);
            } else if pending.repeat.is_some() {
                self.ask(&pending.claim, audience, out);
                self.pending.push(pending);
            } else {
                audience.refuse(&pending.claim, Denial::InternalError, out);
                if self.holder.take_if(|holder| holder.seat == pending.claim.seat).is_some() {
                    audience.announce(Message::new(Kind::Idle), None, out);
                }
            }
        }
    }
}
