//! The floor control server (6.3.4, 6.3.5).
//!
//! The state towards each participant follows from the general one: the user of the burst is permitted, and nobody else.

use std::collections::VecDeque;
use std::time::Duration;

use super::message::{Denial, Field, Kind, Message, Revocation, Source, Track};
use super::queue::{Cancellation, Queue};
use super::{Claim, Repeat};
use crate::identity::Identity;
use crate::mcptt::call::Priority;
use crate::media::audience::{Audience, Seat};
use crate::media::output::{Count, Output, Wait};
use crate::time::{Time, earliest};

/// How long the first grant waits for the other functions of a temporary group. 6.3.4.8 leaves that to the SIP timers,
/// by which one silent partner would keep everyone from talking for 32 s.
const PATIENCE: Duration = Duration::from_millis(300);
/// The requests that are held until the call has started.
const MAX_HELD: usize = 250;
const MAX_FORMER: usize = 16;

enum State {
    /// Until the caller is answered, and then for as long as other functions may name their talkers.
    Initialising {
        patience: Option<Time>,
    },
    /// With T7 and T4.
    Idle {
        repeat: Option<Repeat>,
        inactivity: Option<Time>,
    },
    Taken(Box<Burst>),
}

struct Burst {
    claim: Claim,
    /// That of its voice, which a client need not keep to.
    ssrc: u32,
    /// T1.
    silence: Time,
    /// T2, from the first packet.
    limit: Option<Time>,
    /// T20.
    repeat: Option<Repeat>,
    revoking: Option<Revoking>,
}

/// 'G: pending Floor Revoke', with T3 and T8.
#[derive(Clone, Copy)]
struct Revoking {
    cause: Revocation,
    grace: Time,
    repeat: Time,
}

pub struct Arbiter {
    state: State,
    queue: Queue,
    /// The last talkers behind constituents. Their voice comes by the same leg as that of the next, and may be late.
    former: VecDeque<(Identity, u32)>,
}

impl Arbiter {
    pub fn new() -> Self {
        Self { state: State::Initialising { patience: None }, queue: Queue::default(), former: VecDeque::new() }
    }

    /// After a split (6.3.2.3). Whoever has the floor here keeps it, and has been told so.
    pub fn resume(holder: Option<Claim>, waiting: Vec<Claim>, audience: &mut Audience, out: &mut Output) -> Self {
        let mut arbiter = Self::new();
        waiting.into_iter().for_each(|claim| arbiter.request(claim, audience, out));
        arbiter.settle(holder.map(|claim| Burst::new(claim, out)), audience, out);
        arbiter
    }

    /// Before a merge (6.5.2.3): who has the floor and is not losing it, and who waits.
    pub fn hand_over(&mut self) -> (Option<Claim>, Vec<Claim>) {
        let holder = self.burst().filter(|burst| burst.revoking.is_none()).map(|burst| burst.claim.clone());
        (holder, self.queue.remove(|_| true))
    }

    fn burst(&self) -> Option<&Burst> {
        if let State::Taken(burst) = &self.state { Some(burst) } else { None }
    }

    pub fn holder(&self) -> Option<&Claim> {
        self.burst().map(|burst| &burst.claim)
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.holder().into_iter().chain(self.queue.claims())
    }

    /// The caller has been answered (6.3.4.2.2).
    pub fn start(&mut self, awaits_others: bool, audience: &mut Audience, out: &mut Output) {
        match &mut self.state {
            State::Initialising { patience } if awaits_others => *patience = Some(out.now + PATIENCE),
            State::Initialising { .. } => self.settle(None, audience, out),
            _ => {}
        }
    }

    /// 6.3.4.8.4.
    pub fn all_answered(&mut self, audience: &mut Audience, out: &mut Output) {
        if let State::Initialising { patience: Some(_) } = self.state {
            self.settle(None, audience, out);
        }
    }

    /// Decides on the requests that were held.
    fn settle(&mut self, burst: Option<Box<Burst>>, audience: &mut Audience, out: &mut Output) {
        let inactivity = audience.rules.hang_time.map(|time| out.now + time);
        self.state = burst.map_or(State::Idle { repeat: None, inactivity }, State::Taken);
        for claim in self.queue.remove(|_| true) {
            self.request(Claim { is_unattended: true, ..claim }, audience, out);
        }
        if self.burst().is_none() {
            audience.announce(Message::new(Kind::Idle), None, out);
        }
    }

    /// 6.3.4.3.3, 6.3.4.4.7, 6.3.4.4.8 and 6.3.5.4.4.
    pub fn request(&mut self, mut claim: Claim, audience: &mut Audience, out: &mut Output) {
        let burst = match &mut self.state {
            State::Initialising { patience } => {
                // 6.3.5.10.5. The caller may be left ringing for longer than a client goes on asking.
                let is_told = patience.is_none() && !claim.is_unattended && !claim.is_talking;
                let (seat, track, may_queue) = (claim.seat, claim.track.clone(), claim.may_queue);
                if is_told && !may_queue && !claim.is_delegated {
                    return audience.refuse(&claim, Denial::Taken, out);
                }
                self.queue
                    .insert(claim, MAX_HELD)
                    .iter()
                    .for_each(|last| audience.refuse(last, Denial::QueueFull, out));
                if is_told && may_queue {
                    self.queue.tell(seat, track.as_ref(), false, audience, out);
                }
                return;
            }
            State::Idle { .. } if audience.is_deserted() => {
                return audience.refuse(&claim, Denial::OnlyParticipant, out);
            }
            State::Idle { .. } => return self.grant(claim, audience, out),
            // 6.3.4.4.12. A talker who raises an emergency as it loses the floor is next in line for it.
            State::Taken(burst)
                if burst.revoking.is_some() && claim.is_unattended && claim.urgency > Priority::Normal =>
            {
                claim.may_queue = true;
                burst
            }
            State::Taken(burst) if claim.repeats(&burst.claim) => {
                burst.claim.urgency = burst.claim.urgency.max(claim.urgency);
                return burst.remind(audience, out);
            }
            State::Taken(burst) => burst,
        };
        let preempts = preempts(&claim, &burst.claim, audience, out);
        claim.may_queue &= !claim.is_talking && !audience.rules.cuts_in;
        if !preempts && !claim.may_queue {
            self.queue.remove(|earlier| claim.repeats(earlier));
            return audience.refuse(&claim, Denial::Taken, out);
        }
        (claim.wait, claim.is_unattended) = (if preempts { Wait::Preemption } else { Wait::Queue }, true);
        let (seat, track, mut is_told) = (claim.seat, claim.track.clone(), claim.may_queue);
        if let Some(last) = self.queue.insert(claim, out.policy.queue_length) {
            is_told &= !last.is_of(seat, track.as_ref());
            audience.refuse(&last, Denial::QueueFull, out);
        }
        if preempts && burst.revoking.is_none() {
            out.count(Count::Preemption);
            burst.revoke(Revocation::Preempted, audience, out);
        }
        if is_told {
            self.queue.tell(seat, track.as_ref(), false, audience, out);
        }
        self.queue.tell_changes(audience, out);
        // With audio cut-in there is no grace.
        self.expire_burst(audience, out);
    }

    /// 6.3.4.4.2.
    fn grant(&mut self, claim: Claim, audience: &mut Audience, out: &mut Output) {
        out.grants.push((claim.wait, claim.asked));
        let mut burst = Burst::new(claim, out);
        if burst.claim.is_unattended {
            burst.repeat = Repeat::start(out.now, out.policy.granted_interval, out.policy.granted_count);
        }
        burst.remind(audience, out);
        audience.announce(burst.claim.taken(), Some(burst.claim.seat), out);
        self.state = State::Taken(burst);
        // They were in the queue only to pre-empt, and another has come before them.
        self.queue.remove(|claim| !claim.may_queue).iter().for_each(|claim| audience.refuse(claim, Denial::Taken, out));
    }

    /// 6.3.4.3.2.
    fn end_burst(&mut self, audience: &mut Audience, out: &mut Output) {
        if let Some(burst) = self.burst().filter(|burst| burst.claim.is_delegated) {
            self.former.push_front((burst.claim.user.clone(), burst.ssrc));
            self.former.truncate(MAX_FORMER);
        }
        if let Some(next) = self.queue.pop() {
            self.grant(next, audience, out);
            return self.queue.tell_changes(audience, out);
        }
        let repeat = Repeat::start(out.now, out.policy.idle_interval, out.policy.idle_count);
        self.state = State::Idle { repeat, inactivity: audience.rules.hang_time.map(|time| out.now + time) };
        audience.announce(Message::new(Kind::Idle), None, out);
    }

    /// Any message of a participant but a request.
    pub fn receive(&mut self, seat: Seat, message: &Message, audience: &mut Audience, out: &mut Output) {
        let track = message.track();
        message.ack(Source::Controlling).into_iter().for_each(|ack| audience.send(seat, ack, out));
        match message.kind {
            Kind::Release if self.holder().is_some_and(|holder| holder.is_of(seat, track.as_ref())) => {
                self.end_burst(audience, out);
            }
            Kind::Release => {
                self.queue.remove(|claim| claim.is_of(seat, track.as_ref()));
                audience.restate(seat, track.as_ref(), out);
            }
            Kind::QueuePositionRequest => self.queue.tell(seat, track.as_ref(), true, audience, out),
            Kind::QueuedRequests if message.number(Field::Purpose) == Some(Cancellation::Request as u16) => {
                self.queue.cancel(seat, message, audience[seat].may_cancel(track.as_ref()), audience, out);
            }
            _ => {}
        }
        self.queue.tell_changes(audience, out);
    }

    /// Tells a participant who may have missed it where it stands (6.3.5.2.2).
    pub fn restate(&mut self, seat: Seat, audience: &mut Audience, out: &mut Output) {
        match &self.state {
            State::Initialising { .. } => {}
            State::Taken(burst) if burst.claim.seat == seat => burst.remind(audience, out),
            _ => {
                audience.restate(seat, None, out);
                let queued = self.queue.claims().filter(|claim| claim.seat == seat && claim.may_queue);
                for track in queued.map(|claim| claim.track.clone()).collect::<Vec<Option<Track>>>() {
                    self.queue.tell(seat, track.as_ref(), false, audience, out);
                }
            }
        }
    }

    /// Whether voice from `seat` is relayed (6.3.4.4.5, 6.3.4.5.3).
    pub fn hears(&mut self, seat: Seat, ssrc: u32, out: &Output) -> bool {
        let State::Taken(burst) = &mut self.state else { return false };
        let is_anothers = |(user, known): &(Identity, u32)| *known == ssrc && *user != burst.claim.user;
        let is_its = burst.claim.seat == seat && (ssrc == burst.ssrc || !self.former.iter().any(is_anothers));
        if is_its {
            (burst.ssrc, burst.silence, burst.repeat) = (ssrc, out.now + out.policy.end_of_media, None);
            burst.limit.get_or_insert(out.now + out.policy.stop_talking);
        }
        is_its
    }

    /// 6.3.4.4.11. The seat is no longer in the audience.
    pub fn left(&mut self, seat: Seat, audience: &mut Audience, out: &mut Output) {
        self.queue.remove(|claim| claim.seat == seat);
        if self.holder().is_some_and(|holder| holder.seat == seat) {
            self.end_burst(audience, out);
        }
        self.queue.tell_changes(audience, out);
    }

    /// A change of priority is no inactivity, and no claim stays more urgent than its call.
    pub fn prioritised(&mut self, audience: &Audience, out: &Output) {
        let priority: Priority = audience.priority;
        match &mut self.state {
            State::Idle { inactivity, .. } => *inactivity = audience.rules.hang_time.map(|time| out.now + time),
            State::Taken(burst) => burst.claim.urgency = burst.claim.urgency.min(priority),
            State::Initialising { .. } => {}
        }
        self.queue.lower_to(priority);
    }

    pub fn deadline(&self) -> Option<Time> {
        match &self.state {
            State::Initialising { patience } => *patience,
            State::Idle { repeat, inactivity } => earliest([repeat.map(|repeat| repeat.due), *inactivity]),
            State::Taken(burst) => match burst.revoking {
                Some(Revoking { grace, repeat, .. }) => Some(burst.silence.min(grace).min(repeat)),
                None => earliest([Some(burst.silence), burst.limit, burst.repeat.map(|repeat| repeat.due)]),
            },
        }
    }

    /// Returns whether T4 has expired. It then starts again (6.3.4.3.5).
    pub fn expire(&mut self, audience: &mut Audience, out: &mut Output) -> bool {
        let now = out.now;
        match &mut self.state {
            State::Initialising { patience: Some(due) } if *due <= now => self.settle(None, audience, out),
            State::Initialising { .. } => {}
            State::Taken(_) => self.expire_burst(audience, out),
            State::Idle { repeat, inactivity } => {
                if Repeat::fires(repeat, now, out.policy.idle_interval) {
                    audience.announce(Message::new(Kind::Idle), None, out);
                }
                if inactivity.is_some_and(|due| due <= now) {
                    *inactivity = audience.rules.hang_time.map(|time| now + time);
                    return true;
                }
            }
        }
        false
    }

    fn expire_burst(&mut self, audience: &mut Audience, out: &mut Output) {
        let (State::Taken(burst), now) = (&mut self.state, out.now) else { return };
        if burst.revoking.is_none() && burst.limit.is_some_and(|limit| limit <= now) {
            burst.revoke(Revocation::TooLong, audience, out);
        }
        if burst.silence <= now || burst.revoking.is_some_and(|revoking| revoking.grace <= now) {
            return self.end_burst(audience, out);
        }
        let is_due = match &mut burst.revoking {
            Some(revoking) if revoking.repeat <= now => {
                revoking.repeat = now + out.policy.revoke_interval;
                true
            }
            Some(_) => false,
            None => Repeat::fires(&mut burst.repeat, now, out.policy.granted_interval),
        };
        if is_due {
            burst.remind(audience, out);
        }
    }
}

/// The local policy of 4.1.1.4. An emergency comes before a peril, and a peril before any priority.
fn preempts(claim: &Claim, holder: &Claim, audience: &Audience, out: &Output) -> bool {
    let is_higher = claim.priority > holder.priority && claim.priority >= out.policy.preemptive_priority;
    claim.urgency > holder.urgency || claim.urgency == holder.urgency && (is_higher || audience.rules.cuts_in)
}

impl Burst {
    fn new(claim: Claim, out: &Output) -> Box<Self> {
        let (ssrc, silence) = (claim.ssrc, out.now + out.policy.end_of_media);
        Box::new(Self { claim, ssrc, silence, limit: None, repeat: None, revoking: None })
    }

    /// 6.3.4.5.2.
    fn revoke(&mut self, cause: Revocation, audience: &Audience, out: &mut Output) {
        let grace = if audience.rules.cuts_in { out.now } else { out.now + out.policy.grace };
        self.revoking = Some(Revoking { cause, grace, repeat: out.now + out.policy.revoke_interval });
        out.count(Count::Revoked(cause));
        self.remind(audience, out);
    }

    /// Tells the talker that it has the floor and for how long, or that it is losing it.
    fn remind(&self, audience: &Audience, out: &mut Output) {
        let granted = || {
            let left = self.limit.map_or(out.policy.stop_talking, |limit| limit - out.now);
            Message::new(Kind::Granted)
                .with_number(Field::Duration, left.as_secs_f32().ceil() as u16)
                .with_audio_ssrc(self.claim.ssrc)
                .with(Field::Priority, &[self.claim.priority, 0])
        };
        let message = self.revoking.map_or_else(granted, |revoking| Message::revoke(revoking.cause));
        audience.send(self.claim.seat, message.along(self.claim.track.as_ref()), out);
    }
}
